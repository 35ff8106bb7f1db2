#include "offload/commands/locker_commands.hpp"

#include <fmt/core.h>

#include <nlohmann/json.hpp>

#include "fsapi/backends/locker/pinning.hpp"
#include "offload/config/units.hpp"
#include "offload/control/escape.hpp"
#include "offload/volumes/locker_roles.hpp"

namespace ferry::detail {
namespace {

using Json = nlohmann::ordered_json;
using namespace locker;

constexpr std::chrono::hours short_window{1};
constexpr std::uint64_t least_capacity = 4 * limits::mib;
constexpr std::size_t shown_id = 8;
constexpr std::array levels{"cache", "local", "lan", "reachable", "relay"};

std::int64_t seconds_of(Stamp time) {
  return std::chrono::floor<std::chrono::seconds>(time).count();
}

Traits profile(const std::string& name) {
  static const std::map<std::string, Traits> profiles{
      {"phone", {.is_interactive = true, .has_battery = true}},
      {"laptop", {.is_backup = true, .is_interactive = true, .has_battery = true}},
      {"desktop", {.is_backup = true, .is_interactive = true}},
      {"nas", {.is_backup = true, .is_available = true}}};
  return profiles.at(name);
}

Json describe(const Member& member, const Ledger& ledger) {
  const auto found = ledger.loads().find(member.node);
  const auto load = found != ledger.loads().end() ? found->second : Load();
  const auto* state = member.state == Member::State::failed    ? "failed"
                      : member.state == Member::State::missing ? "missing"
                      : member.is_online                       ? "online"
                                                               : "offline";
  return {{"name", member.name},
          {"id", short_name(member.node)},
          {"state", state},
          {"since", seconds_of(member.since)},
          {"capacity", member.traits.capacity},
          {"pinned", load.lasting + load.passing},
          {"backup", member.traits.is_backup},
          {"available", member.traits.is_available},
          {"interactive", member.traits.is_interactive},
          {"battery", member.traits.has_battery},
          {"problem", member.self_report.problem}};
}

Json describe(const Version& file, const Membership& membership) {
  const auto survived = [&](Counted counted) {
    return file.has_chunks() ? losses_survived(file, membership, counted)
                             : membership.rules.survive;
  };
  auto pins = Json::array();
  for (const auto& copy : file.copies) {
    const auto* member = membership.find(copy.node);
    if (!copy.is_pinned() || member == nullptr) continue;
    pins.push_back({{"device", member->name}, {"chunk", copy.index}, {"kept", copy.is_kept}});
  }
  const auto* state = is_safe(file, membership)                ? "safe"
                      : chunks_left(file, membership) < file.k ? "lost"
                      : file.urgency == Urgency::held_back     ? "held back"
                                                               : "at risk";
  return {{"path", file.path},
          {"version", text_of(file.id)},
          {"size", file.size},
          {"state", state},
          {"survives", survived(Counted::reachable)},
          {"survives_with_offline", survived(Counted::kept)},
          {"pins", std::move(pins)}};
}

Json describe(const Ledger& ledger, const std::string& top) {
  const auto& membership = ledger.membership();
  const auto capacity = capacity_of(membership);
  Json result{{"survive", membership.rules.survive},
              {"k", membership.rules.k},
              {"n", chunk_count(membership, membership.rules.k)},
              {"window_seconds", membership.rules.window.count()},
              {"give_up_after_seconds", membership.rules.give_up_after.count()},
              {"capacity", capacity.least()},
              {"limited_by", capacity.least() < capacity.for_backup ? "availability" : "backup"},
              {"used", ledger.used()},
              {"devices", Json::array()},
              {"files", Json::array()},
              {"warnings", warnings_of(ledger)}};
  for (const auto& member : membership.members)
    result["devices"].push_back(describe(member, ledger));
  for (const auto* file : ledger.files_below(top))
    result["files"].push_back(describe(*file, membership));
  return result;
}

class LockerCommand {
 public:
  LockerCommand(const LockerCommandServices& node, const Json& request)
      : node_(node), locker_(node.locker()), request_(request) {}

  Json run() {
    static const std::map<std::string, Json (LockerCommand::*)()> verbs{
        {"attach", &LockerCommand::attach}, {"check", &LockerCommand::check},
        {"fail", &LockerCommand::fail},     {"init", &LockerCommand::init},
        {"power", &LockerCommand::power},   {"restore", &LockerCommand::restore},
        {"status", &LockerCommand::status}, {"versions", &LockerCommand::versions}};
    return (this->*verbs.at(text("verb")))();
  }

 private:
  [[nodiscard]] std::string text(const char* key) const {
    return unescape_bytes(request_.value(key, ""));
  }

  /// The "path" argument, which may have locker:// in front.
  [[nodiscard]] std::string path() const {
    const auto given = text("path");
    const auto url =
        value_or_throw(parse_url(is_url(given) ? given : std::string(locker_url) + given));
    if (!url.is_locker) throw Error(Errc::invalid_argument, given + " is not in the locker");
    return url.path;
  }

  void inspect(const std::function<void(const Ledger&)>& look) const {
    if (auto* orchestrator = locker_.orchestrator();
        orchestrator != nullptr && !locker_.is_attached()) {
      return orchestrator->inspect(look);
    }
    locker_.device().catch_up();
    locker_.device().inspect(look);
  }

