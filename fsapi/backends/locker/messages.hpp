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

struct RestoreVersion {
  Secret id;
  FERRY_FIELDS(id)
};

/// Has the files below `top` backed up at once, whatever the batteries say.
struct ExpediteBackup {
  std::string top;
  NodeId creator;  ///< If set, only its files.
  FERRY_FIELDS(top, creator)
};

struct FailDevice {
  std::string name;
  FERRY_FIELDS(name)
};

using ChangeRequest =
    std::variant<Create, Remove, Rename, RestoreVersion, ExpediteBackup, FailDevice>;

/// All that a device has of one version.
struct Holding {
  Secret id;
  ChunkIndices held;
  ChunkIndices kept;
  bool is_released = false;  ///< Its creator holds it back no longer.
  FERRY_FIELDS(id, held, kept, is_released)
};

// To the orchestrator.

/// Answered with CheckInReply.
struct CheckIn {
  NodeId node;
  std::uint64_t since = 0;
  std::optional<SelfReport> self_report;
  std::vector<Holding> holdings;
  std::optional<ChangeRequest> request;
  FERRY_FIELDS(node, since, self_report, holdings, request)
};

struct CheckInReply {
  std::optional<Membership> membership;
  std::vector<Version> versions;
  std::uint64_t position = 0;
  bool has_more = false;
  std::optional<Error> refusal;  ///< Of the request.
  FERRY_FIELDS(membership, versions, position, has_more, refusal)
};

/// Part of what a device remembers. It comes before an Attach, in case the orchestrator is new.
struct LedgerExcerpt {
  Membership membership;
  std::vector<Version> versions;
  FERRY_FIELDS(membership, versions)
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

using ToOrchestrator = std::variant<CheckIn, LedgerExcerpt, Attach, Relay>;

// To a device. Only who knows a version's id can ask for its bytes.

/// Asks the device to check in.
struct LedgerChanged {
  FERRY_FIELDS()
};

/// Answered with an Inventory.
struct InventoryRequest {
  Secret id;
  FERRY_FIELDS(id)
};

/// What a device can serve of one version.
struct Inventory {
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

/// Asks the device to verify a chunk of which a frame did not open.
struct SuspectChunk {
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

using ToDevice = std::variant<LedgerChanged, InventoryRequest, Read, SuspectChunk, Relayed>;

}  // namespace ferry::detail::locker
