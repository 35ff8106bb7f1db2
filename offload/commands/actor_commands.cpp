#include "offload/commands/actor_commands.hpp"

#include <fmt/core.h>

#include <nlohmann/json.hpp>

#include "actors/runtime/promise.hpp"
#include "offload/device/stored_tasks.hpp"
#include "offload/placement/auto_placement.hpp"
#include "offload/pool/member/member.hpp"

namespace ferry::detail {
namespace {

using Json = nlohmann::ordered_json;
/// Carries out a command on an actor that this node runs.
using ActorCommand = Json (*)(const ActorCommandServices&, const Address&, const Json& request);

/// Returns the actor's entry in ferry ps. `wanted` is its name, the start of its id, or its type.
Json find_actor(const ActorCommandServices& node, const std::string& verb,
                const std::string& wanted) {
  const auto listing = node.reporter.actors();
  std::vector<Json> named;
  std::vector<Json> others;
  for (const auto& actor : listing["actors"]) {
    if (wanted.empty()) break;
    if (actor["name"] == wanted) named.push_back(actor);
    if (actor["type"] == wanted || actor["id"].get<std::string>().starts_with(wanted))
      others.push_back(actor);
  }
  const auto& matches = named.empty() ? others : named;
  if (matches.size() == 1 && (verb == "stop" || !matches.front()["process"].is_null()))
    return matches.front();
  if (!listing["running"] && (matches.empty() || verb != "stop")) {
    throw Error(
        Errc::not_found,
        fmt::format("cannot {}: no node runs in {} (give the running node's directory with --data)",
                    verb, node.directory.path().string()));
  }
  throw Error(Errc::not_found,
              fmt::format("cannot {} {}: {} (see ferry ps)", verb, wanted,
                          matches.empty()       ? "there is no such actor"
                          : matches.size() == 1 ? "its app is not running"
                                                : fmt::format("{} actors match", matches.size())));
}

Json move_actor(const ActorCommandServices& node, const Address& actor, const Json& request) {
  const std::string name = request.at("node");
  if (name == auto_name && actor.home == node.roster.id()) {
    const auto decision = node.placement->place(actor, {});
    return {{"id", short_name(actor)}, {"node", decision.node}, {"reason", decision.reason}};
  }
  // This node's names for its peers come first. The actor's home looks up any other name.
  auto known = node.roster.resolve(name);
  if (known && name != "local" && same_device(*known, actor.home)) known = actor.home;
  const auto destination =
      known && name != home_name && !node.roster.is_pool(name) ? to_hex(*known) : name;
  value_or_throw(*node.runtime->call(actor, move_handler, {destination, {}})->wait());
  return {{"id", short_name(actor)}, {"node", name}};
}

Json stop_actor(const ActorCommandServices& node, const Address& actor, const Json& request) {
  const auto handler = request.contains("force") ? kill_handler : stop_handler;
  value_or_throw(*node.runtime->call(actor, handler, {})->wait());
  return {{"id", short_name(actor)}};
}

/// Erases a task whose app is not running.
Json discard(const ActorCommandServices& node, const std::string& id) {
  const auto erase_in = [&](const StoredTasks& tasks) {
    for (const auto& header : tasks.list()) {
      if (short_name(header.actor) == id) tasks.erase(header.actor);
    }
  };
  erase_in(StoredTasks(node.directory, nullptr));
  visit_idle_stores(node.directory, erase_in);
  for (const auto holder : node.directory.locks().numbers_with(NodeFlag::holds_store)) {
    const auto listed = node.siblings.ask(holder, sibling::ListTasks{});
    if (!listed)
      throw Error(Errc::busy, "cannot stop " + id + ": its store is changing hands (try again)");
    for (const auto& header : value_or_throw(decode<std::vector<TaskHeader>>(*listed))) {
      if (short_name(header.actor) == id)
        std::ignore = node.siblings.ask(holder, sibling::EraseTask{header.actor});
    }
  }
  return {{"id", id}};
}

Json run_on_actor(const ActorCommandServices& node, ActorCommand command, Json request) {
  // A sibling that has found the actor here passes its id on.
  if (!request.contains("id")) {
    const auto entry = find_actor(node, request.at("command"), request.at("actor"));
    if (entry["process"].is_null()) {
      const auto apps = node.reporter.actors()["processes"];
      if (std::ranges::any_of(apps, [](const Json& each) { return !each["answers"]; }))
        throw Error(
            Errc::busy,
            "cannot stop it while a process that may have it does not answer (see ferry ps)");
      return discard(node, entry["id"]);
    }
    request["id"] = entry["id"];
    request["type"] = entry["type"];
    if (entry["process"] != node.directory.number())
      return Json::parse(node.siblings.run_on(entry["process"], request.dump()));
  }
  for (const auto& [placement, detail, system] : node.runtime->list()) {
    if (request["id"] == short_name(placement.actor) && request["type"] == placement.type)
      return command(node, placement.actor, request);
  }
  throw Error(Errc::actor_gone,
              fmt::format("actor {} has stopped", request["id"].get<std::string>()));
}

Json drain(const ActorCommandServices& node, const Json& request) {
  if (node.member == nullptr) {
    throw Error(
        Errc::invalid_argument,
        fmt::format("cannot drain: no member of a pool runs in {} (give its directory with --data)",
                    node.directory.path().string()));
  }
  if (!request.contains("undo")) return {{"draining", true}, {"tasks", node.member->drain()}};
  node.member->undrain();
  return {{"draining", false}};
}

}  // namespace

void add_actor_commands(CommandTable& table, const ActorCommandServices& services) {
  table.add("move", std::bind_front(run_on_actor, services, move_actor));
  table.add("stop", std::bind_front(run_on_actor, services, stop_actor));
  table.add("drain", std::bind_front(drain, services));
}

}  // namespace ferry::detail
