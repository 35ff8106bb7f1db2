#pragma once

#include "fsapi/backends/peer/cache_handover.hpp"
#include "fsapi/backends/peer/peer_file_system.hpp"

namespace ferry::detail {

/// Lets a front end that knows the inode numbers of a PeerFileSystem use the files of an offline
/// cache. It translates each number, and keeps track of where each inode is, so that the
/// PeerFileSystem can go on with the same numbers. Any thread may call it. Failures throw.
class OfflineView {
 public:
  /// `last` is null if `peer` has never been connected.
  OfflineView(std::shared_ptr<FileSystem> files, PeerFileSystem& peer, const CacheHandover* last);

  [[nodiscard]] FileSystem& files() const { return *files_; }
  /// The offline cache's number for one of the front end's.
  Ino inner(Ino ino);
  /// The front end's number for `inner`, which has that name. 0 stays 0.
  Ino outer(Ino inner, Ino directory, const std::string& name, std::uint32_t type);
  /// Gives `status` the st_ino that the front end knows.
  struct stat renumbered(Ino ino, struct stat status);
  std::uint64_t number_of(Ino ino);
  std::pair<Ino, std::string> place_of(Ino ino);

  void note_changed(Ino ino);
  void note_renamed(Ino ino, Ino directory, const std::string& name);
  void note_removed(Ino ino);
  /// Whether the file has lost its name, and so exists only here.
  [[nodiscard]] bool is_orphan(Ino ino);

  /// Opens an open file anew, whatever its permissions have become.
  std::unique_ptr<FileHandle> reopen(Ino ino, int access_mode);
  /// The inodes that the front end has used here, and where they are now.
  std::vector<delegations::Relocation> relocations();

 private:
  struct Inode {
    Ino parent = 0;  ///< 0 once it has no name.
    std::string name;
    std::uint64_t number = 0;
    std::uint32_t type = 0;
    Ino inner = 0;  ///< 0 until it is first used.
    bool is_changed = false;
  };
  using Place = std::pair<Ino, std::string>;

  Inode& at(Ino ino) FERRY_REQUIRES(mutex_);
  void adopt_orphan(const CacheHandover& last, const delegations::Snapshot::Orphan& orphan);

  const std::shared_ptr<FileSystem> files_;
  PeerFileSystem& peer_;
  Mutex mutex_;
  std::unordered_map<Ino, Inode> inodes_ FERRY_GUARDED_BY(mutex_);
  std::map<Place, Ino> unused_ FERRY_GUARDED_BY(mutex_);  ///< Those with no `inner` yet.
  std::unordered_map<Ino, Ino> by_inner_ FERRY_GUARDED_BY(mutex_);
  /// Keeps each orphan of the snapshot alive until its own handles are open.
  std::map<Ino, std::unique_ptr<FileHandle>> orphans_ FERRY_GUARDED_BY(mutex_);
};

/// Opens a file that a program has open already. Its owner may have taken the permissions since.
std::unique_ptr<FileHandle> open_again(FileSystem& files, Ino ino, int access_mode);

}  // namespace ferry::detail
