#include "offload/programs/jobs.hpp"

#include <fmt/core.h>

#include "fsapi/files/mirrors.hpp"
#include "fsapi/fuse/mount.hpp"
#include "fsapi/preload/host.hpp"
#include "fsapi/tree/open_tree.hpp"
#include "fsapi/volumes/volume.hpp"
#include "offload/station.hpp"
#include "offload/volumes/place.hpp"

namespace ferry::detail {
namespace {

Error node_has_stopped() { return {Errc::shut_down, "its node has stopped"}; }

std::shared_ptr<Tree> open_map(const Station& station, const MapOrder& map,
                               std::function<void(const Error&)> on_loss = nullptr) {
  const auto connect = [&station, name = map.volume] {
    return volume_of(open_volume(station, name))->lend_tree();
  };
  return open_tree(*station.runtime(), map.volume, connect, std::move(on_loss));
}

/// The node would wait for itself.
void check_is_outside(const Station& station, const MapOrder& map) {
  const auto own = volume_of(open_volume(station, map.volume))->save();
  if (own && own->whereabouts && is_within(map.directory, own->whereabouts->path)) {
    throw Error(Errc::invalid_argument, "that is inside the volume itself");
  }
}

void mount(const Station& station, const MapOrder& map, Conversation& command,
           const Descriptor& stop) {
  const auto tree = open_map(
      station, map, [&](const Error& loss) { command.say({Note::Kind::warning, 0, loss.what()}); });
  std::optional<Mount> mounted;
  try {
    check_is_outside(station, map);
    mounted.emplace(tree, map.directory, map.volume);
  } catch (const Error& error) {
    throw error.within(fmt::format("cannot mount {} on {}", map.volume, map.directory));
  }
  command.say({Note::Kind::ready});
  const bool is_stopped = wait_for_any({&stop, &command.socket(), &mounted->unmounted()}) == 0;
  mounted.reset();
  tree->close();
  if (is_stopped) throw node_has_stopped().within(map.directory + " was unmounted");
}

void run(const Station& station, const std::vector<MapOrder>& maps, Conversation& command,
         const Descriptor& stop) {
  std::vector<MappedTree> trees;
  trees.reserve(maps.size());
  for (const auto& map : maps) trees.push_back({map.directory, open_map(station, map)});
  PreloadHost host(trees);
  command.say({Note::Kind::ready, 0, host.setting()});
  const bool is_stopped = wait_for_any({&stop, &command.socket()}) == 0;
  if (auto failure = close_all(trees, host.stop())) throw Error(*failure);
  if (is_stopped) throw node_has_stopped().within("the program has lost its files");
}

}  // namespace

Note serve_job(const Station& station, Conversation& command, const Descriptor& stop) try {
  command.say({Note::Kind::hello});
  const auto note = wait_for_any({&stop, &command.socket()}) == 1 ? command.hear() : std::nullopt;
  if (!note) throw node_has_stopped();
  const auto order = value_or_throw(decode<JobOrder>(note->bytes));
  if (order.kind == JobOrder::Kind::exec) return call_exec(station, order, command, stop);
  order.kind == JobOrder::Kind::mount ? mount(station, order.maps.at(0), command, stop)
                                      : run(station, order.maps, command, stop);
  return {Note::Kind::done};
} catch (const std::exception& error) {
  return {Note::Kind::done, 1, error.what()};
}

}  // namespace ferry::detail
