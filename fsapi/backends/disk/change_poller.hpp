#pragma once

#include "fsapi/backends/disk/known_inodes.hpp"

namespace ferry::detail {

/// Finds the changes that inotify does not report, by comparing the disk with what a cache was
/// told. It has only the inodes on which that cache holds a right. One thread uses it at a time.
class ChangePoller {
 public:
  /// The directory `hidden` is not part of the tree.
  ChangePoller(KnownInodes& known, std::optional<InodeKey> hidden)
      : known_(known), hidden_(std::move(hidden)) {}

  /// The cache has been given a right and `status`. A cache that had a right before keeps its old
  /// status, and so does the poller.
  void add(Ino ino, const Status& status);
  void remove(Ino ino) { lent_.erase(ino); }
  /// The cache has bytes of the file, which makes it more worth the time of a comparison.
  void note_read(Ino ino);

  /// Call these around a change by the cache itself, which must not count as another's. The first
  /// returns whether another has changed the file.
  [[nodiscard]] bool before_own_change(Ino ino);
  void after_own_change(Ino ino);

  /// When take_changes() next has work.
  [[nodiscard]] Time due() const { return lent_.empty() ? never : due_; }
  /// What has changed, and what there was no time to compare.
  std::set<Ino> take_changes();

 private:
  struct Polled {
    Status status;
    bool was_read = false;
  };

  bool has_changed(Ino ino, const Status& lent);
  bool has_same_names(Ino ino, const Descriptor& opened);

  KnownInodes& known_;
  std::optional<InodeKey> hidden_;
  std::map<Ino, Polled> lent_;
  Time due_;
};

}  // namespace ferry::detail
