// Reading and setting what an inode has besides its bytes.
#include <linux/limits.h>
#include <linux/magic.h>
#include <sys/statvfs.h>
#include <sys/sysmacros.h>
#include <sys/time.h>
#include <sys/vfs.h>
#include <utime.h>

#include <algorithm>

#include "fsapi/frontends/preload/library/place.hpp"

using namespace ferry::preload;

namespace {

constexpr int no_follow = AT_SYMLINK_NOFOLLOW;
constexpr int itself = AT_EMPTY_PATH;

statx_timestamp timestamp_of(const timespec& time) {
  return {time.tv_sec, static_cast<std::uint32_t>(time.tv_nsec)};
}

/// As getxattr and listxattr answer.
ssize_t fetch(const Place& place, Op op, std::string_view name, void* buffer, size_t size) {
  Call call{{op, place.subject()}, name, {}, buffer, size};
  if (!place.exists() || call.perform() < 0) return -1;
  return size != 0 && call.reply.size > size ? fail(ERANGE) : static_cast<ssize_t>(call.reply.size);
}

int set_xattr(const Place& place, const char* name, const void* value, size_t size, int flags) {
  if (size > XATTR_SIZE_MAX) return fail(E2BIG);
  return place.ask({Op::set_xattr, {}, flags}, name, {static_cast<const char*>(value), size});
}

int get_space(const Place& place, struct statvfs* space) {
  Call call{{Op::space, place.subject()}, {}, {}, space, sizeof *space};
  return place.exists() ? static_cast<int>(call.perform()) : -1;
}

int get_space(const Place& place, struct statfs* system) {
  struct statvfs space{};
  if (get_space(place, &space) != 0) return -1;
  *system = {.f_type = FUSE_SUPER_MAGIC,
             .f_bsize = static_cast<long>(space.f_bsize),
             .f_blocks = space.f_blocks,
             .f_bfree = space.f_bfree,
             .f_bavail = space.f_bavail,
             .f_files = space.f_files,
             .f_ffree = space.f_ffree,
             .f_namelen = static_cast<long>(space.f_namemax),
             .f_frsize = static_cast<long>(space.f_frsize)};
  return 0;
}

}  // namespace

FERRY_DEFINE(int, fstatat, (int directory, const char* path, struct stat* status, int flags)) {
  const Place place(directory, path, flags);
  if (!place.is_served())
    return FERRY_NEXT(fstatat)(place.directory(), place.path(), status, flags);
  if (!place.exists()) return -1;
  *status = place.status();
  return 0;
}
FERRY_DEFINE(int, stat, (const char* path, struct stat* status)) {
  return ferry_fstatat(AT_FDCWD, path, status, 0);
}
FERRY_DEFINE(int, lstat, (const char* path, struct stat* status)) {
  return ferry_fstatat(AT_FDCWD, path, status, no_follow);
}
FERRY_DEFINE(int, fstat, (int descriptor, struct stat* status)) {
  return descriptor < 0 ? fail(EBADF) : ferry_fstatat(descriptor, "", status, itself);
}
FERRY_ALIAS(fstatat64, fstatat);
FERRY_ALIAS(stat64, stat);
FERRY_ALIAS(lstat64, lstat);
FERRY_ALIAS(fstat64, fstat);

// For programs built against glibc before 2.33.
FERRY_DEFINE(int, __fxstatat,
             (int /*version*/, int directory, const char* path, struct stat* status, int flags)) {
  return ferry_fstatat(directory, path, status, flags);
}
FERRY_DEFINE(int, __xstat, (int /*version*/, const char* path, struct stat* status)) {
  return ferry_stat(path, status);
}
FERRY_DEFINE(int, __lxstat, (int /*version*/, const char* path, struct stat* status)) {
  return ferry_lstat(path, status);
}
FERRY_DEFINE(int, __fxstat, (int /*version*/, int descriptor, struct stat* status)) {
  return ferry_fstat(descriptor, status);
}
FERRY_ALIAS(__fxstatat64, __fxstatat);
FERRY_ALIAS(__xstat64, __xstat);
FERRY_ALIAS(__lxstat64, __lxstat);
FERRY_ALIAS(__fxstat64, __fxstat);

FERRY_DEFINE(int, statx,
             (int directory, const char* path, int flags, unsigned mask, struct statx* found)) {
  const Place place(directory, path, flags);
  if (!place.is_served())
    return FERRY_NEXT(statx)(place.directory(), place.path(), flags, mask, found);
  if (!place.exists()) return -1;
  const auto& status = place.status();
  *found = {.stx_mask = STATX_BASIC_STATS,
            .stx_blksize = static_cast<std::uint32_t>(status.st_blksize),
            .stx_nlink = static_cast<std::uint32_t>(status.st_nlink),
            .stx_uid = status.st_uid,
            .stx_gid = status.st_gid,
            .stx_mode = static_cast<std::uint16_t>(status.st_mode),
            .stx_ino = status.st_ino,
            .stx_size = static_cast<std::uint64_t>(status.st_size),
            .stx_blocks = static_cast<std::uint64_t>(status.st_blocks),
            .stx_atime = timestamp_of(status.st_atim),
            .stx_ctime = timestamp_of(status.st_ctim),
            .stx_mtime = timestamp_of(status.st_mtim),
            .stx_dev_major = major(status.st_dev),
            .stx_dev_minor = minor(status.st_dev)};
  return 0;
}

