#include "offload/commands/file_commands.hpp"

#include <fmt/core.h>

#include <nlohmann/json.hpp>

#include "fsapi/backends/memory/checkpointer.hpp"
#include "fsapi/cache/rescuer.hpp"
#include "offload/commands/file_request.hpp"
#include "offload/commands/node_reporter.hpp"
#include "offload/control/escape.hpp"
#include "offload/volumes/mounted_caches.hpp"
#include "offload/volumes/remote_volumes.hpp"
#include "offload/volumes/volume_resolver.hpp"
#include "persistence/state/known_directories.hpp"

namespace ferry::detail {
namespace {

using Json = nlohmann::ordered_json;

// In the order of their enums.
constexpr std::array file_types{"file", "directory", "symlink", "other"};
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

/// Sends what a share's log has from a time offline, and refreshes its pins. Returns warnings.
std::vector<std::string> sync_offline_share(const FileCommandServices& node,
                                            const VolumePath& target, const SharePath& share,
                                            std::chrono::nanoseconds since) {
  auto& shares = node.volumes.offline_shares();
  const auto sent = target.attempt("sync", [&] {
    auto result = shares.send(share, since);
    if (!result.refusals.empty()) throw Error(result.refusals.front());
    // A pinned share opens without its home.
    std::ignore = subtree_of(target.volume)->connect();
    return result;
  });
  std::vector<std::string> warnings;
  warnings.reserve(sent.copies.size());
  for (const auto& [path, copy] : sent.copies) warnings.push_back(describe_copy(path, copy));
  if (const auto refreshed = as_result([&] { shares.refresh_pins(share); }); !refreshed)
    warnings.emplace_back(target.failure("refresh the pins of", refreshed.error()).what());
  return warnings;
}

/// One command that works on files, with its arguments.
class FileCommand {
  [[nodiscard]] std::string text(const char* key) const { return request_.text(key); }

  /// Runs `step` on the cache of the share or remote volume in the argument `key`, and the path in
  /// it.
  template <class Step>
  auto on_remote(const char* key, const char* verb, const Step& step) {
    const auto share = node_.volumes.share_at(text(key));
    const auto target = share ? VolumePath{.path = ".", .spelling = text(key)}
                              : node_.volumes.find(text(key), request_.client());
    return target.attempt(verb, [&] {
      if (!share && !target.remote)
        throw Error(Errc::invalid_argument, "it is neither in a share nor in a remote volume");
      const auto top = share ? node_.volumes.offline_shares().cache_of(*share) : target.in_remote();
      return step(*top.offline_cache, top.top);
    });
  }

 public:
  FileCommand(const FileCommandServices& node, const Json& request)
      : node_(node), request_(request) {}

  Json list() {
    auto entries = Json::array();
    const auto listing = node_.volumes.list(text("url"), request_.client());
    for (const auto& each : listing.entries) {
      entries.push_back(describe(each));
      if (const auto found = listing.presences.find(each.name); found != listing.presences.end()) {
        entries.back()["state"] = detail::name_of(found->second);
      }
    }
    return {{"entries", std::move(entries)}};
  }

  /// What the end of a mount or a run does to a remote or memory volume. Another node of the device
  /// asks for it, when it has borrowed the volume for such a job.
  Json flush() {
    const auto target = node_.volumes.find(text("volume"), request_.client());
    if (target.is_in_memory) target.attempt("sync", [&] { target.volume.sync_tree(target.path); });
    if (!target.remote) return Json::array();
    const std::chrono::nanoseconds since(request_.number("since"));
    return send_changes(target.in_remote(), "the volume", since);
  }

  Json sync() {
    const auto start = wall_clock();
    const auto warnings =
        sync_volume(node_, node_.volumes.find(text("volume"), request_.client()), start);
    return {{"synced", text("volume")}, {"warnings", warnings}};
  }

