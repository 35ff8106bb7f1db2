#pragma once

#include <set>

#include "fsapi/backends/disk/disk_inodes.hpp"
#include "fsapi/disk/watcher.hpp"
#include "fsapi/vfs/exclusions.hpp"

namespace ferry::detail {

/// The inotify events that a request of the cache can have caused. One that changes nothing can
/// only have closed a file, so any other event of that time is a program's.
enum class OwnEvents : bool { closes, all };

/// Finds out, by inotify, which of the inodes that one cache knows have been changed or moved by
/// others. A file with one name is watched through its directory, so this class remembers the names
/// that the cache has been told. One thread uses it at a time.
class DirectoryWatches {
 public:
  /// Neither the directory `hidden` nor what is `excluded` is part of the tree. `wake` is called on
  /// any thread when there may be changes to take.
  DirectoryWatches(const DiskAccess& access, DiskInodes& inodes, std::optional<InodeKey> hidden,
                   Exclusions excluded, std::function<void()> wake);

  [[nodiscard]] bool is_hidden(const Identity& identity) const {
    return key_of(identity) == hidden_;
  }
  [[nodiscard]] bool is_excluded(const EntryName& place) const;
  [[nodiscard]] bool has_excluded_below(const EntryName& place) const;

  /// As DiskInodes::learn(), for a name that the cache is told.
  Ino learn(const EntryName& place, const Status& status);
  void add_name(const EntryName& place, Ino ino);
  void remove_name(const EntryName& place);
  /// Call it before DiskInodes forgets the inode.
  void forget(Ino ino);

  void watch(Ino ino, const Descriptor& opened);
  [[nodiscard]] bool is_watched(Ino ino) const;
  /// Whether the watch on the inode's directory covers it.
  [[nodiscard]] bool is_watched_above(Ino ino) const;
  /// Whether inotify may miss changes to the inode.
  [[nodiscard]] bool needs_polling(Ino ino) const;

  /// What the kernel has reported as changed, other than at `own`.
  std::set<Ino> take_changes(const std::set<EntryName>& own = {}, OwnEvents which = OwnEvents::all);
  /// The Watcher's version, up to which take_changes() has returned all changes.
  [[nodiscard]] std::uint64_t taken_version() const { return taken_version_; }
  /// The directories that take_changes() has found to be renamed by others.
  std::vector<delegations::DirectoryMove> take_moves() { return std::exchange(moves_, {}); }
  /// Whether the directory has just the names that the cache was told. For polling.
  bool has_same_names(Ino directory, const Descriptor& opened);

  /// Others may rename what is in `directory`, which is then among those that search() reads.
  void expect_renames(Ino directory);
  /// As DiskInodes::Hooks::search.
  Descriptor search(Ino ino);

 private:
  struct Watched {
    std::map<std::string, Ino> names;
    bool has_new_names = false;  ///< A missing inode may have been moved here.
    std::unique_ptr<Watcher::Watch> watch;
  };
  struct Event {
    EntryName place;
    std::uint32_t kind = 0;  ///< That of inotify, or 0 if anything may have happened.
  };
  /// What other threads have reported.
  struct Reports {
    std::vector<Event> events;
    std::vector<Watcher::Move> moves;
    bool has_overflowed = false;
  };

  void report(Event event);
  void report(const Watcher::Move& move);
  void add_changes(const Event& event, const std::set<EntryName>& own, std::set<Ino>& changed);
  void follow_arrival(const EntryName& place);
  void follow(const Watcher::Move& move);
  void add_move(Ino directory);
  bool read_new_names(Ino directory, Watched& watched);

  const DiskAccess& access_;
  DiskInodes& inodes_;
  std::optional<InodeKey> hidden_;
  Exclusions excluded_;
  std::function<void()> wake_;
  std::vector<delegations::DirectoryMove> moves_;
  std::uint64_t taken_version_ = 0;
  Mutex mutex_;
  Reports reports_ FERRY_GUARDED_BY(mutex_);
  // These come last, so that no report arrives once the members above have gone.
  std::map<Ino, Watched> watched_;
  Watcher::MoveWatch move_watch_;
};

}  // namespace ferry::detail
