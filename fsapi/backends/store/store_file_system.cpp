#include "fsapi/backends/store/store_file_system.hpp"

#include <cerrno>
#include <cstdio>

#include "fsapi/backends/store/cache/offline_cache.hpp"
#include "fsapi/backends/store/records.hpp"
#include "fsapi/session/attributes.hpp"
#include "fsapi/session/open_files.hpp"
#include "fsapi/session/session.hpp"
#include "fsapi/vfs/lock_table.hpp"
#include "fsapi/vfs/open_flags.hpp"
#include "fsapi/vfs/permissions.hpp"
#include "persistence/base/paths.hpp"

namespace ferry::detail {
namespace {

using namespace std::chrono_literals;

/// How long the kernel may miss that an open file was written by another way on this node.
constexpr Duration status_time = 1s;

struct stat stat_of(const ItemStatus& item) {
  struct stat status{};
  status.st_ino = item.id;
  status.st_mode = item.type | item.permissions;
  status.st_nlink = item.parent != 0 ? 1 : 0;
  status.st_uid = ::geteuid();
  status.st_gid = ::getegid();
  status.st_size = static_cast<off_t>(item.size);
  status.st_blksize = 128 * limits::kib;
  status.st_blocks = static_cast<blkcnt_t>((item.size + 511) / 512);
  status.st_mtim = moment_at(item.modified).to_timespec();
  status.st_atim = status.st_ctim = status.st_mtim;
  return status;
}

std::chrono::nanoseconds time_of(const Moment& moment) {
  return moment.is_now() ? wall_clock() : since_epoch(moment);
}

}  // namespace

FileStatus status_of(const ItemStatus& item) { return status_of(attributes_of(stat_of(item))); }

/// It reads and writes through a session like a task's, so that the two see each other's writes.
class StoreFileSystem::Handle final : public FileHandle {
 public:
  Handle(StoreFileSystem& owner, Ino ino, int flags) : owner_(owner), ino_(ino), flags_(flags) {}

  /// Opens the file's contents, unless that has been done. The API never needs that, as it only
  /// asks for a session of its own.
  Session& session() {
    std::call_once(opened_, [&] {
      const auto name = owner_.offline_cache_.status(ino_).name;
      session_.emplace(*owner_.node_.runtime,
                       owner_.grant(ino_, SessionOptions::of(name, flags_, {})));
    });
    return *session_;
  }

  [[nodiscard]] Ino ino() const override { return ino_; }

  std::size_t read(std::uint64_t offset, std::span<std::byte> buffer) override {
    const auto count = session().read_at(offset, buffer);
    // The first read may have found a newer version.
    if (!has_read_.exchange(true)) owner_.catch_up(ino_);
    return count;
  }

  std::uint64_t write(std::optional<std::uint64_t> offset,
                      std::span<const std::byte> data) override {
    if (offset) session().write_at(*offset, data);
    const auto at = offset ? *offset : session().append(data).begin;
    owner_.notices_.count_own_change(ino_);
    return at;
  }

  void allocate(int mode, Range range) override {
    if (mode != 0 && mode != FALLOC_FL_KEEP_SIZE) refuse(EOPNOTSUPP);
    if (mode == 0 && range.end > session().size()) session().truncate(range.end);
  }

  std::uint64_t seek(std::uint64_t offset, bool to_hole) override {
    const auto size = session().size();
    if (offset >= size) refuse(ENXIO);
    return to_hole ? size : offset;
  }

  void flush(std::uint64_t lock_owner) override {
    try_lock({.owner = lock_owner});
    session().close();
  }
  void sync() override { session().sync(); }
  void abandon() override {
    if ((flags_ & O_ACCMODE) != O_RDONLY) owner_.offline_cache_.interrupt_writer(ino_);
  }

  // The file of this disk that has the contents also stands for the file in the lock table.
  bool try_lock(const FileLock& lock) override {
    const auto key = key_of_blob();
    if (!key && lock.kind != FileLock::Kind::none) refuse(ENOLCK);
    return !key || owner_.node_.locks.try_lock(*key, &owner_, lock, [this] { return blob(); });
  }
  FileLock test_lock(const FileLock& lock) override {
    const auto key = key_of_blob();
    if (!key) refuse(ENOLCK);
    return owner_.node_.locks.test_lock(*key, &owner_, lock, [this] { return blob(); });
  }

  SessionFuture open_session(const SessionOptions& options) override {
    return [image = owner_.grant(ino_, options)] { return image; };
  }