  Json accept() {
    const auto directory = real_path(request_.client().directory / text("dir"));
    auto accepted = node_.directories.accept(directory);
    for (const auto& each : node_.memory.give_up_replaced(directory)) accepted.insert(each);
    if (std::error_code ignored; accepted.empty() && !is_directory(directory, ignored)) {
      throw Error(Errc::not_found,
                  fmt::format("cannot accept {}: there is no such directory (give its path, and "
                              "make it first if it is new)",
                              text("dir")),
                  ENOENT);
    }
    return {{"accepted", std::vector<std::string>(accepted.begin(), accepted.end())}};
  }

  Json pin() {
    on_remote("url", "pin", [&](OfflineCache& offline_cache, const std::string& path) {
      const auto share = node_.volumes.share_at(text("url"));
      share ? node_.volumes.offline_shares().pin(*share) : offline_cache.pin(path);
    });
    return {{"pinned", text("url")}};
  }

  Json unpin() {
    on_remote("url", "unpin", [&](OfflineCache& offline_cache, const std::string& path) {
      const auto share = node_.volumes.share_at(text("url"));
      share ? node_.volumes.offline_shares().unpin(*share) : offline_cache.unpin(path);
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
    if (node_.volumes.share_at(text("volume")))
      throw Error(Errc::invalid_argument,
                  "a share has no mode: it is offline only without its home");
    return on_remote(
        "volume", "set the mode of", [&](OfflineCache& offline_cache, const std::string& /*path*/) {
          if (request_.has("mode")) {
            const auto* found = std::ranges::find(link_mode_names, text("mode"));
            if (found == link_mode_names.end())
              throw Error(Errc::invalid_argument, "there is no such mode");
            offline_cache.set_mode(static_cast<LinkMode>(found - link_mode_names.begin()));
          }
          return describe_volume(text("volume"), offline_cache.report());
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
          for (const auto& each : offline_cache.conflicts(top, request_.has("clear"))) {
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

 private:
  const FileCommandServices& node_;
  const FileRequest request_;
};

}  // namespace

std::vector<std::string> sync_volume(const FileCommandServices& node, const VolumePath& target,
                                     std::chrono::nanoseconds start) {
  target.attempt("sync", [&] {
    target.check_mounted();
    if (target.remote) {
      sync_to_store(node.open_files, target.in_remote(), SyncedBy::command);
    } else {
      target.volume.sync_tree(target.path);
    }
  });
  target.attempt("sync", [&] { node.mounted.await_changes(target); });
  node.rescuer.report_loss();
  if (const auto share = node.volumes.share_at(target.spelling))
    return sync_offline_share(node, target, *share, start);
  if (!target.remote) return {};
  const auto remote = target.in_remote();
  auto warnings = warnings_below(remote, start);
  target.attempt("sync", [&] { remote.offline_cache->reach(remote.top); });
  try {
    remote.offline_cache->expire();
    remote.offline_cache->refresh_pins(remote.top);
  } catch (const Error& error) {
    warnings.emplace_back(target.failure("refresh the pins of", error).what());
  }
  return warnings;
}

void add_file_commands(CommandTable& table, const FileCommandServices& services) {
  const std::map<std::string, Json (FileCommand::*)()> commands{
      {"accept", &FileCommand::accept},   {"conflicts", &FileCommand::conflicts},
      {"discard", &FileCommand::discard}, {"ls", &FileCommand::list},
      {"mode", &FileCommand::mode},       {"pin", &FileCommand::pin},
      {"sync", &FileCommand::sync},       {"unpin", &FileCommand::unpin},
      {"flush", &FileCommand::flush}};
  for (const auto& [name, run] : commands) {
    table.add(name, [services, run = run](const Json& request) {
      return (FileCommand(services, request).*run)();
    });
  }
  table.add("offline share", [services](const Json& request) -> Json {
    return escape_bytes(
        services.volumes.offline_shares().serve(unescape_bytes(request.at("bytes"))));
  });
  table.add("own cached", [services](const Json& request) {
    auto files = Json::object();
    for (const auto& [name, bytes] : services.mounted.cached_in(unescape_bytes(request.at("path"))))
      files[escape_bytes(name)] = bytes;
    return files;
  });
}

}  // namespace ferry::detail