  Json init() {
    RulesChange change;
    for (const auto& [key, number] : {std::pair("survive", &change.survive), {"k", &change.k}}) {
      if (request_.contains(key)) *number = request_[key].get<std::uint8_t>();
    }
    for (const auto& [key, time] :
         {std::pair("window", &change.window), {"give_up_after", &change.give_up_after}}) {
      if (!request_.contains(key)) continue;
      *time = std::chrono::ceil<std::chrono::seconds>(value_or_throw(parse_duration(text(key))));
    }
    Json result;
    locker_.init(change).inspect([&](const Ledger& ledger) { result = describe(ledger, ""); });
    result.erase("files");
    if (result["devices"].empty()) result["warnings"].clear();
    if (change.window && change.window < short_window) {
      result["warnings"].push_back("so short a backup window costs battery and mobile data");
    }
    return result;
  }

  Json attach() {
    auto traits = request_.contains("profile") ? profile(text("profile")) : Traits();
    traits.capacity = value_or_throw(parse_size(text("capacity")));
    for (const auto& [key, trait] : {std::pair("backup", &traits.is_backup),
                                     {"available", &traits.is_available},
                                     {"interactive", &traits.is_interactive},
                                     {"battery", &traits.has_battery}}) {
      if (request_.contains(key)) *trait = request_[key] > 0;
    }
    try {
      if (traits.capacity < least_capacity || traits.capacity > std::uint64_t{1} << 56U) {
        throw Error(Errc::limit, "its capacity must be from 4MiB to 65536TiB");
      }
      locker_.attach(
          node_.roster.main_node_of(value_or_throw(node_.roster.resolve(text("orchestrator")))),
          traits);
    } catch (const Error& error) {
      throw error.within("cannot attach to " + text("orchestrator"));
    }
    auto result = status();
    result.erase("files");
    std::error_code error;
    const auto disk = std::filesystem::space(node_.data, error);
    if (!error && disk.available + locker_.device().report().chunk_bytes < traits.capacity) {
      result["warnings"].push_back(
          fmt::format("this disk has only {} free", format_size(disk.available)));
    }
    return result;
  }

  Json status() {
    Json result;
    inspect([&](const Ledger& ledger) { result = describe(ledger, path()); });
    result["orchestrator"] = "local";
    if (!locker_.is_attached()) return result;
    const auto report = locker_.device().report();
    const auto self = node_.roster.main_node();
    if (report.orchestrator != self)
      result["orchestrator"] = report.orchestrator == self
                                   ? std::string(home_name)
                                   : node_.roster.name_of(report.orchestrator);
    for (auto& device : result["devices"]) {
      device["path"] = device["id"] == short_name(self) ? "local" : "";
      for (const auto& contact : report.contacts) {
        if (device["id"] != short_name(contact.node)) continue;
        device["path"] = levels.at(static_cast<std::size_t>(contact.level));
      }
    }
    Json reads{{"whole", report.reads.whole}, {"delegated", report.reads.delegated}};
    for (std::size_t level = 1; level < levels.size(); ++level) {
      reads[levels.at(level)] = report.reads.by_level.at(level);
    }
    result["here"] = {{"problem", report.problem},
                      {"chunk_bytes", report.chunk_bytes},
                      {"unsent_changes", locker_.volume().offline_cache->report().changes},
                      {"charger", *report.power.has_charger},
                      {"metered", *report.power.is_metered},
                      {"reads", std::move(reads)}};
    return result;
  }

  Json fail() {
    auto* orchestrator = locker_.orchestrator();
    orchestrator != nullptr ? orchestrator->give_up(text("device"))
                            : locker_.device().submit(FailDevice{text("device")});
    return {{"failed", text("device")}};
  }

  Json power() {
    const auto truth = [&](const char* key) {
      return request_.contains(key) ? std::optional(request_[key] > 0) : std::nullopt;
    };
    if (!node_.is_resident) {
      throw Error(Errc::not_found, "no node runs here to remember that (start ferry serve)");
    }
    locker_.set_power({truth("charger"), truth("metered")});
    const auto now = locker_.device().report().power;
    return {{"charger", *now.has_charger}, {"metered", *now.is_metered}};
  }

  Json check() {
    const auto [chunks, damaged] = locker_.device().check();
    return {{"chunks", chunks}, {"damaged", damaged}};
  }

  Json versions() {
    auto list = Json::array();
    inspect([&, top = path()](const Ledger& ledger) {
      std::vector<const Version*> found;
      for (const auto& [id, each] : ledger.versions()) {
        if (!each.is_directory && is_at_or_below(each.path, top)) found.push_back(&each);
      }
      std::ranges::sort(found, {},
                        [](const Version* each) { return std::tie(each->path, each->stamp); });
      for (const auto* each : found) {
        list.push_back({{"path", each->path},
                        {"version", text_of(each->id).substr(0, shown_id)},
                        {"size", each->size},
                        {"created", seconds_of(each->created)},
                        {"state", !each->retired    ? "current"
                                  : each->successor ? "replaced"
                                                    : "removed"},
                        {"has_chunks", !each->has_chunks() ||
                                           chunks_left(*each, ledger.membership()) >= each->k}});
      }
    });
    return {{"versions", std::move(list)}};
  }

  Json restore() try {
    // An unsent change would otherwise meet the restored file as a conflict.
    locker_.volume().offline_cache->flush(path());
    const auto id = locker_.device().restore(path(), text("id"));
    return {{"path", path()}, {"version", text_of(id).substr(0, shown_id)}};
  } catch (const Error& error) {
    throw error.within("cannot restore " + text("path"));
  }

  const LockerCommandServices& node_;
  LockerRoles& locker_;
  const Json& request_;
};

}  // namespace

void add_locker_command(CommandTable& table, const LockerCommandServices& services) {
  table.add("locker",
            [services](const Json& request) { return LockerCommand(services, request).run(); });
}

}  // namespace ferry::detail