 private:
  [[nodiscard]] Descriptor blob() const {
    const auto path = owner_.offline_cache_.blob_of(ino_);
    return Descriptor(checked(::open(path.c_str(), O_PATH | O_CLOEXEC)));
  }
  [[nodiscard]] std::optional<InodeKey> key_of_blob() const {
    struct stat status{};
    if (::stat(owner_.offline_cache_.blob_of(ino_).c_str(), &status) != 0) return std::nullopt;
    return key_of(status);
  }

  StoreFileSystem& owner_;
  Ino ino_;
  int flags_;
  std::once_flag opened_;
  std::optional<Session> session_;
  std::atomic<bool> has_read_ = false;
};

StoreFileSystem::StoreFileSystem(Dependencies dependencies, StoreDirectory directory)
    : node_(std::move(dependencies)),
      directory_(std::move(directory)),
      offline_cache_(*directory_.offline_cache),
      opened_at_(wall_clock()) {}

StoreFileSystem::~StoreFileSystem() { node_.locks.end_all(this); }

std::shared_ptr<StoreFileSystem> StoreFileSystem::subtree(Ino directory) {
  return std::make_shared<StoreFileSystem>(
      node_, StoreDirectory{directory_.offline_cache, directory_.key, path_of(directory)});
}

void StoreFileSystem::serve_programs(std::function<void(const Error&)> on_warning) {
  top_id_ = offline_cache_.resolve(directory_.top);
  on_warning_ = std::move(on_warning);
  watch_of_moves_ = offline_cache_.watch_moves([this](Ino moved, const std::string& path) {
    const auto prefix = directory_.top.empty() ? "" : directory_.top + "/";
    if (path.starts_with(prefix)) notices_.directory_moved(moved, path.substr(prefix.size()));
  });
  offline_cache_.activate();
}

Ino StoreFileSystem::id_of(Ino ino) {
  if (ino != root_ino) return ino;
  return serves_programs() ? top_id_ : offline_cache_.resolve(directory_.top);
}

std::string StoreFileSystem::path_of(Ino ino) {
  return ino == root_ino && !serves_programs() ? directory_.top
                                               : offline_cache_.path_of(id_of(ino));
}

// Names are in memory, and other users on this node change them, so nobody else may cache them.
FileSystem::Found StoreFileSystem::found(Ino id) {
  if (id == 0) return {0, Clock::now()};
  return {ino_of(id), Clock::now(), offline_cache_.type_of(id)};
}

FileSystem::Found StoreFileSystem::find(Ino directory, const std::string& name) {
  return found(offline_cache_.find(id_of(directory), name));
}

Ino StoreFileSystem::find_directory(Ino directory, const std::string& path) {
  if (offline_cache_.has_symlinks()) return 0;
  const auto end = *find_by_path(directory, path);
  if (!S_ISDIR(end.type)) refuse(ENOTDIR);
  return end.ino;
}

std::optional<FileSystem::Found> StoreFileSystem::find_by_path(Ino directory,
                                                               const std::string& path) {
  if (offline_cache_.has_symlinks()) return std::nullopt;
  return found(offline_cache_.resolve(join_path(path_of(directory), path)));
}

FileSystem::Seen StoreFileSystem::status(Ino ino) {
  const auto item = settled(node_.open_files, offline_cache_, offline_cache_.status(id_of(ino)));
  notices_.notice(item.id, item.generation);
  return {stat_of(item), Clock::now() + status_time};
}

std::vector<FileSystem::Entry> StoreFileSystem::list(Ino directory) {
  const auto id = id_of(directory);
  std::vector<Entry> entries{{".", id, S_IFDIR}, {"..", offline_cache_.status(id).parent, S_IFDIR}};
  for (auto& item : offline_cache_.list(id, false)) {
    entries.push_back({std::move(item.name), item.id, item.type});
  }
  return entries;
}

std::vector<FileSystem::EntryWithStatus> StoreFileSystem::list_with_status(Ino directory) {
  std::vector<EntryWithStatus> entries;
  for (const auto& item : offline_cache_.list(id_of(directory), true)) {
    entries.push_back(
        {item.name, item.id, stat_of(settled(node_.open_files, offline_cache_, item))});
  }
  return entries;
}

std::string StoreFileSystem::read_link(Ino ino) { return offline_cache_.read_link(id_of(ino)); }

void StoreFileSystem::check_access(Ino ino, int wanted) {
  const auto item = offline_cache_.status(id_of(ino));
  if ((wanted & W_OK) != 0 && offline_cache_.features().read_only) refuse(EROFS);
  if (!permits(stat_of(item).st_mode, {.is_root = ::geteuid() == 0}, wanted)) refuse(EACCES);
}

std::pair<Ino, std::string> StoreFileSystem::place_of(Ino ino) {
  if (ino == root_ino) return {root_ino, ""};
  auto item = offline_cache_.status(ino);
  const auto top = id_of(root_ino);
  if (item.parent == 0 || (item.parent == root_ino && top != root_ino)) refuse(ENOENT);
  return {item.parent == top ? root_ino : item.parent, std::move(item.name)};
}

struct statvfs StoreFileSystem::space() { return offline_cache_.space(); }

Ino StoreFileSystem::make(Ino directory, const std::string& name, std::uint32_t mode,
                          const std::string& target) {
  return offline_cache_.make(id_of(directory), name, mode, target);
}

void StoreFileSystem::link(Ino /*ino*/, Ino /*directory*/, const std::string& /*name*/) {
  refuse(EPERM);
}

void StoreFileSystem::remove(Ino directory, const std::string& name, bool is_directory) {
  offline_cache_.remove(id_of(directory), name, is_directory);
}

void StoreFileSystem::rename(Ino directory, const std::string& name, Ino new_directory,
                             const std::string& new_name, unsigned flags) {
  if ((flags & ~static_cast<unsigned>(RENAME_NOREPLACE)) != 0) refuse(EINVAL);
  offline_cache_.rename(id_of(directory), name, id_of(new_directory), new_name, flags == 0);
}

void StoreFileSystem::change(Ino ino, const Change& change, bool is_writer) {
  if (change.size) {
    if (!is_writer) check_access(ino, W_OK);
    Handle file(*this, id_of(ino), *change.size == 0 ? O_WRONLY | O_TRUNC : O_WRONLY);
    file.session().truncate(*change.size);
  }
  if (!change.mode && !change.modified) return;
  offline_cache_.set_attributes(
      id_of(ino), change.mode,
      change.modified ? std::optional(time_of(*change.modified)) : std::nullopt);
}

std::unique_ptr<FileHandle> StoreFileSystem::open(Ino ino, int flags) {
  if (serves_programs()) check_access(ino, access_needed_by(flags & O_ACCMODE));
  return open_unchecked(ino, flags);
}

std::unique_ptr<FileHandle> StoreFileSystem::open_unchecked(Ino ino, int flags) {
  const int access_mode = flags & O_ACCMODE;
  const int truncation = access_mode != O_RDONLY ? flags & O_TRUNC : 0;
  auto file = std::make_unique<Handle>(*this, id_of(ino), access_mode | truncation);
  if (serves_programs() || truncation != 0) {
    file->session();
    catch_up(ino);
  }
  return file;
}

std::unique_ptr<FileHandle> StoreFileSystem::create(Ino directory, const std::string& name,
                                                    int flags, std::uint32_t permissions) {
  if ((flags & O_EXCL) != 0) {
    return open_unchecked(make(directory, name, S_IFREG | permissions, {}), flags);
  }
  // The file that was found may be removed or replaced before it is open.
  for (int attempt = 1;; ++attempt) {
    const auto [id, is_new] = offline_cache_.find_or_make(id_of(directory), name, permissions);
    try {
      return is_new ? open_unchecked(id, flags) : open(ino_of(id), flags);
    } catch (const Error& error) {
      if (error.os_error() != ESTALE || attempt == limits::open_attempts) throw;
    }
  }
}

SessionImage StoreFileSystem::grant(Ino ino, const SessionOptions& options) {
  auto opened = offline_cache_.open(ino, options.flags());
  return node_.open_files.grant(std::move(opened.blob), options.flags(), options.name,
                                options.consistency(), std::move(opened.backed));
}

void StoreFileSystem::catch_up(Ino ino) {
  notices_.catch_up(ino, offline_cache_.status(ino).generation);
}

void StoreFileSystem::sync_directory(Ino /*directory*/) { offline_cache_.sync_names(); }

void StoreFileSystem::sync_tree(Ino ino) {
  sync_to_store(node_.open_files, {directory_.offline_cache, directory_.key, path_of(ino)},
                SyncedBy::app);
}

void StoreFileSystem::close() {
  for (const auto& warning : send_changes(directory_, "the volume", opened_at_)) {
    if (on_warning_) on_warning_({Errc::unreachable, warning});
  }
}

}  // namespace ferry::detail
