#include "offload/commands/node_reporter.hpp"

#include <nlohmann/json.hpp>

#include "actors/hosting/registry.hpp"
#include "fsapi/backends/memory/checkpointer.hpp"
#include "fsapi/session/open_files.hpp"
#include "offload/device/stored_tasks.hpp"
#include "offload/pool/member/member.hpp"
#include "offload/volumes/remote_volumes.hpp"
#include "offload/workers/workers.hpp"
#include "persistence/base/paths.hpp"

namespace ferry::detail {
namespace {

using namespace std::chrono_literals;
using Json = nlohmann::ordered_json;

/// This node is "local", because to a user "home" is an actor's home, which may be another node.
std::string display_name(const Roster& roster, const NodeId& node) {
  return same_device(node, roster.id()) ? "local" : roster.name_of(node);
}

/// Only the last 32 bits tell the nodes of one device apart.
std::string name_of_worker(const NodeId& worker) { return short_name(worker.low << 32U); }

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
          {"detail", detail},
          {"worker", placement.worker ? name_of_worker(placement.worker) : ""}};
}

Json describe_workers(const Roster& roster, Runtime& runtime, const Workers* workers) {
  auto list = Json::array();
  for (const auto& each : workers != nullptr ? workers->report() : std::vector<WorkerReport>()) {
    std::size_t tasks = 0;
    runtime.step([&](Router& router) { tasks = router.workers().tasks_in(each.id); });
    list.push_back({{"id", name_of_worker(each.id)},
                    {"pid", each.process},
                    {"peer", display_name(roster, each.home)},
                    {"program", each.program},
                    {"build", each.build},
                    {"state", each.process == 0 ? "fetching"
                              : tasks == 0      ? "idle"
                                                : "running"},
                    {"confined", each.is_confined},
                    {"tasks", tasks},
                    {"cpu_percent", std::round(each.cpu_percent * 10) / 10},
                    {"cpu_seconds", each.usage.cpu_time / 1.0s},
                    {"memory_bytes", each.usage.memory_bytes}});
  }
  return list;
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
                        : placement.awaits_host ? "waiting"
                        : placement.is_detached ? "apart"
                        : placement.moving      ? "moving"
                                                : "running";
    list.push_back(describe_actor(roster, placement, state,
                                  obstacle ? obstacle->what() : detail + placement.name));
  }
  return list;
}

std::string app_of(DeviceDirectory& directory, const NodeOptions& options) {
  if (const auto app = directory.app_number()) return directory.apps().all().at(*app).name;
  if (directory.role() == NodeRole::server) return std::string(server_app_name);
  if (directory.role() != NodeRole::app) return "ferry";
  return options.app.empty() ? own_program_name() : options.app;
}

void add_saved_actors(Json& list, const Roster& roster, DeviceDirectory& directory,
                      const StoredTasks& tasks) {
  const auto headers = tasks.list();
  if (headers.empty()) return;
  const auto apps = directory.apps().all();
  const auto main_app = directory.apps().main_app().value_or(0);
  for (const auto& head : headers) {
    const Placement placement{.actor = head.actor,
                              .type = head.type,
                              .host = head.host,
                              .epoch = head.epoch,
                              .name = head.settings.name};
    const auto number = number_of(head.actor.home, roster.main_node());
    const auto app = apps.find(number != 0 ? number : main_app);
    list.push_back(describe_actor(roster, placement, "saved", placement.name));
    list.back()["app"] = app != apps.end() ? app->second.name : "";
    list.back()["process"] = nullptr;
  }
}

