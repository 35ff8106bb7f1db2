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
  bool operator==(const Registration&) const = default;
  FERRY_FIELDS(card, types, runs_programs, is_draining, cores, load)

  [[nodiscard]] bool takes(const std::string& type, std::uint32_t version) const;
};
using Members = std::map<NodeId, Registration>;

// What they add to a load, beyond the time that they are seen to take.
inline constexpr std::uint64_t load_of_actor = 10;
inline constexpr std::uint64_t load_of_program = 100;

/// The one with the least load for each core, where files that are all warm count as one idle core
/// for each. Empty if none can do it.
NodeId least_loaded(const Members& members, const Demand& demand);

/// A few members, which differ from device to device.
std::vector<MemberCard> doors_for(const Members& members, const NodeId& device);

/// Who takes over the task that etcd calls `task`. Empty if none can.
NodeId heir_of(const Members& members, const std::string& task, const std::string& type,
               std::uint32_t version);

}  // namespace ferry::detail::pool
