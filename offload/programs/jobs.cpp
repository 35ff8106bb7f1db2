#include "offload/programs/jobs.hpp"

#include <fmt/core.h>

#include "fsapi/frontends/fuse/mount.hpp"
#include "fsapi/frontends/preload/host.hpp"
#include "fsapi/service/file_service.hpp"
#include "fsapi/session/mirrors.hpp"
#include "fsapi/tree/open_tree.hpp"
#include "fsapi/volumes/volume.hpp"
#include "offload/station.hpp"
#include "offload/volumes/open_trees.hpp"
#include "persistence/base/threads.hpp"
#include "persistence/base/unix_socket.hpp"

namespace ferry::detail {
namespace {

Error node_has_stopped() { return {Errc::shut_down, "its node has stopped"}; }

using OnWarning = std::function<void(const Error&)>;

class MapJob {
 public:
  MapJob(const Station& station, const JobOrder& order, Conversation& command,
         const Descriptor& stop)
      : station_(station),
        maps_(order.maps),
        environment_(store_variables(order.program.environment)),
        command_(command),
        stop_(stop) {}

  void mount() {
    const auto& map = maps_.at(0);
    const auto [volume, tree] = open(map, warn());
    const bool was_dead = is_dead_mount(map.directory);
    std::optional<Mount> mounted;
    try {
      check_is_outside(*volume, map);
      mounted.emplace(tree, map.directory, map.volume);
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
    if (!command_.say({Note::Kind::ready}) && !was_dead) mounted->unmount_at_end();
    const auto cause = wait_for_any({&stop_, &command_.socket(), &mounted->unmounted()});
    // A command that was killed says nothing, and its user still believes in the mount.
    if (cause == 2 || (cause == 1 && command_.hear())) mounted->unmount_at_end();
    mounted.reset();
    const CancellationScope when_left(patience());
    tree->close();
    if (cause == 0) throw node_has_stopped().within(map.directory + " is no longer served");
  }

  void run() {
    std::vector<MappedTree> trees;
    trees.reserve(maps_.size());
    for (const auto& map : maps_) trees.push_back({map.directory, open(map, nullptr).second});
    PreloadHost host(trees, FileService::of(*station_.runtime()).rescuer());
    command_.say({Note::Kind::ready, 0, host.setting()});
    const bool is_stopped = wait_for_any({&stop_, &command_.socket()}) == 0;
    if (is_stopped || !command_.hear()) host.abandon_files();
    auto failure = host.stop();
    const CancellationScope when_left(patience());
    failure = close_all(trees, failure);
    if (failure) throw Error(*failure);
    if (is_stopped) throw node_has_stopped().within("the program has lost its files");
  }

 private:
  OnWarning warn() {
    return [&](const Error& warning) { command_.say({Note::Kind::warning, 0, warning.what()}); };
  }

  std::pair<std::shared_ptr<Volume>, std::shared_ptr<FileSystem>> open(const MapOrder& map,
                                                                       OnWarning on_loss) {
    const auto place = find_place(station_, map.volume, {.environment = environment_});
    const auto volume = volume_of(open_volume(place));
    if (auto own = volume->open_tree(warn())) return {volume, own};
    auto connect = [this, map, first = std::optional(volume->lend_tree())]() mutable {
      return first ? *std::exchange(first, std::nullopt)
                   : volume_of(open_volume(station_, map.volume, environment_))->lend_tree();
    };
    const auto tree = open_tree(*station_.runtime(), map.volume, connect, std::move(on_loss));
    station_.open_trees().add(place, tree);
    return {volume, tree};
  }

  /// The node would wait for itself.
  static void check_is_outside(const Volume& volume, const MapOrder& map) {
    const auto own = volume.save();
    if (own && own->whereabouts && is_within(map.directory, own->whereabouts->path)) {
      throw Error(Errc::invalid_argument, "that is inside the volume itself");
    }
  }

  /// What a store has not taken by then stays in the cache.
  CancellationScope::Check patience() {
    return [&] {
      if (!has_event(stop_, POLLIN, 0) && !has_event(command_.socket(), POLLIN, 0)) return;
      throw Error(Errc::unreachable, "it was interrupted");
    };
  }

  const Station& station_;
  std::vector<MapOrder> maps_;
  Environment environment_;
  Conversation& command_;
  const Descriptor& stop_;
};

}  // namespace

Note serve_job(const Station& station, Conversation& command, const Descriptor& stop) try {
  command.say({Note::Kind::hello});
  const auto note = wait_for_any({&stop, &command.socket()}) == 1 ? command.hear() : std::nullopt;
  if (!note) throw node_has_stopped();
  const auto order = value_or_throw(decode<JobOrder>(note->bytes));
  if (order.kind == JobOrder::Kind::exec) return call_exec(station, order, command, stop);
  MapJob job(station, order, command, stop);
  order.kind == JobOrder::Kind::mount ? job.mount() : job.run();
  return {Note::Kind::done};
} catch (const std::exception& error) {
  return {Note::Kind::done, 1, error.what()};
}

}  // namespace ferry::detail
