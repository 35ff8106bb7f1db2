// How the range-lease protocol travels between the file layer's actors.
#pragma once

#include <cerrno>

#include "actors/recovery/run_point.hpp"
#include "fsapi/content/queries.hpp"
#include "fsapi/ranges/messages.hpp"
#include "fsapi/vfs/file_lock.hpp"

namespace ferry::detail {

/// A replica's request, from its block manager to the File actor.
struct LeaseRequest {
  Address holder;
  bool is_first = false;
  Request request;
  /// The holder has had writes with no author, which no replay would make again if it were lost.
  bool is_irreplaceable = false;
  FERRY_FIELDS(holder, is_first, request, is_irreplaceable)
};

/// What a file's home tells the File actor.
struct HomeEvent {
  enum class Kind : std::uint8_t { node_lost, holder_lost, holder_rejoins, close, node_ended };
  Kind kind{};
  Address disk;  ///< Proves the sender: only the home and the File actor know this address.
  Address subject;
  FERRY_FIELDS(kind, disk, subject)
};

/// Makes an actor look at the clock. As a message, it follows an actor that has moved.
struct Wakeup {
  FERRY_FIELDS()
};

struct NumberedOrder {
  std::uint64_t number = 0;
  Order order;
  FERRY_FIELDS(number, order)
};

/// All that one step of the File actor asks of the home's disk.
struct DiskOperations {
  std::vector<DiskOperation> disk_operations;
  std::optional<ReclaimState> reclaim_state;  ///< Set if it has changed.
  bool is_last = false;
  FERRY_FIELDS(disk_operations, reclaim_state, is_last)
};

// A Wakeup is the same on the wire in all three.
using ToFile = std::variant<Wakeup, LeaseRequest, HomeEvent>;
using ToBlocks = std::variant<Wakeup, NumberedOrder>;
using ToDisk = std::variant<Wakeup, DiskOperations>;

/// A block manager cannot reach `lost_file`, and asks to be introduced to the File actor that has
/// taken its place. The reply is an error if there is none.
struct Rejoin {
  Address holder;
  Address lost_file;
  FERRY_FIELDS(holder, lost_file)
};

/// The reply is whether the lock was taken.
struct LockRequest {
  FileLock lock;
  std::optional<RunPoint> taker;  ///< Set for a recorded task.
  FERRY_FIELDS(lock, taker)
};

/// Ends all locks of a grant in one step, so whoever gets one of them finds the others free too.
struct EndLocks {
  FERRY_FIELDS()
};

struct ToGrantServer {
  Address grant;
  std::variant<Rejoin, LockRequest, EndLocks, content::Describe> request;
  FERRY_FIELDS(grant, request)
};

inline Error grant_has_ended() {
  return {Errc::denied, "its grant has ended (open it again)", ESTALE};
}

}  // namespace ferry::detail
