// Both ends of using a volume from another node.
#pragma once

#include "fsapi/volumes/volume.hpp"

namespace ferry::detail {

/// Starts an actor that serves `volume` for as long as any node has the image's grant. The two
/// secrets are new, unless they are given from an earlier run.
VolumeImage serve_volume(const std::shared_ptr<Volume>& volume, const std::string& name,
                         const Secret& grant = {}, const Secret& server = {});

std::optional<SavedVolume> save_volume(const Pin& grant);

/// A stand-in even on the volume's home, so that each use of it is a letter.
std::shared_ptr<Volume> volume_by_letters(Runtime& runtime, VolumeImage image);

/// The volume itself on its home, and elsewhere a stand-in that asks the home.
std::shared_ptr<Volume> volume_from(Runtime& runtime, VolumeImage image);

}  // namespace ferry::detail
