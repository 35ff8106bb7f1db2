#pragma once

#include <map>

#include "fsapi/vfs/local_path.hpp"
#include "fsapi/vfs/wal_indexes.hpp"

namespace ferry::detail {

/// One tree that is shown at a local path.
struct ShownTree {
  std::shared_ptr<FileSystem> file_system;
  Ino root = root_ino;
  bool is_writable = false;
  NodeId home;  ///< The node that has its files.
};

/// The file system of a node's one mount for local paths. Its root cannot be listed, and has a
/// directory with a random name for each tree. It allows the kernel to cache nothing.
class ShownTrees final : public FileSystem, public std::enable_shared_from_this<ShownTrees> {
 public:
  explicit ShownTrees(std::shared_ptr<WalIndexes> wal_indexes)
      : wal_indexes_(std::move(wal_indexes)) {}

  /// The result's path is `mount_point`, the tree's directory, and then `name` unless that is
  /// empty. Files that are open in the tree go on working after the result is destroyed.
  std::unique_ptr<LocalPath> show(ShownTree tree, const std::filesystem::path& mount_point,
                                  const std::string& name);

  void observe(Observer* observer) override;
  Found find(Ino directory, const std::string& name) override;
  Seen status(Ino ino) override;
  std::vector<Entry> list(Ino directory) override;
  std::vector<EntryWithStatus> list_with_status(Ino directory) override;
  std::string read_link(Ino ino) override;
  void check_access(Ino ino, int wanted) override;
  std::pair<Ino, std::string> place_of(Ino ino) override;
  struct statvfs space() override;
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
  void sync_directory(Ino directory) override;
  void sync_tree(Ino ino) override;
  void close() override {}

 private:
  class Tree;
  class Path;
  class Handle;

  /// An inode of a tree.
  struct Inner {
    std::shared_ptr<Tree> tree;
    Ino ino = 0;
  };
  struct Known {
    std::weak_ptr<Tree> tree;
    std::uint64_t tree_number = 0;
    Ino ino = 0;
    Time found_at;
  };

  Inner inner(Ino ino);
  /// The number by which the kernel knows an inode of a tree.
  Ino outer(const std::shared_ptr<Tree>& tree, Ino ino);
  void forget_unused() FERRY_REQUIRES(mutex_);
  std::unique_ptr<FileHandle> wrap(const std::shared_ptr<Tree>& tree,
                                   std::unique_ptr<FileHandle> file, const std::string& name,
                                   int flags);

  const std::shared_ptr<WalIndexes> wal_indexes_;
  Mutex mutex_;
  Observer* observer_ FERRY_GUARDED_BY(mutex_) = nullptr;
  std::map<std::string, std::weak_ptr<Tree>> by_name_ FERRY_GUARDED_BY(mutex_);
  std::map<Ino, Known> known_ FERRY_GUARDED_BY(mutex_);
  std::map<std::pair<std::uint64_t, Ino>, Ino> outer_ FERRY_GUARDED_BY(mutex_);
  Ino last_ino_ FERRY_GUARDED_BY(mutex_) = root_ino;
  std::size_t forget_at_ FERRY_GUARDED_BY(mutex_) = 0;
};

}  // namespace ferry::detail
