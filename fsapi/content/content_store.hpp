#pragma once

#include <filesystem>
#include <memory>

#include "fsapi/vfs/content_version.hpp"

namespace ferry::detail::content {

struct Entry {
  ContentHash key;
  std::string value;
  FERRY_FIELDS(key, value)
};

/// The entries of one peer's partition of the content cache. It may lose or damage any of them, and
/// it never fails. Any thread may call it, and a call may wait for a disk.
class ContentStore {
 public:
  virtual ~ContentStore() = default;

  /// One value for each key. It is empty if there is no such entry.
  virtual std::vector<std::string> get(const std::vector<ContentHash>& keys) = 0;
  virtual void put(const std::vector<Entry>& entries) = 0;
  virtual bool is_empty() = 0;
};

/// The directory of the content cache, which all processes of a device share without a lock.
///
/// An entry is the file PARTITION/BUCKET/KEY. Keys spread evenly over the buckets, so the size is
/// bounded bucket by bucket, across all partitions, and nobody has to know the total.
struct CacheDirectory {
  std::filesystem::path path;
  std::uint64_t capacity_bytes = 0;

  /// The number in its name is the version of the format.
  static std::filesystem::path in(const std::filesystem::path& data) { return data / "content-1"; }

  /// For the files of the device that `peer` belongs to. An empty id is for this device's own.
  [[nodiscard]] std::shared_ptr<ContentStore> open_partition(const NodeId& peer) const;
  void remove_partition(const NodeId& peer) const;
};

}  // namespace ferry::detail::content
