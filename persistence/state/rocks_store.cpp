// The Store on RocksDB, and how it goes on when its disk is full.
#include <fcntl.h>
#include <fmt/core.h>
#include <sys/stat.h>

#include "persistence/base/descriptor.hpp"
#include "persistence/base/disk_space.hpp"
#include "persistence/base/log.hpp"
#include "persistence/base/shared_mutex.hpp"
#include "persistence/state/rocks_database.hpp"
#include "persistence/state/staging_file.hpp"

namespace ferry::detail {
namespace {

namespace fs = std::filesystem;
using namespace std::chrono_literals;
using std::chrono::steady_clock;
using Mode = RocksDatabase::Mode;

/// A commit of up to this size needs no look at the disk's free space while the reserve is whole.
constexpr std::uint64_t small_commit_bytes = 4U << 10U;
/// How much a process may commit, from its start, while any of the reserve is left.
constexpr std::uint64_t start_up_bytes = 32U << 10U;
constexpr std::chrono::milliseconds least_repair_pause = 250ms;
constexpr std::chrono::milliseconds most_repair_pause = 30s;

Error no_space() { return {Errc::io, std::generic_category().message(ENOSPC), ENOSPC}; }

struct CommitSize {
  std::uint64_t set_bytes = 0;  ///< The keys that it sets, with their values.
  std::uint64_t all_bytes = 0;  ///< Those, and the keys that it erases.
  bool has_values = false;      ///< It sets a key to something other than the empty string.

  explicit CommitSize(const std::vector<Store::Change>& changes) {
    constexpr std::uint64_t overhead_bytes = 32;
    for (const auto& [key, value, until] : changes) {
      const auto bytes = overhead_bytes + key.size() + (value ? value->size() : until.size());
      all_bytes += bytes;
      if (value) set_bytes += bytes;
      has_values |= value && !value->empty();
    }
  }
  [[nodiscard]] bool erases() const { return all_bytes > set_bytes; }
};

class RocksStore final : public Store {
 public:
  RocksStore(fs::path path, Descriptor directory)
      : path_(std::move(path)),
        directory_(std::move(directory)),
        reserve_(fs::path(directory_.proc_path()) / "reserve"),
        staging_(fs::path(directory_.proc_path()) / "staging") {}

  /// Takes back what the process has used only while it ran, before other programs take it.
  ~RocksStore() override {
    database_.reset();
    if (has_opened_) reserve_.refill(0);
  }

  Result<> open() {
    remove_info_logs();
    {
      const ExclusiveLock lock(mutex_);
      reopen(true);
      if (!database_) return failure("open", write_failure_);
    }
    return check_format().map([&] {
      has_opened_ = true;
      if (const auto left = staging_.left_behind(); left.empty() || commit(left, Survives::kill))
        staging_.start();
      reserve_.refill();
    });
  }

  Result<std::optional<std::string>> get(const std::string& key) const override {
    return read<std::optional<std::string>>(
        [&](const RocksDatabase& database) { return database.get(key); });
  }

  Result<std::vector<Entry>> scan(const std::string& prefix) const override {
    return read<std::vector<Entry>>(
        [&](const RocksDatabase& database) { return database.scan(prefix, true); });
  }

  Result<std::vector<std::string>> keys(const std::string& prefix) const override {
    auto entries = read<std::vector<Entry>>(
        [&](const RocksDatabase& database) { return database.scan(prefix, false); });
    if (!entries) return tl::unexpected(entries.error());
    std::vector<std::string> found;
    found.reserve(entries->size());
    for (auto& entry : *entries) found.push_back(std::move(entry.first));
    return found;
  }

  bool stage(std::uint64_t number, std::string_view key, std::string_view value) override {
    return !needs_repair_ && staging_.stage(number, key, value);
  }
  void unstage(std::uint64_t through) override { staging_.unstage(through); }
  bool release_reserve() override { return reserve_.release_piece(0); }

 private:
  template <class Value, class Read>
  Result<Value> read(const Read& from_database) const {
    for (;;) {
      if (const SharedLock lock(mutex_); database_) {
        auto value = from_database(*database_);
        if (!database_->is_broken()) {
          if (!value) return failure("read", value.error());
          return value;
        }
      }
      const ExclusiveLock lock(mutex_);
      if (!is_usable()) reopen();
      if (!database_) return failure("read", write_failure_);
    }
  }

  Result<> write(const std::vector<Change>& changes, Survives survives) override {
    const CommitSize size(changes);
    if (needs_repair_) repair(false);
    auto written = try_write(changes, size, survives);
    // A database may have broken in the background, and a compaction may make room.
    if (!written && repair(true)) written = try_write(changes, size, survives);
    if (!written) return failure("write", written.error());
    if (!*written) return sync_by_reopening();
    if (size.erases() && !reserve_.is_whole()) repair(true);
    return {};
  }

