// Listing directories, and the current one.
#include <dirent.h>
#include <glob.h>

#include <cstdlib>

#include "fsapi/frontends/preload/library/place.hpp"

using namespace ferry::preload;

namespace {

/// It is given out as a DIR, which in glibc starts with a descriptor.
struct Listing {
  static constexpr int mark = -0x46657272;

  int own_mark = mark;
  int descriptor = -1;
  char* records = nullptr;
  long size = 0;
  long position = 0;
  bool has_overflowed = false;  ///< The last try to list it failed with EOVERFLOW.
};

Listing* listing_of(DIR* stream) {
  auto* listing = reinterpret_cast<Listing*>(stream);
  return listing != nullptr && listing->own_mark == Listing::mark ? listing : nullptr;
}

/// As getcwd answers.
char* give_path(const Subject& subject, char* buffer, size_t size) {
  Path path;
  Call call{{Op::path, subject}, {}, {}, path.data(), Path::capacity};
  if (call.perform() < 0) return nullptr;
  errno = call.reply.size > Path::capacity ? ENAMETOOLONG : ERANGE;
  if (call.reply.size > Path::capacity || (size != 0 && call.reply.size >= size)) return nullptr;
  errno = 0;
  path.resize(call.reply.size);
  if (buffer == nullptr)
    buffer = static_cast<char*>(std::malloc(size != 0 ? size : call.reply.size + 1));
  if (buffer != nullptr) std::memcpy(buffer, path.c_str(), call.reply.size + 1);
  return buffer;
}

int enter(const Subject& directory) {
  const int stand_in = open_stand_in(directory);
  if (stand_in < 0) return -1;
  const auto result = kernel(SYS_fchdir, stand_in);
  kernel(SYS_close, stand_in);
  return static_cast<int>(result);
}

}  // namespace

FERRY_DEFINE(DIR*, fdopendir, (int descriptor)) {
  if (handle_of(descriptor) == 0) return FERRY_NEXT(fdopendir)(descriptor);
  struct stat status{};
  if (ferry_fstatat(descriptor, "", &status, AT_EMPTY_PATH) != 0) return nullptr;
  if (!S_ISDIR(status.st_mode)) return errno = ENOTDIR, nullptr;
  auto* listing = static_cast<Listing*>(std::malloc(sizeof(Listing)));
  if (listing != nullptr) *listing = {.descriptor = descriptor};
  return reinterpret_cast<DIR*>(listing);
}

namespace {

DIR* open_directory(int directory, const char* path) {
  const int descriptor =
      ferry_openat(directory, path, O_RDONLY | O_DIRECTORY | O_NONBLOCK | O_CLOEXEC);
  auto* stream = descriptor >= 0 ? ferry_fdopendir(descriptor) : nullptr;
  const Quietly quietly;
  if (stream == nullptr && descriptor >= 0) ferry_close(descriptor);
  return stream;
}

}  // namespace

FERRY_DEFINE(DIR*, opendir, (const char* path)) { return open_directory(AT_FDCWD, path); }

FERRY_DEFINE(dirent*, readdir, (DIR * stream)) {
  auto* listing = listing_of(stream);
  if (listing == nullptr) return FERRY_NEXT(readdir)(stream);
  if (listing->records == nullptr) {
    // ls takes EOVERFLOW to be about one entry, and reads on until it gets another error.
    if (listing->has_overflowed) return errno = EFBIG, nullptr;
    Call call{.request = {Op::list, {handle_of(listing->descriptor)}}, .allocates = true};
    if (call.perform() < 0) {
      listing->has_overflowed = errno == EOVERFLOW;
      return nullptr;
    }
    listing->records = static_cast<char*>(call.buffer);
    listing->size = static_cast<long>(call.reply.size);
  }
  if (listing->position >= listing->size) return nullptr;
  auto* record = reinterpret_cast<dirent*>(listing->records + listing->position);
  listing->position += record->d_reclen;
  return record;
}
FERRY_ALIAS(readdir64, readdir);

FERRY_DEFINE(int, readdir_r, (DIR * stream, dirent* entry, dirent** result)) {
  if (listing_of(stream) == nullptr) return FERRY_NEXT(readdir_r)(stream, entry, result);
  const Quietly quietly;
  errno = 0;
  const auto* record = ferry_readdir(stream);
  *result = record != nullptr ? entry : nullptr;
  if (record != nullptr)
    std::memcpy(entry, record, offsetof(dirent, d_name) + std::strlen(record->d_name) + 1);
  return errno;
}
FERRY_ALIAS(readdir64_r, readdir_r);

FERRY_DEFINE(void, rewinddir, (DIR * stream)) {
  auto* listing = listing_of(stream);
  if (listing == nullptr) return FERRY_NEXT(rewinddir)(stream);
  std::free(listing->records);
  *listing = {.descriptor = listing->descriptor};
}

FERRY_DEFINE(int, closedir, (DIR * stream)) {
  auto* listing = listing_of(stream);
  if (listing == nullptr) return FERRY_NEXT(closedir)(stream);
  const int descriptor = listing->descriptor;
  std::free(listing->records);
  std::free(listing);
  return static_cast<int>(kernel(SYS_close, descriptor));
}

