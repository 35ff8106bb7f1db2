// Opening, making, removing and renaming.
#include <sys/random.h>

#include <cstdarg>
#include <cstdlib>

#include "fsapi/frontends/preload/library/fast_path/fast_path.hpp"
#include "fsapi/frontends/preload/library/place.hpp"

using namespace ferry::preload;

namespace {

constexpr int no_follow = AT_SYMLINK_NOFOLLOW;
constexpr int entry = no_follow | Place::as_entry;

bool takes_mode(int flags) { return (flags & O_CREAT) != 0 || (flags & O_TMPFILE) == O_TMPFILE; }

int open_served(const Place& place, int flags, mode_t mode) {
  if ((flags & O_PATH) != 0) flags &= O_PATH | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC;
  const bool creates = (flags & O_CREAT) != 0;
  if (!(creates ? place.has_parent() : place.exists())) return -1;
  if ((flags & O_TMPFILE) == O_TMPFILE) return fail(EOPNOTSUPP);
  if (creates && place.ends_in_slash()) return fail(EISDIR);
  if (!place.has_fit_name()) return -1;
  Call call{{Op::open, place.subject(), flags, mode & ~run().mask & 07777U}};
  if (place.is_taken()) {
    if (creates && (flags & O_EXCL) != 0) return fail(EEXIST);
    if ((flags & O_DIRECTORY) != 0 && !S_ISDIR(place.status().st_mode)) return fail(ENOTDIR);
  }
  if (creates && (!place.is_taken() || (place.has_own_name() && S_ISREG(place.status().st_mode)))) {
    call.request.subject = place.parent();
    call.first = place.name();
  }
  if (call.perform() < 0) return -1;
  expose_if_standard(call.descriptor);
  return call.descriptor >= 0 ? call.descriptor : fail(EMFILE);
}

/// Sets errno unless a new name can go there.
bool is_free(const Place& place, bool for_directory) {
  if (!place.has_fit_name()) return false;
  if (place.is_taken()) return fail(EEXIST) == 0;
  return for_directory || !place.ends_in_slash() || fail(ENOENT) == 0;
}

int make(const Place& place, mode_t mode, std::string_view target = {}) {
  if (!is_free(place, S_ISDIR(mode))) return -1;
  return static_cast<int>(ask({Op::make, place.parent(), 0, mode}, place.name(), target));
}

/// Tries names until `attempt` succeeds, or fails for another reason than that one is taken.
template <class Attempt>
int with_unique_name(char* pattern, int suffix_size, Attempt attempt) {
  constexpr std::string_view marks = "XXXXXX";
  constexpr std::string_view messages =
      "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789";
  const auto start = static_cast<long>(std::strlen(pattern) - marks.size()) - suffix_size;
  if (suffix_size < 0 || start < 0 || !after(pattern, start).starts_with(marks))
    return fail(EINVAL);
  for (int tries = 0; tries < TMP_MAX; ++tries) {
    std::array<unsigned char, marks.size()> random{};
    if (::getrandom(random.data(), random.size(), 0) < 0) return -1;
    for (std::size_t i = 0; i < random.size(); ++i)
      pattern[start + i] = messages[random[i] % messages.size()];
    if (const int result = attempt(); result >= 0 || errno != EEXIST) return result;
  }
  return -1;
}

}  // namespace

#define FERRY_TAKE_MODE(flags, mode)                                \
  va_list more;                                                     \
  va_start(more, flags);                                            \
  const mode_t mode = takes_mode(flags) ? va_arg(more, mode_t) : 0; \
  va_end(more)

