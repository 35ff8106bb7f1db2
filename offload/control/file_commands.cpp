#include "offload/control/file_commands.hpp"

#include <fmt/core.h>

#include <nlohmann/json.hpp>

#include "fsapi/backends/memory/checkpointer.hpp"
#include "offload/control/escape.hpp"
#include "offload/remotes/remotes.hpp"
#include "offload/station.hpp"
#include "offload/volumes/copy.hpp"
#include "persistence/state/known_directories.hpp"

namespace ferry::detail {
namespace {

using Json = nlohmann::ordered_json;

// In the order of their enums.
constexpr std::array file_types{"file", "directory", "symlink", "other"};
constexpr std::array modes{"auto", "strong", "weak", "disconnected"};
constexpr std::array acts{"create", "update", "remove", "rename"};

template <std::size_t Count, class Enum>
const char* name_of(const std::array<const char*, Count>& names, Enum value) {
  return names.at(std::min(static_cast<std::size_t>(value), Count - 1));
}

Json describe(const DirectoryEntry& entry) {
  const auto& [type, size, permissions, modified] = entry.status;
  return {{"name", entry.name},
          {"escaped_name", escape_bytes(entry.name)},
          {"type", name_of(file_types, type)},
          {"size", size},
          {"permissions", fmt::format("{:04o}", permissions)},
          {"modified", std::chrono::system_clock::to_time_t(modified)}};
}

Json describe(const std::string& name, const OfflineCacheReport& report) {
  return {{"name", name},
          {"mode", name_of(modes, report.mode)},
          {"set_mode", name_of(modes, report.chosen)},
          {"unsent_changes", report.changes},
          {"unsent_bytes", report.bytes},
          {"bytes_to_fetch", report.bytes_to_fetch},
          {"conflicts", report.conflicts},
          {"problem", report.problem},
          {"cache_hits", report.reads.hits},
          {"cache_misses", report.reads.misses}};
}

class FileCommand {
 public:
  FileCommand(const Station& station, const Json& request, const Interrupted& interrupted)
      : station_(station), request_(request), caller_{text("directory"), interrupted} {
    if (!request.contains("environment")) return;
    std::vector<std::string> entries;
    for (const auto& entry : request["environment"]) entries.push_back(unescape_bytes(entry));
    caller_.environment = store_variables(entries);
  }

  Json run() {
    static const std::map<std::string, Json (FileCommand::*)()> commands{
        {"accept", &FileCommand::accept}, {"conflicts", &FileCommand::conflicts},
        {"cp", &FileCommand::copy},       {"discard", &FileCommand::discard},
        {"ls", &FileCommand::list},       {"mode", &FileCommand::mode},
        {"pin", &FileCommand::pin},       {"sync", &FileCommand::sync},
        {"unpin", &FileCommand::unpin}};
    const CancellationScope when_interrupted([&] { caller_.throw_if_interrupted(); });
    return (this->*commands.at(request_.at("command")))();
  }

 private:
  [[nodiscard]] std::string text(const char* key) const { return unescape_bytes(request_.at(key)); }

  Json list() {
    auto entries = Json::array();
    const auto listing = list_place(station_, text("url"), caller_);
    for (const auto& each : listing.entries) {
      entries.push_back(describe(each));
      if (const auto found = listing.presences.find(each.name); found != listing.presences.end()) {
        entries.back()["state"] = detail::name_of(found->second);
      }
    }
    return {{"entries", std::move(entries)}};
  }

  Json copy() {
    const auto from = find_place(station_, text("from"), caller_, IfAmbiguous::fail);
    const auto to = find_place(station_, text("to"), caller_, IfAmbiguous::fail);
    const auto copied = detail::copy(from, to, request_.contains("recursive"), caller_);
    return {{"files", copied.files},
            {"directories", copied.directories},
            {"bytes", copied.bytes},
            {"skipped", copied.skipped},
            {"warnings", copied.warnings}};
  }

