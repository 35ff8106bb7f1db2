#pragma once

#include "fsapi/backends/store/posix_store.hpp"
#include "fsapi/vfs/path_walker.hpp"

namespace ferry::detail {

/// Shows a FileSystem as a store. The offline cache reaches a share or a job's directory through
/// it. Each change is on the file system's disk when its call returns.
class FileSystemStore final : public PosixStore {
 public:
  struct Settings {
    /// Returns the file system, ready for use. Whatever it throws counts as a dead link.
    std::function<std::shared_ptr<FileSystem>()> connect;
    /// Whether a path is kept from this user of the file system. It may be null.
    std::function<bool(const std::string& path)> is_excluded;
  };
  explicit FileSystemStore(Settings settings);

  std::vector<EntryInfo> entries_in(const std::string& directory) override;
  std::optional<EntryInfo> entry_at(const std::string& path) override;
  void get(const std::string& path, const std::string& version, std::uint64_t offset,
           std::uint64_t length, const Sink& sink) override;
  std::string put_with(const std::string& path, const Upload& upload, const Expected& expected,
                       const PosixAttributes& attributes) override;
  std::string patch(const std::string& path, const Upload& upload, const RangeSet& unchanged,
                    const std::string& expected, std::chrono::nanoseconds modified) override;
  void set_attributes(const std::string& path, std::uint32_t permissions,
                      std::optional<std::chrono::nanoseconds> modified) override;
  void remove_part_of(const std::string& path) override;
  void remove(const std::string& path, const Expected& expected) override;
  std::string rename(const std::string& from, const std::string& to, const Expected& expected_from,
                     const Expected& expected_to) override;
  void check_path(const std::string& path) override;

 private:
  /// Runs `step` on the file system, and gives what it throws a store's errno.
  template <class Step>
  auto with_files(const Step& step);

  Settings settings_;
};

}  // namespace ferry::detail
