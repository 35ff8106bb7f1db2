#include "fsapi/frontends/preload/lane_reader.hpp"

#include <linux/futex.h>
#include <sys/mman.h>
#include <sys/syscall.h>

#include <cerrno>
#include <cstring>

#include "persistence/base/finally.hpp"

namespace ferry::detail {
namespace {

using preload::SharedLane;

/// While the process is at work it is not woken, which would cost the process a system call.
constexpr std::chrono::microseconds poll_interval{500};

}  // namespace

LaneReader::LaneReader(Lanes& lanes, const Lanes::Terms& terms, std::uint64_t first_handle,
                       Perform perform, std::function<void(const Error&)> on_failure)
    : lanes_(lanes),
      perform_(std::move(perform)),
      on_failure_(std::move(on_failure)),
      memory_(::memfd_create("ferry-lane", MFD_CLOEXEC | MFD_ALLOW_SEALING)) {
  if (!memory_ || ::ftruncate(memory_.get(), sizeof(SharedLane)) != 0 ||
      ::fcntl(memory_.get(), F_ADD_SEALS, F_SEAL_SHRINK) != 0) {
    refuse(errno);
  }
  void* mapped =
      ::mmap(nullptr, sizeof(SharedLane), PROT_READ | PROT_WRITE, MAP_SHARED, memory_.get(), 0);
  if (mapped == MAP_FAILED) refuse(errno);
  shared_ = static_cast<SharedLane*>(mapped);
  shared_->first_ino = terms.next_ino;
  shared_->first_handle = first_handle;
  shared_->user = ::geteuid();
  shared_->group = ::getegid();
  std::ranges::copy(terms.contested, shared_->contested.begin());
}

LaneReader::~LaneReader() { ::munmap(shared_, sizeof(SharedLane)); }

void LaneReader::keep_up() {
  while (!has_ended_) {
    if (shared_->head != tail_) {
      lanes_.catch_up();
      std::this_thread::sleep_for(poll_interval);
      continue;
    }
    shared_->is_asleep = 1;
    if (shared_->head == tail_ && !has_ended_)
      ::syscall(SYS_futex, &shared_->is_asleep, FUTEX_WAIT, 1, nullptr);
    shared_->is_asleep = 0;
  }
}

void LaneReader::copy_out(void* buffer, std::size_t size) {
  const auto at = tail_ % SharedLane::ring_bytes;
  const auto first = std::min(size, SharedLane::ring_bytes - at);
  std::memcpy(buffer, &shared_->ring[at], first);
  std::memcpy(static_cast<char*>(buffer) + first, shared_->ring.data(), size - first);
  tail_.store(tail_ + size, std::memory_order_relaxed);
}

void LaneReader::replay(bool ends) {
  if (has_ended_) return;
  const Finally done([] { replayed_at.reset(); });
  const auto word = ends ? shared_->head.fetch_or(SharedLane::has_ended) : shared_->head.load();
  const auto head = word & ~SharedLane::has_ended;
  ends |= word != head;
  try {
    preload::Request request;
    for (std::string bytes; tail_ != head; shared_->tail.store(tail_, std::memory_order_release)) {
      if (head - tail_ > SharedLane::ring_bytes || head - tail_ < sizeof request) refuse(EPROTO);
      copy_out(&request, sizeof request);
      if (request.first_size > head - tail_) refuse(EPROTO);
      bytes.resize(request.first_size);
      copy_out(bytes.data(), bytes.size());
      replayed_at = std::chrono::seconds(static_cast<std::uint32_t>(request.times[0].tv_sec)) +
                    std::chrono::nanoseconds(static_cast<std::uint32_t>(request.times[0].tv_nsec));
      perform_(request, bytes);
    }
  } catch (const Error& error) {
    shared_->head.fetch_or(SharedLane::has_ended);
    ends = true;
    on_failure_(error);
  }
  if (!ends) return;
  has_ended_ = true;
  shared_->is_asleep = 0;
  ::syscall(SYS_futex, &shared_->is_asleep, FUTEX_WAKE, 1);
}

}  // namespace ferry::detail
