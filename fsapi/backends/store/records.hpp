// What a remote volume keeps in the node's store. docs/protocol.md has the keys.
#pragma once

#include "fsapi/backends/store/settings.hpp"
#include "fsapi/vfs/cache_snapshot.hpp"
#include "fsapi/vfs/file_system.hpp"

namespace ferry::detail {

inline constexpr std::uint32_t cache_format_version = 1;

using WallTime = std::chrono::system_clock::time_point;

inline std::chrono::nanoseconds wall_clock() {
  return std::chrono::system_clock::now().time_since_epoch();
}

/// One moment on both clocks, for state machines, which read no clock themselves.
struct Instant {
  Time steady;
  std::chrono::nanoseconds wall{};

  static Instant now() { return {Clock::now(), wall_clock()}; }
};

struct OfflineCacheHead {
  std::uint32_t version = cache_format_version;
  LinkMode mode = LinkMode::automatic;
  /// The store has answered once. Until then, silence is more likely a wrong URL than a dead link.
  bool was_reached = false;
  FERRY_FIELDS(version, mode, was_reached)
};

/// What the store had of an item when this node last agreed with it.
struct Origin {
  enum class Knowledge : std::uint8_t {
    unread,
    read,
    outdated,  ///< Only an earlier version has been read here, so a save would lose an update.
  };

  std::string path;
  std::string version;  ///< Empty if only a listing without versions has shown it.
  std::optional<std::uint64_t> size;
  std::chrono::nanoseconds modified{};
  Knowledge knowledge = Knowledge::unread;
  /// If set, the contents may have changed under the same version until then.
  std::optional<std::chrono::nanoseconds> doubtful_until;
  std::string digest;  ///< Of the contents, if known.
  FERRY_FIELDS(path, version, size, modified, knowledge, doubtful_until, digest)
};

/// The numbers are stored.
enum class OperationKind : std::uint8_t {
  put,
  move,
  remove,
  make_directory,
  remove_directory,
  inquire,         ///< Asks the store how an interrupted attempt ended.
  move_directory,  ///< With all that is in it, by one request.
  list,            ///< Learns what is in a directory that has to be moved entry by entry.
  set_attributes,  ///< Only in a PosixStore.
};

/// An operation that was sent to the store, and whose outcome is not known yet.
struct Attempt {
  OperationKind kind{};
  std::string path;
  std::string digest;  ///< For a put.
  FERRY_FIELDS(kind, path, digest)
};

/// How a dirty file of a PosixStore differs from its origin, if it has not been written anew. Its
/// blob need not have the unchanged bytes, so a part of a file can change without the rest.
struct FilePatch {
  RangeSet unchanged;
  /// Set if the file has no origin to be written into, as after a conflict. The unchanged bytes
  /// that the blob lacks are then taken from whatever the store has at this path.
  std::optional<std::string> source;
  FERRY_FIELDS(unchanged, source)
};

/// A file or a directory. The log of changes is these records and no more: what is to be sent is
/// how each differs from its origin, so a change that was superseded has left no trace. A record
/// with an origin and no parent is a tombstone: the store still has what was removed here.
struct ItemRecord {
  Ino id = 0;
  Ino parent_id = 0;  ///< 0 for the top, and for what has been removed.
  std::string name;
  bool is_directory = false;
  std::optional<Origin> origin;
  std::optional<std::uint64_t> size;
  std::chrono::nanoseconds modified{};
  std::uint32_t permissions = 0;
  RangeSet durable;           ///< What of the origin's bytes its blob has after a power cut.
  bool is_dirty = false;      ///< The store lacks its blob, which is whole but for a `patch`.
  bool is_rewriting = false;  ///< It has been emptied to be written anew, and not closed since.
  bool is_torn = false;       ///< A rewrite was cut short, as by the death of the node.
  bool is_pinned = false;
  bool is_listed = false;
  /// Set before a change is sent, and until it is known how that ended.
  std::optional<Attempt> attempt;
  std::chrono::nanoseconds used{};
  std::uint32_t uses = 0;
  /// The bytes that failed writes should have put in the file, and that no write has put since.
  Later<RangeSet> unwritten;
  /// For a tombstone: the file that takes its place. The store must have that one first.
  Later<Ino> successor;
  /// For a tombstone: its successor will never be whole, so the store keeps the old version.
  Later<bool> is_cancelled;
  /// For a directory whose last entry has gone, in a store that may then drop the directory too.
  Later<bool> is_emptied;
  // Only the items of a PosixStore have these.
  Later<std::uint32_t> special_type;  ///< As in st_mode, for a symlink, a FIFO or a socket.
  Later<FilePatch> patch;
  Later<bool> has_new_attributes;  ///< The store lacks its permissions or its time.
  Later<Doubt> doubt;              ///< Until this is settled, `origin` is only a guess.
  FERRY_FIELDS(id, parent_id, name, is_directory, origin, size, modified, permissions, durable,
               is_dirty, is_rewriting, is_torn, is_pinned, is_listed, attempt, used, uses,
               unwritten, successor, is_cancelled, is_emptied, special_type, patch,
               has_new_attributes, doubt)

  /// As in st_mode.
  [[nodiscard]] std::uint32_t mode() const {
    return special_type.value_or(is_directory ? S_IFDIR : S_IFREG) | permissions;
  }
  void set_mode(std::uint32_t mode) {
    permissions = mode & 0777U;
    special_type.reset();
    if (!S_ISDIR(mode) && !S_ISREG(mode)) special_type.emplace(mode & S_IFMT);
  }
  [[nodiscard]] bool is_patched_in_place() const { return patch && origin && !patch->source; }

  /// Whether the file lacks a part of what its writer meant it to have. Such a file is sent, but
  /// never takes the place of another version.
  [[nodiscard]] bool is_incomplete() const { return is_torn || unwritten.has_value(); }
};

struct Conflict {
  enum class Act : std::uint8_t { create, update, remove, rename };

  std::string path;
  Act client{};
  Act server{};
  bool has_client_won = false;
  std::string copy;  ///< The path of the version that lost, if that had contents.
  std::chrono::nanoseconds time{};
  Later<bool> is_incomplete;  ///< The local version lost only because it was not written whole.
  FERRY_FIELDS(path, client, server, has_client_won, copy, time, is_incomplete)
};

}  // namespace ferry::detail
