#pragma once

#include <map>
#include <set>

#include "fsapi/frontends/fuse/kernel_caches.hpp"

namespace ferry::detail {

/// What the operations of one mount share. It is their session's user data.
struct MountState {
  struct Opened {
    std::unique_ptr<FileHandle> file;
    std::vector<FileSystem::Entry> entries;
    bool is_mappable = false;
    std::set<std::uint64_t> lock_owners;  ///< Who have locked through it and not closed it.
    bool has_overflowed = false;          ///< The last try to list it failed with EOVERFLOW.
  };

  std::shared_ptr<FileSystem> fs;
  bool owns_all = false;
  bool is_relayed = false;  ///< See Mount::Relay.
  std::optional<KernelCaches> caches;
  std::atomic<bool> is_stopping = false;
  Mutex mutex;  ///< Also guards the entries and lock owners in each Opened.
  std::map<std::uint64_t, Opened> opened FERRY_GUARDED_BY(mutex);
  std::uint64_t last_opened FERRY_GUARDED_BY(mutex) = 0;
};

const fuse_lowlevel_ops& mount_operations();

}  // namespace ferry::detail
