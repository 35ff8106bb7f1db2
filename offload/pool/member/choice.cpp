#include "offload/pool/member/choice.hpp"

#include <algorithm>

#include "actors/identity/keys.hpp"
#include "actors/identity/node_ids.hpp"

namespace ferry::detail::pool {
namespace {

/// Rendezvous hashing: when a member leaves, only what was its own goes elsewhere.
NodeId rank(const NodeId& member, const std::string& subject) {
  return node_id_of(to_hex(member) + subject);
}

}  // namespace

bool Registration::takes(const std::string& type, std::uint32_t version) const {
  const auto found = types.find(type);
  const bool has_type = found != types.end() && found->second == version;
  return !is_draining && (type.empty() ? runs_programs : has_type || takes_code.value_or(false));
}

NodeId least_loaded(const Members& members, const Demand& demand) {
  std::optional<std::pair<double, NodeId>> best;
  for (const auto& [id, member] : members) {
    if (!member.takes(demand.type, demand.version) || std::ranges::count(demand.avoid, id) > 0)
      continue;
    const auto warmth = demand.warmth.contains(id) ? std::min(demand.warmth.at(id), 100U) : 0;
    const std::pair cost(static_cast<double>(member.load) / std::max(member.cores, 1U) - warmth,
                         id);
    if (!best || cost < *best) best = cost;
  }
  return best ? best->second : NodeId();
}

std::vector<MemberCard> gateways_for(const Members& members, const NodeId& device) {
  std::map<std::pair<bool, NodeId>, const MemberCard*> ranked;
  for (const auto& [id, member] : members)
    ranked[{member.is_draining, rank(id, to_hex(device_key(device)))}] = &member.card;
  std::vector<MemberCard> first;
  for (const auto& [order, card] : ranked) {
    if (first.size() < gateway_count) first.push_back(*card);
  }
  return first;
}

NodeId successor_of(const Members& members, const std::string& task, const std::string& type,
                    std::uint32_t version) {
  std::pair<NodeId, NodeId> best;
  for (const auto& [id, member] : members) {
    if (member.card.keeps_for.count() > 0 && member.takes(type, version))
      best = std::max(best, {rank(id, task), id});
  }
  return best.second;
}

}  // namespace ferry::detail::pool
