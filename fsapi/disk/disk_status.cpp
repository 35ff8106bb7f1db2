#include "fsapi/disk/disk_status.hpp"

#include <fcntl.h>
#include <linux/magic.h>
#include <sys/sysmacros.h>
#include <sys/vfs.h>
#include <sys/xattr.h>
#include <algorithm>
#include <csignal>

#include <array>
#include <climits>
#include <cstring>
#include <map>

#include "fsapi/vfs/errors.hpp"
#include "persistence/base/mutex.hpp"

namespace ferry::detail {
namespace {

Moment moment_of(const statx_timestamp& time) { return {time.tv_sec, time.tv_nsec}; }

bool has_passed(Moment changed) {
  timespec now{};
  ::clock_gettime(CLOCK_REALTIME_COARSE, &now);
  // FAT counts in steps of 2 s.
  if (changed.nanoseconds == 0) changed.seconds += 2;
  return Moment::of(now) > changed;
}

/// A store into a mapping sets the file's times only if the page was clean. The kernel cleans a
/// page about half a minute after it was first dirtied, and on tmpfs never.
constexpr std::time_t dirty_page_seconds = 60;

/// The kernel grants a read lease only then. If a writer comes before the lease has ended, the
/// kernel signals this process, so it is given a signal that is ignored by default.
bool has_no_writers(int file) {
  return ::fcntl(file, F_SETSIG, SIGURG) == 0 && ::fcntl(file, F_SETLEASE, F_RDLCK) == 0 &&
         ::fcntl(file, F_SETLEASE, F_UNLCK) == 0;
}

bool has_user_xattrs(const std::string& path, bool follows) {
  std::array<char, 1024> names{};
  const auto size =
      (follows ? ::listxattr : ::llistxattr)(path.c_str(), names.data(), names.size());
  for (ssize_t at = 0; at < size; at += static_cast<ssize_t>(std::strlen(&names[at]) + 1)) {
    if (is_user_xattr(&names[at])) return true;
  }
  return size < 0 && errno == ERANGE;
}

/// Whether `name` in `directory`, which is on `device`, is in an overlay. On a network file system
/// the question costs a round trip, so it is asked once for each device.
bool is_in_overlay(std::uint64_t device, int directory, const std::string& name) {
  if (major(device) != 0) return false;  // Only a real disk has a major number.
  static Mutex mutex;
  static std::map<std::uint64_t, bool> known;
  MutexLock lock(mutex);
  if (const auto found = known.find(device); found != known.end()) return found->second;
  lock.unlock();
  const Descriptor entry(
      name.empty() ? -1 : ::openat(directory, name.c_str(), O_PATH | O_NOFOLLOW | O_CLOEXEC));
  struct statfs system{};
  if (::fstatfs(entry ? entry.get() : directory, &system) != 0) return false;
  lock.lock();
  return known.emplace(device, system.f_type == OVERLAYFS_SUPER_MAGIC).first->second;
}

Identity identity_in(const struct statx& found, int directory, const std::string& name) {
  const std::uint64_t device = makedev(found.stx_dev_major, found.stx_dev_minor);
  // In an overlay, a file of a lower layer gets a new birth time when it is first changed.
  return {device, found.stx_ino,
          is_in_overlay(device, directory, name) ? Moment() : moment_of(found.stx_btime)};
}

std::optional<struct statx> statx_at(int directory, const std::string& name, Freshness freshness) {
  const int sync = freshness == Freshness::from_server ? AT_STATX_FORCE_SYNC : 0;
  struct statx found{};
  if (::statx(directory, name.c_str(), AT_EMPTY_PATH | AT_SYMLINK_NOFOLLOW | AT_NO_AUTOMOUNT | sync,
              STATX_BASIC_STATS | STATX_BTIME, &found) != 0) {
    if (errno == ENOENT) return std::nullopt;
    refuse(errno);
  }
  return found;
}

}  // namespace

std::optional<BasicStatus> basic_status_at(int directory, const std::string& name) {
  const auto found = statx_at(directory, name, Freshness::cached);
  if (!found) return std::nullopt;
  BasicStatus basic{identity_in(*found, directory, name)};
  auto& status = basic.status;
  status.st_dev = basic.identity.device;
  status.st_ino = found->stx_ino;
  status.st_mode = found->stx_mode;
  status.st_nlink = found->stx_nlink;
  status.st_uid = found->stx_uid;
  status.st_gid = found->stx_gid;
  status.st_size = static_cast<off_t>(found->stx_size);
  status.st_blocks = static_cast<blkcnt_t>(found->stx_blocks);
  status.st_blksize = static_cast<blksize_t>(found->stx_blksize);
  status.st_atim = moment_of(found->stx_atime).to_timespec();
  status.st_mtim = moment_of(found->stx_mtime).to_timespec();
  status.st_ctim = moment_of(found->stx_ctime).to_timespec();
  return basic;
}

std::optional<Status> status_at(int directory, const std::string& name, Freshness freshness) {
  const auto answer = statx_at(directory, name, freshness);
  if (!answer) return std::nullopt;
  const auto& found = *answer;
  Status status{identity_in(found, directory, name),
                found.stx_mode,
                found.stx_nlink,
                found.stx_uid,
                found.stx_gid,
                found.stx_size,
                found.stx_blocks,
                moment_of(found.stx_atime),
                moment_of(found.stx_mtime),
                moment_of(found.stx_ctime)};
  status.is_immutable = (found.stx_attributes & (STATX_ATTR_IMMUTABLE | STATX_ATTR_APPEND)) != 0;
  status.is_settled = has_passed(status.changed);
  if (S_ISLNK(status.mode)) {
    status.target.resize(PATH_MAX);
    const auto size = ::readlinkat(directory, name.c_str(), status.target.data(), PATH_MAX);
    status.target.resize(static_cast<std::size_t>(std::max<ssize_t>(size, 0)));
    return status;
  }
  const auto path = "/proc/self/fd/" + std::to_string(directory) + (name.empty() ? "" : "/" + name);
  status.has_xattrs = has_user_xattrs(path, name.empty());
  for (const int wanted : {R_OK, W_OK, X_OK}) {
    if (status.owner == ::geteuid() || ::geteuid() == 0) break;
    if (::faccessat(AT_FDCWD, path.c_str(), wanted, AT_EACCESS) == 0) status.access |= wanted;
  }
  return status;
}

std::optional<Identity> identity_at(int directory, const std::string& name) {
  struct statx found{};
  const int flags = AT_EMPTY_PATH | AT_SYMLINK_NOFOLLOW | AT_NO_AUTOMOUNT;
  if (::statx(directory, name.c_str(), flags, STATX_INO | STATX_BTIME, &found) != 0) return {};
  return identity_in(found, directory, name);
}

void set_times(const Descriptor& opened, std::optional<Moment> accessed,
               std::optional<Moment> modified) {
  constexpr Moment omitted{0, UTIME_OMIT};
  const std::array times{accessed.value_or(omitted).to_timespec(),
                         modified.value_or(omitted).to_timespec()};
  checked(::utimensat(AT_FDCWD, opened.proc_path().c_str(), times.data(), 0));
}

bool is_posix_disk(std::uint32_t type) {
  constexpr std::array<std::uint32_t, 7> types{
      EXT4_SUPER_MAGIC, BTRFS_SUPER_MAGIC, XFS_SUPER_MAGIC,      F2FS_SUPER_MAGIC,
      TMPFS_MAGIC,      zfs_magic,         OVERLAYFS_SUPER_MAGIC};
  return std::ranges::count(types, type) > 0;
}

std::optional<ContentVersion> reliable_version(int file) {
  struct stat status{};
  struct statfs system{};
  if (::fstat(file, &status) != 0 || !has_passed(Moment::of(status.st_ctim)) ||
      ::fstatfs(file, &system) != 0 || !is_posix_disk(static_cast<std::uint32_t>(system.f_type))) {
    return std::nullopt;
  }
  const bool may_be_dirty =
      system.f_type == TMPFS_MAGIC || status.st_ctime + dirty_page_seconds > std::time(nullptr);
  if (may_be_dirty && !has_no_writers(file)) return std::nullopt;
  return ContentVersion::of(status);
}

bool is_unchanged(const Status& earlier, const Status& later) {
  const auto version = [](const Status& status) {
    return std::tie(status.identity, status.mode, status.links, status.owner, status.group,
                    status.size, status.modified, status.changed);
  };
  return earlier.is_settled && version(earlier) == version(later);
}

}  // namespace ferry::detail
