// What the orchestrator and the devices say to each other.
#pragma once

#include "ferry/object_store.hpp"
#include "fsapi/backends/locker/records.hpp"

namespace ferry::detail::locker {

/// The numbers of well-known actors.
enum class Service : std::uint8_t { orchestrator = 3, device = 4, delegate = 5 };

inline Address address_of(const NodeId& node, Service service) {
  return {node, {0, static_cast<std::uint64_t>(service)}};
}

// What a device may ask for as it checks in.

struct Create {
  Version version;
  Expected expected;
  FERRY_FIELDS(version, expected)
};

struct Remove {
  std::string path;
  bool is_directory = false;
  Expected expected;
  FERRY_FIELDS(path, is_directory, expected)
};

struct Rename {
  std::string from;
  std::string to;
  Expected expected_from;
  Expected expected_to;
  FERRY_FIELDS(from, to, expected_from, expected_to)
};

struct Revive {
  Secret id;
  FERRY_FIELDS(id)
};

struct Urge {
  std::string top;
  NodeId creator;  ///< If set, only its files.
  FERRY_FIELDS(top, creator)
};

struct GiveUp {
  std::string name;
  FERRY_FIELDS(name)
};

using Wish = std::variant<Create, Remove, Rename, Revive, Urge, GiveUp>;

/// All that a device has of one version.
struct Holding {
  Secret id;
  ChunkIndices held;
  ChunkIndices kept;
  bool is_released = false;  ///< Its creator holds it back no longer.
  FERRY_FIELDS(id, held, kept, is_released)
};

// To the orchestrator.

/// Answered with News.
struct CheckIn {
  NodeId node;
  std::uint64_t since = 0;
  std::optional<Greeting> greeting;
  std::vector<Holding> holdings;
  std::optional<Wish> wish;
  FERRY_FIELDS(node, since, greeting, holdings, wish)
};

struct News {
  std::optional<Roll> roll;
  std::vector<Version> versions;
  std::uint64_t position = 0;
  bool has_more = false;
  std::optional<Error> refusal;  ///< Of the wish.
  FERRY_FIELDS(roll, versions, position, has_more, refusal)
};

/// Part of what a device remembers. It comes before an Attach, in case the orchestrator is new.
struct Recall {
  Roll roll;
  std::vector<Version> versions;
  FERRY_FIELDS(roll, versions)
};

struct Attach {
  NodeId node;
  Traits traits;
  FERRY_FIELDS(node, traits)
};

/// For a device that `from` has no link to. The answer comes as a Relayed.
struct Relay {
  NodeId from;
  NodeId to;
  std::uint64_t ticket = 0;
  std::string message;
  FERRY_FIELDS(from, to, ticket, message)
};

using ToOrchestrator = std::variant<CheckIn, Recall, Attach, Relay>;

// To a device. Only who knows a version's id can ask for its bytes.

/// There is news.
struct Poke {
  FERRY_FIELDS()
};

/// Answered with an Offer.
struct Inquire {
  Secret id;
  FERRY_FIELDS(id)
};

struct Offer {
  ChunkIndices sound;
  ChunkIndices damaged;
  bool has_whole = false;
  FERRY_FIELDS(sound, damaged, has_whole)
};

/// Answered with the bare bytes: a chunk's frames, or with no index the stripes themselves.
struct Read {
  Secret id;
  std::optional<ChunkIndex> index;
  std::uint64_t first = 0;
  std::uint8_t stripes = 0;
  FERRY_FIELDS(id, index, first, stripes)
};

struct Suspect {
  Secret id;
  ChunkIndex index = 0;
  FERRY_FIELDS(id, index)
};

struct Relayed {
  std::uint64_t ticket = 0;
  std::string answer;
  std::optional<Error> failure;
  FERRY_FIELDS(ticket, answer, failure)
};

using ToDevice = std::variant<Poke, Inquire, Read, Suspect, Relayed>;

}  // namespace ferry::detail::locker
