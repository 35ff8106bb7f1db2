#pragma once

#include "fsapi/backends/disk/change_poller.hpp"
#include "fsapi/delegations/server/cache_delegations.hpp"

namespace ferry::detail {

/// Tells one cache of the names and statuses on the disk, each with the strongest delegation that
/// the cache can have, and recalls those that others make untrue. One thread uses it at a time.
/// Failures throw.
class DiskDelegator {
 public:
  using Reservation = DelegationTable::Reservation;
  using Response = delegations::Response;

  DiskDelegator(const DiskAccess& access, DiskInodes& inodes, DirectoryWatches& watches,
                ChangePoller& poller, CacheDelegations& delegations, Access export_access);

  /// Nothing if there is no such name, or if it is hidden.
  [[nodiscard]] std::optional<Status> entry_at(const Descriptor& directory,
                                               const EntryName& place) const;
  /// What it takes to list `directory`. Nothing if it cannot be read, or has over `most` entries.
  std::optional<DelegationTable::Needs> needs_to_list(Ino directory, std::size_t most);

  // Each adds to `response`.
  void delegate(Reservation reservation, Ino ino, Response& response);
  void find(Reservation reservation, const EntryName& place, Response& response);
  void list(Reservation reservation, const delegations::List& asked, Response& response);
  /// Gives the statuses, with no delegations, once any further change would alter them.
  void describe_settled(const std::vector<Ino>& inos, Response& response);

  /// Whether the cache may change the inode and tell the home afterwards. `near` is the inode or
  /// its directory.
  [[nodiscard]] bool can_defer_on(const Status& status, const Descriptor& near);
  /// Gives the exclusive delegation on an inode that the cache has just made.
  void delegate_new(Ino ino, const Status& status);
  void recall(const std::set<Ino>& inos);
  /// After a deferred change of `ino`: recalls everything if that has left a file system below the
  /// root nearly full.
  void check_room(Ino ino);
  /// The free bytes on the root's file system, or 0 if it is short of inodes.
  [[nodiscard]] std::uint64_t room() const;

 private:
  delegations::Delegation delegation_of(Reservation reservation, Ino ino, Status status,
                                        const Descriptor& directory, const std::string& name);
  /// To read. If it cannot, the result is empty and errno says why.
  Descriptor open_directory(Ino ino);
  bool has_at_most(Ino directory, std::size_t entries);
  /// Returns the subdirectories that are worth listing ahead.
  std::vector<Ino> list_entries(Reservation reservation, Ino ino, Response& response);
  void list_ahead(std::vector<Ino> directories, Response& response);

  const DiskAccess& access_;
  DiskInodes& inodes_;
  DirectoryWatches& watches_;
  ChangePoller& poller_;
  CacheDelegations& delegations_;
  bool is_writable_;
  std::uint64_t root_device_;
  std::set<std::uint64_t> unusual_devices_;  ///< Those on which no change can be deferred.
};

}  // namespace ferry::detail
