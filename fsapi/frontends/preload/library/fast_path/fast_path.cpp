// When a process asks for a fast path, and which of its threads may use it.
#include <sys/mman.h>

#include "fsapi/frontends/preload/library/fast_path/shortcut.hpp"

namespace ferry::preload {
namespace {

/// How many requests to the node come before a fast path is asked for. Opening one costs about as
/// much as the least number, and the number doubles after each fast path that did not pay.
constexpr std::uint32_t least_patience = 32;
constexpr std::uint32_t most_patience = 8192;

std::atomic<bool> is_taken = false;
// These belong to the thread that has set `is_taken`.
FastPath fast_path;
std::uint32_t hops = 0;
std::uint64_t shortcuts = 0;
std::uint32_t patience = least_patience;

void* map(std::size_t size, int flags, int descriptor) {
  const auto address = kernel(SYS_mmap, 0L, size, PROT_READ | PROT_WRITE, flags, descriptor, 0L);
  return address == -1 ? nullptr
                       : reinterpret_cast<void*>(address);  // NOLINT(performance-no-int-to-ptr)
}

void leave() {
  if (fast_path.shared != nullptr) kernel(SYS_munmap, fast_path.shared, sizeof *fast_path.shared);
  if (fast_path.cache != nullptr) kernel(SYS_munmap, fast_path.cache, sizeof *fast_path.cache);
  patience = shortcuts >= least_patience ? least_patience : std::min(2 * patience, most_patience);
  fast_path = {};
  hops = 0;
  shortcuts = 0;
}

void enter(std::uint64_t volume) {
  Call call{{Op::open_fast_path, {0, volume, 1}}};
  if (call.send() >= 0 && call.descriptor >= 0) {
    fast_path = {
        static_cast<FastPathMemory*>(map(sizeof(FastPathMemory), MAP_SHARED, call.descriptor)),
        static_cast<FastPathCache*>(map(sizeof(FastPathCache), MAP_PRIVATE | MAP_ANONYMOUS, -1)),
        volume};
    kernel(SYS_close, call.descriptor);
  }
  if (fast_path.shared == nullptr || fast_path.cache == nullptr) return leave();
  fast_path.next_ino = fast_path.shared->first_ino;
  fast_path.next_handle = fast_path.shared->first_handle;
}

}  // namespace

long perform_by_fast_path(Call& call) {
  // Another thread, or a signal handler, asks the node, which keeps the two in order.
  if (is_taken.exchange(true, std::memory_order_acquire)) return call.send();
  const int saved = errno;
  if (fast_path.shared != nullptr && fast_path.has_ended() && owns_memory()) leave();
  const bool is_answered =
      fast_path.shared != nullptr && owns_memory() && take_shortcut(fast_path, call);
  shortcuts += is_answered ? 1 : 0;
  is_taken.store(false, std::memory_order_release);
  errno = saved;
  if (is_answered) return call.reply.result;

  call.reply = {};
  const auto result = call.send();
  if (call.reply.fast_path_map < 0 || is_taken.exchange(true, std::memory_order_acquire))
    return result;
  const Quietly quietly;
  if (fast_path.shared == nullptr && ++hops >= patience && owns_memory())
    enter(static_cast<std::uint64_t>(call.reply.fast_path_map));
  is_taken.store(false, std::memory_order_release);
  return result;
}

void forget_fast_path() {
  // If a signal handler has forked, the call that it interrupted must still find the memory.
  if (is_taken) return;
  leave();
  patience = least_patience;
}

}  // namespace ferry::preload
