// What a tree's cache and its home say to each other. Each direction keeps its order.
#pragma once

#include "actors/wire/frames.hpp"
#include "fsapi/ranges/messages.hpp"
#include "fsapi/vfs/file_system.hpp"

namespace ferry::detail {

/// On one inode: its status, and its bytes or names. Many caches may share it, or one may change it
/// and tell the home afterwards.
enum class Right : std::uint8_t { none, shared, exclusive };

/// Tells a file on its home's disk from all others, even from a later one with the same number.
struct Identity {
  std::uint64_t device = 0;
  std::uint64_t number = 0;
  Moment born;
  auto operator<=>(const Identity&) const = default;
  FERRY_FIELDS(device, number, born)
};

struct Status {
  Identity identity;
  std::uint32_t mode = 0;
  std::uint32_t links = 0;
  std::uint32_t owner = 0;
  std::uint32_t group = 0;
  std::uint64_t size = 0;
  std::uint64_t blocks = 0;
  Moment accessed;
  Moment modified;
  Moment changed;
  std::uint8_t access = 0;  ///< What the home's user may do, if it is not the owner.
  bool has_xattrs = false;
  /// The home's clock has passed `changed`, so that any further change will alter it.
  bool is_settled = false;
  std::string target;  ///< Of a symlink.
  /// It is immutable or append-only, as by chattr. Only the home uses this, so it is not sent.
  bool is_immutable = false;
  FERRY_FIELDS(identity, mode, links, owner, group, size, blocks, accessed, modified, changed,
               access, has_xattrs, is_settled, target)
};

/// A peer must not make a program that runs as the home's user.
inline std::uint32_t allowed_permissions(std::uint32_t type, std::uint32_t mode) {
  return mode & (S_ISDIR(type) ? 03777U : 01777U);
}

/// Whether the owner of a file with `mode` can open it again by its name, to read and to write.
inline bool owner_can_reopen(std::uint32_t mode) { return (~mode & (S_IRUSR | S_IWUSR)) == 0; }

/// Whether removing or emptying the file would destroy bytes that no other link has.
inline bool is_only_copy(const Status& status) {
  return S_ISREG(status.mode) && status.size > 0 && status.links <= 1;
}

inline bool is_user_xattr(std::string_view name) { return name.starts_with("user."); }

/// A cache numbers the inodes that it makes, and its home all others.
inline bool is_numbered_by_cache(Ino ino) { return ino % 2 == 0; }

/// The home asks for it, and the cache then sends it back.
struct Yield {
  Ino ino = 0;
  Right keep = Right::none;
  FERRY_FIELDS(ino, keep)
};

struct Piece {
  Ino ino = 0;
  Range range;
  FERRY_FIELDS(ino, range)
};

/// An inode from an earlier connection.
struct Adopted {
  Ino ino = 0;
  Ino parent = 0;
  std::string name;
  Identity identity;
  FERRY_FIELDS(ino, parent, name, identity)
};

/// Each verb names the fields that it uses.
struct TreeCall {
  enum class Verb : std::uint8_t {
    // These never wait for another cache.
    hello,  ///< cache, adopted, number: the least Ino that is free.
    renew,
    release,  ///< released
    resume,   ///< The cache has heard of each deferred call that has failed.
    forget,   ///< inos
    hold,     ///< ino, flag: to write. The home keeps it open until `close`.
    close,    ///< ino
    space,
    lock,       ///< ino, lock, flag: its owner has closed the file.
    test_lock,  ///< ino, lock
    leave,      ///< inos: those to send settled.
    // These wait until no other cache has changes.
    find,         ///< ino, name
    list,         ///< ino
    status,       ///< ino
    read,         ///< pieces
    seek,         ///< ino, number, flag: to a hole.
    sync,         ///< ino
    get_xattr,    ///< ino, name
    list_xattrs,  ///< ino
    // These wait until no other cache has rights.
    make,       ///< ino, name, mode, bytes: a symlink's target, other: its Ino, flag: hold it, at
    link,       ///< ino, name, other: the file.
    remove,     ///< ino, name, flag: a directory, number: what is expected there.
    rename,     ///< ino, name, other, bytes: the new name, mode: flags, number: as above.
    write,      ///< ino, extents, flag: to append, at
    change,     ///< ino, change
    allocate,   ///< ino, mode, pieces
    set_xattr,  ///< ino, name, bytes, mode: flags.
    remove_xattr,  ///< ino, name
  };

  Verb verb = Verb::renew;
  Ino ino = 0;
  std::string name;
  Ino other = 0;
  std::string bytes;
  std::uint32_t mode = 0;
  std::uint64_t number = 0;
  bool flag = false;
  /// The cache has made this change under its rights, and its caller has gone on. Once one such
  /// fails, the home refuses the changes that depend on it until `resume`: see FailedChanges.
  bool is_deferred = false;
  std::optional<Moment> at;
  std::vector<Extent> extents;
  std::vector<Piece> pieces;
  std::optional<Change> change;
  std::optional<FileLock> lock;
  std::vector<Yield> released;
  std::vector<Ino> inos;
  std::vector<Adopted> adopted;
  std::optional<Address> cache;
  Ticket ticket = 0;
  /// For a call that removes, replaces or truncates a file: another file may be its copy or its new
  /// version, as the cache has lately read it or moved it aside. Earlier releases do not say.
  Later<bool> was_source;

  [[nodiscard]] bool is_change() const { return verb >= Verb::make; }
  FERRY_FIELDS(verb, ino, name, other, bytes, mode, number, flag, is_deferred, at, extents, pieces,
               change, lock, released, inos, adopted, cache, ticket, was_source)
};

struct Lent {
  Ino ino = 0;
  Right right = Right::none;
  Status status;
  FERRY_FIELDS(ino, right, status)
};

struct Listing {
  Ino directory = 0;
  bool is_complete = false;
  std::map<std::string, Ino> names;  ///< 0 is for a name that is not there.
  FERRY_FIELDS(directory, is_complete, names)
};

struct Bytes {
  Ino ino = 0;
  Extent extent;
  FERRY_FIELDS(ino, extent)
};

struct Greeting {
  std::uint32_t user = 0;
  std::uint32_t group = 0;
  bool is_writable = false;
  Duration lease{};
  FERRY_FIELDS(user, group, is_writable, lease)
};

/// From the home. An answer also renews the lease, from when its call was sent.
struct News {
  Ticket ticket = 0;  ///< 0 if it has only recalls.
  std::optional<Error> error;
  std::vector<Lent> lent;
  std::vector<Listing> listings;
  std::vector<Bytes> data;
  /// An offset, the fields of statvfs, or the inodes whose names were removed or renamed.
  std::vector<std::uint64_t> numbers;
  std::string bytes;
  std::optional<FileLock> lock;
  std::optional<Greeting> greeting;
  Moment now;
  std::uint64_t free_bytes = 0;
  std::vector<Yield> recalls;  ///< These come after all else in it.
  FERRY_FIELDS(ticket, error, lent, listings, data, numbers, bytes, lock, greeting, now, free_bytes,
               recalls)
};

/// One cache's way to a tree: a grant, and the actor on its home that serves it.
struct TreeImage {
  RemoteRef grant;
  Address server;
  FERRY_FIELDS(grant, server)
};

}  // namespace ferry::detail
