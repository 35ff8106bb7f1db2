#include "offload/status/file_browser.hpp"

#include <fmt/core.h>

#include <nlohmann/json.hpp>

#include "actors/identity/roster.hpp"
#include "offload/config/units.hpp"
#include "offload/control/escape.hpp"
#include "offload/device/siblings.hpp"
#include "offload/volumes/mounted_caches.hpp"
#include "offload/volumes/remote_volumes.hpp"
#include "offload/volumes/volume_resolver.hpp"

namespace ferry::detail {
namespace {

constexpr std::size_t most_rows = 5000;

enum class Kind : std::uint8_t { share, peer, named, used };
constexpr std::array kind_names{"a share of this node", "the shares of a peer",
                                "named in ferry.toml", "a remote volume"};

/// All that the page may look into. A request cannot name any other path or server.
std::map<std::string, Kind> volumes_of(const FileBrowser::Services& node) {
  std::map<std::string, Kind> volumes;
  for (const auto& share : node.options.shares)
    volumes["ferry://local/" + share.name] = Kind::share;
  for (const auto& peer : node.roster.peers()) volumes["ferry://" + peer.name] = Kind::peer;
  for (const auto& [name, volume] : read_config_file(node.options.data / "ferry.toml").volumes)
    volumes[name] = Kind::named;
  for (const auto& [key, report] : node.remote_volumes.report().volumes) {
    if (report.was_reached || report.changes > 0 || key == locker_url)
      volumes.emplace(key, Kind::used);
  }
  return volumes;
}

Html link_to(const Html& label, const std::string& volume, const std::string& path) {
  return Html::link(label, {{"volume", volume}, {"path", path}}, "#files");
}

/// The most bytes of each file in `directory` that a mount or a run of this device has cached.
std::map<std::string, std::uint64_t> cached_on_device(const FileBrowser::Services& node,
                                                      const VolumePath& directory) {
  const auto path = MountedCaches::full_path(directory);
  auto most = node.mounted.cached_in(path);
  const nlohmann::json request{{"command", "own cached"}, {"path", escape_bytes(path)}};
  for (const auto& [number, text] : node.siblings.run_on_all(request.dump())) {
    if (text.empty()) continue;
    const auto theirs = nlohmann::json::parse(text);
    for (const auto& [name, bytes] : theirs.items()) {
      auto& known = most[unescape_bytes(name)];
      known = std::max(known, bytes.get<std::uint64_t>());
    }
  }
  return most;
}

struct BrowserListing : VolumeListing {
  bool is_local = false;
};

BrowserListing list(const FileBrowser::Services& node, Kind kind, const PageQuery& query) {
  if (kind == Kind::used) {
    return {node.volumes.list_remote(node.remote_volumes.open_again(query.volume, query.path))};
  }
  const auto text = join_path(query.volume, query.path);
  if (kind == Kind::peer && query.path.empty()) return {node.volumes.list(text)};
  const auto target = node.volumes.find(text);
  if (target.remote) return {node.volumes.list_remote(target.in_remote())};

  // A named volume is listed from its top, so that no symlink leads out of the volume.
  const auto entries = kind == Kind::named ? node.volumes.find(query.volume)
                                                 .open_directory()
                                                 .list(query.path.empty() ? "." : query.path)
                                           : target.volume.list(target.path);
  BrowserListing listing{{entries},
                         kind == Kind::share || target.origin.empty() || target.is_in_memory};
  const auto cached = cached_on_device(node, target);
  for (const auto& [name, status] : entries) {
    const auto found = cached.find(name);
    const auto bytes = found != cached.end() ? found->second : 0;
    listing.presences[name] = bytes >= status.size ? Presence::cached
                              : bytes > 0          ? Presence::partial
                                                   : Presence::remote;
  }
  return listing;
}

Html directory(const FileBrowser::Services& node, Kind kind, const PageQuery& query) {
  for (const auto& name : std::filesystem::path(query.path)) {
    if (name == ".." || name == "/" || query.path.find('\0') != std::string::npos)
      throw Error(Errc::denied, "that path is not inside the volume");
  }
  auto listing = list(node, kind, query);
  std::ranges::stable_partition(listing.entries, [](const DirectoryEntry& entry) {
    return entry.status.type == FileType::directory;
  });
  HtmlTable table({"Name", "State", ">Size", "Modified (UTC)"}, most_rows);
  for (const auto& [name, status] : listing.entries) {
    const auto modified = utc_time(std::chrono::system_clock::to_time_t(status.modified));
    if (status.type == FileType::directory) {
      const auto link = link_to(name + "/", query.volume, join_path(query.path, name));
      table.add({Html::element("span", link, "long"), "", "", modified});
    } else {
      const auto* state = status.type != FileType::regular ? "special"
                          : listing.is_local               ? "local"
                                                           : name_of(listing.presences[name]);
      table.add(
          {Html::element("span", name, "long"), badge(state), format_size(status.size), modified});
    }
  }
  return table.or_else("This directory is empty.");
}

Html trail_to(const PageQuery& query) {
  auto trail = link_to("All volumes", "", "") + " › " + link_to(query.volume, query.volume, "");
  std::string path;
  for (const auto& name : std::filesystem::path(query.path)) {
    path = join_path(path, name);
    trail += " › " + link_to(Html::element("bdi", name.string()), query.volume, path);
  }
  return Html::element("p", trail);
}

}  // namespace

Html FileBrowser::show(const PageQuery& query) const try {
  const auto volumes = volumes_of(node_);
  if (const auto found = volumes.find(query.volume); found != volumes.end()) {
    return trail_to(query) + directory(node_, found->second, query);
  }
  if (!query.volume.empty()) throw Error(Errc::not_found, "this node has no such volume");
  HtmlTable table({"Volume", ""}, most_rows);
  for (const auto& [name, kind] : volumes) {
    table.add({link_to(name, name, ""), kind_names.at(static_cast<std::size_t>(kind))});
  }
  return table.or_else("This node has no shares, peers or volumes.");
} catch (const Error& error) {
  return (query.volume.empty() ? Html() : trail_to(query)) +
         Html::element("p", error.what(), "problem");
}

}  // namespace ferry::detail
