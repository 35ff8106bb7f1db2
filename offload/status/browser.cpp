#include <fmt/core.h>

#include "offload/config/units.hpp"
#include "offload/locker/membership.hpp"
#include "offload/station.hpp"
#include "offload/status/views.hpp"
#include "offload/volumes/open_trees.hpp"
#include "offload/volumes/place.hpp"

namespace ferry::detail {
namespace {

constexpr std::size_t most_rows = 5000;

enum class Kind : std::uint8_t { share, peer, named, used };
constexpr std::array kind_names{"a share of this node", "the shares of a peer",
                                "named in ferry.toml", "a remote volume"};

/// All that the page may look into. A request cannot name any other path or server.
std::map<std::string, Kind> volumes_of(const Station& station) {
  std::map<std::string, Kind> volumes;
  for (const auto& share : station.options().shares)
    volumes["ferry://local/" + share.name] = Kind::share;
  for (const auto& peer : station.roster().peers()) volumes["ferry://" + peer.name] = Kind::peer;
  for (const auto& [name, volume] : read_config_file(station.options().data / "ferry.toml").volumes)
    volumes[name] = Kind::named;
  for (const auto& [key, report] : station.remotes().report().volumes) {
    if (report.was_reached || report.changes > 0 || key == locker_url)
      volumes.emplace(key, Kind::used);
  }
  return volumes;
}

Html link_to(const Html& label, const std::string& volume, const std::string& path) {
  return Html::link(label, {{"volume", volume}, {"path", path}}, "#files");
}

struct Listing : PlaceListing {
  bool is_local = false;
};

Listing list(const Station& station, Kind kind, const PageQuery& query, const Caller& caller) {
  if (kind == Kind::used) {
    return {list_remote(station, station.remotes().open_again(query.volume, query.path))};
  }
  const auto text = join_path(query.volume, query.path);
  if (kind == Kind::peer && query.path.empty()) return {list_place(station, text, caller)};
  const auto place = find_place(station, text, caller);
  if (place.remote) return {list_remote(station, place.in_remote())};

  // From the volume's top, so that no symlink leads out of it.
  const auto entries = kind == Kind::named ? open_volume(station, query.volume, caller.environment)
                                                 .list(query.path.empty() ? "." : query.path)
                                           : place.volume.list(place.path);
  Listing listing{{entries}, kind == Kind::share || place.origin.empty() || place.is_in_memory};
  const auto cached = station.open_trees().cached_in(place);
  for (const auto& [name, status] : entries) {
    const auto found = cached.find(name);
    const auto bytes = found != cached.end() ? found->second : 0;
    listing.presences[name] = bytes >= status.size ? Presence::cached
                              : bytes > 0          ? Presence::partial
                                                   : Presence::remote;
  }
  return listing;
}

Html directory(const Station& station, Kind kind, const PageQuery& query, const Caller& caller) {
  for (const auto& name : std::filesystem::path(query.path)) {
    if (name == ".." || name == "/" || query.path.find('\0') != std::string::npos)
      throw Error(Errc::denied, "that path is not inside the volume");
  }
  auto listing = list(station, kind, query, caller);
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

Html file_browser(const Station& station, const PageQuery& query, const Caller& caller) try {
  const auto volumes = volumes_of(station);
  if (const auto found = volumes.find(query.volume); found != volumes.end()) {
    const CancellationScope when_interrupted([&] { caller.throw_if_interrupted(); });
    return trail_to(query) + directory(station, found->second, query, caller);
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
