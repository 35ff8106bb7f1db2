#pragma once

#include "offload/transfer/volume_access.hpp"

namespace ferry::detail {

/// A new name for a part file of `target`. Its first half follows from the target's name, so that a
/// later copy finds what an interrupted one has left.
VolumePath new_part_beside(const VolumePath& target);
/// The names in `listing` that are part files of the name `target`, the largest first.
std::vector<std::string> parts_in(const Listing& listing, const std::string& target);
/// The name `name` in the directory that has `path`.
VolumePath beside(const VolumePath& path, const std::string& name);

/// A hidden file that either replaces `target` whole, or is removed.
class PartFile {
 public:
  /// `keeps` is asked with the part's path if it has not replaced the target. If it returns true,
  /// the part stays.
  PartFile(const VolumePath& target, std::function<bool(const VolumePath&)> keeps);
  PartFile(const PartFile&) = delete;
  PartFile& operator=(const PartFile&) = delete;
  ~PartFile();

  OpenFile& file() { return file_; }
  /// The file must have been synced.
  void commit(const Change& attributes);

 private:
  VolumePath target_;
  VolumePath part_;
  std::function<bool(const VolumePath&)> keeps_;
  OpenFile file_;
  bool is_renamed_ = false;
};

/// Removes a part file even if the caller has been cancelled, and logs a failure.
void discard_part(const VolumePath& part);

}  // namespace ferry::detail
