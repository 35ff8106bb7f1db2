#include "offload/volumes/volume_resolver.hpp"

#include <fmt/core.h>

#include <cerrno>

#include "actors/identity/roster.hpp"
#include "fsapi/backends/memory/checkpointer.hpp"
#include "fsapi/backends/memory/memory_file_system.hpp"
#include "fsapi/backends/store/store_file_system.hpp"
#include "fsapi/service/directories.hpp"
#include "offload/config/settings.hpp"
#include "offload/volumes/locker_roles.hpp"
#include "offload/volumes/volume_lending.hpp"
#include "persistence/base/shell_word.hpp"

namespace ferry::detail {
namespace {

namespace fs = std::filesystem;

/// In a node, such a path would name the node's own descriptor and not the client's.
bool names_a_descriptor(const std::string& path) {
  return path.starts_with("/dev/std") || path.starts_with("/dev/fd/") ||
         path.starts_with("/proc/self/");
}

}  // namespace

bool needs_device_store(const fs::path& data, const std::string& text) {
  const auto is_held = [](const std::string& url_text) {
    // A scheme that is not known may be that of a plug-in.
    const auto url = parse_url(url_text);
    return !url || url->is_store() || url->is_memory || url->is_locker;
  };
  if (is_url(text)) return is_held(text);
  const auto config = read_config_file(data / "ferry.toml");
  const auto named = config.volumes.find(text.substr(0, text.find('/')));
  return named != config.volumes.end() && (named->second.store || is_held(named->second.url));
}

VolumeResolver::VolumeResolver(const Services& services)
    : node_(services),
      offline_shares_(std::make_unique<OfflineShares>(OfflineShares::Services{
          node_.options.data, node_.runtime, node_.roster, node_.directories, node_.open_files,
          node_.shares, node_.remote_volumes, node_.find_holder, node_.ask_holder,
          std::bind_front(&VolumeResolver::borrow_offline, this)})) {}

std::optional<SharePath> VolumeResolver::share_at(const std::string& text) const {
  auto spelled = text;
  if (!is_url(text)) {
    const auto config = read_config_file(node_.options.data / "ferry.toml");
    const auto name = text.substr(0, text.find('/'));
    const auto named = config.volumes.find(name);
    if (named == config.volumes.end()) return std::nullopt;
    spelled = named->second.url + text.substr(name.size());
  }
  const auto url = parse_url(spelled);
  if (!url || url->node.empty() || url->share.empty()) return std::nullopt;
  const auto path = without_slash(fs::path(url->path).relative_path().lexically_normal());
  return SharePath{url->node, url->share, path == "." ? "" : path};
}

Directory VolumeResolver::open_offline(const std::string& text) const {
  return offline_shares_->directory_here(share_at(text).value());
}

Directory VolumeResolver::borrow_offline(const NodeId& holder, const SharePath& place) const {
  const auto reopen = [this, place] {
    const auto next = node_.find_holder();
    return next == node_.roster.id() ? offline_shares_->directory_here(place)
                                     : borrow_offline(next, place);
  };
  return borrow_volume(node_, holder, join_path(place.key(), place.path), {}, reopen, true);
}

std::optional<VolumePath> VolumeResolver::borrow(const std::string& text,
                                                 const ClientContext& client) const {
  const auto& data = node_.options.data;
  if (!needs_device_store(data, text)) return std::nullopt;
  const auto holder = node_.find_holder();
  if (holder == node_.roster.id()) return std::nullopt;
  const auto reopen = [this, text, client] { return find(text, client).open_directory(); };
  return VolumePath{.volume = borrow_volume(node_, holder, text, client, reopen),
                    .path = ".",
                    .spelling = text,
                    .origin = text,
                    .is_borrowed = true};
}

VolumePath VolumeResolver::open_remote(const std::string& spelling,
                                       const std::function<StoreDirectory()>& open) const {
  VolumePath found{.path = ".", .spelling = spelling};
  auto remote = found.attempt("open", open);
  if (!remote.top.empty()) found.path = std::exchange(remote.top, {});
  found.volume = Directory(node_.directories.in_store(remote, Access::read_write));
  found.origin = remote.key;
  found.remote = std::make_shared<StoreDirectory>(std::move(remote));
  return found;
}

VolumePath VolumeResolver::open_memory(const Url& url, const std::string& spelling) const {
  VolumePath found{.path = ".", .spelling = spelling, .is_in_memory = true};
  found.attempt("open", [&] {
    std::error_code error;
    const auto real = fs::weakly_canonical(url.path, error);
    if (error) refuse(error.value());
    auto [memory, path] = node_.memory.open(real.has_filename() ? real : real.parent_path());
    found.path = path;
    found.volume = Directory(node_.directories.in_memory(memory, Access::read_write));
    found.origin = memory_mark + memory->directory().string();
  });
  return found;
}

VolumePath VolumeResolver::open_url(const Url& url, const std::string& spelling) const {
  if (url.is_memory) return open_memory(url, spelling);
  if (url.is_locker) {
    return open_remote(spelling, [&] {
      auto remote = node_.locker().volume();
      remote.top = url.path;
      return remote;
    });
  }
  VolumePath found{.path = url.path.empty() ? "." : url.path, .spelling = spelling};
  found.attempt("open", [&] {
    if (url.node.empty()) {
      if (names_a_descriptor(url.path)) {
        throw Error(Errc::invalid_argument, "it is a stream (give the path of a file)");
      }
      found.volume = Directory(node_.directories.on_disk("/", Access::read_write));
      found.mounts = &node_.mounts;
      return;
    }
    if (url.share.empty()) {
      throw Error(Errc::invalid_argument,
                  fmt::format("it names no share (list them with ferry ls {})",
                              shell_word("ferry://" + url.node + "/")));
    }
    found.volume = offline_shares_->open({url.node, url.share});
    found.origin = url.node + "/" + url.share;
  });
  return found.followed();
}

VolumePath VolumeResolver::open_plain_path(const std::string& text, const ClientContext& client,
                                           const Config& config) const {
  if (client.directory.empty()) {
    std::string known;
    for (const auto& [name, volume] : config.volumes) known += (known.empty() ? "" : ", ") + name;
    throw Error(Errc::not_found,
                fmt::format("no volume is called \"{}\" ({})", text,
                            known.empty() ? "give a URL, or name one under [volumes] in ferry.toml"
                                          : "the volumes: " + known));
  }
  // Taken as a path, what scp and rclone spell HOST:PATH would quietly become a file here.
  if (const auto prefix = text.substr(0, text.find(':')); prefix != text) {
    const bool is_volume = config.volumes.contains(prefix);
    if (is_volume || node_.roster.resolve(prefix)) {
      throw Error(Errc::invalid_argument,
                  fmt::format("cannot open {0}: write {1}/PATH, or ./{0} for a local file", text,
                              is_volume ? prefix : "ferry://" + prefix + "/SHARE"));
    }
  }
  return open_url({.path = client.directory / text}, text);
}

VolumePath VolumeResolver::find(const std::string& text, const ClientContext& client,
                                IfAmbiguous if_ambiguous) const {
  if (text.empty()) throw Error(Errc::invalid_argument, "a path is empty (write . for here)");
  if (auto borrowed = borrow(text, client)) return std::move(*borrowed);
  // Read each time, so that a new name needs no restart of the node.
  const auto read_config = [&] { return read_config_file(node_.options.data / "ferry.toml"); };
  if (is_url(text)) {
    // A node that runs only for commands loads plug-ins when a URL first needs one.
    if (!parse_url(text)) load_libraries(node_.options);
    const auto url = value_or_throw(parse_url(text));
    if (!url.is_store()) return open_url(url, text);
    return open_remote(
        text, [&] { return node_.remote_volumes.open(url, read_config(), client.environment); });
  }

  const auto config = read_config();
  const auto name = text.substr(0, text.find('/'));
  const auto named = config.volumes.find(name);
  if (named == config.volumes.end()) return open_plain_path(text, client, config);

  const auto& volume = named->second;
  auto url = volume.store ? Url() : value_or_throw(parse_url(volume.url));
  std::error_code ignored;
  const auto here = client.directory / name;
  if (if_ambiguous == IfAmbiguous::fail && fs::exists(here, ignored) &&
      !(url.node.empty() && fs::equivalent(here, url.path, ignored))) {
    throw Error(Errc::invalid_argument,
                fmt::format("{} is both a volume and a local path (write {} or ./{})", name,
                            volume.store && (volume.store->has_filters() || volume.url.empty())
                                ? "it from another directory for the volume,"
                                : join_path(volume.url,
                                            text.substr(std::min(text.size(), name.size() + 1))),
                            text));
  }
  const auto rest = text.find_first_not_of('/', name.size());
  if (rest != std::string::npos) url.path = join_path(url.path, text.substr(rest));
  const auto open_named = [&] {
    if (!parse_url(volume.url)) load_libraries(node_.options);
    auto remote = node_.remote_volumes.open(name, config, client.environment);
    remote.top = url.path;
    return remote;
  };
  auto found = volume.store ? open_remote(text, open_named) : open_url(url, text);
  found.volume = found.volume.with(volume.consistency);
  return found;
}

VolumeListing VolumeResolver::list_remote(const StoreDirectory& remote) const {
  VolumeListing listing;
  auto& offline_cache = *remote.offline_cache;
  const auto top = offline_cache.status(offline_cache.resolve(remote.top));
  for (auto each : top.is_directory ? offline_cache.list(top.id, true) : std::vector{top}) {
    each = settled(node_.open_files, offline_cache, std::move(each));
    listing.entries.push_back({each.name, status_of(each)});
    listing.presences[each.name] = each.presence;
  }
  return listing;
}

VolumeListing VolumeResolver::list(const std::string& text, const ClientContext& client) const {
  if (const auto url = parse_url(text); url && !url->node.empty() && url->share.empty()) {
    return {VolumePath{.path = ".", .spelling = text}.attempt(
        "list", [&] { return node_.shares.list(url->node); })};
  }
  const auto found = find(text, client);
  return found.attempt("list", [&] {
    if (found.remote) return list_remote(found.in_remote());
    if (found.mounts != nullptr) found.mounts->check("/" / fs::path(found.path));
    VolumeListing listing;
    try {
      listing.entries = found.volume.list(found.path);
    } catch (const Error& error) {
      if (error.os_error() != ENOTDIR) throw;
      listing.entries = {{found.name(), found.volume.stat(found.path)}};
    }
    return listing;
  });
}

}  // namespace ferry::detail
