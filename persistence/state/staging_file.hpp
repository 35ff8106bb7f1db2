#pragma once

#include <filesystem>
#include <span>

#include "persistence/base/mutex.hpp"
#include "persistence/state/store.hpp"

namespace ferry::detail {

/// A small mapped file that holds entries on their way into a store: see Store::stage(). Writing to
/// it takes no system call, and the kernel keeps its pages when the process is killed. After a
/// reboot its contents count for nothing. Any thread may call it.
class StagingFile {
 public:
  explicit StagingFile(std::filesystem::path path) : path_(std::move(path)) {}
  StagingFile(const StagingFile&) = delete;
  StagingFile& operator=(const StagingFile&) = delete;
  ~StagingFile();

  /// The entries that a killed process has left.
  [[nodiscard]] std::vector<Store::Change> left_behind() const;
  /// Removes the file of an earlier process. Nothing can be staged before this.
  void start();

  // As in Store.
  bool stage(std::uint64_t number, std::string_view key, std::string_view value);
  void unstage(std::uint64_t through);

 private:
  bool map() FERRY_REQUIRES(mutex_);

  const std::filesystem::path path_;
  Mutex mutex_;
  bool may_map_ FERRY_GUARDED_BY(mutex_) = false;
  std::span<char> mapped_ FERRY_GUARDED_BY(mutex_);
  std::uint64_t unstaged_ FERRY_GUARDED_BY(mutex_) = 0;
  std::uint64_t highest_ FERRY_GUARDED_BY(mutex_) = 0;
};

}  // namespace ferry::detail
