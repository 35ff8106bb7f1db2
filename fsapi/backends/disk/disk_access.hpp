#pragma once

#include "fsapi/backends/disk/descriptor_reserve.hpp"
#include "fsapi/delegations/server/delegation_manager.hpp"

namespace ferry::detail {

class HomeDisk;
class IncompleteFiles;
class LockTable;
class OpenFiles;
class Watcher;

/// What the disk backend shares with the rest of the node. Each part lasts as long as `runtime`.
struct DiskParts {
  Runtime& runtime;
  OpenFiles& open_files;
  DelegationManager& delegations;
  LockTable& locks;
  std::shared_ptr<Watcher> watcher;
  std::shared_ptr<IncompleteFiles> incomplete_files;
};

/// An open file or directory that stays open while anyone uses it.
using SharedDescriptor = std::shared_ptr<const Descriptor>;

/// How one DiskFileSystem reaches the disk. For this node's own use, it recalls the delegations
/// that are in the way. For a cache, the server's reservation has done that, and a
/// DescriptorReserve bridges shortages.
class DiskAccess {
 public:
  /// `reserve` is null unless it is for a cache.
  DiskAccess(DiskParts parts, DescriptorReserve* reserve)
      : parts_(std::move(parts)), reserve_(reserve) {}

  [[nodiscard]] const DiskParts& parts() const { return parts_; }
  [[nodiscard]] bool is_for_cache() const { return reserve_ != nullptr; }

  /// Recalls what conflicts with `mode` on the inode. It is null for a cache.
  [[nodiscard]] std::unique_ptr<RecallGuard> recall(const InodeKey& inode, Mode mode) const;

  // As in DescriptorReserve.
  bool retry(const std::function<bool()>& attempt) const;
  Descriptor open(const std::function<Descriptor()>& attempt) const;
  /// Opens the same inode again with `flags`, or throws.
  [[nodiscard]] Descriptor reopen(const Descriptor& opened, int flags) const;
  [[nodiscard]] Descriptor duplicate(const Descriptor& opened) const;

  /// Null unless sessions have the file open. Its bytes must then go through the result.
  [[nodiscard]] std::shared_ptr<HomeDisk> home_disk_of(const InodeKey& inode) const;
  /// Brings home what sessions on other nodes have written to the file. The caller has recalled or
  /// reserved the inode.
  void settle(const InodeKey& inode) const;

 private:
  DiskParts parts_;
  DescriptorReserve* reserve_;
};

/// What it takes to read the status of each of `names`, from names_in(), on `device`.
DelegationTable::Needs needs_to_list(
    std::uint64_t device, const std::vector<std::pair<std::string, std::uint64_t>>& names);

}  // namespace ferry::detail