FERRY_DEFINE(int, openat, (int directory, const char* path, int flags, ...)) {
  FERRY_TAKE_MODE(flags, mode);
  const bool follows =
      (flags & O_NOFOLLOW) == 0 && (flags & (O_CREAT | O_EXCL)) != (O_CREAT | O_EXCL);
  const Place place(directory, path,
                    (follows ? 0 : no_follow) | ((flags & O_CREAT) != 0 ? Place::as_entry : 0));
  return place.is_served() ? open_served(place, flags, mode)
                           : FERRY_NEXT(openat)(place.directory(), place.path(), flags, mode);
}
FERRY_DEFINE(int, open, (const char* path, int flags, ...)) {
  FERRY_TAKE_MODE(flags, mode);
  return ferry_openat(AT_FDCWD, path, flags, mode);
}
FERRY_DEFINE(int, __openat_2, (int directory, const char* path, int flags)) {
  return takes_mode(flags) ? FERRY_NEXT(__openat_2)(directory, path, flags)
                           : ferry_openat(directory, path, flags);
}
FERRY_DEFINE(int, __open_2, (const char* path, int flags)) {
  return ferry___openat_2(AT_FDCWD, path, flags);
}
FERRY_DEFINE(int, creat, (const char* path, mode_t mode)) {
  return ferry_open(path, O_WRONLY | O_CREAT | O_TRUNC, mode);
}
FERRY_ALIAS(openat64, openat);
FERRY_ALIAS(open64, open);
FERRY_ALIAS(__open, open);
FERRY_ALIAS(__open64, open);
FERRY_ALIAS(__openat64_2, __openat_2);
FERRY_ALIAS(__open64_2, __open_2);
FERRY_ALIAS(creat64, creat);

FERRY_DEFINE(mode_t, umask, (mode_t mask)) {
  if (owns_memory()) run().mask = mask & 0777U;
  return FERRY_NEXT(umask)(mask);
}

FERRY_DEFINE(int, mkdirat, (int directory, const char* path, mode_t mode)) {
  const Place place(directory, path, entry);
  return place.is_served() ? make(place, S_IFDIR | (mode & ~run().mask & 01777U))
                           : FERRY_NEXT(mkdirat)(place.directory(), place.path(), mode);
}
FERRY_DEFINE(int, mkdir, (const char* path, mode_t mode)) {
  return ferry_mkdirat(AT_FDCWD, path, mode);
}

FERRY_DEFINE(int, mknodat, (int directory, const char* path, mode_t mode, dev_t device)) {
  const Place place(directory, path, entry);
  if (!place.is_served()) return FERRY_NEXT(mknodat)(place.directory(), place.path(), mode, device);
  if (S_ISDIR(mode) || S_ISLNK(mode)) return fail(S_ISDIR(mode) ? EPERM : EINVAL);
  return make(place, (mode & ~run().mask) | ((mode & S_IFMT) == 0 ? S_IFREG : 0));
}
FERRY_DEFINE(int, mknod, (const char* path, mode_t mode, dev_t device)) {
  return ferry_mknodat(AT_FDCWD, path, mode, device);
}
FERRY_DEFINE(int, __xmknodat,
             (int /*version*/, int directory, const char* path, mode_t mode, dev_t* device)) {
  return ferry_mknodat(directory, path, mode, *device);
}
FERRY_DEFINE(int, __xmknod, (int /*version*/, const char* path, mode_t mode, dev_t* device)) {
  return ferry_mknod(path, mode, *device);
}
FERRY_DEFINE(int, mkfifoat, (int directory, const char* path, mode_t mode)) {
  return ferry_mknodat(directory, path, mode | S_IFIFO, 0);
}
FERRY_DEFINE(int, mkfifo, (const char* path, mode_t mode)) {
  return ferry_mkfifoat(AT_FDCWD, path, mode);
}

FERRY_DEFINE(int, symlinkat, (const char* target, int directory, const char* path)) {
  const Place place(directory, path, entry);
  if (!place.is_served()) return FERRY_NEXT(symlinkat)(target, place.directory(), place.path());
  return *target == '\0' ? fail(ENOENT) : make(place, S_IFLNK | 0777, target);
}
FERRY_DEFINE(int, symlink, (const char* target, const char* path)) {
  return ferry_symlinkat(target, AT_FDCWD, path);
}

FERRY_DEFINE(int, linkat,
             (int directory, const char* path, int new_directory, const char* new_path,
              int flags)) {
  const Place from(directory, path,
                   (flags & AT_EMPTY_PATH) | ((flags & AT_SYMLINK_FOLLOW) != 0 ? 0 : no_follow));
  const Place to(new_directory, new_path, entry);
  if (!from.is_served() && !to.is_served()) {
    return FERRY_NEXT(linkat)(from.directory(), from.path(), to.directory(), to.path(), flags);
  }
  if ((from.is_served() && !from.exists()) || (to.is_served() && !is_free(to, false))) return -1;
  if (from.is_served() != to.is_served()) return fail(EXDEV);
  return static_cast<int>(
      ask({.op = Op::link, .subject = to.parent(), .other = from.subject()}, to.name()));
}
FERRY_DEFINE(int, link, (const char* path, const char* new_path)) {
  return ferry_linkat(AT_FDCWD, path, AT_FDCWD, new_path, 0);
}

