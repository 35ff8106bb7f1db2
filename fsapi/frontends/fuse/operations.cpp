// Each FUSE request as a call of a FileSystem.
#include "fsapi/frontends/fuse/operations.hpp"

#include <sys/file.h>

#include <csignal>
#include <cstring>
#include <fstream>

#include "fsapi/frontends/fuse/relay_limits.hpp"
#include "fsapi/vfs/limits.hpp"
#include "persistence/base/cancellation.hpp"

namespace ferry::detail {
namespace {

using Opened = MountState::Opened;

constexpr int most_lookups = 4;

/// Programs do not expect a file to be interrupted by a signal that they handle. One that ends them
/// leaves SIGKILL pending.
bool is_being_killed(pid_t thread) {
  std::ifstream status("/proc/" + std::to_string(thread) + "/status");
  for (std::string line; std::getline(status, line);) {
    if (!line.starts_with("SigPnd:")) continue;
    return (std::stoull(line.substr(line.find(':') + 1), nullptr, 16) >> (SIGKILL - 1) & 1U) != 0;
  }
  return true;
}

/// One request. Each function answers it, or throws.
class FuseCall {
 public:
  explicit FuseCall(fuse_req_t request)
      : request_(request),
        mount_(*static_cast<MountState*>(::fuse_req_userdata(request))),
        fs_(*mount_.fs),
        caches_(*mount_.caches),
        epoch_(caches_.epoch()) {}

  template <auto Function, class... Arguments>
  static void serve(fuse_req_t request, Arguments... arguments) try {
    FuseCall call(request);
    if (call.mount_.is_stopping) refuse(ENOTCONN);
    const CancellationScope until_killed(CancellationScope::when([&] {
      if (call.mount_.is_stopping) refuse(ENOTCONN);
      return ::fuse_req_interrupted(request) != 0 && is_being_killed(::fuse_req_ctx(request)->pid);
    }));
    (call.*Function)(arguments...);
  } catch (const Error& error) {
    ::fuse_reply_err(request, errno_of(error));
  } catch (const std::exception&) {
    ::fuse_reply_err(request, EIO);
  }

  void lookup(fuse_ino_t directory, const char* name) {
    // What it finds may be removed before its status comes.
    for (int attempt = 1;; ++attempt) {
      const auto [ino, until, type] = fs_.find(directory, name);
      try {
        auto entry = ino != 0 ? entry_of(ino) : fuse_entry_param{};
        entry.entry_timeout = caches_.allow_name(directory, epoch_, until);
        return reply(entry);
      } catch (const Error& error) {
        if (error.os_error() != ESTALE || attempt == most_lookups) throw;
      }
    }
  }

  void getattr(fuse_ino_t ino, fuse_file_info* info) {
    const auto seen = status_of(ino);
    const bool may_read = info != nullptr && opened(*info).is_mappable;
    if (!mount_.is_relayed)
      caches_.drop_suspect_pages(ino, epoch_, seen, may_read ? opened(*info).file.get() : nullptr);
    ::fuse_reply_attr(request_, &seen.status, caches_.allow_status(ino, epoch_, seen));
  }

  void setattr(fuse_ino_t ino, struct stat* to, int which, fuse_file_info* info) {
    const auto has = [&](int flag) { return (which & flag) != 0; };
    constexpr Moment now{0, UTIME_NOW};
    Change change;
    if (has(FUSE_SET_ATTR_MODE)) change.mode = to->st_mode & 07777U;
    if (has(FUSE_SET_ATTR_UID)) change.owner = to->st_uid;
    if (has(FUSE_SET_ATTR_GID)) change.group = to->st_gid;
    if (has(FUSE_SET_ATTR_SIZE)) change.size = to->st_size;
    if (has(FUSE_SET_ATTR_ATIME)) change.accessed = Moment::of(to->st_atim);
    if (has(FUSE_SET_ATTR_MTIME)) change.modified = Moment::of(to->st_mtim);
    if (has(FUSE_SET_ATTR_ATIME_NOW)) change.accessed = now;
    if (has(FUSE_SET_ATTR_MTIME_NOW)) change.modified = now;
    fs_.change(ino, change, info != nullptr);
    const auto seen = status_of(ino);
    caches_.allow_status(ino, epoch_, seen);
    // Older kernels would keep it even past an invalidation.
    ::fuse_reply_attr(request_, &seen.status, 0);
  }

