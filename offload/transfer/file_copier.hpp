#pragma once

#include <atomic>

#include "offload/transfer/copy_plan.hpp"
#include "persistence/base/mutex.hpp"

namespace ferry::detail {

/// Copies the bytes of single files, for all threads of one copy.
class FileCopier {
 public:
  struct Hooks {
    /// Counts bytes of the source that have been dealt with. It throws to end the copy.
    std::function<void(std::uint64_t bytes)> on_bytes;
    /// Runs before the target is replaced, and throws if it must not be.
    std::function<void()> check_target;
  };

  explicit FileCopier(const CopyOptions& options) : options_(options) {}

  /// Returns the file's size, or fails if the source cannot be read. Any other failure is thrown.
  /// After an Outage the part file stays, for the next try.
  Result<std::uint64_t> copy(const CopyItem& item, const Hooks& hooks);
  /// Whether the target has the source's bytes, as each node reads them from its own disk. It fails
  /// as copy() does.
  static Result<bool> has_same_bytes(const CopyItem& item);

  /// From now on, or no longer, a file that ends early keeps its part file.
  void set_outage(bool is_outage) { is_outage_ = is_outage; }
  /// The part files that have been kept so far.
  std::vector<VolumePath> take_kept_parts();

 private:
  /// Returns the size of the source.
  std::uint64_t copy_bytes(const CopyItem& item, OpenFile& source, OpenFile& target,
                           const Hooks& hooks);
  /// Waits until the rate limit allows these bytes.
  void pace(std::size_t bytes);

  const CopyOptions& options_;
  std::atomic<bool> is_outage_ = false;
  Mutex mutex_;
  Time next_turn_ FERRY_GUARDED_BY(mutex_);
  std::vector<VolumePath> kept_parts_ FERRY_GUARDED_BY(mutex_);
};

}  // namespace ferry::detail
