#pragma once

#include "fsapi/backends/store/cache/cache_monitor.hpp"
#include "fsapi/backends/store/cache_space.hpp"
#include "persistence/base/descriptor.hpp"

namespace ferry::detail {

/// What one OfflineCache keeps on the local disk: a sparse file for each file's contents, called
/// its blob, and the catalog's records. It changes the two in such an order that after a crash no
/// record vouches for bytes that the blob lacks.
class CacheStorage final : public CacheSpace::Owner {
 public:
  /// Makes `directory` for the blobs, unless it exists.
  CacheStorage(std::filesystem::path directory, CacheMonitor& monitor, CacheSpace& space,
               Catalog& catalog);

  /// Makes records and blobs agree after a restart, and charges the blobs to the space.
  void recover() FERRY_REQUIRES(cache_mutex);

  [[nodiscard]] const std::filesystem::path& directory() const { return directory_; }
  [[nodiscard]] std::filesystem::path blob_of(Ino id) const {
    return directory_ / std::to_string(id);
  }
  /// Opens the blob, and gives it the size of the file.
  Descriptor open_sized_blob(const Item& item) FERRY_REQUIRES(cache_mutex);
  /// Call it before a fetch writes to a blob, whose stored record may still describe old contents.
  void commit_evictions() FERRY_REQUIRES(cache_mutex);
  /// Empties the blob of a file that has changed in the store.
  void drop_contents(Item& item) FERRY_REQUIRES(cache_mutex);
  /// Deletes the blob after the next commit.
  void delete_blob_later(Ino id) FERRY_REQUIRES(cache_mutex) { unneeded_blobs_.push_back(id); }
  /// Tells the space how many bytes `item` takes now.
  void charge(Item& item) FERRY_REQUIRES(cache_mutex);
  void evict(const std::vector<Item*>& items) override FERRY_REQUIRES(cache_mutex);

  /// Writes the catalog's touched records, and then deletes the blobs that no record needs.
  void commit(Store::Survives survives = Store::Survives::kill) FERRY_REQUIRES(cache_mutex);
  /// Wakes waiting threads and commits what can be learnt again, so a failure is only logged.
  void notify_and_try_commit() FERRY_REQUIRES(cache_mutex);
  /// Makes all records so far, and the names of their blobs, survive a power cut.
  void sync(CacheLock& lock) FERRY_REQUIRES(cache_mutex);

 private:
  std::filesystem::path directory_;
  CacheMonitor& monitor_;
  CacheSpace& space_;
  Catalog& catalog_ FERRY_GUARDED_BY(cache_mutex);
  std::vector<Ino> unneeded_blobs_ FERRY_GUARDED_BY(cache_mutex);
  /// Blobs have been emptied, and their stored records still call them cached.
  bool has_unrecorded_eviction_ FERRY_GUARDED_BY(cache_mutex) = false;
};

}  // namespace ferry::detail