  void access(fuse_ino_t ino, int wanted) {
    fs_.check_access(ino, wanted);
    done();
  }
  void readlink(fuse_ino_t ino) { ::fuse_reply_readlink(request_, fs_.read_link(ino).c_str()); }

  void mknod(fuse_ino_t directory, const char* name, mode_t mode, dev_t /*device*/) {
    reply(entry_of(fs_.make(directory, name, mode, {})));
  }
  void mkdir(fuse_ino_t directory, const char* name, mode_t mode) {
    mknod(directory, name, S_IFDIR | (mode & 07777U), 0);
  }
  void symlink(const char* target, fuse_ino_t directory, const char* name) {
    reply(entry_of(fs_.make(directory, name, S_IFLNK | 0777, target)));
  }
  void link(fuse_ino_t ino, fuse_ino_t directory, const char* name) {
    fs_.link(ino, directory, name);
    auto entry = entry_of(ino);
    entry.attr_timeout = 0;
    reply(entry);
  }
  void unlink(fuse_ino_t directory, const char* name) {
    fs_.remove(directory, name, false);
    done();
  }
  void rmdir(fuse_ino_t directory, const char* name) {
    fs_.remove(directory, name, true);
    done();
  }
  void rename(fuse_ino_t directory, const char* name, fuse_ino_t new_directory,
              const char* new_name, unsigned flags) {
    // The name takes with it the time for which it may be cached.
    caches_.inherit_names(directory, new_directory);
    caches_.rename_for_kernel([&] { fs_.rename(directory, name, new_directory, new_name, flags); });
    done();
  }

  void open(fuse_ino_t ino, fuse_file_info* info) {
    keep(fs_.open(ino, info->flags), *info);
    if (::fuse_reply_open(request_, info) != 0) close(*info);
  }

  void create(fuse_ino_t directory, const char* name, mode_t mode, fuse_file_info* info) {
    auto file = fs_.create(directory, name, info->flags, mode & 07777U);
    auto entry = entry_of(file->ino());
    entry.attr_timeout = 0;
    keep(std::move(file), *info);
    if (::fuse_reply_create(request_, &entry, info) == 0) return;
    close(*info);
    caches_.count_lookups(entry.ino, -1);
  }

  void read(fuse_ino_t ino, std::size_t size, off_t offset, fuse_file_info* info) {
    const PageRequest counted(caches_, ino);
    const auto buffer = std::make_unique_for_overwrite<char[]>(size);
    const auto count = opened(*info).file->read(
        static_cast<std::uint64_t>(offset), std::as_writable_bytes(std::span(buffer.get(), size)));
    ::fuse_reply_buf(request_, buffer.get(), count);
  }

  void write(fuse_ino_t ino, const char* data, std::size_t size, off_t offset,
             fuse_file_info* info) {
    const PageRequest counted(caches_, ino);
    const bool is_mappable = opened(*info).is_mappable;
    const auto asked = static_cast<std::uint64_t>(offset);
    const bool appends = (info->flags & O_APPEND) != 0 && info->writepage == 0;
    const auto at = opened(*info).file->write(appends ? std::nullopt : std::optional(asked),
                                              std::as_bytes(std::span(data, size)));
    if (at != asked || !is_mappable) caches_.suspect_pages(ino);
    ::fuse_reply_write(request_, size);
  }

  void flush(fuse_ino_t /*ino*/, fuse_file_info* info) {
    auto& closed = opened(*info);
    {
      const MutexLock lock(mount_.mutex);
      closed.lock_owners.erase(info->lock_owner);
    }
    closed.file->flush(info->lock_owner);
    done();
  }

