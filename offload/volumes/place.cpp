#include "offload/volumes/place.hpp"

#include <fmt/core.h>

#include <cerrno>

#include "fsapi/backends/memory/checkpointer.hpp"
#include "fsapi/backends/memory/memory_volume.hpp"
#include "fsapi/backends/store/store_file_system.hpp"
#include "fsapi/cache/rescuer.hpp"
#include "fsapi/service/file_service.hpp"
#include "fsapi/volumes/local_volume.hpp"
#include "offload/config/config_file.hpp"
#include "offload/locker/membership.hpp"
#include "offload/station.hpp"
#include "offload/volumes/open_trees.hpp"
#include "offload/volumes/shares.hpp"
#include "persistence/base/shell_word.hpp"
#include "persistence/state/known_directories.hpp"

namespace ferry::detail {
namespace {

namespace fs = std::filesystem;

/// In a node these would name its own descriptors, not the caller's.
bool names_a_descriptor(const std::string& path) {
  return path.starts_with("/dev/std") || path.starts_with("/dev/fd/") ||
         path.starts_with("/proc/self/");
}

/// `open` gives the volume, with the path in it as the top.
Place open_remote(const Station& station, const std::string& spelling,
                  const std::function<RemoteTop()>& open) {
  Place place{.path = ".", .spelling = spelling};
  auto remote = place.attempt("open", open);
  if (!remote.top.empty()) place.path = std::exchange(remote.top, {});
  place.volume = Directory(open_remote_volume(*station.runtime(), remote, Access::read_write));
  place.origin = remote.key;
  place.set_permissions = [offline_cache = remote.offline_cache](const std::string& path,
                                                                 std::uint32_t permissions) {
    offline_cache->set_attributes(offline_cache->resolve(path_below("", path)), permissions,
                                  std::nullopt);
  };
  place.remote = std::make_shared<RemoteTop>(std::move(remote));
  return place;
}

Place open_memory(const Station& station, const Url& url, const std::string& spelling) {
  Place place{.path = ".", .spelling = spelling, .is_in_memory = true};
  place.attempt("open", [&] {
    std::error_code error;
    const auto real = fs::weakly_canonical(url.path, error);
    if (error) refuse(error.value());
    auto [memory, path] = station.memory().open(real.has_filename() ? real : real.parent_path());
    place.path = path;
    place.volume =
        Directory(open_memory_volume(*station.runtime(), memory, root_ino, Access::read_write));
    place.origin = memory_mark + memory->directory().string();
    place.set_permissions = [memory = memory](const std::string& changed,
                                              std::uint32_t permissions) {
      memory->change(resolve_in(*memory, root_ino, changed).found, {.mode = permissions & 0777U});
    };
  });
  return place;
}

Place open_url(const Station& station, const Url& url, const std::string& spelling,
               const Caller& caller) {
  if (url.is_memory) return open_memory(station, url, spelling);
  if (url.is_locker) {
    return open_remote(station, spelling, [&] {
      auto remote = station.locker().volume();
      remote.top = url.path;
      return remote;
    });
  }
  Place place{.path = url.path.empty() ? "." : url.path, .spelling = spelling};
  place.attempt("open", [&] {
    if (url.node.empty()) {
      if (names_a_descriptor(url.path)) {
        throw Error(Errc::invalid_argument, "it is a stream (give the path of a file)");
      }
      place.volume = Directory(open_local_volume(*station.runtime(), "/", Access::read_write));
      place.mounts = &station.directories().mounts();
      place.set_permissions = [](const std::string& path, std::uint32_t permissions) {
        set_permissions_beneath(Descriptor(::open("/", O_PATH | O_CLOEXEC)), path, permissions);
      };
      return;
    }
    if (url.share.empty()) {
      throw Error(Errc::invalid_argument,
                  fmt::format("it names no share (list them with ferry ls {})",
                              shell_word("ferry://" + url.node + "/")));
    }
    const ShareClient shares(station, url.node, caller);
    place.volume = shares.open(url.share);
    place.origin = url.node + "/" + url.share;
    place.set_permissions = [shares, url](const std::string& path, std::uint32_t permissions) {
      shares.set_permissions(url.share, path, permissions);
    };
  });
  return place.followed();
}

Place open_path(const Station& station, const std::string& text, const Caller& caller,
                const Config& config) {
  if (caller.directory.empty()) {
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
    if (is_volume || station.roster().resolve(prefix)) {
      throw Error(Errc::invalid_argument,
                  fmt::format("cannot open {0}: write {1}/PATH, or ./{0} for a local file", text,
                              is_volume ? prefix : "ferry://" + prefix + "/SHARE"));
    }
  }
  return open_url(station, {.path = caller.directory / text}, text, caller);
}

std::string next_step(const Place& place, const Error& cause) {
  if (place.remote && (cause.os_error() != ENOENT || cause.code() != Errc::not_found)) return {};
  if (cause.code() == Errc::unreachable) {
    return "check that ferry serve runs there, and its address in ferry peers";
  }
  if (cause.os_error() == EROFS && !place.origin.empty()) {
    return "its node must share it for writing";
  }
  if (cause.os_error() != ENOENT) return {};
  auto text = place.spelling;
  while (text.size() > 1 && text.ends_with('/')) text.pop_back();
  const auto slash = text.rfind('/');
  if (slash == std::string::npos)
    return "give a path, a URL or a name from [volumes] in ferry.toml";
  return fmt::format(
      "{}see ferry ls {}",
      is_url(text) && text.find('%') != std::string::npos ? "URLs are not percent-decoded; " : "",
      shell_word(text.substr(0, slash + 1)));
}

}  // namespace

Place Place::below(const std::string& relative) const {
  auto place = *this;
  place.path = join_path(path, relative);
  place.spelling = join_path(spelling, relative);
  return place;
}

RemoteTop Place::in_remote() const {
  return {remote->offline_cache, remote->key, path_below("", path)};
}

void Place::check_mounted() const {
  if (mounts != nullptr) mounts->check_and_remember("/" / fs::path(path));
}

void Place::imply_directory() const {
  if (!remote || !remote->offline_cache->features().implicit_directories || volume.exists(path))
    return;
  auto above = *this;
  above.path = parent_of(in_remote().top);
  if (!above.path.empty()) above.imply_directory();
  try {
    volume.make_directory(path);
  } catch (const Error& error) {
    if (error.os_error() != EEXIST) throw;
  }
}

std::string Place::name() const {
  const auto trimmed = spelling.substr(0, spelling.find_last_not_of('/') + 1);
  const auto last = trimmed.substr(trimmed.rfind('/') + 1);
  return last == "." || last == ".." ? "" : last;
}

Place Place::followed() const {
  auto place = *this;
  if (!origin.empty()) return place;
  // The volume is rooted at "/", and refuses absolute symlinks as every volume does.
  std::error_code error;
  const auto real = fs::weakly_canonical("/" / fs::path(path), error);
  if (error) throw Error::from_errno(error.value(), "cannot open " + spelling);
  place.path = real.has_relative_path() ? real.relative_path() : ".";
  return place;
}

Error Place::failure(std::string_view verb, const Error& cause) const {
  // The volume's message names the path as the volume knows it.
  std::string why = cause.what();
  if (const auto at = why.find(" " + path + ": "); at != std::string::npos) {
    why.erase(0, at + path.size() + 3);
  }
  const auto step = why.ends_with(')') ? "" : next_step(*this, cause);
  return {
      cause.code(),
      fmt::format("cannot {} {}: {}{}", verb, spelling, why, step.empty() ? "" : " (" + step + ")"),
      cause.os_error()};
}

Place find_place(const Station& station, const std::string& text, const Caller& caller,
                 IfAmbiguous if_ambiguous) {
  if (text.empty()) throw Error(Errc::invalid_argument, "a path is empty (write . for here)");
  // Read each time, so that a new name needs no restart of the node.
  const auto read_config = [&] { return read_config_file(station.options().data / "ferry.toml"); };
  if (is_url(text)) {
    if (!parse_url(text)) station.load_libraries();
    const auto url = value_or_throw(parse_url(text));
    if (!url.is_store()) return open_url(station, url, text, caller);
    return open_remote(station, text, [&] {
      return station.remotes().open(url, read_config(), caller.environment);
    });
  }

  const auto config = read_config();
  const auto name = text.substr(0, text.find('/'));
  const auto named = config.volumes.find(name);
  if (named == config.volumes.end()) return open_path(station, text, caller, config);

  const auto& volume = named->second;
  auto url = volume.store ? Url() : value_or_throw(parse_url(volume.url));
  std::error_code ignored;
  const auto here = caller.directory / name;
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
    if (!parse_url(volume.url)) station.load_libraries();
    auto remote = station.remotes().open(name, config, caller.environment);
    remote.top = url.path;
    return remote;
  };
  auto place =
      volume.store ? open_remote(station, text, open_named) : open_url(station, url, text, caller);
  place.volume = place.volume.with(volume.consistency);
  return place;
}

