#include "fsapi/backends/disk/descriptor_reserve.hpp"

#include <sys/eventfd.h>

#include <cerrno>
#include <thread>

#include "actors/hosting/elastic_pool.hpp"
#include "fsapi/disk/descriptor_limit.hpp"
#include "fsapi/vfs/limits.hpp"

namespace ferry::detail {
namespace {

/// As many as one change has open at a time.
constexpr std::size_t spare_count = 6;
constexpr std::chrono::milliseconds pause{20};

}  // namespace

bool DescriptorReserve::retry(const std::function<bool()>& attempt) {
  while (!attempt()) {
    const bool lacks_descriptors = errno == EMFILE || errno == ENFILE;
    if (!lacks_descriptors && errno != ENOMEM) return false;
    if (lacks_descriptors && !spares_.empty()) {
      spares_.pop_back();
      continue;
    }
    if (!is_patient_) return false;
    const int cause = errno;
    gives_up_at_ = std::min<Time>(gives_up_at_, Clock::now() + limits::resource_wait);
    if (Clock::now() >= gives_up_at_) {
      errno = cause;
      return false;
    }
    const ElasticPool::Waiting waiting;
    std::this_thread::sleep_for(pause);
  }
  return true;
}

void DescriptorReserve::refill() {
  while (is_short()) {
    Descriptor spare(::eventfd(0, EFD_CLOEXEC));
    if (!spare) return;
    spares_.push_back(std::move(spare));
  }
  gives_up_at_ = never;
}

bool DescriptorReserve::is_short() const { return spares_.size() < spare_count; }

bool DescriptorReserve::can_keep(const Descriptor& opened) const {
  return !is_short() && !is_among_last_descriptors(opened.get());
}

}  // namespace ferry::detail
