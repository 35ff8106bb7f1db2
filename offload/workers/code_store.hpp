#pragma once

#include <filesystem>
#include <set>

#include "offload/workers/manifest.hpp"
#include "persistence/base/mutex.hpp"

namespace ferry::detail {

/// A program that is ready to start.
struct StoredBuild {
  Manifest manifest;
  std::filesystem::path directory;  ///< Has each file under the last part of its name.

  [[nodiscard]] std::filesystem::path path_of(const CodeFile& file) const {
    return directory / std::filesystem::path(file.name).filename();
  }
};

/// The code that peers have sent, on disk. It is a cache: any of it may be removed while no worker
/// starts. Any thread may call it. Failures throw.
///
///   DEVICE/files/HASH           each file, once
///   DEVICE/builds/KEY/          hard links to the files of one build, and its manifest
///
/// Devices share nothing, so that none can learn of another's code, or claim it by its hash.
class CodeStore {
 public:
  CodeStore(std::filesystem::path directory, std::uint64_t most_bytes)
      : directory_(std::move(directory)), most_bytes_(most_bytes) {}

  /// Returns the build of `program` for this machine, and first fetches what is missing of it. It
  /// can be cancelled.
  StoredBuild get(const NodeId& device, const Secret& program, CodeSource& source);

 private:
  /// Lets one thread at a time fetch for a device, so that no file is sent twice.
  class DeviceLock;

  [[nodiscard]] Manifest agree_on_files(CodeSource& source) const;
  /// Removes the builds that were used longest ago, until `bytes` more fit. It spares the files
  /// that `wanted` has.
  void make_room(std::uint64_t bytes, const std::filesystem::path& own_device,
                 const Manifest& wanted);

  std::filesystem::path directory_;
  std::uint64_t most_bytes_;
  Mutex mutex_;
  CondVar device_freed_;
  std::set<std::filesystem::path> in_use_ FERRY_GUARDED_BY(mutex_);  ///< Devices' directories.
};

}  // namespace ferry::detail
