#pragma once

#include <sys/stat.h>

#include <filesystem>

#include "fsapi/backends/memory/journal.hpp"

namespace ferry::detail {

/// A number that changes when another program changes or replaces the file.
std::uint64_t stamp_of(const struct stat& status);

/// The directory of a memory volume, open and locked against other nodes. It sees to it that a
/// checkpoint begins only if the disk has room for all of it, and that it destroys nothing that
/// another program has put there. One thread at a time may change it. Failures throw.
class CheckpointTarget {
 public:
  explicit CheckpointTarget(std::filesystem::path path);

  [[nodiscard]] const Descriptor& top() const { return top_; }
  [[nodiscard]] const std::string& identity() const { return identity_; }
  [[nodiscard]] struct stat status() const;
  void unlock() const;

  /// Whether its path still leads to it.
  [[nodiscard]] bool is_at_its_path() const;
  /// If its disk was pulled out and has been mounted again, moves top() over to the new mount.
  /// Returns whether it did.
  bool follow_remount();

  /// Takes the room that `plan` needs, or fails with ENOSPC. perform() draws on it.
  void reserve_room(const DiskPlan& plan);
  void release_room() { ballast_ = {}; }

  // These keep other programs' work under a conflict's name. They may be repeated.
  /// Files that a checkpoint was moving when its plan was given up.
  void keep_stranded() const;
  /// Before the departures: files that the plan changes or removes, and that are not as last seen.
  void keep_changed(const DiskPlan& plan) const;
  /// After the departures: whatever has a name that the plan is about to give to something.
  void keep_obstacles(const DiskPlan& plan) const;

  /// Once the plan for `versions` is carried out, and before they are retired.
  void take_stamps(const FileVersions& versions) const;

  /// As the free function, but it makes again what another program has removed from under a write.
  void perform(const DiskStep& step);

 private:
  [[nodiscard]] std::optional<struct stat> status_of(const std::string& path) const;
  [[nodiscard]] Descriptor open_again() const;
  void move_aside(const std::string& path, const std::string& namesake) const;
  void copy_aside(const std::string& path, const struct stat& status) const;
  void warn_of(const std::string& path, const std::string& copy) const;
  void make_again(const std::string& path, std::uint32_t type) const;

  std::filesystem::path path_;
  Descriptor top_;
  std::string identity_;
  Descriptor ballast_;  ///< A file with no name, which holds the reserved room.
};

}  // namespace ferry::detail
