// Both ends of a share: a directory that a node offers to its peers by name.
#pragma once

#include <map>

#include "actors/base/clock.hpp"
#include "actors/identity/rights.hpp"
#include "ferry/node_options.hpp"
#include "persistence/base/descriptor.hpp"
#include "persistence/base/mutex.hpp"
#include "persistence/state/known_mounts.hpp"

namespace ferry::detail {

class Directories;
class Roster;

/// This node's shares, and the actor that answers for them. It must last until `runtime` has shut
/// down.
class ShareService {
 public:
  /// Throws if a share cannot be opened, or would expose the secrets in `options.data`. A share
  /// whose disk is away is only refused to those who ask for it, until the disk is back.
  ShareService(Runtime& runtime, const Roster& roster, Directories& directories,
               const NodeOptions& options, KnownMounts mounts);
  ShareService(const ShareService&) = delete;
  ShareService& operator=(const ShareService&) = delete;

  /// Lets go of the grants that a device was given. They end with its sessions then.
  void revoke(const NodeId& device);
  /// Offers `shares` from now on, or throws and changes nothing. A device that has used a share
  /// that is gone or different loses all that it has open here.
  void replace(const std::vector<Share>& shares);
  [[nodiscard]] std::vector<Share> shares() const;

 private:
  struct Offered {
    Share share;
    Descriptor
        root;  ///< Tells whether the path still leads there. Empty while it cannot be opened.
    Directory directory;
  };

  Payload answer(const Payload& arguments);
  /// Opens the directory that has the share's path now, unless that is open already.
  void refresh(Offered& offered) const;
  const Offered& find(const std::string& name, const PeerRights& rights)
      FERRY_REQUIRES(shares_mutex_);
  /// The directory that `peer` is granted for a share. Each device has its own.
  Directory directory_for(const NodeId& peer, const Offered& offered, Access access);
  [[nodiscard]] std::string names(const PeerRights& rights) const FERRY_REQUIRES(shares_mutex_);

  struct Granted {
    Directory share;  ///< What the share was when the grant was made.
    Directory own;
    Access access{};
    std::uint64_t last_use = 0;
  };

  Runtime& runtime_;
  const Roster& roster_;
  Directories& directories_;
  std::filesystem::path data_;
  KnownMounts mounts_;
  Mutex shares_mutex_;  ///< It is held across I/O, and comes before `mutex_`.
  std::map<std::string, Offered> shares_ FERRY_GUARDED_BY(shares_mutex_);
  mutable Mutex mutex_;
  /// By device_key() and the share's name. While a grant is here, it outlasts a lost link.
  std::map<std::pair<NodeId, std::string>, Granted> granted_ FERRY_GUARDED_BY(mutex_);
  /// By the share's name: the devices that were granted it, whether or not that is still kept.
  std::map<std::string, std::set<NodeId>> users_ FERRY_GUARDED_BY(mutex_);
  /// A copy of what `shares_` offers, for those who must not wait for a disk.
  std::vector<Share> offered_ FERRY_GUARDED_BY(mutex_);
  std::uint64_t uses_ FERRY_GUARDED_BY(mutex_) = 0;
};

/// The shares of a peer, or of this node. Any thread may call it. Failures throw.
class ShareClient {
 public:
  /// How long a caller waits for a peer that does not answer, if the peer timeout is longer.
  static constexpr std::chrono::seconds connect_patience{10};

  /// `own_name` stands for the node that `own_node` returns, unless a peer has that name.
  ShareClient(Runtime& runtime, const Roster& roster, Directories& directories,
              std::string own_name, std::function<NodeId()> own_node);

  [[nodiscard]] std::vector<DirectoryEntry> list(const std::string& node) const;
  [[nodiscard]] Directory open(const std::string& node, const std::string& share,
                               Duration patience = connect_patience) const;

 private:
  [[nodiscard]] Payload ask(const std::string& name, Payload request, Duration patience) const;

  Runtime& runtime_;
  const Roster& roster_;
  Directories& directories_;
  std::string own_name_;
  std::function<NodeId()> own_node_;
};

}  // namespace ferry::detail
