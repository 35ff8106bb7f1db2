#include <fmt/core.h>
#include <rocksdb/db.h>
#include <rocksdb/env.h>
#include <rocksdb/file_system.h>
#include <rocksdb/write_batch.h>
#include <sys/stat.h>

#include <atomic>
#include <cerrno>
#include <mutex>

#include "persistence/store.hpp"

namespace ferry::detail {
namespace {

constexpr const char* format_key = "format";

/// The store holds the node's secret key, and RocksDB makes its files world-readable, whatever
/// SetAllowNonOwnerAccess() says. Each is closed to others before its first byte.
class PrivateFiles final : public rocksdb::FileSystemWrapper {
 public:
  PrivateFiles() : FileSystemWrapper(rocksdb::FileSystem::Default()) {}

  [[nodiscard]] const char* Name() const override { return "PrivateFiles"; }

  rocksdb::IOStatus NewWritableFile(const std::string& path, const rocksdb::FileOptions& options,
                                    std::unique_ptr<rocksdb::FSWritableFile>* file,
                                    rocksdb::IODebugContext* debug) override {
    return close_to_others(path, target()->NewWritableFile(path, options, file, debug));
  }

  rocksdb::IOStatus NewLogger(const std::string& path, const rocksdb::IOOptions& options,
                              std::shared_ptr<rocksdb::Logger>* logger,
                              rocksdb::IODebugContext* debug) override {
    return close_to_others(path, target()->NewLogger(path, options, logger, debug));
  }

 private:
  static rocksdb::IOStatus close_to_others(const std::string& path, rocksdb::IOStatus made) {
    if (!made.ok() || ::chmod(path.c_str(), 0600) == 0) return made;
    return rocksdb::IOStatus::IOError("cannot make it private", path);
  }
};

rocksdb::Env* private_env() {
  // Never destroyed, as a Node may outlive other statics.
  static auto* const env = rocksdb::NewCompositeEnv(std::make_shared<PrivateFiles>()).release();
  return env;
}

rocksdb::Options small_device_options() {
  rocksdb::Options options;
  options.create_if_missing = true;
  options.env = private_env();
  options.write_buffer_size = 4 << 20;
  options.max_open_files = 64;
  options.max_file_opening_threads = 1;
  options.allow_fallocate = false;
  options.info_log_level = rocksdb::WARN_LEVEL;
  options.keep_log_file_num = 2;
  // Both would wake an idle node.
  options.stats_dump_period_sec = 0;
  options.stats_persist_period_sec = 0;
  return options;
}

class RocksStore final : public Store {
 public:
  explicit RocksStore(std::filesystem::path path) : path_(std::move(path)) {}

  Result<> open() {
    rocksdb::DB* db = nullptr;
    if (auto status = rocksdb::DB::Open(small_device_options(), path_, &db); !status.ok()) {
      return failure("open", status);
    }
    db_.reset(db);
    return check_format();
  }

  Result<std::optional<std::string>> get(const std::string& key) const override {
    std::string value;
    const auto status = db_->Get({}, key, &value);
    if (status.IsNotFound()) return std::optional<std::string>();
    if (!status.ok()) return failure("read", status);
    return std::optional(std::move(value));
  }

  Result<std::vector<Entry>> scan(const std::string& prefix) const override {
    return collect<Entry>(prefix, [](const rocksdb::Iterator& at) {
      return Entry(at.key().ToString(), at.value().ToString());
    });
  }

  Result<std::vector<std::string>> keys(const std::string& prefix) const override {
    return collect<std::string>(prefix,
                                [](const rocksdb::Iterator& at) { return at.key().ToString(); });
  }

 private:
  template <class Item, class Read>
  Result<std::vector<Item>> collect(const std::string& prefix, Read read) const {
    std::vector<Item> items;
    const std::unique_ptr<rocksdb::Iterator> cursor(db_->NewIterator({}));
    for (cursor->Seek(prefix); cursor->Valid() && cursor->key().starts_with(prefix);
         cursor->Next()) {
      items.push_back(read(*cursor));
    }
    if (!cursor->status().ok()) return failure("read", cursor->status());
    return items;
  }

  Result<> write(const std::vector<Change>& changes, Survives survives) override {
    rocksdb::WriteBatch batch;
    for (const auto& [key, value, until] : changes) {
      const auto status = value           ? batch.Put(key, *value)
                          : until.empty() ? batch.Delete(key)
                                          : batch.DeleteRange(key, until);
      if (!status.ok()) return failure("write", status);
    }
    if (auto status = db_->Write({}, &batch); !status.ok()) return failure("write", status);
    const auto number = ++written_;
    return survives == Survives::power_cut ? sync_through(number) : Result<>();
  }

  /// Apart from the write, as all other writers would wait behind one that syncs.
  Result<> sync_through(std::uint64_t number) {
    const std::lock_guard lock(sync_mutex_);
    if (number <= synced_) return {};
    const auto written = written_.load();
    if (auto status = db_->SyncWAL(); !status.ok()) return failure("write", status);
    synced_ = written;
    return {};
  }

  Result<> check_format() {
    const auto ours = std::to_string(store_format_version);
    const auto found = get(format_key);
    if (!found) return tl::unexpected(found.error());
    if (!*found) return commit({{format_key, ours}});
    if (**found == ours) return {};
    return fail(Errc::version_mismatch,
                fmt::format("cannot open {}: it has format version {} and this Ferry reads version "
                            "{} (upgrade Ferry)",
                            path_.string(), **found, ours));
  }

  tl::unexpected<Error> failure(const char* verb, const rocksdb::Status& status) const {
    return tl::unexpected(
        Error(status.IsCorruption() ? Errc::corrupt : Errc::io,
              fmt::format("cannot {} {}: {}", verb, path_.string(), status.ToString()),
              status.IsNoSpace() ? ENOSPC : 0));
  }

  std::filesystem::path path_;
  std::unique_ptr<rocksdb::DB> db_;
  std::atomic<std::uint64_t> written_ = 0;
  std::mutex sync_mutex_;
  std::uint64_t synced_ = 0;
};

}  // namespace

Result<std::unique_ptr<Store>> open_rocks_store(const std::filesystem::path& path) {
  auto store = std::make_unique<RocksStore>(path);
  if (auto opened = store->open(); !opened) return tl::unexpected(opened.error());
  return store;
}

}  // namespace ferry::detail
