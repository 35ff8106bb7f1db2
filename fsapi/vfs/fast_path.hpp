#pragma once

#include "fsapi/vfs/file_system.hpp"

namespace ferry::detail {

/// A queue of calls that one process has answered by itself, in memory that it shares with the
/// node. frontends/preload/fast_path_memory.hpp says how that works.
class FastPath {
 public:
  /// What the process must know to answer calls as the file system would.
  struct Terms {
    Ino next_ino = 0;            ///< Each new file gets the next number.
    std::vector<Ino> contested;  ///< Files on which others have locks or sessions.
  };
  /// Returns null to decline.
  using Factory = std::function<std::shared_ptr<FastPath>(const Terms&)>;

  virtual ~FastPath() = default;

  /// Makes the queued calls on the file system, with `replayed_at` set. The file system lets no
  /// other call in meanwhile.
  virtual void replay() = 0;
  /// As replay(), and the process can queue no more.
  virtual void end() = 0;
};

/// The part of a file system that lets one process at a time work ahead of it on a FastPath. The
/// file system replays the queue before any other call, and ends the fast path before any other
/// change. Any thread may call it.
class FastPaths {
 public:
  virtual ~FastPaths() = default;

  /// Ends the present fast path, and starts the one that `make` returns, unless they are suspended.
  virtual void open(std::uint64_t lock_owner, const FastPath::Factory& make) = 0;
  /// Replays what is queued.
  virtual void catch_up() = 0;
  /// Ends the present fast path, and allows no other for as long as the result lasts.
  [[nodiscard]] virtual std::shared_ptr<void> suspend() = 0;
};

/// While this thread replays a call: when the process made that call.
inline thread_local std::optional<std::chrono::nanoseconds> replayed_at;

}  // namespace ferry::detail
