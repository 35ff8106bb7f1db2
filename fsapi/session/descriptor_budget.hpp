#pragma once

#include <list>

#include "actors/runtime/ref_table.hpp"
#include "fsapi/session/home/home_file.hpp"

namespace ferry::detail {

/// Keeps a node's own files within the process's limit on descriptors.
///
/// A file that a recorded task has closed stays with its home until the task's next checkpoint,
/// because a replay may need it, and one handler may go through any number of files. So when many
/// are open, the oldest that nobody uses are parked (see FileDescriptors). When the process is
/// about to run out, for whatever reason, all but the newest are. Any thread may call it.
class DescriptorBudget {
 public:
  /// `kept` is the directory of links to removed files.
  DescriptorBudget(RefTable& ref_table, std::filesystem::path kept)
      : ref_table_(ref_table), kept_(std::move(kept)) {}

  /// Counts a file that has just been opened or unparked, and may park others.
  void add(const std::shared_ptr<HomeFile>& file);

 private:
  void park_oldest(std::size_t most_open, const std::function<bool(const HomeFile&)>& may_park)
      FERRY_REQUIRES(mutex_);

  RefTable& ref_table_;
  std::filesystem::path kept_;
  Mutex mutex_;
  std::list<std::weak_ptr<HomeFile>> open_ FERRY_GUARDED_BY(mutex_);  ///< The oldest first.
  std::size_t sweep_at_ FERRY_GUARDED_BY(mutex_) = 0;
};

}  // namespace ferry::detail
