// What a tree's changes touch, for when one of them has failed.
#include "fsapi/backends/disk/tree_disk.hpp"

namespace ferry::detail {

Footprint TreeDisk::footprint_of(const TreeCall& call) {
  // What cannot be looked at cannot be changed either, so the call then fails by itself.
  const auto look_at = [&](Ino ino, const std::string& name) {
    return as_result([&] {
             if (!name.empty()) check_entry_name(name);
             return status_at(known_.open(ino), name);
           })
        .value_or(std::nullopt);
  };
  const auto ino_of = [&](const std::optional<Status>& status) {
    return status ? known_.ino_of(key_of(status->identity)) : 0;
  };
  Footprint footprint{.inodes = {call.ino}, .was_source = call.was_source.value_or(true)};
  const auto note_harm = [&](const std::optional<Status>& victim, Footprint::Harm harm) {
    if (!victim || !is_only_copy(*victim)) return;
    footprint.harm = harm;
    footprint.victim = ino_of(victim);
  };
  auto directory = call.ino;
  if (call.verb == Verb::make || call.verb == Verb::link) {
    footprint.names = {{call.ino, call.name}};
    footprint.inodes.push_back(call.other);
    (call.verb == Verb::make ? footprint.product : footprint.linked) = call.other;
  } else if (call.verb == Verb::remove) {
    const auto removed = look_at(call.ino, call.name);
    footprint.names = {{call.ino, call.name}};
    footprint.inodes.push_back(ino_of(removed));
    footprint.is_removal = true;
    note_harm(removed, Footprint::Harm::removes);
  } else if (call.verb == Verb::rename) {
    directory = call.other;
    footprint.names = {{call.ino, call.name}, {call.other, call.bytes}};
    footprint.moved = ino_of(look_at(call.ino, call.name));
    footprint.inodes = {call.ino, call.other, footprint.moved};
    note_harm(look_at(call.other, call.bytes), Footprint::Harm::overwrites);
  } else {
    const auto changed = look_at(call.ino, {});
    directory = known_.has(call.ino) ? known_.at(call.ino).parent : 0;
    // What is made in a directory does not depend on that directory's times or mode.
    if (changed && S_ISDIR(changed->mode)) return footprint;
    footprint.product = call.ino;
    if (changed && call.change && call.change->size.value_or(endless) < changed->size)
      note_harm(changed, Footprint::Harm::overwrites);
  }
  footprint.directories = known_.ancestry_of(directory);
  return footprint;
}

void TreeDisk::note_unstored(const TreeCall& call, const Error& cause) {
  if (call.verb != Verb::write || !known_.has(call.ino)) return;
  files_.incomplete_files()->note_failure(known_.at(call.ino).identity, call.extents, cause);
}

}  // namespace ferry::detail
