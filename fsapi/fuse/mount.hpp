#pragma once

#include <filesystem>

#include "fsapi/tree/tree.hpp"
#include "persistence/descriptor.hpp"

namespace ferry::detail {

/// Serves a tree to the kernel through FUSE, until it is unmounted or this ends. Failures throw.
class Mount {
 public:
  /// `source` is what the list of mounts shows.
  Mount(std::shared_ptr<Tree> tree, const std::filesystem::path& directory,
        const std::string& source);
  /// For one that has been mounted in a user namespace, where all files must seem to be ours.
  Mount(std::shared_ptr<Tree> tree, const Descriptor& device);
  Mount(const Mount&) = delete;
  Mount& operator=(const Mount&) = delete;
  /// Unmounts. Programs that still use it get errors.
  ~Mount();

  /// Becomes readable once someone else has unmounted it.
  [[nodiscard]] const Descriptor& unmounted() const;

 private:
  class Parts;
  std::unique_ptr<Parts> parts_;
};

/// For a mount whose process has died.
void remove_dead_mount(const std::filesystem::path& directory);

}  // namespace ferry::detail
