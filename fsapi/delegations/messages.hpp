// What a cache of a directory tree and the tree's home say to each other. Each direction keeps its
// order.
#pragma once

#include <variant>

#include "ferry/directory.hpp"
#include "fsapi/content/queries.hpp"
#include "fsapi/vfs/file_system.hpp"

namespace ferry::detail {

/// The strength of a delegation on one inode, which covers its status, and its bytes or names. Many
/// caches may share it, or one may have it exclusively, change the inode, and tell the home
/// afterwards.
enum class Right : std::uint8_t { none, shared, exclusive };

namespace delegations {

/// A cache numbers the inodes that it makes, and its home all others.
inline bool is_numbered_by_cache(Ino ino) { return ino % 2 == 0; }

/// The home asks for a delegation with this, and the cache gives it back with the same. With
/// Right::exclusive it is a flush, which names no inode: the cache first sends all its changes.
struct Recall {
  Ino ino = 0;
  Right keep = Right::none;
  FERRY_FIELDS(ino, keep)
};

/// A range of one file.
struct Piece {
  Ino ino = 0;
  Range range;
  FERRY_FIELDS(ino, range)
};

/// An inode that the cache knows from an earlier connection.
struct KnownInode {
  Ino ino = 0;
  Ino parent = 0;
  std::string name;
  Identity identity;  ///< If it is empty, the inode is whatever has that name now.
  FERRY_FIELDS(ino, parent, name, identity)
};

// Operations that never wait for another cache.

/// Opens the connection. The result is a Greeting.
struct Hello {
  Address cache;
  std::vector<KnownInode> known;
  Ino least_free = 0;  ///< The home gives no new inode a lower number.
  FERRY_FIELDS(cache, known, least_free)
};
/// Renews the lease, as every request does.
struct Renew {
  /// The home first looks for outside changes even where it would only poll for them later.
  bool revalidates = false;
  FERRY_FIELDS(revalidates)
};
/// Gives delegations back, asked or unasked.
struct Release {
  std::vector<Recall> released;
  FERRY_FIELDS(released)
};
/// The cache has heard of each deferred change that has failed, and has dropped all delegations.
struct Resume {
  FERRY_FIELDS()
};
struct Forget {
  std::vector<Ino> inos;
  FERRY_FIELDS(inos)
};
/// The home keeps the file open until Close.
struct Hold {
  Ino ino = 0;
  Mode mode = Mode::read;
  FERRY_FIELDS(ino, mode)
};
struct Close {
  Ino ino = 0;
  FERRY_FIELDS(ino)
};
/// The result is a Space.
struct GetSpace {
  FERRY_FIELDS()
};
/// Takes, changes or ends a lock. It fails with EAGAIN if another owner is in the way.
struct Lock {
  Ino ino = 0;
  FileLock lock;
  FERRY_FIELDS(ino, lock)
};
/// The result is the FileLock that is in the way, or one of Kind::none.
struct TestLock {
  Ino ino = 0;
  FileLock lock;
  FERRY_FIELDS(ino, lock)
};
/// Ends the connection. The response has the settled status of each of `inos`.
struct Leave {
  std::vector<Ino> inos;
  FERRY_FIELDS(inos)
};
/// Grants the directory `ino` by itself. The result is a ServedGrant.
struct GrantDirectory {
  Ino ino = 0;
  std::string path;  ///< Below the connection's directory, for messages.
  Access access = Access::read_only;
  FERRY_FIELDS(ino, path, access)
};

// Operations that wait until no other cache has changes.

struct Find {
  Ino directory = 0;
  std::string name;
  FERRY_FIELDS(directory, name)
};
struct List {
  Ino directory = 0;
  /// The home gives the directory's status, and lists the directory only if it can delegate it and
  /// there are at most limits::listed_ahead_entries. One that cannot be listed is no error.
  bool is_speculative = false;
  FERRY_FIELDS(directory, is_speculative)
};
struct GetStatus {
  Ino ino = 0;
  FERRY_FIELDS(ino)
};
/// The result is Data.
struct Read {
  std::vector<Piece> pieces;
  FERRY_FIELDS(pieces)
};
/// The result is an Offset.
struct Seek {
  Ino ino = 0;
  std::uint64_t offset = 0;
  bool to_hole = false;
  FERRY_FIELDS(ino, offset, to_hole)
};
struct Sync {
  Ino ino = 0;
  FERRY_FIELDS(ino)
};
/// As FileSystem::sync_tree().
struct SyncTree {
  Ino ino = 0;
  FERRY_FIELDS(ino)
};
/// The result of these two is an XattrBytes.
struct GetXattr {
  Ino ino = 0;
  std::string name;
  FERRY_FIELDS(ino, name)
};
struct ListXattrs {
  Ino ino = 0;
  FERRY_FIELDS(ino)
};
/// Grants a session on a file that the cache has open. The cache keeps its delegation until the
/// session is used. The result is a SessionImage.
struct OpenSession {
  Ino ino = 0;
  SessionOptions options;
  FERRY_FIELDS(ino, options)
};

// Changes. They wait until no other cache has a delegation.
//
// `was_source` says of a file that a change removes, replaces or truncates: another file may be its
// copy or its new version, as the cache has lately read it or moved it aside. `expected` is, for a
// deferred change, the inode that the cache has seen under the name.

/// The result is a Made.
struct Make {
  Ino directory = 0;
  std::string name;
  std::uint32_t mode = 0;
  std::string target;  ///< What a symlink points to.
  Ino ino = 0;         ///< The cache's number for it. A home that never delegates gives its own.
  bool holds = false;  ///< The home keeps the new file open, as after a Hold for each Mode.
  std::optional<Moment> at;
  FERRY_FIELDS(directory, name, mode, target, ino, holds, at)
};
struct Link {
  Ino ino = 0;
  Ino directory = 0;
  std::string name;
  FERRY_FIELDS(ino, directory, name)
};
/// The result is a Removed.
struct Remove {
  Ino directory = 0;
  std::string name;
  bool is_directory = false;
  Ino expected = 0;
  bool was_source = true;
  FERRY_FIELDS(directory, name, is_directory, expected, was_source)
};
/// The result is a Renamed.
struct Rename {
  Ino directory = 0;
  std::string name;
  Ino new_directory = 0;
  std::string new_name;
  std::uint32_t flags = 0;  ///< Those of renameat2.
  Ino expected = 0;
  bool was_source = true;
  FERRY_FIELDS(directory, name, new_directory, new_name, flags, expected, was_source)
};
/// The result is the Offset of the last extent.
struct Write {
  Ino ino = 0;
  std::vector<Extent> extents;
  bool appends = false;
  std::optional<Moment> at;
  std::optional<Author> author;
  std::uint64_t omitted_bytes = 0;  ///< The home holds these, from a content::OfferWrite.
  FERRY_FIELDS(ino, extents, appends, at, author, omitted_bytes)
};
struct SetStatus {
  Ino ino = 0;
  Change change;
  bool was_source = true;
  std::optional<Author> author;  ///< Of a change of the size.
  FERRY_FIELDS(ino, change, was_source, author)
};
struct Allocate {
  Ino ino = 0;
  std::uint32_t mode = 0;  ///< That of fallocate.
  Range range;
  FERRY_FIELDS(ino, mode, range)
};
/// With no value it removes.
struct SetXattr {
  Ino ino = 0;
  std::string name;
  std::optional<std::string> value;
  std::uint32_t flags = 0;  ///< Those of setxattr.
  FERRY_FIELDS(ino, name, value, flags)
};

/// In the order of the three groups above.
using Operation = std::variant<Hello, Renew, Release, Resume, Forget, Hold, Close, GetSpace, Lock,
                               TestLock, Leave, GrantDirectory, Find, List, GetStatus, Read, Seek,
                               Sync, SyncTree, GetXattr, ListXattrs, OpenSession, Make, Link,
                               Remove, Rename, Write, SetStatus, Allocate, SetXattr>;

template <class... Kinds>
bool is_one_of(const Operation& operation) {
  return (std::holds_alternative<Kinds>(operation) || ...);
}
inline bool is_change(const Operation& operation) {
  return is_one_of<Make, Link, Remove, Rename, Write, SetStatus, Allocate, SetXattr>(operation);
}

struct Request {
  Operation operation;
  Ticket ticket = 0;
  /// The cache has made this change under its delegations, and its caller has gone on. Once one
  /// such fails, the home refuses the changes that depend on it until Resume: see FailedChanges.
  bool is_deferred = false;
  /// Set for a request of a recorded task. The home starts neither it nor any later request until
  /// the task's journal has passed on the same secret, so no replay can miss that it was made.
  Secret permit;
  FERRY_FIELDS(operation, ticket, is_deferred, permit)
};

/// What a `ferry.tree` actor takes. It answers a query at once, in its reply.
using ToTree = std::variant<Request, content::Query>;

// The results of operations. One that names none has Done.

struct Done {
  FERRY_FIELDS()
};
struct Greeting {
  std::uint32_t user = 0;
  std::uint32_t group = 0;
  std::uint32_t umask = 0;
  bool is_writable = false;
  Duration lease{};
  FERRY_FIELDS(user, group, umask, is_writable, lease)
};
/// The fields of statvfs.
struct Space {
  std::uint64_t block_bytes = 0;
  std::uint64_t blocks = 0;
  std::uint64_t free_blocks = 0;
  std::uint64_t available_blocks = 0;
  std::uint64_t inodes = 0;
  std::uint64_t free_inodes = 0;
  std::uint64_t longest_name = 0;
  FERRY_FIELDS(block_bytes, blocks, free_blocks, available_blocks, inodes, free_inodes,
               longest_name)
};
struct FileExtent {
  Ino ino = 0;
  Extent extent;
  bool has_version = false;  ///< The bytes may be kept under the file's ContentVersion.
  FERRY_FIELDS(ino, extent, has_version)
};
struct Data {
  std::vector<FileExtent> extents;
  FERRY_FIELDS(extents)
};
struct Offset {
  std::uint64_t offset = 0;
  FERRY_FIELDS(offset)
};
struct XattrBytes {
  std::string bytes;
  FERRY_FIELDS(bytes)
};
struct Made {
  Ino ino = 0;
  FERRY_FIELDS(ino)
};
struct Removed {
  Ino ino = 0;
  FERRY_FIELDS(ino)
};
struct Renamed {
  Ino moved = 0;
  Ino replaced = 0;  ///< 0 if the new name was free.
  FERRY_FIELDS(moved, replaced)
};

using Outcome = std::variant<Done, Greeting, Space, FileLock, Data, Offset, XattrBytes, Made,
                             Removed, Renamed, SessionImage, ServedGrant>;

/// An inode's status, with the right to cache it. With Right::none it only tells the status.
struct Delegation {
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

/// Another user has renamed a directory that the cache knows.
struct DirectoryMove {
  Ino directory = 0;
  std::string path;  ///< Where it is now, below the connection's directory, as in "a/b".
  FERRY_FIELDS(directory, path)
};

/// From the home. The response to a request also renews the lease, from when that was sent.
struct Response {
  Ticket ticket = 0;  ///< 0 if it has only recalls and moves.
  std::optional<Error> error;
  Outcome outcome;
  std::vector<Delegation> delegations;
  std::vector<Listing> listings;
  Moment now;                        ///< On the home's calendar clock.
  std::uint64_t free_bytes = 0;      ///< 0 if the home lacks anything that deferred changes need.
  std::vector<Recall> recalls;       ///< The cache takes these in after all else.
  std::vector<DirectoryMove> moves;  ///< For the cache's observer, after the recalls.
  /// The recalls so far cover all outside changes up to this Extension::disk_version(), unless it
  /// is 0.
  std::uint64_t disk_version = 0;
  FERRY_FIELDS(ticket, error, outcome, delegations, listings, now, free_bytes, recalls, moves,
               disk_version)
};

}  // namespace delegations
}  // namespace ferry::detail
