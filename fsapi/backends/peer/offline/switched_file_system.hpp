#pragma once

#include <set>

#include "fsapi/backends/peer/offline/switched_file.hpp"

namespace ferry::detail {

/// Another node's directory for a mount, a run or a job. While its home answers, it is a
/// PeerFileSystem. While its home is away, it is what the offline cache has of the directory, under
/// the same inode numbers and with the same files open.
class SwitchedFileSystem final : public FileSystem, private HomeSwitch::Listener {
 public:
  struct Settings {
    bool is_for_job = false;
    /// Hears at close() of changes that have to wait, and of conflicts. It may be null.
    std::function<void(const Error&)> on_warning;
  };

  /// `peer` has `log`, and connects only when it is told to. It need not be connected yet.
  SwitchedFileSystem(std::shared_ptr<PeerFileSystem> peer, std::shared_ptr<OfflineLog> log,
                     Settings settings);
  SwitchedFileSystem(const SwitchedFileSystem&) = delete;
  SwitchedFileSystem& operator=(const SwitchedFileSystem&) = delete;
  ~SwitchedFileSystem() override { home_.stop(); }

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
  /// Offline, the new name gets a copy of the file.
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
  void await_changes() override;
  /// Changes that the home does not answer for stay in the log, and are no failure.
  void close() override;
  std::map<std::string, std::uint64_t> cached_in(const std::string& directory) override {
    return peer_->cached_in(directory);
  }

 private:
  void went_offline(const std::shared_ptr<OfflineView>& view) override;
  void leaving(const std::shared_ptr<OfflineView>& view) override;
  void went_online(const std::vector<delegations::Relocation>& used_offline) override;

  /// Runs `step(file system, its number for ino, the view or null)` on the side that has `ino`.
  template <class Step>
  auto on_inode(Ino ino, const Step& step);
  Found find_offline(OfflineView& view, Ino directory, const std::string& name);
  std::unique_ptr<FileHandle> wrap(Ino ino, int flags, std::unique_ptr<FileHandle> opened,
                                   const OfflineView* view);
  /// Until when a front end may repeat an answer of the offline cache.
  [[nodiscard]] Time offline_until() const;
  std::vector<SwitchedFile*> open_files();

  const std::shared_ptr<PeerFileSystem> peer_;
  const std::shared_ptr<OfflineLog> log_;
  const Settings settings_;
  const std::chrono::nanoseconds opened_at_;

  Mutex mutex_;
  std::set<SwitchedFile*> files_ FERRY_GUARDED_BY(mutex_);
  /// The open files that have no name, and have stayed in the offline cache.
  std::multimap<Ino, SwitchedFile*> orphans_ FERRY_GUARDED_BY(mutex_);
  Mutex observer_mutex_;  ///< Held while the observer is called.
  Observer* observer_ FERRY_GUARDED_BY(observer_mutex_) = nullptr;

  HomeSwitch home_;
  const SwitchedFile::Owner owner_;
};

}  // namespace ferry::detail
