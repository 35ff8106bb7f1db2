// When a process asks for a lane, and which of its threads may use it.
#include <sys/mman.h>

#include "fsapi/frontends/preload/library/lane/shortcut.hpp"

namespace ferry::preload {
namespace {

/// A lane costs about as much as this many hops, so one that did not pay is asked for less often.
constexpr std::uint32_t least_patience = 32;
constexpr std::uint32_t most_patience = 8192;

std::atomic<bool> is_taken = false;
// These belong to the thread that has set that.
Lane lane;
std::uint32_t hops = 0;
std::uint64_t shortcuts = 0;
std::uint32_t patience = least_patience;

void* map(std::size_t size, int flags, int descriptor) {
  const auto address = kernel(SYS_mmap, 0L, size, PROT_READ | PROT_WRITE, flags, descriptor, 0L);
  return address == -1 ? nullptr
                       : reinterpret_cast<void*>(address);  // NOLINT(performance-no-int-to-ptr)
}

void leave() {
  if (lane.shared != nullptr) kernel(SYS_munmap, lane.shared, sizeof *lane.shared);
  if (lane.cache != nullptr) kernel(SYS_munmap, lane.cache, sizeof *lane.cache);
  patience = shortcuts >= least_patience ? least_patience : std::min(2 * patience, most_patience);
  lane = {};
  hops = 0;
  shortcuts = 0;
}

void enter(std::uint64_t volume) {
  Call call{{Op::open_lane, {0, volume, 1}}};
  if (call.send() >= 0 && call.descriptor >= 0) {
    lane = {static_cast<SharedLane*>(map(sizeof(SharedLane), MAP_SHARED, call.descriptor)),
            static_cast<LaneCache*>(map(sizeof(LaneCache), MAP_PRIVATE | MAP_ANONYMOUS, -1)),
            volume};
    kernel(SYS_close, call.descriptor);
  }
  if (lane.shared == nullptr || lane.cache == nullptr) return leave();
  lane.next_ino = lane.shared->first_ino;
  lane.next_handle = lane.shared->first_handle;
}

}  // namespace

long perform_by_lane(Call& call) {
  // Another thread, or a signal handler, asks the node, which keeps the two in order.
  if (is_taken.exchange(true, std::memory_order_acquire)) return call.send();
  const int saved = errno;
  if (lane.shared != nullptr && lane.has_ended() && owns_memory()) leave();
  const bool is_answered = lane.shared != nullptr && owns_memory() && take_shortcut(lane, call);
  shortcuts += is_answered ? 1 : 0;
  is_taken.store(false, std::memory_order_release);
  errno = saved;
  if (is_answered) return call.reply.result;

  call.reply = {};
  const auto result = call.send();
  if (call.reply.lane_map < 0 || is_taken.exchange(true, std::memory_order_acquire)) return result;
  const Quietly quietly;
  if (lane.shared == nullptr && ++hops >= patience && owns_memory())
    enter(static_cast<std::uint64_t>(call.reply.lane_map));
  is_taken.store(false, std::memory_order_release);
  return result;
}

void forget_lane() {
  // If a signal handler has forked, the call that it interrupted must still find the memory.
  if (is_taken) return;
  leave();
  patience = least_patience;
}

}  // namespace ferry::preload
