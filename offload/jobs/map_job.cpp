// Serves volumes at directories of this machine: through FUSE for ferry mount, and through the
// preload library for ferry run.
#include <fmt/core.h>

#include <nlohmann/json.hpp>

#include "fsapi/backends/store/records.hpp"
#include "fsapi/frontends/fuse/mount.hpp"
#include "fsapi/frontends/preload/host.hpp"
#include "fsapi/service/directories.hpp"
#include "fsapi/session/mirrors.hpp"
#include "offload/control/escape.hpp"
#include "offload/jobs/jobs.hpp"
#include "offload/volumes/mounted_caches.hpp"
#include "offload/volumes/volume_resolver.hpp"
#include "persistence/base/unix_socket.hpp"

namespace ferry::detail {
namespace {

Error node_has_stopped() { return {Errc::shut_down, "its node has stopped"}; }

using OnWarning = std::function<void(const Error&)>;

class MapJob {
 public:
  MapJob(const MapJobServices& node, const JobRequest& request, ControlChannel& client,
         const Descriptor& stop)
      : node_(node),
        maps_(request.maps),
        users_(request.allows_others ? Mount::Users::all : Mount::Users::owner),
        environment_(store_variables(request.program.environment)),
        client_(client),
        stop_(stop) {}

  void mount() {
    const auto& map = maps_.at(0);
    const auto [subtree, file_system] = open(map, warn());
    const bool was_dead = is_dead_mount(map.directory);
    std::optional<Mount> mounted;
    try {
      check_is_outside(*subtree, map);
      mounted.emplace(file_system, map.directory, map.volume, users_);
    } catch (const Error& error) {
      throw error.within(fmt::format("cannot mount {} on {}", map.volume, map.directory));
    }
    if (mounted->hides_files()) {
      warn()({Errc::already_exists,
              fmt::format("{} is not empty, and the mount hides its files until it is unmounted "
                          "(to have them in {}, unmount and copy them with ferry cp)",
                          map.directory, map.volume)});
    }
    // A command that was ended before this point leaves the directory as it found it.
    if (!client_.send({ControlMessage::Kind::ready}) && !was_dead) mounted->unmount_at_end();
    const auto cause = wait_for_any({&stop_, &client_.socket(), &mounted->unmounted()});
    // A command that was killed says nothing, and its user still believes in the mount.
    if (cause == 2 || (cause == 1 && client_.receive())) mounted->unmount_at_end();
    mounted.reset();
    const CancellationScope closing(until_interrupted());
    file_system->close();
    flush_borrowed();
    if (cause == 0) throw node_has_stopped().within(map.directory + " is no longer served");
  }

  void run() {
    std::vector<MappedTree> trees;
    trees.reserve(maps_.size());
    for (const auto& map : maps_) trees.push_back({map.directory, open(map, nullptr).file_system});
    PreloadHost host(trees, node_.rescuer, node_.wal_indexes);
    client_.send({ControlMessage::Kind::ready, 0, host.setting()});
    const bool is_stopped = wait_for_any({&stop_, &client_.socket()}) == 0;
    if (is_stopped || !client_.receive()) host.abandon_files();
    auto failure = host.stop();
    const CancellationScope closing(until_interrupted());
    failure = close_all(trees, failure);
    if (failure) throw Error(*failure);
    flush_borrowed();
    if (is_stopped) throw node_has_stopped().within("the program has lost its files");
  }

 private:
  OnWarning warn() {
    return [&](const Error& warning) {
      client_.send({ControlMessage::Kind::warning, 0, warning.what()});
    };
  }

  struct OpenedVolume {
    std::shared_ptr<Subtree> subtree;
    std::shared_ptr<FileSystem> file_system;
  };

  OpenedVolume open(const DirectoryMap& map, OnWarning on_loss) {
    const ClientContext context{.environment = environment_};
    const auto top = node_.volumes.find(map.volume, context);
    const auto subtree = subtree_of(top.open_directory());
    if (top.is_borrowed) borrowed_.push_back(map.volume);
    if (auto own = subtree->open_for_programs(warn())) return {subtree, own};
    // After its home was lost, the cache connects again by the volume's name.
    auto connect = [&volumes = node_.volumes, name = map.volume, context,
                    first = subtree]() mutable {
      if (const auto known = std::exchange(first, nullptr)) {
        if (auto grant = as_result([&] { return known->connect(); })) return *grant;
      }
      return subtree_of(volumes.find(name, context).open_directory())->connect();
    };
    const auto share = subtree->path_on_disk() ? std::nullopt : node_.volumes.share_at(map.volume);
    const auto cache = share
                           ? node_.volumes.offline_shares().open_for_programs(
                                 *share, connect, std::move(on_loss), warn())
                           : node_.directories.open_cache(map.volume, connect, std::move(on_loss));
    node_.mounted.add(top, cache);
    return {subtree, cache};
  }

  /// Closing the cache of a borrowed volume has brought its changes only as far as the lender.
  void flush_borrowed() {
    nlohmann::json request{
        {"command", "flush"}, {"directory", "/"}, {"since", started_at_.count()}};
    request["environment"] = nlohmann::json::array();
    for (const auto& entry : entries_of(environment_))
      request["environment"].push_back(escape_bytes(entry));
    for (const auto& volume : borrowed_) {
      request["volume"] = escape_bytes(volume);
      for (const auto& text : nlohmann::json::parse(node_.run_on_store_holder(request.dump())))
        warn()({Errc::unreachable, text.get<std::string>()});
    }
  }

  /// With the mount inside its own volume, the node would wait for itself.
  static void check_is_outside(const Subtree& subtree, const DirectoryMap& map) {
    const auto on_disk = subtree.path_on_disk();
    if (on_disk && is_within(map.directory, *on_disk)) {
      throw Error(Errc::invalid_argument, "that is inside the volume itself");
    }
  }

  /// Cancels the last wait for a store once the node stops or the client asks again to finish. What
  /// the store has not taken by then stays in the cache.
  CancellationScope::Check until_interrupted() {
    return [&] {
      if (!has_event(stop_, POLLIN, 0) && !has_event(client_.socket(), POLLIN, 0)) return;
      throw Error(Errc::unreachable, "it was interrupted");
    };
  }

  const MapJobServices& node_;
  std::vector<DirectoryMap> maps_;
  Mount::Users users_;
  Environment environment_;
  ControlChannel& client_;
  const Descriptor& stop_;
  std::chrono::nanoseconds started_at_ = wall_clock();
  std::vector<std::string> borrowed_;  ///< The volumes that another node of the device has lent.
};

}  // namespace

void run_map_job(const MapJobServices& services, const JobRequest& request, ControlChannel& client,
                 const Descriptor& stop) {
  MapJob job(services, request, client, stop);
  if (request.kind == JobRequest::Kind::mount) {
    job.mount();
  } else {
    job.run();
  }
}

}  // namespace ferry::detail
