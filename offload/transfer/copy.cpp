#include "offload/transfer/copy.hpp"

#include <algorithm>
#include <atomic>
#include <cerrno>

#include "fsapi/backends/store/cache/offline_cache.hpp"
#include "fsapi/backends/store/store_directory.hpp"
#include "fsapi/vfs/limits.hpp"
#include "offload/transfer/part_file.hpp"
#include "persistence/base/descriptor.hpp"
#include "persistence/base/finally.hpp"
#include "persistence/base/mutex.hpp"
#include "persistence/base/parallel.hpp"
#include "persistence/base/paths.hpp"

namespace ferry::detail {
namespace {

constexpr std::size_t piece_bytes = limits::atomic_bytes;
constexpr std::size_t most_entries = 4'000'000;

// A small file costs round trips, which overlap. A large one fills the link by itself.
constexpr std::size_t small_jobs_at_once = 32;
constexpr std::size_t large_files_at_once = 2;

struct Item {
  std::string path;  ///< From the top of the copy, for which it is empty.
  FileStatus status;
  bool is_new = false;  ///< A directory that the copy made.
};

std::optional<FileType> type_at(const VolumePath& where) {
  try {
    return where.volume.stat(where.path).type;
  } catch (const Error& error) {
    if (error.os_error() == ENOENT) return std::nullopt;
    throw where.failure("write", error);
  }
}

/// With one slash at the end, so that a path inside another has it as a prefix.
std::string full_name(const VolumePath& where) {
  return (std::filesystem::path("/" + where.origin + ":") / where.path / "").lexically_normal();
}

/// Notices if the disk of a path on this machine is detached, after which the path would
/// lead into the bare mount point.
class DiskWatch {
 public:
  explicit DiskWatch(const VolumePath& where) {
    if (where.mounts == nullptr) return;
    for (path_ = "/" + where.path;; path_ = path_.parent_path()) {
      directory_ = Descriptor(::open(path_.c_str(), O_PATH | O_DIRECTORY | O_CLOEXEC));
      if (directory_ || !path_.has_relative_path()) break;
    }
  }

  void check() const {
    std::error_code ignored;
    if (!directory_ || std::filesystem::equivalent(directory_.proc_path(), path_, ignored)) return;
    throw Error(Errc::io,
                path_.string() + " was unmounted or replaced during the copy (run it again)",
                ENODEV);
  }

 private:
  std::filesystem::path path_;  ///< The innermost directory of the path that existed at the start.
  Descriptor directory_;
};

class Copy {
 public:
  Copy(VolumePath from, VolumePath to) : from_(std::move(from)), to_(std::move(to)) {
    if (!to_.remote) return;
    const auto space = to_.remote->offline_cache->space();
    most_in_flight_ = space.f_bavail * space.f_frsize / 2;
  }

  CopyResult run(const FileStatus& top) {
    if (top.type == FileType::directory) survey(top);
    MutexLock lock(mutex_);
    if (top.type != FileType::directory) add_file({"", top});
    auto small_files = std::move(small_files_);
    auto large_files = std::move(large_files_);
    lock.unlock();

    for (auto& level : levels_) for_each(level, small_jobs_at_once, &Copy::make_directory);
    in_parallel(2, 2, [&](std::size_t is_small) {
      is_small != 0 ? for_each(small_files, small_jobs_at_once, &Copy::copy_file)
                    : for_each(large_files, large_files_at_once, &Copy::copy_file);
    });
    // Last and from the leaves up, as a directory's own permissions may forbid filling it.
    for (; !levels_.empty(); levels_.pop_back()) {
      for_each(levels_.back(), small_jobs_at_once, &Copy::finish_directory);
    }
    lock.lock();
    std::ranges::sort(result_.skipped);
    return std::move(result_);
  }

 private:
  /// All is listed before anything is made, so the copy ends even if it lands inside its source.
  void survey(const FileStatus& top) {
    for (std::vector<Item> level{{"", top}}; !level.empty();) {
      levels_.push_back(std::move(level));
      for_each(levels_.back(), small_jobs_at_once, &Copy::list_directory);
      const MutexLock lock(mutex_);
      level = std::exchange(next_level_, {});
    }
  }

  void list_directory(Item& directory) {
    const auto source = from_.below(directory.path);
    const auto entries = source.attempt("list", [&] { return source.volume.list(source.path); });
    source.attempt("list", [&] { source_disk_.check(); });
    const MutexLock lock(mutex_);
    entries_ += entries.size();
    if (entries_ > most_entries) {
      throw from_.failure("copy", {Errc::limit, fmt::format("it has over {} entries (copy it in "
                                                            "parts)",
                                                            most_entries)});
    }
    for (const auto& [name, status] : entries) {
      // The names are another node's word, and must not lead out of the target.
      if (name.empty() || name == "." || name == ".." || name.find('/') != std::string::npos) {
        throw source.failure("list", {Errc::corrupt, "its node sent a name that no file can have"});
      }
      Item item{join_path(directory.path, name), status};
      if (status.type == FileType::directory) {
        next_level_.push_back(std::move(item));
      } else if (status.type == FileType::regular) {
        add_file(std::move(item));
      } else {
        result_.skipped.push_back(join_path(source.spelling, name));
      }
    }
  }

  void add_file(Item file) FERRY_REQUIRES(mutex_) {
    (file.status.size < piece_bytes ? small_files_ : large_files_).push_back(std::move(file));
  }

  [[nodiscard]] VolumePath target_of(const Item& item) const {
    auto target = to_.below(item.path);
    target.attempt("write", [&] { target_disk_.check(); });
    return target;
  }

