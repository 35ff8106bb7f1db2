#include "fsapi/backends/store/store_file_system.hpp"

#include <cerrno>
#include <cstdio>

#include "fsapi/backends/store/cache/offline_cache.hpp"
#include "fsapi/service/file_service.hpp"
#include "fsapi/vfs/change_notices.hpp"
#include "fsapi/vfs/lock_table.hpp"

namespace ferry::detail {
namespace {

using namespace std::chrono_literals;

/// How long the kernel may miss that an open file was written by another way on this node.
constexpr Duration status_time = 1s;

class RemoteTree final : public FileSystem {
 public:
  RemoteTree(Runtime& runtime, RemoteTop top, std::function<void(const Error&)> on_warning)
      : runtime_(runtime.shared_from_this()),
        top_(std::move(top)),
        offline_cache_(*top_.offline_cache),
        top_id_(offline_cache_.resolve(top_.top)),
        on_warning_(std::move(on_warning)) {
    offline_cache_.activate();
  }

  void observe(Observer* observer) override { notices_.observe(observer); }

  // Names are in memory, and other users on this node change them, so nobody else may cache them.
  Found find(Ino directory, const std::string& name) override {
    return {ino_of(offline_cache_.find(id_of(directory), name)), Clock::now()};
  }

  Seen status(Ino ino) override {
    const auto item = settled(*runtime_, offline_cache_, offline_cache_.status(id_of(ino)));
    notices_.notice(item.id, item.generation);
    const auto seconds = std::chrono::floor<std::chrono::seconds>(item.modified);
    struct stat status{};
    status.st_ino = item.id;
    status.st_mode = (item.is_directory ? S_IFDIR : S_IFREG) | item.permissions;
    status.st_nlink = item.parent != 0 ? 1 : 0;
    status.st_uid = ::geteuid();
    status.st_gid = ::getegid();
    status.st_size = static_cast<off_t>(item.size);
    status.st_blksize = 128 * limits::kib;
    status.st_blocks = static_cast<blkcnt_t>((item.size + 511) / 512);
    status.st_atim = status.st_ctim =
        status.st_mtim = {seconds.count(), (item.modified - seconds).count()};
    return {status, Clock::now() + status_time};
  }

  std::vector<Entry> list(Ino directory) override {
    const auto id = id_of(directory);
    std::vector<Entry> entries{{".", id, S_IFDIR},
                               {"..", offline_cache_.status(id).parent, S_IFDIR}};
    for (auto& each : offline_cache_.list(id, false)) {
      entries.push_back({std::move(each.name), each.id,
                         static_cast<std::uint32_t>(each.is_directory ? S_IFDIR : S_IFREG)});
    }
    return entries;
  }

  std::string read_link(Ino /*ino*/) override { refuse(EINVAL); }

  void check_access(Ino ino, int wanted) override {
    const auto item = offline_cache_.status(id_of(ino));
    if ((wanted & W_OK) != 0 && offline_cache_.features().read_only) refuse(EROFS);
    auto allowed = item.permissions >> 6U;
    if (::geteuid() == 0) allowed |= R_OK | W_OK | (item.is_directory ? X_OK : 0);
    if ((static_cast<std::uint32_t>(wanted) & ~allowed) != 0) refuse(EACCES);
  }

  std::pair<Ino, std::string> place_of(Ino ino) override {
    if (ino == root_ino) return {root_ino, ""};
    auto item = offline_cache_.status(ino);
    if (item.parent == 0 || (item.parent == root_ino && top_id_ != root_ino)) refuse(ENOENT);
    return {ino_of(item.parent), std::move(item.name)};
  }

  struct statvfs space() override { return offline_cache_.space(); }

  Ino make(Ino directory, const std::string& name, std::uint32_t mode,
           const std::string& /*target*/) override {
    if (!S_ISDIR(mode) && !S_ISREG(mode)) refuse(EPERM);
    return offline_cache_.make(id_of(directory), name, S_ISDIR(mode), mode);
  }

  void link(Ino /*ino*/, Ino /*directory*/, const std::string& /*name*/) override { refuse(EPERM); }

  void remove(Ino directory, const std::string& name, bool is_directory) override {
    offline_cache_.remove(id_of(directory), name, is_directory);
  }

  void rename(Ino directory, const std::string& name, Ino new_directory,
              const std::string& new_name, unsigned flags) override {
    if ((flags & ~static_cast<unsigned>(RENAME_NOREPLACE)) != 0) refuse(EINVAL);
    offline_cache_.rename(id_of(directory), name, id_of(new_directory), new_name, flags == 0);
  }

  void change(Ino ino, const Change& change, bool is_writer) override {
    if (change.size) {
      if (!is_writer) check_access(ino, W_OK);
      Session session(*runtime_, grant(ino, *change.size == 0 ? O_WRONLY | O_TRUNC : O_WRONLY));
      session.truncate(*change.size);
    }
    if (!change.mode && !change.modified) return;
    const auto time_of = [](const Moment& moment) {
      constexpr std::int64_t farthest = std::int64_t{1} << 33U;
      return moment.is_now()
                 ? wall_clock()
                 : 1s * std::clamp(moment.seconds, -farthest, farthest) + 1ns * moment.nanoseconds;
    };
    offline_cache_.set_attributes(
        id_of(ino), change.mode,
        change.modified ? std::optional(time_of(*change.modified)) : std::nullopt);
  }

