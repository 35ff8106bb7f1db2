#pragma once

#include "actors/wire/codec.hpp"

namespace ferry::detail {

/// What it takes to dial one member of a pool.
struct MemberCard {
  std::string name;
  std::string public_key;
  std::string address;
  /// For how long the member runs the tasks of a device that is offline. Zero if it has no
  /// checkpoints.
  std::chrono::seconds keeps_for{};
  bool operator==(const MemberCard&) const = default;
  FERRY_FIELDS(name, public_key, address, keeps_for)
};

/// How a peer belongs to a pool. The numbers are stored.
struct Affiliation {
  enum class Kind : std::uint8_t {
    member,     ///< Of a pool that this node has joined.
    co_member,  ///< Of the pool that this node is a member of.
    device,     ///< Of that pool.
  };
  Kind kind{};
  std::string pool;              ///< What this node calls the pool.
  MemberCard card;               ///< For a member: what it last said of itself.
  std::uint64_t paired_at_ms{};  ///< For a device, since 1970.
  bool operator==(const Affiliation&) const = default;
  FERRY_FIELDS(kind, pool, card, paired_at_ms)
};

}  // namespace ferry::detail
