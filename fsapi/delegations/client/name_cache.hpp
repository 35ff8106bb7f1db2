#pragma once

#include "fsapi/delegations/client/status_cache.hpp"

namespace ferry::detail::delegations {

/// Looks names up and lists directories. NameChanges changes them.
class NameCache {
 public:
  NameCache(const ClientContext& context, Connection& connection, InodeTable& inodes,
            const StatusCache& statuses, Prefetcher& prefetcher)
      : context_(context),
        connection_(connection),
        inodes_(inodes),
        statuses_(statuses),
        prefetcher_(prefetcher) {}

  // As the functions of FileSystem.
  Step<FileSystem::Found> find(Ino directory, const std::string& name);
  Step<std::vector<FileSystem::Entry>> list(Ino directory);
  Step<std::vector<FileSystem::EntryWithStatus>> list_with_status(Ino directory);
  std::map<std::string, std::uint64_t> cached_in(const std::string& directory);

  /// Keeps a listing that came in the response with `ticket`.
  void take_in(const Listing& listing, Ticket ticket);

 private:
  /// A directory's names at one moment.
  struct Snapshot {
    std::map<std::string, Ino> names;
    std::set<Ino> described;  ///< The inodes whose status came with the names.
  };

  FileSystem::Found found(const CachedInode& directory, const std::string& name, Ino ino);
  Step<Snapshot> snapshot_of(CachedInode& directory, Ino ino);
  /// Asks for the statuses of `inos`, many at a time.
  Step<> refresh_all(std::vector<Ino> inos);

  const ClientContext& context_;
  Connection& connection_;
  InodeTable& inodes_;
  const StatusCache& statuses_;
  Prefetcher& prefetcher_;
};

/// Throws ENAMETOOLONG if no directory can have `name`.
void check_name_length(const std::string& name);

}  // namespace ferry::detail::delegations
