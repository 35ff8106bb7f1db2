// Both ends of using a volume from another node.
#pragma once

#include "fsapi/volumes/volume.hpp"

namespace ferry::detail {

/// One of this node's own. An actor serves it for as long as any node has its image's grant.
class ServedVolume : public Volume, public std::enable_shared_from_this<ServedVolume> {
 public:
  ServedVolume(Runtime& runtime, std::string name);

  [[nodiscard]] Runtime& runtime() const final { return *runtime_; }
  VolumeImage image() final { return image({}, {}); }
  /// With the secrets of an earlier run.
  VolumeImage image(const Secret& old_grant, const Secret& old_server);
  TreeImage lend_tree() override {
    throw Error(Errc::invalid_argument, "only its own node can mount it");
  }

 protected:
  const std::shared_ptr<Runtime> runtime_;
  const std::string name_;

 private:
  std::mutex mutex_;
  std::weak_ptr<const RefTarget> grant_;
  Address server_;
};

std::optional<SavedVolume> save_volume(const RemoteRef& grant);

/// A stand-in even on the volume's home, so that each use of it is a message.
std::shared_ptr<Volume> volume_by_messages(Runtime& runtime, VolumeImage image);

/// The volume itself on its home, and elsewhere a stand-in that asks the home.
std::shared_ptr<Volume> volume_from(Runtime& runtime, VolumeImage image);

}  // namespace ferry::detail
