// What the preload library and its node say to each other. Both are from one build on one machine,
// so these are plain structs, each followed by its bytes.
//
// A served file's descriptor is a Unix socket whose other end the node has, and whose name tells
// which file it is. So the kernel carries it through dup, fork and exec, and the node sees its last
// close. What is written to it past the library, as by glibc's own stdout, goes into the file too.
#pragma once

#include <fcntl.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>

#include <array>
#include <cstddef>
#include <cstdint>
#include <cstdio>

namespace ferry::preload {

/// The run's name, and then each mapped directory, on lines of their own.
inline constexpr const char* variable = "FERRY_RUN";
inline constexpr std::size_t most_maps = 64;
inline constexpr std::size_t most_bytes = std::size_t{1} << 20U;

/// In a handle: its tree can give a process a fast path.
inline constexpr std::uint64_t has_fast_paths = std::uint64_t{1} << 62U;

/// The abstract address of the run itself, or of one of its descriptors. Returns its length.
inline socklen_t address_of(sockaddr_un& address, const char* run, std::uint64_t handle) {
  address = {AF_UNIX, {}};
  const int length = std::snprintf(&address.sun_path[1], sizeof address.sun_path - 1, "%s/%llu",
                                   run, static_cast<unsigned long long>(handle));
  return static_cast<socklen_t>(offsetof(sockaddr_un, sun_path) + 1 + length);
}

/// A file by its descriptor's handle, or else by its map and inode.
struct Subject {
  std::uint64_t handle = 0;
  std::uint64_t map = 0;
  std::uint64_t ino = 0;
};

/// The byte of a WAL index that SQLite locks first. No fast path answers for it.
inline constexpr off_t wal_index_lock = 128;

/// What a resolve does with a symlink at the end of a path, and with one that has a slash after it.
inline constexpr int follows_last = 1;
inline constexpr int follows_before_slash = 2;

/// Each names its fields. `first` and `second` are the bytes that follow.
enum class Op : std::uint32_t {
  catch_up,
  resolve,  ///< first: a path, flags: the next two.
  path,
  status,
  read_link,
  access,  ///< flags
  list,
  space,
  open,       ///< flags. With a name in `first` it creates, with `mode`.
  make,       ///< first: a name, second: a symlink's target, mode
  link,       ///< first: a name, other: the file.
  remove,     ///< first: a name, flags: whether it is a directory.
  rename,     ///< first, other, second, flags
  set_mode,   ///< mode
  set_owner,  ///< mode: the user, flags: the group.
  set_size,   ///< size
  set_times,  ///< times
  get_xattr,  ///< first
  list_xattrs,
  set_xattr,       ///< first, second, flags
  remove_xattr,    ///< first
  open_fast_path,  ///< Its memory comes as a descriptor, unless it is declined.
  // These need a handle.
  read,      ///< offset, or -1 for the handle's own; size
  write,     ///< offset likewise, first, flags: whether to append.
  seek,      ///< offset, flags
  allocate,  ///< offset, size, flags
  sync,
  flush,  ///< flags: it is unshared. It answers whether the last close may end a lock.
  get_flags,
  set_flags,      ///< flags
  lock,           ///< flags: the fcntl command, lock
  flock,          ///< flags
  describe,       ///< It answers with its offset, its flags as last_error, and found.
  expose,         ///< It may be written past the library.
  map_wal_index,  ///< size. The index's memory comes as a descriptor.
};

struct Request {
  Op op = Op::catch_up;
  Subject subject;
  std::int64_t flags = 0;
  std::uint32_t mode = 0;
  std::int64_t offset = 0;
  std::int64_t size = 0;
  Subject other;
  std::array<timespec, 2> times{};
  struct flock lock{};
  std::uint32_t first_size = 0;
  std::uint32_t second_size = 0;
};

struct Reply {
  int error = 0;
  std::int64_t result = 0;
  std::uint64_t size = 0;  ///< Of the bytes that follow.
  /// For resolve. Its bytes are then the last name, or if the path leaves the map, where it leads.
  /// Its result is whether the path ends in a slash.
  bool leaves = false;
  int last_error = 0;  ///< Of looking up the last name.
  Subject directory;
  Subject found;  ///< Its ino is 0 if there is nothing by the last name.
  struct stat status{};
  struct flock lock{};
  std::int64_t fast_path_map = -1;  ///< The call's map, if that has fast paths.
};

}  // namespace ferry::preload
