#pragma once

#include <sys/stat.h>

#include <atomic>
#include <filesystem>
#include <mutex>

#include "fsapi/coherence/content.hpp"
#include "fsapi/home/watcher.hpp"
#include "persistence/descriptor.hpp"

namespace ferry::detail {

Attributes attributes_of(const struct stat& status);
FileStatus status_of(const Attributes& attributes);

/// An ordinary file on its home's disk. Any thread may call it. Its errors give only the cause.
class DiskFile final : public Content {
 public:
  /// Keeps `descriptor` if it is the first that can read, or the first that can write.
  void offer(Descriptor descriptor, int access_mode);

  [[nodiscard]] std::uint64_t size() const override;
  Result<std::size_t> read(std::uint64_t offset, std::span<std::byte> buffer) override;
  Result<> write(std::uint64_t offset, std::span<const std::byte> data) override;

  // For other nodes.
  void load(Grant& grant);
  Result<> store(const std::vector<Extent>& extents);
  void count_patch(Range range);

  /// Does what the action needs of the disk.
  Result<Facts> perform(Action action, std::uint64_t number);

  /// From now on `on_change` is called, on any thread, when something outside Ferry writes the
  /// file.
  void watch(const std::shared_ptr<Watcher>& watcher, std::function<void()> on_change);
  /// No other call may be under way.
  void unwatch();
  /// Where it is now, as far as the kernel knows.
  [[nodiscard]] std::filesystem::path path() const;

  /// Records a failure that the next write, sync or close of each open session must report.
  void add_trouble(const Error& error);
  [[nodiscard]] Trouble trouble() const;

 private:
  [[nodiscard]] int any_descriptor() const { return writer_ >= 0 ? writer_ : reader_; }

  [[nodiscard]] std::string proc_path() const {
    return "/proc/self/fd/" + std::to_string(any_descriptor());
  }
  void count_blocks(const RangeSet& written);

  mutable std::mutex mutex_;
  std::vector<Descriptor> descriptors_;
  Trouble trouble_;
  RangeSet
      written_;  ///< Since it was opened, to tell a transfer of written bytes from a first read.
  std::unique_ptr<Watcher::Watch> watch_owner_;
  std::atomic<Watcher::Watch*> watch_ = nullptr;
  std::atomic<int> reader_ = -1;
  std::atomic<int> writer_ = -1;
  std::atomic<std::uint64_t> bytes_from_home_ = 0;
  std::atomic<std::uint64_t> bytes_to_home_ = 0;
  std::atomic<std::uint64_t> transfers_ = 0;
};

}  // namespace ferry::detail
