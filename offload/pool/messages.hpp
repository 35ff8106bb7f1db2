// What a member of a pool is asked. Nothing in an answer tells of another device.
#pragma once

#include "actors/wire/pool_card.hpp"

namespace ferry::detail::pool {

/// The adviser answers from memory. The finder may wait for etcd.
enum class Service : std::uint8_t { adviser = 6, finder = 7 };

inline Address address_of(const NodeId& member, Service service) {
  return {member, {0, static_cast<std::uint64_t>(service)}};
}

/// Work that needs a member.
struct Demand {
  std::string type;  ///< Empty for a program.
  std::uint32_t version = 0;
  std::map<NodeId, std::uint32_t>
      warmth;  ///< How much of the work's files each member has cached, in percent.
  std::vector<NodeId> avoid;
  FERRY_FIELDS(type, version, warmth, avoid)
};

/// To the adviser.
struct Inquiry {
  NodeId asker;
  std::optional<Demand> demand;
  bool brings_tasks = false;  ///< The asker has just made this member the owner of some tasks.
  FERRY_FIELDS(asker, demand, brings_tasks)
};

struct Advice {
  NodeId from;
  std::vector<MemberCard> gateways;  ///< The members that the asker should stay connected to.
  bool is_enrolled = false;          ///< Whether the other members know the asker.
  bool is_draining = false;
  std::optional<MemberCard> choice;
  FERRY_FIELDS(from, gateways, is_enrolled, is_draining, choice)
};

/// The finder takes a list of tasks, and answers with one of these for each.
struct TaskLocation {
  /// From the least hopeful up.
  enum class Kind : std::uint8_t { nowhere, unsure, held };
  Kind kind{};
  MemberCard holder;
  FERRY_FIELDS(kind, holder)
};

inline constexpr std::size_t gateway_count = 3;
inline constexpr std::size_t most_searched_at_once = 64;

}  // namespace ferry::detail::pool