  std::unique_ptr<FileHandle> open(Ino ino, int flags) override {
    const int mode = flags & O_ACCMODE;
    check_access(ino, (mode != O_WRONLY ? R_OK : 0) | (mode != O_RDONLY ? W_OK : 0));
    return open_unchecked(ino, flags);
  }

  std::unique_ptr<FileHandle> create(Ino directory, const std::string& name, int flags,
                                     std::uint32_t permissions) override {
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

  std::string get_xattr(Ino /*ino*/, const std::string& /*name*/) override { refuse(ENOTSUP); }
  std::string list_xattrs(Ino /*ino*/) override { return {}; }
  void set_xattr(Ino /*ino*/, const std::string& /*name*/,
                 const std::optional<std::string>& /*value*/, int /*flags*/) override {
    refuse(ENOTSUP);
  }

  void sync_directory(Ino /*directory*/) override { offline_cache_.sync_names(); }

  void close() override {
    for (const auto& warning : hand_in(top_, "the volume", opened_at_)) {
      if (on_warning_) on_warning_({Errc::unreachable, warning});
    }
  }

 private:
  class File;

  [[nodiscard]] Ino id_of(Ino ino) const { return ino == root_ino ? top_id_ : ino; }
  [[nodiscard]] Ino ino_of(Ino id) const { return id == top_id_ ? root_ino : id; }

  SessionImage grant(Ino ino, int flags) {
    auto opened = offline_cache_.open(id_of(ino), flags);
    return FileService::of(*runtime_).grant(std::move(opened.blob), flags,
                                            offline_cache_.status(ino).name, {},
                                            std::move(opened.backed));
  }

  std::unique_ptr<FileHandle> open_unchecked(Ino ino, int flags);

  void catch_up(Ino ino) { notices_.catch_up(ino, offline_cache_.status(ino).generation); }

  std::shared_ptr<Runtime> runtime_;
  RemoteTop top_;
  OfflineCache& offline_cache_;
  Ino top_id_;
  std::function<void(const Error&)> on_warning_;
  std::chrono::nanoseconds opened_at_ = wall_clock();
  LockTable locks_;
  ChangeNotices notices_;
};

/// A session like a task's, so that the two see each other's writes.
class RemoteTree::File final : public FileHandle {
 public:
  File(RemoteTree& tree, Ino ino, SessionImage image)
      : tree_(tree),
        ino_(ino),
        is_writer_(image.access_mode != O_RDONLY),
        session_(*tree.runtime_, std::move(image)) {}

  [[nodiscard]] Ino ino() const override { return ino_; }

  std::size_t read(std::uint64_t offset, std::span<std::byte> buffer) override {
    const auto count = session_.read_at(offset, buffer);
    // The first read may have found a newer version.
    if (!has_read_.exchange(true)) tree_.catch_up(ino_);
    return count;
  }

  std::uint64_t write(std::optional<std::uint64_t> offset,
                      std::span<const std::byte> data) override {
    if (offset) session_.write_at(*offset, data);
    const auto at = offset ? *offset : session_.append(data).begin;
    tree_.notices_.count_own_change(ino_);
    return at;
  }

  void allocate(int mode, Range range) override {
    if (mode != 0 && mode != FALLOC_FL_KEEP_SIZE) refuse(EOPNOTSUPP);
    if (mode == 0 && range.end > session_.size()) session_.truncate(range.end);
  }

  std::uint64_t seek(std::uint64_t offset, bool to_hole) override {
    const auto size = session_.size();
    if (offset >= size) refuse(ENXIO);
    return to_hole ? size : offset;
  }

  void flush(std::uint64_t lock_owner) override {
    tree_.locks_.end(ino_, lock_owner, false);
    session_.close();
  }
  void sync() override { session_.sync(); }
  void abandon() override {
    if (is_writer_) tree_.offline_cache_.interrupt_writer(ino_);
  }

  bool try_lock(const FileLock& lock) override {
    return tree_.locks_.try_lock(ino_, tree_.offline_cache_.blob_of(ino_), lock);
  }
  FileLock test_lock(const FileLock& lock) override {
    return tree_.locks_.test_lock(ino_, tree_.offline_cache_.blob_of(ino_), lock);
  }

 private:
  RemoteTree& tree_;
  Ino ino_;
  bool is_writer_;
  Session session_;
  std::atomic<bool> has_read_ = false;
};

std::unique_ptr<FileHandle> RemoteTree::open_unchecked(Ino ino, int flags) {
  const int mode = flags & O_ACCMODE;
  auto file = std::make_unique<File>(
      *this, ino, grant(ino, mode == O_RDONLY ? mode : mode | (flags & O_TRUNC)));
  catch_up(ino);
  return file;
}

}  // namespace

std::shared_ptr<FileSystem> open_remote_tree(Runtime& runtime, RemoteTop top,
                                             std::function<void(const Error&)> on_warning) {
  return std::make_shared<RemoteTree>(runtime, std::move(top), std::move(on_warning));
}

Attributes attributes_of(const ItemStatus& status) {
  const auto seconds = std::chrono::floor<std::chrono::seconds>(status.modified);
  return {status.is_directory ? FileType::directory : FileType::regular, status.size,
          status.permissions, seconds, status.modified - seconds};
}

ItemStatus settled(Runtime& runtime, OfflineCache& offline_cache, ItemStatus status) {
  struct stat blob{};
  if (!status.has_writers || ::stat(offline_cache.blob_of(status.id).c_str(), &blob) != 0)
    return status;
  FileService::of(runtime).settler_of(blob)();
  return offline_cache.status(status.id);
}

}  // namespace ferry::detail
