// What a remote volume keeps in the node's store. docs/protocol.md has the keys.
#pragma once

#include "fsapi/remote/settings.hpp"
#include "fsapi/tree/tree.hpp"

namespace ferry::detail {

inline constexpr std::uint32_t hoard_format_version = 1;

using WallTime = std::chrono::system_clock::time_point;

inline std::chrono::nanoseconds wall_clock() {
  return std::chrono::system_clock::now().time_since_epoch();
}

struct HoardHead {
  std::uint32_t version = hoard_format_version;
  LinkMode mode = LinkMode::automatic;
  bool was_reached = false;  ///< Until then, no answer is more likely a wrong URL than a dead link.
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

enum class Shipping : std::uint8_t { put, move, remove, make_directory, remove_directory, inquire };

struct Attempt {
  Shipping kind{};
  std::string path;
  std::string digest;  ///< For a put.
  FERRY_FIELDS(kind, path, digest)
};

/// A file or a directory. The log of changes is these records and no more: what is to be sent is
/// how each differs from its origin, so a change that was superseded has left no trace.
struct ItemRecord {
  Ino id = 0;
  Ino parent_id = 0;  ///< 0 for the top, and for what has been removed.
  std::string name;
  bool is_directory = false;
  std::optional<Origin> origin;
  std::optional<std::uint64_t> size;
  std::chrono::nanoseconds modified{};
  std::uint32_t permissions = 0;
  RangeSet durable;           ///< What of its blob is good after a power cut, unless it is dirty.
  bool is_dirty = false;      ///< Its blob is whole, and the store lacks it.
  bool is_rewriting = false;  ///< It has been emptied, and not closed since.
  bool is_torn = false;       ///< The node died while it was so. It must not replace its origin.
  bool is_pinned = false;
  bool is_listed = false;
  /// Set before a change is sent, and until it is known how that ended.
  std::optional<Attempt> attempt;
  std::chrono::nanoseconds used{};
  std::uint32_t uses = 0;
  FERRY_FIELDS(id, parent_id, name, is_directory, origin, size, modified, permissions, durable,
               is_dirty, is_rewriting, is_torn, is_pinned, is_listed, attempt, used, uses)
};

struct Conflict {
  enum class Act : std::uint8_t { create, update, remove, rename };

  std::string path;
  Act client{};
  Act server{};
  bool has_client_won = false;
  std::string copy;  ///< Where the loser is, if it had contents.
  std::chrono::nanoseconds time{};
  FERRY_FIELDS(path, client, server, has_client_won, copy, time)
};

}  // namespace ferry::detail
