// Which member gets what. Each function gives the same answer on every member that knows the same.
#pragma once

#include "offload/pool/messages.hpp"

namespace ferry::detail::pool {

/// What a member tells the others, under its lease.
struct Registration {
  MemberCard card;
  std::map<std::string, std::uint32_t> types;  ///< With their versions.
  bool runs_programs = false;
  bool is_draining = false;
  std::uint32_t cores = 1;
  std::uint64_t load = 0;  ///< In percent of one core.
  Later<bool> takes_code;
  bool operator==(const Registration&) const = default;
  FERRY_FIELDS(card, types, runs_programs, is_draining, cores, load, takes_code)

  [[nodiscard]] bool takes(const std::string& type, std::uint32_t version) const;
};
using Members = std::map<NodeId, Registration>;

// What an actor and a program add to a member's load, beyond the CPU time that they take.
inline constexpr std::uint64_t load_of_actor = 10;
inline constexpr std::uint64_t load_of_program = 100;

/// The member with the least load per core. Having all of the work's files cached makes up for one
/// busy core per core. Empty if no member can do the work.
NodeId least_loaded(const Members& members, const Demand& demand);

/// The few members that `device` should stay connected to. They differ from device to device.
std::vector<MemberCard> gateways_for(const Members& members, const NodeId& device);

/// The member that takes over the task that etcd calls `task`. Empty if no member can.
NodeId successor_of(const Members& members, const std::string& task, const std::string& type,
                    std::uint32_t version);

}  // namespace ferry::detail::pool
