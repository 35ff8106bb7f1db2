#include "offload/control/commands.hpp"

#include <fmt/core.h>

#include <nlohmann/json.hpp>

#include "actors/hosting/registry.hpp"
#include "actors/runtime/promise.hpp"
#include "fsapi/service/file_service.hpp"
#include "offload/control/exact_json.hpp"
#include "offload/control/file_commands.hpp"
#include "offload/locker/locker_commands.hpp"
#include "offload/placement/auto_placement.hpp"
#include "offload/pool/member/member.hpp"
#include "offload/programs/jobs.hpp"
#include "offload/station.hpp"

namespace ferry::detail {
namespace {

using namespace std::chrono_literals;
using Json = nlohmann::ordered_json;

/// To a user of the command, "home" is an actor's home, which need not be this node.
std::string name_of(const Station& station, const NodeId& node) {
  return node == station.roster().id() ? "local" : station.roster().name_of(node);
}

Json describe(const Station& station, const PeerRecord& peer) {
  const auto link = station.link_to(node_id_of(peer.public_key));
  return {{"name", peer.name},
          {"id", short_name(node_id_of(peer.public_key))},
          {"address", peer.address},
          {"pool", peer.pool ? peer.pool->pool : ""},
          {"connected", link.up},
          {"problem", link.problem},
          {"bytes_sent", link.bytes_sent},
          {"bytes_received", link.bytes_received},
          {"round_trip_ms", link.round_trip ? Json(*link.round_trip / 1.0ms) : Json()},
          {"rate_out", link.rate_out},
          {"rate_in", link.rate_in}};
}

Json describe(const Station& station, const Placement& placement, const char* state,
              const std::string& detail) {
  return {{"id", short_name(placement.actor)},
          {"type", placement.type},
          {"name", placement.name},
          {"node", name_of(station, placement.host)},
          {"home", name_of(station, placement.actor.home)},
          {"state", state},
          {"epoch", static_cast<std::uint64_t>(placement.epoch)},
          {"queued", placement.queued},
          {"detail", detail}};
}

std::vector<ActorListing> live_actors(const Station& station) {
  auto actors =
      station.runtime() != nullptr ? station.runtime()->list() : std::vector<ActorListing>();
  std::ranges::sort(actors, {}, [](const ActorListing& each) {
    return std::tie(each.system, each.placement.type, each.placement.actor.secret);
  });
  return actors;
}

Json peers(Station& station, const Json& /*request*/) {
  auto list = Json::array();
  for (const auto& peer : station.roster().peers()) list.push_back(describe(station, peer));
  return {{"running", station.runtime() != nullptr}, {"peers", list}};
}

Json recent_moves(const Station& station) {
  auto list = Json::array();
  if (station.runtime() == nullptr) return list;
  for (const auto& move : station.runtime()->activity().recent_moves) {
    list.push_back({{"id", short_name(move.actor)},
                    {"type", move.type},
                    {"from", move.from ? name_of(station, move.from) : ""},
                    {"to", name_of(station, move.to)},
                    {"recovery", move.is_recovery},
                    {"time", std::chrono::system_clock::to_time_t(move.time)}});
  }
  return list;
}

Json ps(Station& station, const Json& /*request*/) {
  auto list = Json::array();
  for (const auto& [placement, detail, system] : live_actors(station)) {
    const auto& obstacle = placement.obstacle;
    const auto* state = obstacle             ? "saved"
                        : placement.is_apart ? "apart"
                        : placement.moving   ? "moving"
                                             : "running";
    list.push_back(
        describe(station, placement, state, obstacle ? obstacle->what() : detail + placement.name));
  }
  if (station.runtime() == nullptr) {
    for (const auto& head : value_or_throw(read_heads(station.store()))) {
      const Placement placement{.actor = head.actor,
                                .type = head.type,
                                .host = head.host,
                                .epoch = head.epoch,
                                .name = head.terms.name};
      list.push_back(describe(station, placement, "saved", placement.name));
    }
  }
  return {{"running", station.runtime() != nullptr},
          {"actors", list},
          {"moves", recent_moves(station)}};
}

Json describe(const Station& station, const pool::Member& member) {
  const auto report = member.report();
  auto members = Json::array();
  for (const auto& [id, each] : report.members) {
    members.push_back({{"name", each.card.name},
                       {"id", short_name(id)},
                       {"address", each.card.address},
                       {"load", static_cast<double>(each.load) / 100},
                       {"cores", each.cores},
                       {"draining", each.is_draining},
                       {"types", each.types}});
  }
  return {{"name", station.options().pool.name},
          {"registered", report.problem.empty()},
          {"problem", report.problem},
          {"checkpoints", station.options().pool.checkpoints},
          {"checkpoint_problem", report.checkpoint_problem},
          {"members", members}};
}

Json status(Station& station, const Json& request) {
  auto* runtime = station.runtime();
  Json result{
      {"name", station.options().name},          {"id", short_name(station.roster().id())},
      {"data", station.options().data.string()}, {"version", FERRY_VERSION},
      {"running", runtime != nullptr},           {"peers", peers(station, request)["peers"]}};
  result["shares"] = Json::array();
  for (const auto& share : station.options().shares) {
    result["shares"].push_back({{"name", share.name},
                                {"path", share.directory.string()},
                                {"read_only", share.access == Access::read_only}});
  }
  result["remote"] = describe_remotes(station);
  if (runtime == nullptr) return result;

  const auto actors = runtime->list();
  result["memory"] = describe_memory(station);
  if (station.member() != nullptr) result["pool"] = describe(station, *station.member());
  result["pid"] = ::getpid();
  result["listen"] = station.address();
  result["allow_exec"] = station.runs_programs();
  result["tasks"] = std::ranges::count(actors, false, &ActorListing::system);
  result["actors"] = actors.size();
  result["types"] = Json::array();
  for (const auto* type : registered_types()) {
    result["types"].push_back({{"name", type->name}, {"version", type->version}});
  }
  result["cache_bytes"] = FileService::of(*runtime).cached_bytes();
  result["cache_limit"] = FileService::of(*runtime).cache_capacity();
  const auto reads = FileService::of(*runtime).cached_reads();
  result["cache_hits"] = reads.hits;
  result["cache_misses"] = reads.misses;
  const auto activity = runtime->activity();
  result["messages"] = activity.messages;
  result["moves"] = activity.moves;
  result["recoveries"] = activity.recoveries;
  return result;
}

Json invite(Station& station, const Json& request) {
  const auto token =
      station.invite(std::chrono::seconds(request.at("seconds").get<std::int64_t>()));
  return {{"token", token}, {"addresses", parse_token(token)->addresses}};
}

Json join(Station& station, const Json& request) {
  return describe(station,
                  station.join(request.at("token"), request.at("name"), request.at("address")));
}

Json forget(Station& station, const Json& request) {
  station.forget(request.at("name"));
  return {{"name", request.at("name")}};
}

/// By its name, the start of its id, or its type.
Placement find_actor(const Station& station, const std::string& verb, const std::string& wanted) {
  if (station.runtime() == nullptr) {
    throw Error(
        Errc::not_found,
        fmt::format("cannot {}: no node runs in {} (give the running node's directory with --data)",
                    verb, station.options().data.string()));
  }
  if (auto named = station.runtime()->named(wanted)) return *named;
  std::vector<Placement> matches;
  for (const auto& [placement, detail, system] : live_actors(station)) {
    if (placement.type == wanted ||
        (!wanted.empty() && short_name(placement.actor).starts_with(wanted))) {
      matches.push_back(placement);
    }
  }
  if (matches.size() == 1) return matches.front();
  throw Error(Errc::not_found,
              fmt::format("cannot {} {}: {} (see ferry ps)", verb, wanted,
                          matches.empty() ? "there is no such actor"
                                          : fmt::format("{} actors match", matches.size())));
}

Json move(Station& station, const Json& request) {
  const auto actor = find_actor(station, "move", request.at("actor")).actor;
  const std::string name = request.at("node");
  if (name == auto_name && actor.home == station.roster().id()) {
    const auto decision = station.auto_placement().place(actor, {});
    return {{"id", short_name(actor)}, {"node", decision.node}, {"reason", decision.reason}};
  }
  // This node's names come first. The actor's home has its own, and looks up the rest.
  const auto known = station.roster().resolve(name);
  const auto destination =
      known && name != home_name && !station.roster().is_pool(name) ? to_hex(*known) : name;
  value_or_throw(*station.runtime()->call(actor, move_handler, {destination, {}})->wait());
  return {{"id", short_name(actor)}, {"node", name}};
}

Json stop(Station& station, const Json& request) {
  const auto actor = find_actor(station, "stop", request.at("actor")).actor;
  value_or_throw(*station.runtime()->call(actor, stop_handler, {})->wait());
  return {{"id", short_name(actor)}};
}

Json drain(Station& station, const Json& request, const Interrupted& interrupted) {
  auto* member = station.member();
  if (member == nullptr) {
    throw Error(
        Errc::invalid_argument,
        fmt::format("cannot drain: no member of a pool runs in {} (give its directory with --data)",
                    station.options().data.string()));
  }
  if (!request.contains("undo")) return {{"draining", true}, {"tasks", member->drain(interrupted)}};
  member->undrain();
  return {{"draining", false}};
}

Json remotes(Station& station, const Json& /*request*/) { return describe_remotes(station); }

Json dispatch(Station& station, const Json& request, const Interrupted& interrupted) {
  static const std::map<std::string, Json (*)(Station&, const Json&)> commands{
      {"forget", forget}, {"invite", invite}, {"join", join}, {"move", move},      {"peers", peers},
      {"ps", ps},         {"status", status}, {"stop", stop}, {"remotes", remotes}};
  if (request.at("version") == control_version) {
    const std::string name = request.at("command");
    if (name == "drain") return drain(station, request, interrupted);
    if (name == "locker") return work_on_locker(station, request, interrupted);
    if (works_on_files(name)) return work_on_files(station, request, interrupted);
    if (commands.contains(name)) return commands.at(name)(station, request);
  }
  throw Error(Errc::version_mismatch,
              "the running node is another version of Ferry (restart it, or use its ferry)");
}

}  // namespace

std::string run_command(Station& station, const std::string& request,
                        const Interrupted& interrupted) {
  Json answer = Json::object();
  try {
    answer = {{"result", dispatch(station, Json::parse(request), interrupted)}};
  } catch (const std::exception& error) {
    answer = {{"error", error.what()}};
  }
  add_escaped_fields(answer);
  return answer.dump(-1, ' ', false, Json::error_handler_t::replace);
}

Json report_status(Station& station) { return status(station, {}); }
Json report_actors(Station& station) { return ps(station, {}); }

std::unique_ptr<ControlServer> serve_commands(Station& station) {
  return std::make_unique<ControlServer>(
      station.options().data,
      [&](const std::string& request, const Interrupted& interrupted) {
        return run_command(station, request, interrupted);
      },
      [&](Conversation& command, const Descriptor& stop) {
        return serve_job(station, command, stop);
      });
}

}  // namespace ferry::detail
