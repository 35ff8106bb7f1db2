// Both ends of using a volume from another node.
#pragma once

#include "fsapi/volumes/volume.hpp"

namespace ferry::detail {

/// Starts an actor that serves `volume` for as long as any node has the image's grant.
VolumeImage serve_volume(const std::shared_ptr<Volume>& volume, const std::string& name);

/// The volume itself on its home, and elsewhere a stand-in that asks the home.
std::shared_ptr<Volume> volume_from(Runtime& runtime, VolumeImage image);

}  // namespace ferry::detail
