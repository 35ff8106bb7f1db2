#pragma once

#include <set>

#include "fsapi/backends/disk/disk_access.hpp"
#include "fsapi/disk/disk_status.hpp"

namespace ferry::detail {

/// An open file of a DiskFileSystem. While sessions have the file open too, its bytes go through
/// their HomeDisk. Any thread may call it.
class DiskHandle final : public FileHandle {
 public:
  DiskHandle(const DiskAccess& access, Ino ino, const InodeKey& key, SharedDescriptor descriptor,
             int access_mode);
  DiskHandle(const DiskHandle&) = delete;
  DiskHandle& operator=(const DiskHandle&) = delete;
  /// Ends the locks of each owner that has taken one through this handle.
  ~DiskHandle() override;

  [[nodiscard]] const Descriptor& descriptor() const { return *descriptor_; }

  // A change with an author fails with ESTALE unless a session has the file open, because only
  // then can it be undone.
  std::uint64_t write_as(const std::optional<Author>& author, std::optional<std::uint64_t> offset,
                         std::span<const std::byte> data);
  void resize_as(const std::optional<Author>& author, std::uint64_t size);

  [[nodiscard]] Ino ino() const override { return ino_; }
  std::size_t read(std::uint64_t offset, std::span<std::byte> buffer) override;
  std::uint64_t write(std::optional<std::uint64_t> offset,
                      std::span<const std::byte> data) override {
    return write_as(std::nullopt, offset, data);
  }
  void allocate(int mode, Range range) override;
  std::uint64_t seek(std::uint64_t offset, bool to_hole) override;
  void flush(std::uint64_t lock_owner) override;
  void sync() override;
  bool try_lock(const FileLock& lock) override;
  FileLock test_lock(const FileLock& lock) override;
  SessionFuture open_session(const SessionOptions& options) override;
  std::optional<ContentVersion> content_version() override {
    return reliable_version(descriptor_->get());
  }

 private:
  /// Throws EBADF unless the handle is open for `access_mode`.
  void check_open_for(int access_mode) const;
  /// Null unless sessions have the file open. They may lack a descriptor for `access_mode`, so it
  /// offers them this handle's.
  std::shared_ptr<HomeDisk> home_disk_for(int access_mode);
  std::uint64_t write_directly(std::optional<std::uint64_t> offset,
                               std::span<const std::byte> data);
  void settle();

  const DiskAccess& access_;  ///< Its address is the realm of the file system's locks.
  const Ino ino_;
  const InodeKey key_;
  SharedDescriptor descriptor_;
  const int access_mode_;
  Mutex mutex_;
  /// As in FileLock: is_flock, owner.
  std::set<std::pair<bool, std::uint64_t>> lock_owners_ FERRY_GUARDED_BY(mutex_);
};

}  // namespace ferry::detail