  /// Returns whether the commit, which has taken effect, is as safe as `survives` asks.
  Result<bool> try_write(const std::vector<Change>& changes, const CommitSize& size,
                         Survives survives) {
    const SharedLock lock(mutex_);
    if (!database_ || database_->mode() == Mode::read_only) return tl::unexpected(write_failure_);
    if (!has_room_for(size)) return tl::unexpected(no_space());
    const auto number = database_->write(changes);
    if (!number) return tl::unexpected(number.error());
    committed_bytes_ += size.all_bytes;
    return survives == Survives::kill || database_->sync_through(*number).has_value();
  }

  /// Shares the reserve out, so that what fills the disk cannot keep out what would empty it. Any
  /// commit may use the first half. The third quarter is for small commits that erase something or
  /// only mark progress. The last is for starting up and for commits that only erase.
  bool has_room_for(const CommitSize& size) {
    if (size.all_bytes <= small_commit_bytes && reserve_.is_whole()) return true;
    reserve_.refill();
    if (size.set_bytes == 0) return true;
    const bool is_starting = committed_bytes_ + size.all_bytes <= start_up_bytes;
    const bool is_urgent =
        (size.erases() || !size.has_values) && size.set_bytes <= small_commit_bytes;
    const int quarters_kept = is_starting ? 0 : is_urgent ? 1 : 2;
    return reserve_.room(DiskReserve::all_pieces / 4 * quarters_kept) >= size.all_bytes;
  }

  /// After a failed sync, the kernel may have dropped the log's pages. Opening in the normal mode
  /// writes the log's commits to a new file and syncs that.
  Result<> sync_by_reopening() {
    const ExclusiveLock lock(mutex_);
    if (!is_usable()) reopen();
    if (database_ && database_->mode() == Mode::normal) return {};
    return tl::unexpected(Error(Errc::io,
                                fmt::format("cannot sync {}: {}; a power cut may undo the change",
                                            path_.string(), write_failure_.what()),
                                EIO));
  }

  /// Opens a broken database again. When it is worth a try, also goes back to the normal mode, and
  /// if `wants_room`, compacts. Returns whether it did any of that.
  bool repair(bool wants_room) {
    if (const SharedLock lock(mutex_); is_usable() && !is_worth_a_try(wants_room)) {
      return false;
    }
    const ExclusiveLock lock(mutex_);
    if (!is_usable()) {
      reopen();
    } else if (is_worth_a_try(wants_room)) {
      if (database_->mode() != Mode::read_only && wants_room) {
        compacted_at_bytes_ = committed_bytes_;
        database_->compact();
      }
      if (database_->is_broken() || database_->mode() != Mode::normal) reopen();
      reserve_.refill();
      pause_repairs();
    }
    return true;
  }

  /// A try stops all other calls, and one that fails uses up a little of the reserve.
  [[nodiscard]] bool is_worth_a_try(bool wants_room) const FERRY_REQUIRES_SHARED(mutex_) {
    const bool is_due = steady_clock::now() >= next_repair_;
    if (is_due && wants_room && compacted_at_bytes_ != committed_bytes_) return true;
    if (database_->mode() == Mode::normal) return false;
    if (is_due && (database_->mode() == Mode::read_only || reserve_.is_whole())) return true;
    const auto space = disk_space(directory_.proc_path()).value_or(DiskSpace());
    return space.free_bytes / 2 > space_at_repair_.free_bytes + start_up_bytes ||
           space.free_inodes / 2 > std::max<std::uint64_t>(space_at_repair_.free_inodes, 2);
  }

  void pause_repairs() const FERRY_REQUIRES(mutex_) {
    const auto now = steady_clock::now();
    const bool is_repeated = now < next_repair_ + repair_pause_;
    repair_pause_ =
        is_repeated ? std::min(2 * repair_pause_, most_repair_pause) : least_repair_pause;
    next_repair_ = now + repair_pause_;
    space_at_repair_ = disk_space(directory_.proc_path()).value_or(DiskSpace());
  }

  [[nodiscard]] bool is_usable() const FERRY_REQUIRES_SHARED(mutex_) {
    return database_ && !database_->is_broken();
  }

  /// Whether the database has broken on a full disk twice within a short time. A compaction that
  /// does not fit would start again at each opening in the normal mode.
  [[nodiscard]] bool keeps_filling_the_disk() const FERRY_REQUIRES(mutex_) {
    if (!database_ || database_->mode() != Mode::normal || !database_->has_met_full_disk())
      return false;
    const auto now = steady_clock::now();
    const auto before = std::exchange(last_full_disk_, now);
    return before && now < *before + 2 * most_repair_pause;
  }

