#pragma once

#include <map>

#include "fsapi/vfs/file_locks.hpp"
#include "fsapi/vfs/file_system.hpp"
#include "persistence/base/descriptor.hpp"
#include "persistence/base/mutex.hpp"

namespace ferry::detail {

/// Makes SQLite's WAL mode safe through a front end. Any thread may call it.
///
/// The processes that use such a database share its index, the file NAME-shm, through mmap. That
/// works only among processes that map the same memory, and any others would corrupt the database.
/// So at its first lock, a front end claims the index with real locks on the file, which make
/// SQLite fail everywhere else. The locks among the claim's own processes then stay on this node.
///
/// SQLite rebuilds an index that nobody has open, so its bytes need never reach the file.
class WalIndexes : public std::enable_shared_from_this<WalIndexes> {
 public:
  /// Whether the processes map the kernel's pages of one mount, or memory that this node gives
  /// them. Only such memory can be shared by several file systems.
  enum class Mapping : bool { kernel, node };

  static bool is_index_name(std::string_view name) { return name.ends_with("-shm"); }

  /// Wraps a handle of an index in `file_system`. Its wal_index() is then not null.
  std::unique_ptr<FileHandle> wrap(std::unique_ptr<FileHandle> file,
                                   const std::shared_ptr<FileSystem>& file_system, Mapping mapping);

 private:
  friend class WalIndexHandle;
  struct Index;
  struct Claim;

  /// Null if someone else has the index.
  std::shared_ptr<Claim> claim(const std::shared_ptr<FileSystem>& file_system, Ino ino,
                               Mapping mapping);

  Mutex mutex_;  ///< Held for all of a claim, so that the next one finds its index.
  std::map<std::pair<const FileSystem*, Ino>, std::weak_ptr<Claim>> claims_
      FERRY_GUARDED_BY(mutex_);
  std::map<std::uint64_t, std::weak_ptr<Index>> shared_ FERRY_GUARDED_BY(mutex_);  ///< By token.
};

/// An open index. Its fcntl locks are those of its claim, and all else goes to the file.
class WalIndexHandle final : public FileHandle {
 public:
  WalIndexHandle(std::shared_ptr<WalIndexes> indexes, std::unique_ptr<FileHandle> file,
                 std::shared_ptr<FileSystem> file_system, WalIndexes::Mapping mapping);
  ~WalIndexHandle() override;

  /// For Mapping::node: the index's memory, with at least `size` bytes.
  Descriptor memory(std::uint64_t size);

  [[nodiscard]] Ino ino() const override { return file_->ino(); }
  std::size_t read(std::uint64_t offset, std::span<std::byte> buffer) override;
  std::uint64_t write(std::optional<std::uint64_t> offset,
                      std::span<const std::byte> data) override;
  void allocate(int mode, Range range) override { file_->allocate(mode, range); }
  std::uint64_t seek(std::uint64_t offset, bool to_hole) override;
  void flush(std::uint64_t lock_owner) override;
  void sync() override { file_->sync(); }
  void abandon() override { file_->abandon(); }
  bool try_lock(const FileLock& lock) override;
  FileLock test_lock(const FileLock& lock) override;
  SessionFuture open_session(const SessionOptions& options) override;
  WalIndexHandle* wal_index() override { return this; }

 private:
  /// Null if someone else has the index, or if this handle has no claim and `may_claim` is false.
  std::shared_ptr<WalIndexes::Claim> claim(bool may_claim);

  const std::shared_ptr<WalIndexes> indexes_;
  const std::shared_ptr<FileSystem> file_system_;
  const std::unique_ptr<FileHandle> file_;
  const WalIndexes::Mapping mapping_;
  Mutex mutex_;
  std::shared_ptr<WalIndexes::Claim> claim_ FERRY_GUARDED_BY(mutex_);
};

}  // namespace ferry::detail
