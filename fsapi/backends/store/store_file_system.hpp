#pragma once

#include "ferry/file.hpp"
#include "fsapi/backends/store/store_directory.hpp"
#include "fsapi/vfs/change_notices.hpp"

namespace ferry::detail {

class LockTable;

FileStatus status_of(const ItemStatus& item);

/// One directory of a remote volume, in this node's offline cache of that volume.
class StoreFileSystem final : public FileSystem {
 public:
  /// The parts of the node that it uses. `runtime` keeps the others alive.
  struct Dependencies {
    std::shared_ptr<Runtime> runtime;
    OpenFiles& open_files;
    LockTable& locks;
  };

  /// Its root is whatever has the directory's path at the time of each call.
  StoreFileSystem(Dependencies dependencies, StoreDirectory directory);
  StoreFileSystem(const StoreFileSystem&) = delete;
  StoreFileSystem& operator=(const StoreFileSystem&) = delete;
  ~StoreFileSystem() override;

  /// Another file system, whose root is `directory`.
  std::shared_ptr<StoreFileSystem> subtree(Ino directory);
  [[nodiscard]] const StoreDirectory& directory() const { return directory_; }
  /// Makes it fit for unmodified programs, before any other call: the root stays the directory that
  /// it is now, an open fails at once if it must, and permissions count, which stores do not keep.
  /// `on_warning` hears at close() of changes that have to wait, and of conflicts.
  void serve_programs(std::function<void(const Error&)> on_warning);

  void observe(Observer* observer) override { notices_.observe(observer); }
  Found find(Ino directory, const std::string& name) override;
  Ino find_directory(Ino directory, const std::string& path) override;
  std::optional<Found> find_by_path(Ino directory, const std::string& path) override;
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
  void close() override;

 private:
  class Handle;

  /// The offline cache's number for one of this file system's.
  Ino id_of(Ino ino);
  [[nodiscard]] Ino ino_of(Ino id) const { return id == top_id_ ? root_ino : id; }
  std::string path_of(Ino ino);
  Found found(Ino id);
  SessionImage grant(Ino ino, const SessionOptions& options);
  std::unique_ptr<FileHandle> open_unchecked(Ino ino, int flags);
  /// Makes the observer drop what it has of an older version of the file.
  void catch_up(Ino ino);
  [[nodiscard]] bool serves_programs() const { return top_id_ != 0; }

  Dependencies node_;
  StoreDirectory directory_;
  OfflineCache& offline_cache_;
  std::chrono::nanoseconds opened_at_;
  ChangeNotices notices_;
  // Set by serve_programs().
  Ino top_id_ = 0;
  std::function<void(const Error&)> on_warning_;
  std::shared_ptr<void> watch_of_moves_;
};

}  // namespace ferry::detail
