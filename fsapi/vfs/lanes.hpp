#pragma once

#include "fsapi/vfs/file_system.hpp"

namespace ferry::detail {

/// A tree that can let one process work ahead of it, in memory that the two share. Before any other
/// call the tree has that process's work replayed, and before any other change it ends the lane.
/// Any thread may call it.
class Lanes {
 public:
  class Lane {
   public:
    virtual ~Lane() = default;
    /// Makes the calls that are waiting, with `replayed_at` set. With `ends`, no more can come.
    virtual void replay(bool ends) = 0;
  };
  struct Terms {
    Ino next_ino = 0;            ///< Each new file gets the next.
    std::vector<Ino> contested;  ///< Others have locks or sessions on these.
  };

  virtual ~Lanes() = default;

  /// Ends any other. `make` returns null to decline. It is not called while something is held.
  virtual void open(std::uint64_t lock_owner,
                    const std::function<std::shared_ptr<Lane>(const Terms&)>& make) = 0;
  virtual void catch_up() = 0;
  /// Ends any lane, and there is none for as long as the result lasts.
  [[nodiscard]] virtual std::shared_ptr<void> hold() = 0;
};

/// While this thread replays a call: when that was made.
inline thread_local std::optional<std::chrono::nanoseconds> replayed_at;

}  // namespace ferry::detail