  /// Opens the database in the first mode that the disk allows.
  void reopen(bool is_first = false) const FERRY_REQUIRES(mutex_) {
    const bool was_degraded = needs_repair_;
    const bool skips_normal = keeps_filling_the_disk();
    if (skips_normal) write_failure_ = no_space();
    database_.reset();
    for (const auto mode : {Mode::normal, Mode::log_only, Mode::read_only}) {
      if (mode == Mode::normal && skips_normal) continue;
      auto opened = RocksDatabase::open(directory_.proc_path(), reserve_, mode, is_first);
      if (opened) database_ = std::move(*opened);
      if (opened) break;
      if (mode != Mode::read_only) write_failure_ = opened.error();
      // Any other failure at the start, such as damage, is for the user to look at.
      if (is_first && write_failure_.os_error() != ENOSPC) break;
    }
    needs_repair_ = !database_ || database_->mode() != Mode::normal;
    if (needs_repair_) {
      reserve_.refill();
      pause_repairs();
    }
    if (database_ && needs_repair_ != was_degraded) {
      log(Severity::info, needs_repair_ ? failure("write", write_failure_).value().what()
                                        : path_.string() + " can be written again");
    }
  }

  /// Ferry 0.1 let RocksDB keep these. On a full disk their room is enough to open the database.
  void remove_info_logs() const {
    std::error_code error;
    for (fs::directory_iterator each(directory_.proc_path(), error);
         !error && each != fs::directory_iterator(); each.increment(error)) {
      const std::string name = each->path().filename();
      if (name == "LOG" || name.starts_with("LOG.old.")) ::unlink(each->path().c_str());
    }
  }

  Result<> check_format() {
    const auto ours = std::to_string(store_format_version);
    const auto found = get(store_format_key);
    if (!found) return tl::unexpected(found.error());
    if (!*found) return commit({{store_format_key, ours}});
    if (**found == ours || **found == "1") return {};
    return fail(Errc::version_mismatch,
                fmt::format("cannot open {}: it has format version {} and this Ferry reads version "
                            "{} (upgrade Ferry)",
                            path_.string(), **found, ours));
  }

  tl::unexpected<Error> failure(const char* verb, const Error& cause) const {
    std::string words = cause.what();
    // RocksDB names the files as it was given them.
    if (const auto at = words.find(directory_.proc_path()); at != std::string::npos) {
      words.replace(at, directory_.proc_path().size(), path_.string());
    }
    if (cause.os_error() == ENOSPC) words += " (free some space on that disk)";
    return tl::unexpected(Error(cause.code(),
                                fmt::format("cannot {} {}: {}", verb, path_.string(), words),
                                cause.os_error()));
  }

  const fs::path path_;
  /// All files are named through this, so they stay together whatever becomes of `path_`.
  const Descriptor directory_;
  mutable DiskReserve reserve_;
  StagingFile staging_;
  bool has_opened_ = false;
  std::atomic<std::uint64_t> committed_bytes_ = 0;
  mutable std::atomic<bool> needs_repair_ = false;  ///< The database is not in the normal mode.

  /// Calls to the database share this lock. A read may have to replace a broken database, which is
  /// why the members below are mutable.
  mutable SharedMutex mutex_;
  mutable std::unique_ptr<RocksDatabase> database_
      FERRY_GUARDED_BY(mutex_);  ///< Null if it cannot even be read.
  mutable Error write_failure_ FERRY_GUARDED_BY(mutex_){
      Errc::io, ""};  ///< Why it last failed to open for writing.
  mutable std::optional<steady_clock::time_point> last_full_disk_ FERRY_GUARDED_BY(mutex_);
  mutable steady_clock::time_point next_repair_ FERRY_GUARDED_BY(mutex_);
  mutable std::chrono::milliseconds repair_pause_ FERRY_GUARDED_BY(mutex_) = least_repair_pause;
  mutable DiskSpace space_at_repair_ FERRY_GUARDED_BY(mutex_);
  std::uint64_t compacted_at_bytes_ FERRY_GUARDED_BY(mutex_) =
      UINT64_MAX;  ///< `committed_bytes_` at the last compaction.
};

}  // namespace

Result<std::unique_ptr<Store>> open_rocks_store(const fs::path& path) {
  const bool exists = ::mkdir(path.c_str(), 0700) == 0 || errno == EEXIST;
  Descriptor directory(exists ? ::open(path.c_str(), O_PATH | O_DIRECTORY | O_CLOEXEC) : -1);
  if (!directory) return tl::unexpected(Error::from_errno(errno, "cannot open " + path.string()));
  auto store = std::make_unique<RocksStore>(path, std::move(directory));
  if (auto opened = store->open(); !opened) return tl::unexpected(opened.error());
  return store;
}

}  // namespace ferry::detail