Directory open_volume(const Station& station, const std::string& text, Environment environment) {
  return open_volume(find_place(station, text, {.environment = std::move(environment)}));
}

Directory open_volume(const Place& place) {
  return place.attempt("open", [&] {
    place.check_mounted();
    if (place.remote) place.remote->offline_cache->reach(place.in_remote().top);
    if (place.path == ".") return place.volume;
    place.imply_directory();
    return place.volume.subdirectory(place.path);
  });
}

PlaceListing list_remote(const Station& station, const RemoteTop& remote) {
  PlaceListing listing;
  auto& offline_cache = *remote.offline_cache;
  const auto top = offline_cache.status(offline_cache.resolve(remote.top));
  for (auto each : top.is_directory ? offline_cache.list(top.id, true) : std::vector{top}) {
    each = settled(*station.runtime(), offline_cache, std::move(each));
    listing.entries.push_back({each.name, status_of(attributes_of(each))});
    listing.presences[each.name] = each.presence;
  }
  return listing;
}

PlaceListing list_place(const Station& station, const std::string& text, const Caller& caller) {
  if (const auto url = parse_url(text); url && !url->node.empty() && url->share.empty()) {
    return {Place{.path = ".", .spelling = text}.attempt(
        "list", [&] { return ShareClient(station, url->node, caller).list(); })};
  }
  const auto place = find_place(station, text, caller);
  return place.attempt("list", [&] {
    if (place.remote) return list_remote(station, place.in_remote());
    if (place.mounts != nullptr) place.mounts->check("/" / fs::path(place.path));
    PlaceListing listing;
    try {
      listing.entries = place.volume.list(place.path);
    } catch (const Error& error) {
      if (error.os_error() != ENOTDIR) throw;
      listing.entries = {{place.name(), place.volume.stat(place.path)}};
    }
    return listing;
  });
}

std::vector<std::string> sync_place(const Station& station, const std::string& text,
                                    const Caller& caller) {
  const auto place = find_place(station, text, caller);
  const auto start = wall_clock();
  place.attempt("sync", [&] {
    place.check_mounted();
    place.remote ? sync_remote(*station.runtime(), place.in_remote(), false)
                 : place.volume.sync_tree(place.path);
  });
  station.open_trees().await_changes(place);
  FileService::of(*station.runtime()).rescuer()->report_loss();
  if (!place.remote) return {};
  const auto remote = place.in_remote();
  auto warnings = warnings_below(remote, start);
  place.attempt("sync", [&] { remote.offline_cache->reach(remote.top); });
  try {
    remote.offline_cache->expire();
    remote.offline_cache->refresh_pins(remote.top);
  } catch (const Error& error) {
    warnings.emplace_back(place.failure("refresh the pins of", error).what());
  }
  return warnings;
}

}  // namespace ferry::detail