  void release(fuse_ino_t /*ino*/, fuse_file_info* info) {
    auto& closed = opened(*info);
    try {
      if (info->flock_release != 0) {
        closed.file->try_lock({.owner = info->lock_owner, .is_flock = true});
      }
      // Those of F_OFD_SETLK.
      for (const auto owner : closed.lock_owners) closed.file->flush(owner);
    } catch (const Error&) {  // NOLINT(bugprone-empty-catch): a lost home has ended them itself.
    }
    close(*info);
    done();
  }

  void fsync(fuse_ino_t /*ino*/, int /*only_data*/, fuse_file_info* info) {
    opened(*info).file->sync();
    done();
  }

  void fallocate(fuse_ino_t /*ino*/, int mode, off_t offset, off_t length, fuse_file_info* info) {
    const auto begin = static_cast<std::uint64_t>(offset);
    opened(*info).file->allocate(mode, {begin, begin + static_cast<std::uint64_t>(length)});
    done();
  }

  void lseek(fuse_ino_t /*ino*/, off_t offset, int whence, fuse_file_info* info) {
    const auto found =
        opened(*info).file->seek(static_cast<std::uint64_t>(offset), whence == SEEK_HOLE);
    ::fuse_reply_lseek(request_, static_cast<off_t>(found));
  }

  void opendir(fuse_ino_t ino, fuse_file_info* info) {
    fs_.check_access(ino, R_OK);
    keep(nullptr, *info);
    if (::fuse_reply_open(request_, info) != 0) close(*info);
  }

  void readdir(fuse_ino_t ino, std::size_t size, off_t offset, fuse_file_info* info) {
    auto& directory = opened(*info);
    auto& entries = directory.entries;
    MutexLock lock(mount_.mutex);
    // ls takes EOVERFLOW to be about one entry, and reads on until it gets another error.
    if (std::exchange(directory.has_overflowed, false)) refuse(EFBIG);
    if (offset == 0 || entries.empty()) {
      lock.unlock();
      auto listed = as_result([&] { return fs_.list(ino); });
      lock.lock();
      directory.has_overflowed = !listed && listed.error().os_error() == EOVERFLOW;
      entries = value_or_throw(std::move(listed));
    }
    std::vector<char> buffer(size);
    std::size_t used = 0;
    for (auto index = static_cast<std::size_t>(offset); index < entries.size(); ++index) {
      struct stat status{};
      status.st_ino = entries[index].number;
      status.st_mode = entries[index].type;
      const auto needed =
          ::fuse_add_direntry(request_, buffer.data() + used, size - used,
                              entries[index].name.c_str(), &status, static_cast<off_t>(index + 1));
      if (needed > size - used) break;
      used += needed;
    }
    lock.unlock();
    ::fuse_reply_buf(request_, buffer.data(), used);
  }

  void releasedir(fuse_ino_t /*ino*/, fuse_file_info* info) {
    close(*info);
    done();
  }

  void fsyncdir(fuse_ino_t ino, int /*only_data*/, fuse_file_info* /*info*/) {
    fs_.sync_directory(ino);
    done();
  }

  void statfs(fuse_ino_t /*ino*/) {
    const auto space = fs_.space();
    ::fuse_reply_statfs(request_, &space);
  }

  void getxattr(fuse_ino_t ino, const char* name, std::size_t room) {
    reply(fs_.get_xattr(ino, name), room);
  }
  void listxattr(fuse_ino_t ino, std::size_t room) { reply(fs_.list_xattrs(ino), room); }
  void setxattr(fuse_ino_t ino, const char* name, const char* value, std::size_t size, int flags) {
    fs_.set_xattr(ino, name, std::string(value, size), flags);
    done();
  }
  void removexattr(fuse_ino_t ino, const char* name) {
    fs_.set_xattr(ino, name, std::nullopt, 0);
    done();
  }