FERRY_DEFINE(int, faccessat, (int directory, const char* path, int wanted, int flags)) {
  const Place place(directory, path, flags);
  if (!place.is_served())
    return FERRY_NEXT(faccessat)(place.directory(), place.path(), wanted, flags);
  return wanted == F_OK && place.exists() ? 0 : place.ask({Op::access, {}, wanted});
}
FERRY_DEFINE(int, access, (const char* path, int wanted)) {
  return ferry_faccessat(AT_FDCWD, path, wanted, 0);
}
FERRY_DEFINE(int, euidaccess, (const char* path, int wanted)) {
  return ferry_faccessat(AT_FDCWD, path, wanted, AT_EACCESS);
}
FERRY_ALIAS(eaccess, euidaccess);

FERRY_DEFINE(ssize_t, readlinkat, (int directory, const char* path, char* buffer, size_t size)) {
  const Place place(directory, path, no_follow | (directory != AT_FDCWD ? itself : 0));
  if (!place.is_served())
    return FERRY_NEXT(readlinkat)(place.directory(), place.path(), buffer, size);
  if (!place.exists()) return -1;
  if (!S_ISLNK(place.status().st_mode) || size == 0) return fail(EINVAL);
  Call call{{Op::read_link, place.subject()}, {}, {}, buffer, size};
  return call.perform() < 0 ? -1
                            : static_cast<ssize_t>(std::min<std::size_t>(size, call.reply.size));
}
FERRY_DEFINE(ssize_t, readlink, (const char* path, char* buffer, size_t size)) {
  return ferry_readlinkat(AT_FDCWD, path, buffer, size);
}
FERRY_DEFINE(ssize_t, __readlinkat_chk,
             (int directory, const char* path, char* buffer, size_t size, size_t room)) {
  return size > room ? FERRY_NEXT(__readlinkat_chk)(directory, path, buffer, size, room)
                     : ferry_readlinkat(directory, path, buffer, size);
}
FERRY_DEFINE(ssize_t, __readlink_chk, (const char* path, char* buffer, size_t size, size_t room)) {
  return ferry___readlinkat_chk(AT_FDCWD, path, buffer, size, room);
}

FERRY_DEFINE(int, fchmodat, (int directory, const char* path, mode_t mode, int flags)) {
  const Place place(directory, path, flags);
  return place.is_served() ? place.ask({Op::set_mode, {}, 0, mode})
                           : FERRY_NEXT(fchmodat)(place.directory(), place.path(), mode, flags);
}
FERRY_DEFINE(int, chmod, (const char* path, mode_t mode)) {
  return ferry_fchmodat(AT_FDCWD, path, mode, 0);
}
FERRY_DEFINE(int, lchmod, (const char* path, mode_t mode)) {
  return ferry_fchmodat(AT_FDCWD, path, mode, no_follow);
}
FERRY_DEFINE(int, fchmod, (int descriptor, mode_t mode)) {
  return handle_of(descriptor) != 0 ? ferry_fchmodat(descriptor, "", mode, itself)
                                    : FERRY_NEXT(fchmod)(descriptor, mode);
}

FERRY_DEFINE(int, fchownat,
             (int directory, const char* path, uid_t owner, gid_t group, int flags)) {
  const Place place(directory, path, flags);
  return place.is_served()
             ? place.ask({Op::set_owner, {}, group, owner})
             : FERRY_NEXT(fchownat)(place.directory(), place.path(), owner, group, flags);
}
FERRY_DEFINE(int, chown, (const char* path, uid_t owner, gid_t group)) {
  return ferry_fchownat(AT_FDCWD, path, owner, group, 0);
}
FERRY_DEFINE(int, lchown, (const char* path, uid_t owner, gid_t group)) {
  return ferry_fchownat(AT_FDCWD, path, owner, group, no_follow);
}
FERRY_DEFINE(int, fchown, (int descriptor, uid_t owner, gid_t group)) {
  return handle_of(descriptor) != 0 ? ferry_fchownat(descriptor, "", owner, group, itself)
                                    : FERRY_NEXT(fchown)(descriptor, owner, group);
}

