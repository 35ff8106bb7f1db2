#include "fsapi/frontends/preload/fast_path_reader.hpp"

#include <linux/futex.h>
#include <sys/mman.h>
#include <sys/syscall.h>

#include <cerrno>
#include <cstring>
#include <thread>

#include "persistence/base/cancellation.hpp"
#include "persistence/base/finally.hpp"

namespace ferry::detail {
namespace {

using preload::FastPathMemory;

/// While the process is at work it is not woken, which would cost the process a system call.
constexpr std::chrono::microseconds poll_interval{500};

}  // namespace

FastPathReader::FastPathReader(FastPaths& fast_paths, const FastPath::Terms& terms,
                               std::uint64_t first_handle, Perform perform,
                               std::function<void(const Error&)> on_failure)
    : fast_paths_(fast_paths),
      perform_(std::move(perform)),
      on_failure_(std::move(on_failure)),
      memory_(::memfd_create("ferry-fast-path", MFD_CLOEXEC | MFD_ALLOW_SEALING)) {
  if (!memory_ || ::ftruncate(memory_.get(), sizeof(FastPathMemory)) != 0 ||
      ::fcntl(memory_.get(), F_ADD_SEALS, F_SEAL_SHRINK) != 0) {
    refuse(errno);
  }
  void* mapped =
      ::mmap(nullptr, sizeof(FastPathMemory), PROT_READ | PROT_WRITE, MAP_SHARED, memory_.get(), 0);
  if (mapped == MAP_FAILED) refuse(errno);
  shared_ = static_cast<FastPathMemory*>(mapped);
  shared_->first_ino = terms.next_ino;
  shared_->first_handle = first_handle;
  shared_->user = ::geteuid();
  shared_->group = ::getegid();
  std::ranges::copy(terms.contested, shared_->contested.begin());
}

FastPathReader::~FastPathReader() { ::munmap(shared_, sizeof(FastPathMemory)); }

void FastPathReader::keep_up() {
  while (!has_ended_) {
    if (shared_->head != tail_) {
      fast_paths_.catch_up();
      std::this_thread::sleep_for(poll_interval);
      continue;
    }
    shared_->is_asleep = 1;
    if (shared_->head == tail_ && !has_ended_)
      ::syscall(SYS_futex, &shared_->is_asleep, FUTEX_WAIT, 1, nullptr);
    shared_->is_asleep = 0;
  }
}

void FastPathReader::copy_out(void* buffer, std::size_t size) {
  const auto at = tail_ % FastPathMemory::ring_bytes;
  const auto first = std::min<std::uint64_t>(size, FastPathMemory::ring_bytes - at);
  std::memcpy(buffer, &shared_->ring[at], first);
  std::memcpy(static_cast<char*>(buffer) + first, shared_->ring.data(), size - first);
  tail_.store(tail_ + size, std::memory_order_relaxed);
}

void FastPathReader::replay_up_to(std::uint64_t head) {
  if (tail_ == head) return;
  // The process has been told that these calls succeeded, whatever becomes of this thread's caller.
  const CancellationScope uninterrupted(CancellationScope::never());
  const Finally done([] { replayed_at.reset(); });
  preload::Request request;
  std::string bytes;
  while (tail_ != head) {
    if (head - tail_ > FastPathMemory::ring_bytes || head - tail_ < sizeof request) refuse(EPROTO);
    copy_out(&request, sizeof request);
    if (request.first_size > head - tail_) refuse(EPROTO);
    bytes.resize(request.first_size);
    copy_out(bytes.data(), bytes.size());
    replayed_at = std::chrono::seconds(static_cast<std::uint32_t>(request.times[0].tv_sec)) +
                  std::chrono::nanoseconds(static_cast<std::uint32_t>(request.times[0].tv_nsec));
    perform_(request, bytes);
    shared_->tail.store(tail_, std::memory_order_release);
  }
}

void FastPathReader::end() {
  follow(shared_->head.fetch_or(FastPathMemory::has_ended) | FastPathMemory::has_ended);
}

void FastPathReader::replay() { follow(shared_->head.load()); }

void FastPathReader::follow(std::uint64_t word) {
  if (has_ended_) return;
  try {
    replay_up_to(word & ~FastPathMemory::has_ended);
    if ((word & FastPathMemory::has_ended) == 0) return;
  } catch (const Error& error) {
    shared_->head.fetch_or(FastPathMemory::has_ended);
    on_failure_(error);
  }
  has_ended_ = true;
  shared_->is_asleep = 0;
  ::syscall(SYS_futex, &shared_->is_asleep, FUTEX_WAKE, 1);
}

}  // namespace ferry::detail