  void getlk(fuse_ino_t /*ino*/, fuse_file_info* info, struct flock* asked) {
    const auto found = opened(*info).file->test_lock(lock_of(*asked, info->lock_owner));
    const auto answer = to_flock(found);
    ::fuse_reply_lock(request_, &answer);
  }

  void setlk(fuse_ino_t /*ino*/, fuse_file_info* info, struct flock* asked, int waits) {
    auto& locked = opened(*info);
    {
      const MutexLock lock(mount_.mutex);
      locked.lock_owners.insert(info->lock_owner);
    }
    take(lock_of(*asked, info->lock_owner), *locked.file, waits != 0);
  }

  void flock(fuse_ino_t /*ino*/, fuse_file_info* info, int operation) {
    take(flock_of(operation, info->lock_owner), *opened(*info).file, (operation & LOCK_NB) == 0);
  }

 private:
  class PageRequest {
   public:
    PageRequest(KernelCaches& caches, Ino ino) : caches_(caches), ino_(ino) {
      caches_.count_page_requests(ino_, 1);
    }
    ~PageRequest() { caches_.count_page_requests(ino_, -1); }

   private:
    KernelCaches& caches_;
    Ino ino_;
  };

  void done() { ::fuse_reply_err(request_, 0); }

  void reply(const fuse_entry_param& entry) {
    if (::fuse_reply_entry(request_, &entry) != 0 && entry.ino != 0) {
      caches_.count_lookups(entry.ino, -1);
    }
  }

  void reply(const std::string& bytes, std::size_t room) {
    if (room != 0 && room < bytes.size()) refuse(ERANGE);
    room == 0 ? ::fuse_reply_xattr(request_, bytes.size())
              : ::fuse_reply_buf(request_, bytes.data(), bytes.size());
  }

  FileSystem::Seen status_of(Ino ino) {
    auto seen = fs_.status(ino);
    if (mount_.owns_all) {
      seen.status.st_uid = ::geteuid();
      seen.status.st_gid = ::getegid();
    }
    return seen;
  }

  fuse_entry_param entry_of(Ino ino) {
    const auto seen = status_of(ino);
    caches_.count_lookups(ino, 1);
    return {
        .ino = ino, .attr = seen.status, .attr_timeout = caches_.allow_status(ino, epoch_, seen)};
  }

  void keep(std::unique_ptr<FileHandle> file, fuse_file_info& info) {
    // The kernel would cut an append at the end of a page, and put it at a size that may be old.
    const bool is_mappable = file && (info.flags & O_ACCMODE) != O_WRONLY &&
                             (info.flags & O_APPEND) == 0 &&
                             (!mount_.is_relayed || file->wal_index() != nullptr);
    info.direct_io = file && !is_mappable ? 1 : 0;
    const bool keeps = mount_.is_relayed ? is_mappable : file && caches_.trusts_pages(file->ino());
    info.keep_cache = keeps ? 1 : 0;
    if (is_mappable) caches_.count_mappable_files(file->ino(), 1);
    const MutexLock lock(mount_.mutex);
    mount_.opened[info.fh = ++mount_.last_opened] = {std::move(file), {}, is_mappable};
  }

  Opened& opened(const fuse_file_info& info) {
    const MutexLock lock(mount_.mutex);
    return mount_.opened.at(info.fh);
  }

  void close(const fuse_file_info& info) {
    MutexLock lock(mount_.mutex);
    const auto closed = mount_.opened.extract(info.fh);
    lock.unlock();
    if (closed.mapped().is_mappable) caches_.count_mappable_files(closed.mapped().file->ino(), -1);
  }

  /// Any signal ends the wait for a lock, as on a local disk.
  void wait_for(const FileLock& lock, FileHandle& file) try {
    const CancellationScope until_signal(CancellationScope::when(
        [&] { return mount_.is_stopping || ::fuse_req_interrupted(request_) != 0; }));
    file.lock(lock);
  } catch (const Error& error) {
    // The home may have granted a request that the signal cut short.
    if (error.os_error() != EINTR || !file.try_lock(lock)) throw;
  }