  void make_directory(Item& directory) {
    const auto target = target_of(directory);
    try {
      target.volume.make_directory(target.path, 0700);
      directory.is_new = true;
    } catch (const Error& error) {
      if (type_at(target) != FileType::directory) throw target.failure("make directory", error);
      merges_ = true;
    }
  }

  void finish_directory(Item& directory) {
    const auto target = target_of(directory);
    if (directory.is_new) {
      target.attempt("write", [&] {
        // A new directory inherits set-group-id, and what is made in it later depends on that.
        const auto inherited = target.volume.stat(target.path).permissions & (S_ISGID | S_ISVTX);
        set_permissions_if_supported(target, inherited | (directory.status.permissions & 0777U));
      });
    }
    const MutexLock lock(mutex_);
    ++result_.directories;
  }

  void copy_file(Item& item) {
    const auto source = from_.below(item.path);
    const auto target = target_of(item);
    auto file = source.attempt("read", [&] { return source.volume.open(source.path); });
    // The rename would replace a device, such as /dev/null, with a plain file.
    if ((merges_ || levels_.empty()) &&
        type_at(target).value_or(FileType::regular) != FileType::regular) {
      throw target.failure("write", {Errc::invalid_argument, "it is not a regular file"});
    }

    const auto room = std::min(item.status.size, most_in_flight_);
    reserve(room);
    const Finally given_back([&] {
      const MutexLock lock(mutex_);
      in_flight_ -= room;
      file_finished_.notify_all();
    });
    PartFile part(target);
    std::vector<std::byte> piece(
        std::clamp<std::uint64_t>(item.status.size + 1, 4096, piece_bytes));
    std::uint64_t bytes = 0;
    for (auto count = piece.size(); count == piece.size(); bytes += count) {
      count = source.attempt("read", [&] { return file.read(piece); });
      part.write(std::span(piece).first(count));
      throw_if_ended();
    }
    std::ignore = target_of(item);
    part.commit(item.status.permissions);

    const MutexLock lock(mutex_);
    ++result_.files;
    result_.bytes += bytes;
  }

  void reserve(std::uint64_t bytes) {
    MutexLock lock(mutex_);
    while (bytes > most_in_flight_ - in_flight_) file_finished_.wait(lock);
    in_flight_ += bytes;
  }

  void for_each(std::vector<Item>& items, std::size_t at_once, void (Copy::*job)(Item&)) {
    in_parallel(items.size(), at_once, [&](std::size_t index) {
      try {
        throw_if_ended();
        (this->*job)(items[index]);
      } catch (...) {
        const MutexLock lock(mutex_);
        if (!failure_) failure_ = std::current_exception();
        std::rethrow_exception(failure_);
      }
    });
  }

  void throw_if_ended() {
    from_.attempt("copy", [&] { throw_if_cancelled(); });
    const MutexLock lock(mutex_);
    if (failure_) throw Error(Errc::shut_down, "another file of the copy has failed");
  }

  VolumePath from_;
  VolumePath to_;
  DiskWatch source_disk_{from_};
  DiskWatch target_disk_{to_};
  std::vector<std::vector<Item>> levels_;  ///< The directories, by depth.
  std::atomic<bool> merges_ = false;       ///< Some directory was there already.
  /// The most bytes in unfinished files. A store's cache can make room only by sending whole files.
  std::uint64_t most_in_flight_ = UINT64_MAX;

  Mutex mutex_;
  CondVar file_finished_;
  std::uint64_t in_flight_ FERRY_GUARDED_BY(mutex_) = 0;
  std::vector<Item> next_level_ FERRY_GUARDED_BY(mutex_);
  std::vector<Item> small_files_ FERRY_GUARDED_BY(mutex_);
  std::vector<Item> large_files_ FERRY_GUARDED_BY(mutex_);
  std::size_t entries_ FERRY_GUARDED_BY(mutex_) = 0;
  CopyResult result_ FERRY_GUARDED_BY(mutex_);
  std::exception_ptr failure_ FERRY_GUARDED_BY(mutex_);
};

}  // namespace

CopyResult copy(const VolumePath& from, const VolumePath& to, bool recursive) {
  from.attempt("read", [&] { from.check_mounted(); });
  const auto status = from.attempt("read", [&] { return from.volume.stat(from.path); });
  const bool is_tree = status.type == FileType::directory;
  if (is_tree && !recursive) {
    throw from.failure("copy", {Errc::invalid_argument, "it is a directory (add -r)"});
  }
  to.attempt("write", [&] { to.check_mounted(); });
  const auto start = wall_clock();
  auto above = to;
  if (!to.spelling.ends_with('/')) above.path = parent_of(to.path);
  if (!above.path.empty()) to.attempt("write", [&] { above.imply_directory(); });
  const bool goes_inside = type_at(to) == FileType::directory;
  if (!goes_inside && !is_tree && to.spelling.ends_with('/')) {
    throw to.failure("write", Error(Errc::not_found, "there is no such directory", ENOENT));
  }
  auto target = goes_inside ? to.below(from.name()).followed() : to;
  if (goes_inside) target.attempt("write", [&] { target.check_mounted(); });
  while (target.path.ends_with('/')) target.path.pop_back();

  if (full_name(target) == full_name(from)) return {};
  if (is_tree && full_name(target).starts_with(full_name(from))) {
    throw from.failure("copy", {Errc::invalid_argument, target.spelling + " is inside it"});
  }
  auto copied = Copy(from, target).run(status);
  if (to.is_in_memory) target.attempt("write", [&] { target.volume.sync_tree(); });
  if (to.remote) copied.warnings = send_changes(target.in_remote(), target.spelling, start);
  return copied;
}

}  // namespace ferry::detail
