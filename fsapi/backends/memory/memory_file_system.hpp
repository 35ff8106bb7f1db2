#pragma once

#include "fsapi/backends/memory/memory_body.hpp"
#include "fsapi/vfs/change_notices.hpp"

namespace ferry::detail {

class OpenFiles;

/// One directory of a memory volume.
class MemoryFileSystem final : public FileSystem, private FastPaths {
 public:
  MemoryFileSystem(std::shared_ptr<Runtime> runtime, OpenFiles& open_files,
                   std::shared_ptr<MemoryFs> volume, Ino top);
  MemoryFileSystem(const MemoryFileSystem&) = delete;
  MemoryFileSystem& operator=(const MemoryFileSystem&) = delete;
  ~MemoryFileSystem() override;

  /// Another file system, whose root is `directory`.
  [[nodiscard]] std::shared_ptr<MemoryFileSystem> subtree(Ino directory) const;
  [[nodiscard]] MemoryFs& volume() const { return *volume_; }
  /// How a checkpoint names the root.
  [[nodiscard]] std::string saved_root() const;

  void observe(Observer* observer) override;
  FastPaths* fast_paths() override { return this; }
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
  void close() override;

 private:
  class Handle;

  void open(std::uint64_t lock_owner, const FastPath::Factory& make) override;
  void catch_up() override;
  std::shared_ptr<void> suspend() override;

  /// The volume's number for one of this file system's.
  [[nodiscard]] Ino in_volume(Ino ino) const { return ino == root_ino ? top_ : ino; }
  /// The status, brought up to date if a task on another node has been writing the file.
  MemoryFs::Status settled(Ino ino_in_volume);

  std::shared_ptr<Runtime> runtime_;  ///< It keeps `open_files_` alive.
  OpenFiles& open_files_;
  std::shared_ptr<MemoryFs> volume_;
  Ino top_;
  ChangeNotices notices_;
};

}  // namespace ferry::detail