  Json sync() {
    const auto warnings = sync_place(station_, text("volume"), caller_);
    return {{"synced", text("volume")}, {"warnings", warnings}};
  }

  Json accept() {
    const auto directory = real_path(caller_.directory / text("dir"));
    auto accepted = station_.directories().accept(directory);
    for (const auto& each : station_.memory().give_up_replaced(directory)) accepted.insert(each);
    if (std::error_code ignored; accepted.empty() && !is_directory(directory, ignored)) {
      throw Error(Errc::not_found,
                  fmt::format("cannot accept {}: there is no such directory (give its path, and "
                              "make it first if it is new)",
                              text("dir")),
                  ENOENT);
    }
    return {{"accepted", std::vector<std::string>(accepted.begin(), accepted.end())}};
  }

  template <class Step>
  auto on_remote(const char* key, const char* verb, const Step& step) {
    const auto place = find_place(station_, text(key), caller_);
    return place.attempt(verb, [&] {
      if (!place.remote) throw Error(Errc::invalid_argument, "it is not in a remote volume");
      const auto top = place.in_remote();
      return step(*top.offline_cache, top.top);
    });
  }

  Json pin() {
    on_remote("url", "pin", [](OfflineCache& offline_cache, const std::string& path) {
      offline_cache.pin(path);
    });
    return {{"pinned", text("url")}};
  }

  Json unpin() {
    on_remote("url", "unpin", [](OfflineCache& offline_cache, const std::string& path) {
      offline_cache.unpin(path);
    });
    return {{"unpinned", text("url")}};
  }

  Json discard() {
    return {{"discarded", on_remote("url", "discard the changes to",
                                    [](OfflineCache& offline_cache, const std::string& path) {
                                      return offline_cache.discard(path);
                                    })}};
  }

  Json mode() {
    return on_remote("volume", "set the mode of",
                     [&](OfflineCache& offline_cache, const std::string& /*path*/) {
                       if (request_.contains("mode")) {
                         const auto* found = std::ranges::find(modes, text("mode"));
                         if (found == modes.end())
                           throw Error(Errc::invalid_argument, "there is no such mode");
                         offline_cache.set_mode(static_cast<LinkMode>(found - modes.begin()));
                       }
                       return describe(text("volume"), offline_cache.report());
                     });
  }

  Json conflicts() {
    return on_remote(
        "volume", "list the conflicts of",
        [&](OfflineCache& offline_cache, const std::string& top) {
          const auto relative = [&](const std::string& path) {
            const bool is_below = !top.empty() && path.starts_with(top + '/');
            return top.empty() ? path : is_below ? path.substr(top.size() + 1) : leaf_of(path);
          };
          auto list = Json::array();
          for (const auto& each : offline_cache.conflicts(top, request_.contains("clear"))) {
            list.push_back({{"path", relative(each.path)},
                            {"client", name_of(acts, each.client)},
                            {"server", name_of(acts, each.server)},
                            {"winner", each.has_client_won ? "client" : "server"},
                            {"copy", relative(each.copy)},
                            {"time", std::chrono::floor<std::chrono::seconds>(each.time).count()}});
          }
          return Json{{"conflicts", std::move(list)}};
        });
  }

  const Station& station_;
  const Json& request_;
  Caller caller_;
};

}  // namespace

Json work_on_files(const Station& station, const Json& request, const Interrupted& interrupted) {
  return FileCommand(station, request, interrupted).run();
}

Json describe_memory(const Station& station) {
  auto volumes = Json::array();
  for (const auto& volume : station.memory().volumes()) {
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

Json describe_remotes(const Station& station) {
  const auto report = station.remotes().report();
  auto volumes = Json::array();
  for (const auto& [name, each] : report.volumes) {
    if (each.was_reached || each.changes > 0) volumes.push_back(describe(name, each));
  }
  return {
      {"volumes", std::move(volumes)}, {"cache_bytes", report.used}, {"cache_limit", report.limit}};
}

}  // namespace ferry::detail
