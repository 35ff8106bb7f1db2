#include "offload/commands/node_commands.hpp"

#include <fmt/core.h>

#include <nlohmann/json.hpp>

#include "actors/runtime/promise.hpp"
#include "offload/placement/auto_placement.hpp"
#include "offload/pool/member/member.hpp"

namespace ferry::detail {
namespace {

using Json = nlohmann::ordered_json;

/// `wanted` is an actor's name, the start of its id, or its type.
Address find_actor(const ActorCommandServices& node, const std::string& verb,
                   const std::string& wanted) {
  if (node.runtime == nullptr) {
    throw Error(
        Errc::not_found,
        fmt::format("cannot {}: no node runs in {} (give the running node's directory with --data)",
                    verb, node.data.string()));
  }
  if (const auto named = node.runtime->named(wanted)) return named->actor;
  std::vector<Address> matches;
  for (const auto& [placement, detail, system] : node.runtime->list()) {
    if (placement.type == wanted ||
        (!wanted.empty() && short_name(placement.actor).starts_with(wanted))) {
      matches.push_back(placement.actor);
    }
  }
  if (matches.size() == 1) return matches.front();
  throw Error(Errc::not_found,
              fmt::format("cannot {} {}: {} (see ferry ps)", verb, wanted,
                          matches.empty() ? "there is no such actor"
                                          : fmt::format("{} actors match", matches.size())));
}

Json move_actor(const ActorCommandServices& node, const Json& request) {
  const auto actor = find_actor(node, "move", request.at("actor"));
  const std::string name = request.at("node");
  if (name == auto_name && actor.home == node.roster.id()) {
    const auto decision = node.placement->place(actor, {});
    return {{"id", short_name(actor)}, {"node", decision.node}, {"reason", decision.reason}};
  }
  // This node's names for its peers come first. The actor's home looks up any other name.
  const auto known = node.roster.resolve(name);
  const auto destination =
      known && name != home_name && !node.roster.is_pool(name) ? to_hex(*known) : name;
  value_or_throw(*node.runtime->call(actor, move_handler, {destination, {}})->wait());
  return {{"id", short_name(actor)}, {"node", name}};
}

Json stop_actor(const ActorCommandServices& node, const Json& request) {
  const auto actor = find_actor(node, "stop", request.at("actor"));
  value_or_throw(*node.runtime->call(actor, stop_handler, {})->wait());
  return {{"id", short_name(actor)}};
}

Json drain(const ActorCommandServices& node, const Json& request) {
  if (node.member == nullptr) {
    throw Error(
        Errc::invalid_argument,
        fmt::format("cannot drain: no member of a pool runs in {} (give its directory with --data)",
                    node.data.string()));
  }
  if (!request.contains("undo")) return {{"draining", true}, {"tasks", node.member->drain()}};
  node.member->undrain();
  return {{"draining", false}};
}

}  // namespace

void add_report_commands(CommandTable& table, const NodeReporter& reporter) {
  table.add("status", [reporter](const Json& /*request*/) { return reporter.status(); });
  table.add("ps", [reporter](const Json& /*request*/) { return reporter.actors(); });
  table.add("peers", [reporter](const Json& /*request*/) { return reporter.peers(); });
  table.add("remotes", [reporter](const Json& /*request*/) { return reporter.remote_volumes(); });
}

void add_pairing_commands(CommandTable& table, const PeerManager& peers,
                          const NodeReporter& reporter) {
  table.add("invite", [peers](const Json& request) -> Json {
    const auto token =
        peers.invite(std::chrono::seconds(request.at("seconds").get<std::int64_t>()));
    return {{"token", token}, {"addresses", parse_token(token)->addresses}};
  });
  table.add("join", [peers, reporter](const Json& request) {
    return reporter.peer(
        peers.join(request.at("token"), request.at("name"), request.at("address")));
  });
  table.add("forget", [peers](const Json& request) -> Json {
    peers.forget(request.at("name"));
    return {{"name", request.at("name")}};
  });
}

void add_actor_commands(CommandTable& table, const ActorCommandServices& services) {
  table.add("move", std::bind_front(move_actor, services));
  table.add("stop", std::bind_front(stop_actor, services));
  table.add("drain", std::bind_front(drain, services));
}

}  // namespace ferry::detail
