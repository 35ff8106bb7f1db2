#pragma once

#include <rocksdb/file_system.h>

#include <atomic>

#include "persistence/base/disk_reserve.hpp"

namespace ferry::detail {

/// The file system under one open RocksDB database. It keeps failed writes from RocksDB, because
/// Debian builds that with assertions, and some of them abort the process after such a failure.
///
/// A write that finds the disk full is tried again with room from the reserve. If it still fails,
/// the files are frozen: that change and all later ones are dropped, though reported as done. The
/// disk then holds what a crash at that moment would have left, from which RocksDB knows how to
/// recover. The owner must look at failure() after each call to the database, and once that is
/// set, close the database and open it again on new RocksFiles.
class RocksFiles final : public rocksdb::FileSystemWrapper {
 public:
  /// Flushes and compactions leave this much of the reserve, for the write-ahead log and for
  /// opening the database.
  static constexpr int pieces_kept_from_tables = DiskReserve::all_pieces / 4;

  explicit RocksFiles(DiskReserve& reserve);

  /// The errno that froze the files, or 0.
  [[nodiscard]] int failure() const { return failure_; }
  void freeze(int os_error);

  /// Call it before each write to the database, and let only one write run at a time.
  void begin_commit() { log_bytes_of_commit_ = 0; }
  /// Whether the write-ahead log lacks a write. No part of that write is left in the log.
  [[nodiscard]] bool has_dropped_commit() const { return has_dropped_commit_; }
  /// Whether a sync of the write-ahead log has failed.
  [[nodiscard]] bool has_failed_sync() const { return has_failed_sync_; }

  [[nodiscard]] const char* Name() const override { return "RocksFiles"; }
  rocksdb::IOStatus NewWritableFile(const std::string& path, const rocksdb::FileOptions& options,
                                    std::unique_ptr<rocksdb::FSWritableFile>* file,
                                    rocksdb::IODebugContext* debug) override;
  rocksdb::IOStatus RenameFile(const std::string& from, const std::string& to,
                               const rocksdb::IOOptions& options,
                               rocksdb::IODebugContext* debug) override;
  rocksdb::IOStatus DeleteFile(const std::string& path, const rocksdb::IOOptions& options,
                               rocksdb::IODebugContext* debug) override;

 private:
  class File;

  template <class SystemCall>
  bool change(int pieces_kept, const SystemCall& call);

  DiskReserve& reserve_;
  std::atomic<int> failure_ = 0;
  std::atomic<std::uint64_t> log_bytes_of_commit_ = 0;
  std::atomic<bool> has_dropped_commit_ = false;
  std::atomic<bool> has_failed_sync_ = false;
};

}  // namespace ferry::detail
