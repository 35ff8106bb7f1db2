#pragma once

#include "ferry/node_options.hpp"
#include "offload/config/environment.hpp"
#include "offload/volumes/offline_shares.hpp"
#include "offload/volumes/volume_path.hpp"

namespace ferry::detail {

class Checkpointer;
class Directories;
class LockerRoles;
class OpenFiles;
class PeerLossWatchers;
class RemoteVolumes;
struct Config;
struct Url;
enum class Presence : std::uint8_t;

/// What a node needs to know of the process that names a path: its own app, or a ferry command.
struct ClientContext {
  /// Where relative paths start. Empty if they are not allowed.
  std::filesystem::path directory;
  Environment environment = own_store_variables();
};

/// What to do with a relative path that starts with a volume's name and also exists on this disk.
enum class IfAmbiguous : std::uint8_t { take_volume, fail };

struct VolumeListing {
  std::vector<DirectoryEntry> entries;
  std::map<std::string, Presence> presences;  ///< By name, in a remote volume.
};

/// Whether `text` names a volume that only the holder of the device's store in `data` can open.
bool needs_device_store(const std::filesystem::path& data, const std::string& text);

/// Turns what a user writes into a path in an open volume. That `text` is a URL, a volume's name
/// with or without /PATH, or a path of the client's. Any thread may call it. Failures throw.
class VolumeResolver {
 public:
  struct Services {
    const NodeOptions& options;
    const Roster& roster;
    const KnownMounts& mounts;
    Directories& directories;
    OpenFiles& open_files;
    ShareClient shares;
    RemoteVolumes& remote_volumes;
    Checkpointer& memory;
    std::function<LockerRoles&()> locker;
    Runtime& runtime;
    PeerLossWatchers& peer_losses;
    /// Returns the node of this device that holds the remote and memory volumes and the locker.
    /// That is this node if no other does.
    std::function<NodeId()> find_holder;
    /// As in OfflineShares::Services.
    std::function<std::string(const NodeId& holder, const std::string& request)> ask_holder;
  };

  explicit VolumeResolver(const Services& services);

  [[nodiscard]] VolumePath find(const std::string& text, const ClientContext& client = {},
                                IfAmbiguous if_ambiguous = IfAmbiguous::take_volume) const;

  /// Lists a directory, a file by itself, or for ferry://NODE/ the node's shares.
  [[nodiscard]] VolumeListing list(const std::string& text, const ClientContext& client = {}) const;
  /// Nothing unless `text` is a path in a share. It asks nobody.
  [[nodiscard]] std::optional<SharePath> share_at(const std::string& text) const;
  /// The offline cache of the share at `text`. This node must hold the device's store.
  [[nodiscard]] Directory open_offline(const std::string& text) const;
  [[nodiscard]] OfflineShares& offline_shares() const { return *offline_shares_; }
  [[nodiscard]] VolumeListing list_remote(const StoreDirectory& remote) const;

 private:
  /// Nothing if the volume is this node's to open.
  [[nodiscard]] std::optional<VolumePath> borrow(const std::string& text,
                                                 const ClientContext& client) const;
  /// `open` returns the remote volume, with the path in it as its top.
  VolumePath open_remote(const std::string& spelling,
                         const std::function<StoreDirectory()>& open) const;
  [[nodiscard]] VolumePath open_memory(const Url& url, const std::string& spelling) const;
  /// For any URL but a store's.
  [[nodiscard]] VolumePath open_url(const Url& url, const std::string& spelling) const;
  [[nodiscard]] VolumePath open_plain_path(const std::string& text, const ClientContext& client,
                                           const Config& config) const;

  [[nodiscard]] Directory borrow_offline(const NodeId& holder, const SharePath& place) const;

  Services node_;
  std::unique_ptr<OfflineShares> offline_shares_;
};

}  // namespace ferry::detail