FERRY_DEFINE(int, truncate, (const char* path, off_t size)) {
  const Place place(AT_FDCWD, path);
  return place.is_served() ? place.ask({.op = Op::set_size, .size = size})
                           : FERRY_NEXT(truncate)(place.path(), size);
}
FERRY_ALIAS(truncate64, truncate);

FERRY_DEFINE(int, utimensat, (int directory, const char* path, const timespec* times, int flags)) {
  const Place place(directory, path, flags);
  if (!place.is_served())
    return FERRY_NEXT(utimensat)(place.directory(), place.path(), times, flags);
  constexpr timespec now{0, UTIME_NOW};
  return place.ask(
      {.op = Op::set_times,
       .times = {times != nullptr ? times[0] : now, times != nullptr ? times[1] : now}});
}
FERRY_DEFINE(int, futimens, (int descriptor, const timespec* times)) {
  return handle_of(descriptor) != 0 ? ferry_utimensat(descriptor, "", times, itself)
                                    : FERRY_NEXT(futimens)(descriptor, times);
}

namespace {

/// With no path it sets those of `directory` itself.
int set_times(int directory, const char* path, const timeval* given, int flags) {
  std::array<timespec, 2> times{};
  for (std::size_t i = 0; i < times.size(); ++i) {
    times[i] = given != nullptr ? timespec{given[i].tv_sec, given[i].tv_usec * 1000}
                                : timespec{0, UTIME_NOW};
  }
  return path != nullptr ? ferry_utimensat(directory, path, times.data(), flags)
                         : ferry_futimens(directory, times.data());
}

}  // namespace

FERRY_DEFINE(int, futimesat, (int directory, const char* path, const timeval* times)) {
  return set_times(directory, path, times, 0);
}
FERRY_DEFINE(int, utimes, (const char* path, const timeval* times)) {
  return set_times(AT_FDCWD, path, times, 0);
}
FERRY_DEFINE(int, lutimes, (const char* path, const timeval* times)) {
  return set_times(AT_FDCWD, path, times, no_follow);
}
FERRY_DEFINE(int, futimes, (int descriptor, const timeval* times)) {
  return set_times(descriptor, nullptr, times, 0);
}
FERRY_DEFINE(int, utime, (const char* path, const utimbuf* given)) {
  if (given == nullptr) return ferry_utimes(path, nullptr);
  const std::array<timeval, 2> times{{{given->actime, 0}, {given->modtime, 0}}};
  return ferry_utimes(path, times.data());
}

// Defines NAME for a path and fNAME for a descriptor, which go to libc or else give `served`.
#define FERRY_LIST(...) __VA_ARGS__
#define FERRY_BY_PATH(result, name, at_flags, parameters, arguments, served)                    \
  FERRY_DEFINE(result, name, (const char* path, FERRY_LIST parameters)) {                       \
    const Place place(AT_FDCWD, path, at_flags);                                                \
    return place.is_served() ? (served) : FERRY_NEXT(name)(place.path(), FERRY_LIST arguments); \
  }
#define FERRY_BY_EITHER(result, name, parameters, arguments, served)                              \
  FERRY_BY_PATH(result, name, 0, parameters, arguments, served)                                   \
  FERRY_DEFINE(result, f##name, (int descriptor, FERRY_LIST parameters)) {                        \
    if (handle_of(descriptor) == 0) return FERRY_NEXT(f##name)(descriptor, FERRY_LIST arguments); \
    const Place place(descriptor, "", itself);                                                    \
    return served;                                                                                \
  }
#define FERRY_XATTR(result, name, parameters, arguments, served) \
  FERRY_BY_EITHER(result, name, parameters, arguments, served)   \
  FERRY_BY_PATH(result, l##name, no_follow, parameters, arguments, served)

FERRY_XATTR(ssize_t, getxattr, (const char* name, void* value, size_t size), (name, value, size),
            fetch(place, Op::get_xattr, name, value, size))
FERRY_XATTR(ssize_t, listxattr, (char* names, size_t size), (names, size),
            fetch(place, Op::list_xattrs, {}, names, size))
FERRY_XATTR(int, setxattr, (const char* name, const void* value, size_t size, int flags),
            (name, value, size, flags), set_xattr(place, name, value, size, flags))
FERRY_XATTR(int, removexattr, (const char* name), (name), place.ask({Op::remove_xattr}, name))
FERRY_BY_EITHER(int, statvfs, (struct statvfs * space), (space), get_space(place, space))
FERRY_BY_EITHER(int, statfs, (struct statfs * system), (system), get_space(place, system))
FERRY_BY_EITHER(long, pathconf, (int which), (which),
                place.exists() ? ::pathconf("/proc", which) : -1)
FERRY_ALIAS(statvfs64, statvfs);
FERRY_ALIAS(fstatvfs64, fstatvfs);
FERRY_ALIAS(statfs64, statfs);
FERRY_ALIAS(fstatfs64, fstatfs);
