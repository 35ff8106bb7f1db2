#pragma once

#include "fsapi/backends/disk/directory_watches.hpp"

namespace ferry::detail {

/// Finds the changes that inotify does not report, by comparing the disk with what a cache was
/// told. It has only the inodes on which that cache has a delegation. One thread uses it at a time.
class ChangePoller {
 public:
  ChangePoller(DiskInodes& inodes, DirectoryWatches& watches)
      : inodes_(inodes), watches_(watches) {}

  /// The cache has been given a delegation and `status`. A cache that had one before keeps its old
  /// status, and so does the poller.
  void add(Ino ino, const Status& status);
  void remove(Ino ino) { polled_.erase(ino); }
  /// The cache has bytes of the file, which makes it more worth the time of a comparison.
  void note_read(Ino ino);

  /// Call these around a change by the cache itself, which must not count as another's. The first
  /// returns whether another has changed the file.
  [[nodiscard]] bool before_own_change(Ino ino);
  void after_own_change(Ino ino);

  /// When take_changes() next has work.
  [[nodiscard]] Time due() const { return polled_.empty() ? never : due_; }
  /// Polls if that is due.
  std::set<Ino> take_changes() { return Clock::now() < due() ? std::set<Ino>() : poll(); }
  /// What has changed, and what there was no time to compare.
  std::set<Ino> poll();

 private:
  struct Polled {
    Status status;
    bool was_read = false;
  };

  bool has_changed(Ino ino, const Status& told);

  DiskInodes& inodes_;
  DirectoryWatches& watches_;
  std::map<Ino, Polled> polled_;
  Time due_;
};

}  // namespace ferry::detail