/// A task is in its store while it runs, and two nodes may both know of it. This keeps the entry
/// that says most: that of a running node, and first of the task's home.
Json without_repeats(const Json& actors) {
  const auto rank = [](const Json& actor) {
    if (actor["process"].is_null()) return 0;
    return actor.value("name", "").empty() ? 1 : 2;
  };
  auto kept = Json::array();
  std::map<std::string, std::size_t> positions;
  for (const auto& actor : actors) {
    const auto [position, is_new] =
        positions.try_emplace(actor["id"].dump() + actor["type"].dump(), kept.size());
    // Among many actors of one node, two may have the same short id.
    if (is_new || kept[position->second]["process"] == actor["process"]) {
      kept.push_back(actor);
    } else if (rank(actor) > rank(kept[position->second])) {
      kept[position->second] = actor;
    }
  }
  return kept;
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

/// The first few files whose homes could not store them, and how many there are.
Json rescued_files(const std::filesystem::path& directory) {
  constexpr std::size_t most_named = 20;
  std::set<std::string> paths;
  std::error_code error;
  for (std::filesystem::recursive_directory_iterator each(directory, error), end;
       !error && each != end; each.increment(error)) {
    if (each->is_regular_file(error)) paths.insert(each->path());
  }
  auto named = Json::array();
  for (auto path = paths.begin(); path != paths.end() && named.size() < most_named; ++path)
    named.push_back(*path);
  return {{"count", paths.size()}, {"files", std::move(named)}};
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
  auto refused = Json::array();
  for (const auto& each : report.refused)
    refused.push_back({{"path", join_path(name, each.path)}, {"cause", each.cause}});
  return {{"name", name},
          {"mode", name_of_mode(report.mode)},
          {"set_mode", name_of_mode(report.chosen)},
          {"metered", report.is_metered},
          {"unsent_changes", report.changes},
          {"unsent_bytes", report.bytes},
          {"bytes_to_fetch", report.bytes_to_fetch},
          {"conflicts", report.conflicts},
          {"problem", report.problem},
          {"refused", std::move(refused)},
          {"cache_hits", report.reads.hits},
          {"cache_misses", report.reads.misses}};
}

Json NodeReporter::peer(const PeerRecord& peer) const {
  const auto id = node_id_of(peer.public_key);
  const auto link = node_.runtime != nullptr ? node_.runtime->links_to_device(id) : LinkStatus();
  return {{"name", peer.name},
          {"id", short_name(id)},
          {"address", peer.address},
          {"pool", peer.pool ? peer.pool->pool : ""},
          {"rights", peer.rights().text()},
          {"connected", link.up},
          {"problem", link.problem},
          {"bytes_sent", link.bytes_sent},
          {"bytes_received", link.bytes_received},
          {"round_trip_ms", link.round_trip ? Json(*link.round_trip / 1.0ms) : Json()},
          {"rate_out", link.rate_out},
          {"rate_in", link.rate_in}};
}

std::vector<std::string> NodeReporter::unoffered(const RightsChange& named) const {
  std::vector<std::string> warnings;
  if (node_.address.empty()) return warnings;
  const auto& options = node_.options;
  for (const auto& [name, access] : named.shares) {
    if (std::ranges::count(node_.shares(), name, &Share::name) == 0)
      warnings.push_back(fmt::format("this node has no share called \"{}\" yet", name));
  }
  const auto warn_unless = [&](bool is_offered, PeerRight right, const char* flag) {
    if (!is_offered && std::ranges::count(named.rights, right) > 0)
      warnings.push_back(fmt::format("this node was started without {}", flag));
  };
  warn_unless(options.allow_code || !registered_types().empty(), PeerRight::code, "--allow-code");
  warn_unless(options.allow_exec, PeerRight::exec, "--allow-exec");
  warn_unless(options.workers.allow_network, PeerRight::network, "--allow-network");
  return warnings;
}

Json NodeReporter::own_peers() const {
  auto list = Json::array();
  for (const auto& each : node_.roster.peers()) list.push_back(peer(each));
  return {{"running", node_.runtime != nullptr}, {"peers", list}};
}

Json NodeReporter::peers() const {
  auto all = own_peers();
  for (const auto& [number, text] : node_.siblings.run_on_all(R"({"command":"own peers"})")) {
    all["running"] = true;
    if (text.empty()) continue;
    const auto theirs = Json::parse(text);
    for (const auto& other : theirs["peers"]) {
      auto& list = all["peers"];
      const auto known =
          std::ranges::find(list, other["id"], [](const Json& peer) { return peer["id"]; });
      if (known == list.end()) continue;
      auto merged =
          (*known)["connected"] || (!other["connected"] && other.value("problem", "").empty())
              ? *known
              : other;
      for (const char* count : {"bytes_sent", "bytes_received"})
        merged[count] = (*known)[count].get<std::uint64_t>() + other[count].get<std::uint64_t>();
      *known = std::move(merged);
    }
  }
  return all;
}

Json NodeReporter::own_actors() const {
  Json own{{"running", node_.runtime != nullptr}};
  for (const char* list : {"actors", "workers", "moves", "processes"}) own[list] = Json::array();
  if (node_.runtime != nullptr) {
    const auto app = app_of(node_.directory, node_.options);
    const auto number = node_.directory.number();
    own["actors"] = live_actors(node_.roster, *node_.runtime);
    for (auto& actor : own["actors"]) actor.update({{"app", app}, {"process", number}});
    own["workers"] = describe_workers(node_.roster, *node_.runtime, node_.workers);
    own["moves"] = recent_moves(node_.roster, *node_.runtime);
    own["processes"].push_back({{"number", number},
                                {"pid", ::getpid()},
                                {"app", app},
                                {"answers", true},
                                {"commands", node_.commands.list()}});
  }
  add_saved_actors(own["actors"], node_.roster, node_.directory,
                   StoredTasks(node_.directory, nullptr));
  return own;
}

Json NodeReporter::actors() const {
  auto all = own_actors();
  for (const auto& [number, text] : node_.siblings.run_on_all(R"({"command":"own ps"})")) {
    all["running"] = true;
    if (text.empty()) {
      const auto apps = node_.directory.apps().all();
      all["processes"].push_back({{"number", number},
                                  {"pid", 0},
                                  {"app", apps.contains(number) ? apps.at(number).name : "ferry"},
                                  {"answers", false},
                                  {"commands", Json::array()}});
      continue;
    }
    const auto theirs = Json::parse(text);
    for (const char* list : {"actors", "workers", "moves", "processes"})
      all[list].insert(all[list].end(), theirs[list].begin(), theirs[list].end());
  }
  visit_idle_stores(node_.directory, [&](const StoredTasks& tasks) {
    add_saved_actors(all["actors"], node_.roster, node_.directory, tasks);
  });
  all["actors"] = without_repeats(all["actors"]);
  return all;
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

Json NodeReporter::own_caches() const {
  Json own{{"remote", remote_volumes()}};
  if (node_.runtime == nullptr) return own;
  const auto reads = node_.files->cached_reads();
  own["memory"] = describe_memory(node_.memory);
  own["cache_bytes"] = node_.files->cached_bytes();
  own["cache_hits"] = reads.hits;
  own["cache_misses"] = reads.misses;
  return own;
}

Json NodeReporter::caches() const {
  auto all = own_caches();
  for (const auto& [number, text] : node_.siblings.run_on_all(R"({"command":"own caches"})")) {
    const auto theirs = text.empty() ? Json::object() : Json::parse(text);
    if (!theirs.contains("memory")) continue;
    if (node_.directory.locks().is_set(NodeFlag::holds_store, number)) {
      for (const char* part : {"remote", "memory"}) all[part] = theirs[part];
    }
    for (const char* count : {"cache_bytes", "cache_hits", "cache_misses"})
      all[count] = all.value(count, std::uint64_t{0}) + theirs[count].get<std::uint64_t>();
  }
  return all;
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
  for (const auto& share : node_.shares()) {
    result["shares"].push_back({{"name", share.name},
                                {"path", share.directory.string()},
                                {"read_only", share.access == Access::read_only}});
  }
  result.update(caches());
  result["rescued"] = rescued_files(options.data / "rescued");
  if (node_.runtime == nullptr) return result;

  const auto actors = node_.runtime->list();
  if (node_.member != nullptr) result["pool"] = describe_pool(options.pool, *node_.member);
  result["pid"] = ::getpid();
  result["listen"] = node_.address;
  result["allow_exec"] = node_.runs_programs;
  result["allow_code"] = options.allow_code && node_.workers != nullptr;
  result["confinement_problem"] =
      node_.workers != nullptr ? node_.workers->confinement_problem() : "";
  result["tasks"] = std::ranges::count(actors, false, &ActorListing::system);
  result["actors"] = actors.size();
  result["types"] = Json::array();
  for (const auto* type : registered_types()) {
    result["types"].push_back({{"name", type->name}, {"version", type->version}});
  }
  result["cache_limit"] = node_.files->cache_capacity();
  const auto activity = node_.runtime->activity();
  result["messages"] = activity.messages;
  result["moves"] = activity.moves;
  result["recoveries"] = activity.recoveries;
  return result;
}

}  // namespace ferry::detail
