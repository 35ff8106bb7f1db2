// Both ends of a share: a directory that a node offers to its peers by name.
#pragma once

#include <map>

#include "ferry/node_options.hpp"
#include "offload/caller.hpp"
#include "persistence/descriptor.hpp"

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
  /// Throws if a share cannot be opened, or would expose the secrets in `options.data`.
  ShareService(Runtime& runtime, const NodeOptions& options);
  ShareService(const ShareService&) = delete;
  ShareService& operator=(const ShareService&) = delete;

 private:
  struct Offered {
    Access access;
    Descriptor root;
    std::shared_ptr<Volume> volume;
  };

  [[nodiscard]] Payload answer(const Payload& arguments) const;
  [[nodiscard]] const Offered& find(const std::string& name) const;
  [[nodiscard]] std::string names() const;

  std::map<std::string, Offered> shares_;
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
