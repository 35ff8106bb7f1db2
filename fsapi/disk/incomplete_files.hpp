#pragma once

#include <atomic>
#include <map>
#include <optional>

#include "actors/base/clock.hpp"
#include "fsapi/vfs/extent.hpp"
#include "fsapi/vfs/status.hpp"
#include "persistence/base/mutex.hpp"

namespace ferry::detail {

/// The files on a node's disk that lack bytes whose writer was told that they were written. Such a
/// file must not be renamed over another, by any front end on any node, until those bytes have been
/// written again or cut off. Any thread may call it.
class IncompleteFiles {
 public:
  /// Notes that `extents` could not be stored in the file.
  void note_failure(const Identity& file, const std::vector<Extent>& extents, const Error& cause);
  /// Notes that `range` of the open file has been written or cut off.
  void note_repair(int descriptor, Range range);

  /// Why `name` in `directory` is incomplete, or nothing if it is not.
  std::optional<Error> gap_in(int directory, const std::string& name);

 private:
  struct Gap {
    RangeSet missing;
    Error cause;
    /// Ferry does not see a repair by a program at home, so a gap is not remembered for ever.
    Time forgotten_at;
  };

  void forget_old() FERRY_REQUIRES(mutex_);

  Mutex mutex_;
  std::map<Identity, Gap> gaps_ FERRY_GUARDED_BY(mutex_);
  std::atomic<bool> is_empty_ = true;  ///< Spares each write the lock and a system call.
};

}  // namespace ferry::detail