  void take(const FileLock& lock, FileHandle& file, bool waits) {
    if (waits) {
      wait_for(lock, file);
    } else if (!file.try_lock(lock)) {
      refuse(EAGAIN);
    }
    // What the last holder wrote may have been recalled with the answer, and not yet let go of.
    if (!mount_.is_relayed) caches_.catch_up(file.ino());
    done();
  }

  fuse_req_t request_;
  MountState& mount_;
  FileSystem& fs_;
  KernelCaches& caches_;
  KernelCaches::Epoch epoch_;
};

void forget(fuse_req_t request, fuse_ino_t ino, std::uint64_t lookups) {
  static_cast<MountState*>(::fuse_req_userdata(request))
      ->caches->count_lookups(ino, -static_cast<std::int64_t>(lookups));
  ::fuse_reply_none(request);
}

void init(void* mount, fuse_conn_info* connection) {
  connection->want |= connection->capable & (FUSE_CAP_AUTO_INVAL_DATA | FUSE_CAP_PARALLEL_DIROPS);
  connection->want &= ~(FUSE_CAP_SPLICE_READ | FUSE_CAP_HANDLE_KILLPRIV);
  connection->max_write = limits::atomic_bytes;
  if (!static_cast<MountState*>(mount)->is_relayed) return;
  connection->max_write = relayed_data_bytes;
  // Only mappings have pages there. The kernel could not drop those without a write of their
  // changes.
  connection->want &= ~FUSE_CAP_AUTO_INVAL_DATA;
}

}  // namespace

const fuse_lowlevel_ops& mount_operations() {
  static const fuse_lowlevel_ops operations{
      .init = init,
      .lookup = FuseCall::serve<&FuseCall::lookup>,
      .forget = forget,
      .getattr = FuseCall::serve<&FuseCall::getattr>,
      .setattr = FuseCall::serve<&FuseCall::setattr>,
      .readlink = FuseCall::serve<&FuseCall::readlink>,
      .mknod = FuseCall::serve<&FuseCall::mknod>,
      .mkdir = FuseCall::serve<&FuseCall::mkdir>,
      .unlink = FuseCall::serve<&FuseCall::unlink>,
      .rmdir = FuseCall::serve<&FuseCall::rmdir>,
      .symlink = FuseCall::serve<&FuseCall::symlink>,
      .rename = FuseCall::serve<&FuseCall::rename>,
      .link = FuseCall::serve<&FuseCall::link>,
      .open = FuseCall::serve<&FuseCall::open>,
      .read = FuseCall::serve<&FuseCall::read>,
      .write = FuseCall::serve<&FuseCall::write>,
      .flush = FuseCall::serve<&FuseCall::flush>,
      .release = FuseCall::serve<&FuseCall::release>,
      .fsync = FuseCall::serve<&FuseCall::fsync>,
      .opendir = FuseCall::serve<&FuseCall::opendir>,
      .readdir = FuseCall::serve<&FuseCall::readdir>,
      .releasedir = FuseCall::serve<&FuseCall::releasedir>,
      .fsyncdir = FuseCall::serve<&FuseCall::fsyncdir>,
      .statfs = FuseCall::serve<&FuseCall::statfs>,
      .setxattr = FuseCall::serve<&FuseCall::setxattr>,
      .getxattr = FuseCall::serve<&FuseCall::getxattr>,
      .listxattr = FuseCall::serve<&FuseCall::listxattr>,
      .removexattr = FuseCall::serve<&FuseCall::removexattr>,
      .access = FuseCall::serve<&FuseCall::access>,
      .create = FuseCall::serve<&FuseCall::create>,
      .getlk = FuseCall::serve<&FuseCall::getlk>,
      .setlk = FuseCall::serve<&FuseCall::setlk>,
      .flock = FuseCall::serve<&FuseCall::flock>,
      .fallocate = FuseCall::serve<&FuseCall::fallocate>,
      .lseek = FuseCall::serve<&FuseCall::lseek>,
  };
  return operations;
}

}  // namespace ferry::detail