FERRY_DEFINE(int, unlinkat, (int directory, const char* path, int flags)) {
  const Place place(directory, path, entry);
  if (!place.is_served()) return FERRY_NEXT(unlinkat)(place.directory(), place.path(), flags);
  const bool is_rmdir = (flags & AT_REMOVEDIR) != 0;
  if (!place.exists()) return -1;
  if (S_ISDIR(place.status().st_mode) != is_rmdir) return fail(is_rmdir ? ENOTDIR : EISDIR);
  if (!place.has_own_name()) return fail(place.name() == "." ? EINVAL : ENOTEMPTY);
  return static_cast<int>(ask({Op::remove, place.parent(), is_rmdir ? 1 : 0}, place.name()));
}
FERRY_DEFINE(int, unlink, (const char* path)) { return ferry_unlinkat(AT_FDCWD, path, 0); }
FERRY_DEFINE(int, rmdir, (const char* path)) {
  return ferry_unlinkat(AT_FDCWD, path, AT_REMOVEDIR);
}
FERRY_DEFINE(int, remove, (const char* path)) {
  const int result = ferry_unlink(path);
  return result != 0 && errno == EISDIR ? ferry_rmdir(path) : result;
}

FERRY_DEFINE(int, renameat2,
             (int directory, const char* path, int new_directory, const char* new_path,
              unsigned flags)) {
  const Place from(directory, path, entry);
  const Place to(new_directory, new_path, entry);
  if (!from.is_served() && !to.is_served()) {
    return FERRY_NEXT(renameat2)(from.directory(), from.path(), to.directory(), to.path(), flags);
  }
  if ((from.is_served() && !from.has_parent()) || (to.is_served() && !to.has_parent())) return -1;
  if (from.is_served() != to.is_served()) return fail(EXDEV);
  if (!from.has_own_name() || !to.has_own_name()) return fail(EBUSY);
  if (!from.has_fit_name()) return -1;
  if (!from.is_taken()) return fail(ENOENT);
  if (!to.has_fit_name()) return -1;
  if ((flags & RENAME_NOREPLACE) != 0 && to.is_taken()) return fail(EEXIST);
  const bool exchanges = (flags & RENAME_EXCHANGE) != 0;
  if ((exchanges && !to.exists()) || !from.exists()) return -1;
  if (!exchanges && to.ends_in_slash() && !S_ISDIR(from.status().st_mode)) return fail(ENOTDIR);
  return static_cast<int>(
      ask({.op = Op::rename, .subject = from.parent(), .flags = flags, .other = to.parent()},
          from.name(), to.name()));
}
FERRY_DEFINE(int, renameat,
             (int directory, const char* path, int new_directory, const char* new_path)) {
  return ferry_renameat2(directory, path, new_directory, new_path, 0);
}
FERRY_DEFINE(int, rename, (const char* path, const char* new_path)) {
  return ferry_renameat(AT_FDCWD, path, AT_FDCWD, new_path);
}

FERRY_DEFINE(int, mkostemps, (char* pattern, int suffix_size, int flags)) {
  return with_unique_name(pattern, suffix_size, [&] {
    return ferry_open(pattern, (flags & ~O_ACCMODE) | O_RDWR | O_CREAT | O_EXCL, 0600);
  });
}
FERRY_DEFINE(int, mkostemp, (char* pattern, int flags)) {
  return ferry_mkostemps(pattern, 0, flags);
}
FERRY_DEFINE(int, mkstemps, (char* pattern, int suffix_size)) {
  return ferry_mkostemps(pattern, suffix_size, 0);
}
FERRY_DEFINE(int, mkstemp, (char* pattern)) { return ferry_mkostemps(pattern, 0, 0); }
FERRY_ALIAS(mkostemps64, mkostemps);
FERRY_ALIAS(mkostemp64, mkostemp);
FERRY_ALIAS(mkstemps64, mkstemps);
FERRY_ALIAS(mkstemp64, mkstemp);

FERRY_DEFINE(char*, mkdtemp, (char* pattern)) {
  return with_unique_name(pattern, 0, [&] { return ferry_mkdir(pattern, 0700); }) == 0 ? pattern
                                                                                       : nullptr;
}
