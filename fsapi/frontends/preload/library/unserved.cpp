// What would find this machine's own files at a mapped path, and so is refused or turned aside.
#include <fts.h>
#include <ftw.h>

#include <cstdarg>

#include "fsapi/frontends/preload/library/place.hpp"

using namespace ferry::preload;

namespace {

constexpr const char* use_a_mount = "it does not work on mapped files (use ferry mount)";

bool reaches_a_map(const char* path) {
  const Place place(AT_FDCWD, path);
  return place.is_served() || place.is_above_a_map() || place.path() != path;
}

template <class Pointer>
Pointer pointer(long argument) {
  return reinterpret_cast<Pointer>(argument);  // NOLINT(performance-no-int-to-ptr)
}

}  // namespace

FERRY_DEFINE(int, nftw, (const char* path, __nftw_func_t visit, int descriptors, int flags)) {
  return reaches_a_map(path) ? refuse("nftw", use_a_mount)
                             : FERRY_NEXT(nftw)(path, visit, descriptors, flags);
}
FERRY_DEFINE(int, ftw, (const char* path, __ftw_func_t visit, int descriptors)) {
  return reaches_a_map(path) ? refuse("ftw", use_a_mount)
                             : FERRY_NEXT(ftw)(path, visit, descriptors);
}
FERRY_DEFINE(FTS*, fts_open,
             (char* const* paths, int options, int (*order)(const FTSENT**, const FTSENT**))) {
  for (const auto* path = paths; *path != nullptr; ++path) {
    if (reaches_a_map(*path)) return refuse("fts_open", use_a_mount), nullptr;
  }
  return FERRY_NEXT(fts_open)(paths, options, order);
}
FERRY_ALIAS(nftw64, nftw);
FERRY_ALIAS(ftw64, ftw);
FERRY_ALIAS(fts64_open, fts_open);

FERRY_DEFINE(int, chroot, (const char* path)) {
  const Place place(AT_FDCWD, path);
  return place.is_served() ? refuse("chroot", use_a_mount) : FERRY_NEXT(chroot)(place.path());
}

FERRY_DEFINE(int, bind, (int socket, const sockaddr* address, socklen_t length)) {
  if (address != nullptr && address->sa_family == AF_UNIX &&
      length > offsetof(sockaddr_un, sun_path)) {
    Path path;
    path.assign({reinterpret_cast<const sockaddr_un*>(address)->sun_path,
                 length - offsetof(sockaddr_un, sun_path)});
    if (Place(AT_FDCWD, path.c_str()).is_served()) return refuse("bind", use_a_mount);
  }
  return FERRY_NEXT(bind)(socket, address, length);
}

// Programs poll instead when there are no more watches, so this needs no message.
FERRY_DEFINE(int, inotify_add_watch, (int watches, const char* path, std::uint32_t events)) {
  const Place place(AT_FDCWD, path);
  return place.is_served() ? fail(ENOSPC)
                           : FERRY_NEXT(inotify_add_watch)(watches, place.path(), events);
}

// Runtimes call the newer system calls by number, and use libc's older ones if they are missing.
FERRY_DEFINE(long, syscall, (long number, ...)) {
  std::array<long, 6> given{};
  va_list more;
  va_start(more, number);
  for (auto& argument : given) argument = va_arg(more, long);
  va_end(more);
  const auto is_mapped = [&](std::size_t at) {
    const auto* path = pointer<const char*>(given[at + 1]);
    const Place place(static_cast<int>(given[at]), path, AT_EMPTY_PATH);
    return place.is_served() || place.path() != path;
  };
  const auto first = static_cast<int>(given[0]);
  switch (number) {
    case SYS_openat:
      return ferry_openat(first, pointer<const char*>(given[1]), static_cast<int>(given[2]),
                          given[3]);
    case SYS_newfstatat:
      return ferry_fstatat(first, pointer<const char*>(given[1]), pointer<struct stat*>(given[2]),
                           static_cast<int>(given[3]));
    case SYS_statx:
    case SYS_openat2:
    case SYS_faccessat2:
      if (is_mapped(0)) return fail(ENOSYS);
      break;
    case SYS_renameat2:
      if (is_mapped(0) || is_mapped(2)) return fail(ENOSYS);
      break;
    case SYS_io_uring_setup:
    case SYS_io_setup:
      if (run().entry != nullptr) return fail(ENOSYS);
      break;
    default:
      break;
  }
  return kernel(number, given[0], given[1], given[2], given[3], given[4], given[5]);
}

/// For ferry-launch, which must not start a program that would see this machine's own files.
FERRY_DEFINE(int, ferry_preload_is_serving, ()) {
  return run().entry != nullptr && ask({Op::catch_up}) == 0 ? 1 : 0;
}
