// Both ends of a share: a directory that a node offers to its peers by name.
#pragma once

#include <map>

#include "ferry/node_options.hpp"
#include "offload/caller.hpp"
#include "persistence/base/descriptor.hpp"
#include "persistence/state/known_mounts.hpp"

namespace ferry::detail {

class Runtime;
class Station;
struct Payload;

/// Sets the permissions of `path` exactly, where creating it applied a umask. `path` cannot leave
/// the directory `root`.
void set_permissions_beneath(const Descriptor& root, const std::string& path,
                             std::uint32_t permissions);

/// This node's shares, and the actor that answers for them. It must last until `runtime` has shut
/// down.
class ShareService {
 public:
  /// Throws if a share cannot be opened, or would expose the secrets in `options.data`. A share
  /// whose disk is away is only refused to those who ask for it, until the disk is back.
  ShareService(Runtime& runtime, const NodeOptions& options, KnownMounts mounts);
  ShareService(const ShareService&) = delete;
  ShareService& operator=(const ShareService&) = delete;

 private:
  struct Offered {
    Share share;
    Descriptor root;  ///< Empty while it cannot be opened.
    std::shared_ptr<Volume> volume;
  };

  Payload answer(const Payload& arguments);
  /// Opens the directory that has the share's path now, unless that is open already.
  void follow(Offered& offered) const;
  const Offered& find(const std::string& name);
  [[nodiscard]] std::string names() const;

  Runtime& runtime_;
  std::filesystem::path data_;
  KnownMounts mounts_;
  std::map<std::string, Offered> shares_;  ///< Once the actor runs, only the actor uses them.
};

/// The shares of a peer, or of this node. Any thread may call it. Failures throw.
class ShareClient {
 public:
  /// `station` must be started, and outlast this.
  ShareClient(const Station& station, std::string node, Caller caller);

  [[nodiscard]] std::vector<DirectoryEntry> list() const;
  [[nodiscard]] Directory open(const std::string& share) const;
  void set_permissions(const std::string& share, const std::string& path,
                       std::uint32_t permissions) const;

 private:
  [[nodiscard]] Payload ask(Payload request) const;

  const Station& station_;
  std::string node_;
  Caller caller_;
};

}  // namespace ferry::detail
