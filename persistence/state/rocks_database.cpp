#include "persistence/state/rocks_database.hpp"

#include <fcntl.h>
#include <rocksdb/env.h>
#include <rocksdb/write_batch.h>

#include "persistence/base/descriptor.hpp"

namespace ferry::detail {
namespace {

namespace fs = std::filesystem;
using Mode = RocksDatabase::Mode;

/// RocksDB's own log would need room at each opening, and its failures reach Ferry as statuses.
class NoLog final : public rocksdb::Logger {
 public:
  NoLog() : Logger(rocksdb::HEADER_LEVEL) {}
  using Logger::Logv;
  void Logv(const char* /*format*/, va_list /*arguments*/) override {}
};

rocksdb::Options small_device_options(Mode mode) {
  rocksdb::Options options;
  options.write_buffer_size = 4 << 20;
  options.max_open_files = 64;
  options.max_file_opening_threads = 1;
  options.allow_fallocate = false;
  options.info_log = std::make_shared<NoLog>();
  // Both would wake an idle node.
  options.stats_dump_period_sec = 0;
  options.stats_persist_period_sec = 0;
  // RocksDB must not resume after an error by itself: the database is opened again instead.
  options.max_bgerror_resume_count = 0;
  if (mode == Mode::normal) return options;
  options.avoid_flush_during_recovery = true;
  options.disable_auto_compactions = true;
  // More than any log holds, so that replaying one causes no flush.
  options.write_buffer_size = 1 << 30;
  options.arena_block_size = 512 << 10;
  return options;
}

/// RocksDB syncs only the log that it writes to. Without this, a power cut could take commits from
/// an older log and leave later ones.
bool sync_logs(const fs::path& directory) {
  std::error_code error;
  for (fs::directory_iterator each(directory, error); !error && each != fs::directory_iterator();
       each.increment(error)) {
    if (each->path().extension() != ".log") continue;
    const Descriptor log(::open(each->path().c_str(), O_RDONLY | O_CLOEXEC));
    if (!log || ::fdatasync(log.get()) != 0) return false;
  }
  errno = error.value();
  return !error;
}

}  // namespace

RocksDatabase::RocksDatabase(DiskReserve& reserve, Mode mode)
    : mode_(mode),
      files_(std::make_shared<RocksFiles>(reserve)),
      environment_(rocksdb::NewCompositeEnv(files_)) {}

Result<std::unique_ptr<RocksDatabase>> RocksDatabase::open(const fs::path& directory,
                                                           DiskReserve& reserve, Mode mode,
                                                           bool may_create) {
  std::unique_ptr<RocksDatabase> database(new RocksDatabase(reserve, mode));
  auto options = small_device_options(mode);
  options.create_if_missing = may_create;
  options.env = database->environment_.get();
  if (mode == Mode::log_only && !sync_logs(directory)) {
    database->files_->freeze(errno);
    return database->failure({});
  }
  rocksdb::DB* db = nullptr;
  const auto status = mode == Mode::read_only
                          ? rocksdb::DB::OpenForReadOnly(options, directory, &db)
                          : rocksdb::DB::Open(options, directory, &db);
  database->db_.reset(db);
  if (!status.ok() || database->is_broken()) return database->failure(status);
  return database;
}

Result<std::optional<std::string>> RocksDatabase::get(const std::string& key) const {
  std::string value;
  const auto status = db_->Get({}, key, &value);
  if (status.IsNotFound()) return std::optional<std::string>();
  if (!status.ok()) return failure(status);
  return std::optional(std::move(value));
}

Result<std::vector<Store::Entry>> RocksDatabase::scan(const std::string& prefix,
                                                      bool with_values) const {
  std::vector<Store::Entry> entries;
  const std::unique_ptr<rocksdb::Iterator> cursor(db_->NewIterator({}));
  for (cursor->Seek(prefix); cursor->Valid() && cursor->key().starts_with(prefix); cursor->Next()) {
    entries.emplace_back(cursor->key().ToString(), with_values ? cursor->value().ToString() : "");
  }
  if (!cursor->status().ok()) return failure(cursor->status());
  return entries;
}

Result<std::uint64_t> RocksDatabase::write(const std::vector<Store::Change>& changes) {
  rocksdb::WriteBatch batch;
  for (const auto& [key, value, until] : changes) {
    const auto status = value           ? batch.Put(key, *value)
                        : until.empty() ? batch.Delete(key)
                                        : batch.DeleteRange(key, until);
    if (!status.ok()) return failure(status);
  }
  const MutexLock lock(write_mutex_);
  if (is_broken()) return failure({});
  files_->begin_commit();
  const auto status = db_->Write({}, &batch);
  if (status.ok() && !files_->has_dropped_commit()) return ++written_;
  auto failed = failure(status);
  files_->freeze(status.IsNoSpace() ? ENOSPC : EIO);
  return failed;
}

// The sync is apart from the write, as all other writers would wait behind one that syncs.
Result<> RocksDatabase::sync_through(std::uint64_t number) {
  const MutexLock lock(sync_mutex_);
  if (number <= synced_) return {};
  const auto written = written_.load();
  const auto status = db_->SyncWAL();
  if (!status.ok() || files_->has_failed_sync()) {
    auto failed = failure(status);
    files_->freeze(EIO);
    return failed;
  }
  synced_ = written;
  return {};
}

void RocksDatabase::compact() {
  rocksdb::CompactRangeOptions options;
  options.bottommost_level_compaction = rocksdb::BottommostLevelCompaction::kForceOptimized;
  const auto status = db_->CompactRange(options, nullptr, nullptr);
  if (!status.ok()) files_->freeze(status.IsNoSpace() ? ENOSPC : EIO);
}

tl::unexpected<Error> RocksDatabase::failure(const rocksdb::Status& status) const {
  // Once the files are frozen, whatever RocksDB complains of is only a consequence.
  const int cause = is_broken() ? files_->failure() : status.IsNoSpace() ? ENOSPC : 0;
  if (cause == 0) return fail(status.IsCorruption() ? Errc::corrupt : Errc::io, status.ToString());
  return tl::unexpected(Error(Errc::io, std::generic_category().message(cause),
                              is_disk_full(cause) ? ENOSPC : cause));
}

}  // namespace ferry::detail
