// Describes what a cache holds at the moment when it loses its home.
#pragma once

#include "fsapi/delegations/client/connection.hpp"
#include "fsapi/delegations/client/inode_table.hpp"
#include "fsapi/vfs/cache_snapshot.hpp"

namespace ferry::detail::delegations {

/// A CacheSnapshot, with what only this node can use.
struct Snapshot {
  struct Inode {
    Ino ino = 0;  ///< 0 for an entry that has been removed.
    Ino parent = 0;
    std::uint64_t number = 0;  ///< As in st_ino.
    std::shared_ptr<BlockCache> bytes;
  };
  /// A file that is open, and has no name.
  struct Orphan {
    Ino ino = 0;
    std::uint64_t size = 0;
    RangeSet zeros;
    std::shared_ptr<BlockCache> bytes;
  };

  std::vector<CachedEntry> entries;
  std::vector<Inode> inodes;  ///< One for each entry.
  std::vector<Orphan> orphans;
  bool has_changes = false;  ///< Some entry is in doubt.
};

/// `unconfirmed` are the changes that the home has not answered, from the oldest.
Snapshot make_snapshot(InodeTable& inodes, const std::vector<DeferredChange>& unconfirmed);

}  // namespace ferry::detail::delegations
