#pragma once

#include <atomic>

#include "fsapi/disk/file_location.hpp"
#include "fsapi/disk/watcher.hpp"
#include "persistence/base/mutex.hpp"

namespace ferry::detail {

/// The descriptors of one file on its home: at most one to read it and one to write it.
///
/// A file that is only kept for a recovery can be *parked*. It then has no descriptor, and each Use
/// finds and opens it again. Any thread may call it.
class FileDescriptors {
 public:
  /// reader(), writer() and any() are valid only while one of these exists.
  class Use {
   public:
    explicit Use(FileDescriptors& descriptors);
    Use(const Use&) = delete;
    Use& operator=(const Use&) = delete;
    ~Use();

    /// Fails with Errc::not_found if the file was removed or moved away while it was parked.
    Result<> opened;

   private:
    FileDescriptors& descriptors_;
  };

  /// `watch` is told of each descriptor that is closed, which it would take for an outside write.
  explicit FileDescriptors(const std::atomic<Watcher::Watch*>& watch) : watch_(watch) {}

  /// Keeps `descriptor` if it is the first that can read, or the first that can write.
  void offer(Descriptor descriptor, int access_mode);
  [[nodiscard]] int reader() const { return reader_; }
  [[nodiscard]] int writer() const { return writer_; }
  [[nodiscard]] int any() const { return writer_ >= 0 ? writer_ : reader_; }

  /// Returns false, and does nothing, if the file could not be opened again as it is open now.
  /// `kept` is where it may have a link after it has lost its name.
  bool park(const FileLocation& location, const std::filesystem::path& kept);
  /// Returns whether it was parked, and now stays open.
  bool unpark();
  [[nodiscard]] bool is_parked() const { return is_parked_; }
  /// Nothing unless it is parked.
  [[nodiscard]] std::optional<FileLocation> parked_at() const;

 private:
  [[nodiscard]] int access_mode() const FERRY_REQUIRES(mutex_);
  Result<> reopen() FERRY_REQUIRES(mutex_);
  void close_if_unused() FERRY_REQUIRES(mutex_);

  const std::atomic<Watcher::Watch*>& watch_;
  mutable Mutex mutex_;
  std::vector<Descriptor> open_ FERRY_GUARDED_BY(mutex_);
  FileLocation location_ FERRY_GUARDED_BY(mutex_);
  std::filesystem::path kept_ FERRY_GUARDED_BY(mutex_);
  bool can_read_ FERRY_GUARDED_BY(mutex_) = false;
  bool can_write_ FERRY_GUARDED_BY(mutex_) = false;
  std::atomic<int> reader_ = -1;
  std::atomic<int> writer_ = -1;
  // A Use raises the count and then reads the flag, and park() does the reverse. So one of them
  // sees the other, and a file that is not parked needs no lock.
  std::atomic<std::size_t> uses_ = 0;
  std::atomic<bool> is_parked_ = false;
};

}  // namespace ferry::detail
