#pragma once

#include "ferry/directory.hpp"
#include "fsapi/backends/disk/change_poller.hpp"
#include "fsapi/service/file_service.hpp"

namespace ferry::detail {

/// Carries out one cache's calls on the home's disk. One thread uses it at a time. Failures throw.
class TreeDisk {
 public:
  struct Settings {
    Access access = Access::read_only;
    std::optional<InodeKey> hidden;
    Gate::Holder holder = 0;
  };

  /// `wake` is called on any thread when notice_changes() may have work.
  TreeDisk(FileService& files, Descriptor root, Settings settings, std::function<void()> wake);

  /// The inodes that `call` reads and changes, as things stand.
  DelegationTable::Needs needs_of(const TreeCall& call);
  /// `turn` must be running with those needs, unless the call is deferred or has none.
  void perform(const TreeCall& call, DelegationTable::Turn turn, News& news);

  /// What the change would touch, as things stand. It does not fail.
  Footprint footprint_of(const TreeCall& call);
  /// Tells all other users of the disk that a deferred write has not been made.
  void note_unstored(const TreeCall& call, const Error& cause);

  /// Recalls what others have changed on the disk.
  void notice_changes();
  /// When notice_changes() must next be called, even if nothing wakes.
  [[nodiscard]] Time poll_due() const { return poller_.due(); }
  std::vector<Yield> take_recalls(Time lease_ends);
  /// 0 if the home is short of anything else that changes need.
  [[nodiscard]] std::uint64_t free_bytes() const;

 private:
  using Verb = TreeCall::Verb;
  using Turn = DelegationTable::Turn;

  // tree_disk.cpp: rights, and the descriptors that the cache holds.
  void dispatch(const TreeCall& call, Turn turn, News& news);
  void recall(const std::set<Ino>& inos);
  void release(const std::vector<Yield>& yields);
  void forget(Ino ino);
  Lent lend(Turn turn, Ino ino, Status status, const Descriptor& directory,
            const std::string& name);
  void lend(Turn turn, Ino ino, News& news);
  [[nodiscard]] bool can_defer_on(const Status& status, const Descriptor& near);
  /// Ends the deferring of changes if `call` has left a file system below the root nearly full.
  void watch_room(const TreeCall& call, const Descriptor& changed);
  Descriptor open_file(Ino ino, int access_mode);
  Descriptor duplicate(const Descriptor& opened);
  void hold(Ino ino, bool to_write);
  void hold_for_good(Ino ino, bool is_deferred);
  void close(Ino ino);
  void lock(const TreeCall& call, News& news);

  // reading.cpp
  std::optional<Status> entry_at(const Descriptor& directory, const std::string& name) const;
  /// To read. If it cannot, the result is empty and errno says why.
  Descriptor open_directory(const Descriptor& place);
  void find(const TreeCall& call, Turn turn, News& news);
  std::vector<Ino> list(Ino ino, Turn turn, News& news);
  void list_ahead(std::vector<Ino> directories, News& news);
  void read(const Piece& piece, Turn turn, News& news);
  void seek_or_sync(const TreeCall& call, News& news);
  void read_xattrs(const TreeCall& call, News& news);
  void settle(const std::vector<Ino>& inos, News& news);

  // changing.cpp
  /// Each adds what it has changed to `touched_`.
  void change_disk(const TreeCall& call, News& news);
  void make(const TreeCall& call, News& news);
  void link(const TreeCall& call);
  void remove(const TreeCall& call, News& news);
  void rename(const TreeCall& call, News& news);
  void write(const TreeCall& call, News& news);
  void change(const TreeCall& call);
  void allocate(const TreeCall& call);
  Ino touch(const Spot& spot, const Descriptor& directory);
  Descriptor open_entry(const Descriptor& directory, const std::string& name);
  void forget_if_gone(Ino ino, const Descriptor& opened);
  /// Null unless sessions have the file open. Its bytes must then go by way of their coherence.
  std::shared_ptr<HomeFile> shared_file(Ino ino, const Descriptor& opened, int access_mode);

  FileService& files_;
  Gate& gate_;
  Settings settings_;
  std::vector<Yield> replaced_;
  std::set<Spot> touched_;
  std::set<std::uint64_t> unusual_devices_;  ///< Those whose file system is not plain.
  DescriptorReserve reserve_;
  std::map<std::tuple<Ino, bool, std::uint64_t>, Descriptor> lock_owners_;
  KnownInodes known_;
  ChangePoller poller_;
};

/// Throws errno if `result` is negative.
template <class Number>
Number checked(Number result) {
  if (result < 0) refuse(errno);
  return result;
}

}  // namespace ferry::detail
