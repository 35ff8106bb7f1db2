#pragma once

#include "fsapi/backends/disk/disk_inodes.hpp"

namespace ferry::detail {

class DiskHandle;

/// A directory on this node's disk. It caches nothing, and never leaves its root. An operation
/// fails with ESTALE, before it changes anything, if an inode has been idle for long or has been
/// moved by others. Its path must then be looked up again.
class DiskFileSystem final : public FileSystem {
 public:
  /// For this node's own use. Each operation recalls the delegations that are in its way.
  DiskFileSystem(const DiskParts& parts, Descriptor root);
  /// For the server of one cache, which reserves the inodes of each operation beforehand.
  DiskFileSystem(const DiskParts& parts, Descriptor root, DescriptorReserve& reserve,
                 DiskInodes::Hooks hooks);

  [[nodiscard]] const Descriptor& root() const { return inodes_.root(); }
  /// Another file system, for this node's own use, whose root is `directory`.
  std::shared_ptr<DiskFileSystem> subtree(Ino directory);

  // For the server of a cache.
  [[nodiscard]] const DiskAccess& access() const { return access_; }
  DiskInodes& inodes() { return inodes_; }
  /// As make(), but the new inode gets the number `chosen`, unless that is 0.
  Ino make_numbered(const EntryName& place, std::uint32_t mode, const std::string& target,
                    Ino chosen);
  /// The same for create() with O_EXCL.
  std::unique_ptr<DiskHandle> create_numbered(const EntryName& place, int access_mode,
                                              std::uint32_t permissions, Ino chosen);
  /// As change(). `author` is that of a change of the size.
  void change_as(const std::optional<Author>& author, Ino ino, const Change& change,
                 bool is_writer);

  /// No answer may be repeated, so an observer has nothing to hear.
  void observe(Observer* /*observer*/) override {}
  Found find(Ino directory, const std::string& name) override;
  Ino find_directory(Ino directory, const std::string& path) override;
  Seen status(Ino ino) override;
  std::vector<Entry> list(Ino directory) override;
  std::vector<EntryWithStatus> list_with_status(Ino directory) override;
  std::string read_link(Ino ino) override;
  void check_access(Ino ino, int wanted) override;
  std::pair<Ino, std::string> place_of(Ino ino) override;
  struct statvfs space() override;
  /// The kernel applies the process's umask.
  std::uint32_t umask() override { return 0; }

  /// Returns 0 if another user has already removed the new name.
  Ino make(Ino directory, const std::string& name, std::uint32_t mode,
           const std::string& target) override;
  void link(Ino ino, Ino directory, const std::string& name) override;
  void remove(Ino directory, const std::string& name, bool is_directory) override;
  void rename(Ino directory, const std::string& name, Ino new_directory,
              const std::string& new_name, unsigned flags) override;
  void change(Ino ino, const Change& change, bool is_writer) override;
  std::unique_ptr<FileHandle> open(Ino ino, int flags) override;
  std::unique_ptr<FileHandle> create(Ino directory, const std::string& name, int flags,
                                     std::uint32_t permissions) override;

  std::string get_xattr(Ino ino, const std::string& name) override;
  std::string list_xattrs(Ino ino) override;
  void set_xattr(Ino ino, const std::string& name, const std::optional<std::string>& value,
                 int flags) override;

  void sync_directory(Ino directory) override;
  void sync_tree(Ino ino) override;
  void close() override {}

 private:
  /// An open inode that no cache contradicts while this lasts.
  struct Recalled {
    std::unique_ptr<RecallGuard> guard;
    SharedDescriptor opened;

    [[nodiscard]] int descriptor() const { return opened->get(); }
    /// Whether there are caches that a further recall might concern.
    [[nodiscard]] bool must_recall() const { return guard && guard->has_caches(); }
  };

  Recalled recall(Ino ino, Mode mode);
  /// Recalls the directory and what is under the name, for a change of that name.
  Recalled recall_entry(const EntryName& place);
  /// Returns a function that brings `status` up to date with the writes of sessions on other nodes.
  /// Call the function with no RecallGuard. It is null if no session has the file open.
  std::function<struct stat()> settler_of(const struct stat& status);
  void collect_writes(const EntryName& place);
  /// After a rename to `place`, which is in the open `directory`.
  void note_move(const BasicStatus& moved, const EntryName& place, const Descriptor& directory);
  std::unique_ptr<DiskHandle> handle_of(Ino ino, const InodeKey& key, Descriptor opened,
                                        int access_mode);

  std::shared_ptr<Runtime> runtime_;  ///< Keeps the parts. Null for a cache, whose actor has them.
  DiskAccess access_;
  DiskInodes inodes_;
};

}  // namespace ferry::detail
