#pragma once

#include "offload/transfer/copy_options.hpp"

namespace ferry::detail {

/// One path of a copy.
struct CopyItem {
  const CopyRoot* root = nullptr;
  std::string path;  ///< Below the root, for which it is empty.
  EntryStatus source;
  std::optional<EntryStatus> target;
  std::vector<std::string> parts;  ///< The names that earlier copies have left, the largest first.
  bool has_changes = false;        ///< For a directory: some name in it is to change.

  [[nodiscard]] VolumePath from() const { return root->from.below(path); }
  [[nodiscard]] VolumePath to() const { return root->to.below(path); }
};

/// All that a copy is to do. Everything is listed before anything is made, so the copy ends even if
/// it lands inside its source.
struct CopyPlan {
  std::vector<CopyItem> in_the_way;           ///< Targets of the wrong type, to be removed first.
  std::vector<std::vector<CopyItem>> levels;  ///< The directories, by depth.
  std::vector<CopyItem> files;
  std::vector<CopyItem> symlinks;
  /// Files whose targets have their size and time, and that need a look or other permissions.
  std::vector<CopyItem> matching;
  std::vector<CopyItem> extras;  ///< Only `target` is set. They are deleted last.
  std::uint64_t unchanged = 0;
  std::vector<std::string> skipped;
  std::vector<std::string> failures;
};

/// Lists the sources and their targets. A source that cannot be listed becomes one of the failures.
CopyPlan plan_copy(const std::vector<CopyRoot>& roots, const CopyOptions& options);

/// Whether `copy` is the time `original` as a file system with a coarser clock has it.
bool is_same_time(Moment original, Moment copy);

/// For what a copy may go on past: runs `read`, and returns its failure. An outage or a
/// cancellation is thrown.
std::optional<std::string> failure_to(const std::function<void()>& read);

}  // namespace ferry::detail