FERRY_DEFINE(int, dirfd, (DIR * stream)) {
  const auto* listing = listing_of(stream);
  return listing != nullptr ? listing->descriptor : FERRY_NEXT(dirfd)(stream);
}
FERRY_DEFINE(long, telldir, (DIR * stream)) {
  const auto* listing = listing_of(stream);
  return listing != nullptr ? listing->position : FERRY_NEXT(telldir)(stream);
}
FERRY_DEFINE(void, seekdir, (DIR * stream, long position)) {
  auto* listing = listing_of(stream);
  if (listing == nullptr) return FERRY_NEXT(seekdir)(stream, position);
  listing->position = position;
}

using Filter = int (*)(const dirent*);
using Order = int (*)(const dirent**, const dirent**);

FERRY_DEFINE(int, scandirat,
             (int directory, const char* path, dirent*** found, Filter filter, Order order)) {
  if (const Place place(directory, path); !place.is_served()) {
    return FERRY_NEXT(scandirat)(place.directory(), place.path(), found, filter, order);
  }
  auto* stream = open_directory(directory, path);
  if (stream == nullptr) return -1;
  errno = 0;
  std::size_t count = 0;
  while (ferry_readdir(stream) != nullptr) ++count;
  auto** entries =
      errno == 0 ? static_cast<dirent**>(std::calloc(count + 1, sizeof(dirent*))) : nullptr;
  ferry_seekdir(stream, 0);
  bool is_whole = entries != nullptr;
  count = 0;
  while (const auto* record = is_whole ? ferry_readdir(stream) : nullptr) {
    if (filter != nullptr && filter(record) == 0) continue;
    auto* copy = static_cast<dirent*>(std::malloc(sizeof(dirent)));
    is_whole = copy != nullptr;
    if (is_whole) *(entries[count++] = copy) = *record;
  }
  const Quietly quietly;
  ferry_closedir(stream);
  if (!is_whole) {
    while (count > 0) std::free(entries[--count]);
    std::free(static_cast<void*>(entries));
    return -1;
  }
  if (order != nullptr) {
    std::qsort(static_cast<void*>(entries), count, sizeof(dirent*),
               reinterpret_cast<int (*)(const void*, const void*)>(order));
  }
  *found = entries;
  return static_cast<int>(count);
}
FERRY_DEFINE(int, scandir, (const char* path, dirent*** found, Filter filter, Order order)) {
  return ferry_scandirat(AT_FDCWD, path, found, filter, order);
}
FERRY_ALIAS(scandirat64, scandirat);
FERRY_ALIAS(scandir64, scandir);

FERRY_DEFINE(int, glob,
             (const char* pattern, int flags, int (*on_error)(const char*, int), glob_t* found)) {
  if ((flags & GLOB_ALTDIRFUNC) == 0) {
    found->gl_opendir = [](const char* path) -> void* { return ferry_opendir(path); };
    found->gl_readdir = [](void* stream) { return ferry_readdir(static_cast<DIR*>(stream)); };
    found->gl_closedir = [](void* stream) { ferry_closedir(static_cast<DIR*>(stream)); };
    found->gl_stat = [](const char* path, struct stat* status) {
      return ferry_fstatat(AT_FDCWD, path, status, 0);
    };
    found->gl_lstat = [](const char* path, struct stat* status) {
      return ferry_fstatat(AT_FDCWD, path, status, AT_SYMLINK_NOFOLLOW);
    };
  }
  return FERRY_NEXT(glob)(pattern, flags | GLOB_ALTDIRFUNC, on_error, found);
}
FERRY_ALIAS(glob64, glob);

FERRY_DEFINE(int, chdir, (const char* path)) {
  const Place place(AT_FDCWD, path);
  if (!place.is_served()) return FERRY_NEXT(chdir)(place.path());
  return place.exists() ? enter(place.subject()) : -1;
}
FERRY_DEFINE(int, fchdir, (int descriptor)) {
  const auto handle = handle_of(descriptor);
  return handle != 0 ? enter({handle}) : FERRY_NEXT(fchdir)(descriptor);
}

FERRY_DEFINE(char*, getcwd, (char* buffer, size_t size)) {
  Subject current;
  Path ignored;
  if ((buffer != nullptr && size == 0) || !is_current_directory_served(current, ignored)) {
    return FERRY_NEXT(getcwd)(buffer, size);
  }
  return give_path(current, buffer, size);
}
FERRY_DEFINE(char*, __getcwd_chk, (char* buffer, size_t size, size_t room)) {
  return size > room ? FERRY_NEXT(__getcwd_chk)(buffer, size, room) : ferry_getcwd(buffer, size);
}
FERRY_DEFINE(char*, get_current_dir_name, ()) {
  Subject current;
  Path ignored;
  return is_current_directory_served(current, ignored) ? give_path(current, nullptr, 0)
                                                       : FERRY_NEXT(get_current_dir_name)();
}

FERRY_DEFINE(char*, realpath, (const char* path, char* buffer)) {
  const Place place(AT_FDCWD, path);
  if (!place.is_served()) return FERRY_NEXT(realpath)(place.path(), buffer);
  return place.exists() ? give_path(place.subject(), buffer, buffer != nullptr ? PATH_MAX : 0)
                        : nullptr;
}
FERRY_DEFINE(char*, __realpath_chk, (const char* path, char* buffer, size_t room)) {
  return room < PATH_MAX ? FERRY_NEXT(__realpath_chk)(path, buffer, room)
                         : ferry_realpath(path, buffer);
}
FERRY_DEFINE(char*, canonicalize_file_name, (const char* path)) {
  return ferry_realpath(path, nullptr);
}
