// Both ends of a share: a directory that a node offers to its peers by name.
#pragma once

#include <map>

#include "ferry/node_options.hpp"
#include "persistence/base/descriptor.hpp"
#include "persistence/state/known_mounts.hpp"

namespace ferry::detail {

class Directories;
class Roster;
class Runtime;
struct Payload;

/// This node's shares, and the actor that answers for them. It must last until `runtime` has shut
/// down.
class ShareService {
 public:
  /// Throws if a share cannot be opened, or would expose the secrets in `options.data`. A share
  /// whose disk is away is only refused to those who ask for it, until the disk is back.
  ShareService(Runtime& runtime, Directories& directories, const NodeOptions& options,
               KnownMounts mounts);
  ShareService(const ShareService&) = delete;
  ShareService& operator=(const ShareService&) = delete;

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
  const Offered& find(const std::string& name);
  [[nodiscard]] std::string names() const;

  Directories& directories_;
  std::filesystem::path data_;
  KnownMounts mounts_;
  std::map<std::string, Offered> shares_;  ///< Once the actor runs, only the actor uses them.
};

/// The shares of a peer, or of this node. Any thread may call it. Failures throw.
class ShareClient {
 public:
  /// `own_name` also stands for this node, unless a peer has that name.
  ShareClient(Runtime& runtime, const Roster& roster, Directories& directories,
              std::string own_name);

  [[nodiscard]] std::vector<DirectoryEntry> list(const std::string& node) const;
  [[nodiscard]] Directory open(const std::string& node, const std::string& share) const;

 private:
  [[nodiscard]] Payload ask(const std::string& name, Payload request) const;

  Runtime& runtime_;
  const Roster& roster_;
  Directories& directories_;
  std::string own_name_;
};

}  // namespace ferry::detail
