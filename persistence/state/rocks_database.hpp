#pragma once

#include <rocksdb/db.h>

#include <atomic>

#include "persistence/base/disk_space.hpp"
#include "persistence/base/mutex.hpp"
#include "persistence/state/rocks_files.hpp"
#include "persistence/state/store.hpp"

namespace ferry::detail {

/// A RocksDB database from one opening until it is closed, or until a write to its files fails.
/// Any thread may call it. Its errors give only the cause, and have ENOSPC for every kind of full
/// disk.
class RocksDatabase {
 public:
  /// How much the database writes. Each mode needs less room than the one before it.
  enum class Mode : std::uint8_t {
    normal,
    log_only,  ///< Commits go to the write-ahead log, with no flushes or compactions.
    read_only,
  };

  static Result<std::unique_ptr<RocksDatabase>> open(const std::filesystem::path& directory,
                                                     DiskReserve& reserve, Mode mode,
                                                     bool may_create);

  [[nodiscard]] Mode mode() const { return mode_; }

  /// Whether a write to its files has failed. From then on it stores nothing, and reads may show
  /// a commit that has failed.
  [[nodiscard]] bool is_broken() const { return files_->failure() != 0; }
  [[nodiscard]] bool has_met_full_disk() const { return is_disk_full(files_->failure()); }

  [[nodiscard]] Result<std::optional<std::string>> get(const std::string& key) const;
  /// With empty values, unless `with_values`.
  [[nodiscard]] Result<std::vector<Store::Entry>> scan(const std::string& prefix,
                                                       bool with_values) const;

  /// Returns the commit's number. After a failure, the files hold nothing of the commit.
  Result<std::uint64_t> write(const std::vector<Store::Change>& changes);
  /// Makes the commits up to `number` survive a power cut.
  Result<> sync_through(std::uint64_t number);

  /// Frees the room of all that was erased or overwritten. It needs room for what remains.
  void compact();

 private:
  RocksDatabase(DiskReserve& reserve, Mode mode);
  [[nodiscard]] tl::unexpected<Error> failure(const rocksdb::Status& status) const;

  const Mode mode_;
  const std::shared_ptr<RocksFiles> files_;
  const std::unique_ptr<rocksdb::Env> environment_;
  std::unique_ptr<rocksdb::DB> db_;
  Mutex write_mutex_;
  std::atomic<std::uint64_t> written_ = 0;
  Mutex sync_mutex_;
  std::uint64_t synced_ FERRY_GUARDED_BY(sync_mutex_) = 0;
};

}  // namespace ferry::detail
