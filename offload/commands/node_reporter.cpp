#include "offload/commands/node_reporter.hpp"

#include <nlohmann/json.hpp>

#include "actors/hosting/registry.hpp"
#include "fsapi/backends/memory/checkpointer.hpp"
#include "fsapi/session/open_files.hpp"
#include "offload/pool/member/member.hpp"
#include "offload/volumes/remote_volumes.hpp"

namespace ferry::detail {
namespace {

using namespace std::chrono_literals;
using Json = nlohmann::ordered_json;

/// This node is "local", because to a user "home" is an actor's home, which may be another node.
std::string display_name(const Roster& roster, const NodeId& node) {
  return node == roster.id() ? "local" : roster.name_of(node);
}

Json describe_actor(const Roster& roster, const Placement& placement, const char* state,
                    const std::string& detail) {
  return {{"id", short_name(placement.actor)},
          {"type", placement.type},
          {"name", placement.name},
          {"node", display_name(roster, placement.host)},
          {"home", display_name(roster, placement.actor.home)},
          {"state", state},
          {"epoch", static_cast<std::uint64_t>(placement.epoch)},
          {"queued", placement.queued},
          {"detail", detail}};
}

Json live_actors(const Roster& roster, Runtime& runtime) {
  auto actors = runtime.list();
  std::ranges::sort(actors, {}, [](const ActorListing& each) {
    return std::tie(each.system, each.placement.type, each.placement.actor.secret);
  });
  auto list = Json::array();
  for (const auto& [placement, detail, system] : actors) {
    const auto& obstacle = placement.obstacle;
    const auto* state = obstacle                ? "saved"
                        : placement.is_detached ? "apart"
                        : placement.moving      ? "moving"
                                                : "running";
    list.push_back(describe_actor(roster, placement, state,
                                  obstacle ? obstacle->what() : detail + placement.name));
  }
  return list;
}

Json saved_actors(const Roster& roster, const Store& store) {
  auto list = Json::array();
  for (const auto& head : value_or_throw(read_task_headers(store))) {
    const Placement placement{.actor = head.actor,
                              .type = head.type,
                              .host = head.host,
                              .epoch = head.epoch,
                              .name = head.settings.name};
    list.push_back(describe_actor(roster, placement, "saved", placement.name));
  }
  return list;
}

Json recent_moves(const Roster& roster, Runtime& runtime) {
  auto list = Json::array();
  for (const auto& move : runtime.activity().recent_moves) {
    list.push_back({{"id", short_name(move.actor)},
                    {"type", move.type},
                    {"from", move.from ? display_name(roster, move.from) : ""},
                    {"to", display_name(roster, move.to)},
                    {"recovery", move.is_recovery},
                    {"time", std::chrono::system_clock::to_time_t(move.time)}});
  }
  return list;
}

Json describe_pool(const PoolOptions& options, const pool::Member& member) {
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
  return {{"name", options.name},
          {"registered", report.problem.empty()},
          {"problem", report.problem},
          {"checkpoints", options.checkpoints},
          {"checkpoint_problem", report.checkpoint_problem},
          {"members", members}};
}

/// The memory volumes, and how much of each a crash would lose.
Json describe_memory(Checkpointer& memory) {
  auto volumes = Json::array();
  for (const auto& volume : memory.volumes()) {
    volume->catch_up();
    const auto [backlog, closed_bytes, is_wanted, failure] = volume->report();
    const auto age = backlog.since ? Clock::now() - Time(*backlog.since) : Duration();
    volumes.push_back({{"directory", volume->directory().string()},
                       {"stale_bytes", backlog.written},
                       {"stale_ms", std::chrono::floor<std::chrono::milliseconds>(age).count()},
                       {"held_bytes", backlog.held},
                       {"closed_transactions", closed_bytes.size()},
                       {"problem", failure ? failure->what() : ""}});
  }
  return volumes;
}

}  // namespace

Json describe_volume(const std::string& name, const OfflineCacheReport& report) {
  const auto name_of_mode = [](LinkMode mode) {
    return link_mode_names.at(std::min(static_cast<std::size_t>(mode), link_mode_names.size() - 1));
  };
  return {{"name", name},
          {"mode", name_of_mode(report.mode)},
          {"set_mode", name_of_mode(report.chosen)},
          {"unsent_changes", report.changes},
          {"unsent_bytes", report.bytes},
          {"bytes_to_fetch", report.bytes_to_fetch},
          {"conflicts", report.conflicts},
          {"problem", report.problem},
          {"cache_hits", report.reads.hits},
          {"cache_misses", report.reads.misses}};
}

Json NodeReporter::peer(const PeerRecord& peer) const {
  const auto id = node_id_of(peer.public_key);
  const auto link = node_.runtime != nullptr ? node_.runtime->link_to(id) : LinkStatus();
  return {{"name", peer.name},
          {"id", short_name(id)},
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

Json NodeReporter::peers() const {
  auto list = Json::array();
  for (const auto& each : node_.roster.peers()) list.push_back(peer(each));
  return {{"running", node_.runtime != nullptr}, {"peers", list}};
}

Json NodeReporter::actors() const {
  if (node_.runtime == nullptr) {
    return {{"running", false},
            {"actors", saved_actors(node_.roster, node_.store)},
            {"moves", Json::array()}};
  }
  return {{"running", true},
          {"actors", live_actors(node_.roster, *node_.runtime)},
          {"moves", recent_moves(node_.roster, *node_.runtime)}};
}

Json NodeReporter::remote_volumes() const {
  const auto report = node_.remote_volumes.report();
  auto volumes = Json::array();
  for (const auto& [name, each] : report.volumes) {
    if (each.was_reached || each.changes > 0) volumes.push_back(describe_volume(name, each));
  }
  return {
      {"volumes", std::move(volumes)}, {"cache_bytes", report.used}, {"cache_limit", report.limit}};
}

Json NodeReporter::status() const {
  const auto& options = node_.options;
  Json result{{"name", options.name},
              {"id", short_name(node_.roster.id())},
              {"data", options.data.string()},
              {"version", FERRY_VERSION},
              {"running", node_.runtime != nullptr},
              {"peers", peers()["peers"]}};
  result["shares"] = Json::array();
  for (const auto& share : options.shares) {
    result["shares"].push_back({{"name", share.name},
                                {"path", share.directory.string()},
                                {"read_only", share.access == Access::read_only}});
  }
  result["remote"] = remote_volumes();
  if (node_.runtime == nullptr) return result;

  const auto actors = node_.runtime->list();
  result["memory"] = describe_memory(node_.memory);
  if (node_.member != nullptr) result["pool"] = describe_pool(options.pool, *node_.member);
  result["pid"] = ::getpid();
  result["listen"] = node_.address;
  result["allow_exec"] = node_.runs_programs;
  result["tasks"] = std::ranges::count(actors, false, &ActorListing::system);
  result["actors"] = actors.size();
  result["types"] = Json::array();
  for (const auto* type : registered_types()) {
    result["types"].push_back({{"name", type->name}, {"version", type->version}});
  }
  result["cache_bytes"] = node_.files->cached_bytes();
  result["cache_limit"] = node_.files->cache_capacity();
  const auto reads = node_.files->cached_reads();
  result["cache_hits"] = reads.hits;
  result["cache_misses"] = reads.misses;
  const auto activity = node_.runtime->activity();
  result["messages"] = activity.messages;
  result["moves"] = activity.moves;
  result["recoveries"] = activity.recoveries;
  return result;
}

}  // namespace ferry::detail
