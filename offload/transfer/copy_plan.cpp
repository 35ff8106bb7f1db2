#include "offload/transfer/copy_plan.hpp"

#include "fsapi/vfs/part_names.hpp"
#include "offload/transfer/limits.hpp"
#include "offload/transfer/part_file.hpp"
#include "persistence/base/mutex.hpp"
#include "persistence/base/parallel.hpp"
#include "persistence/base/paths.hpp"

namespace ferry::detail {
namespace {

class Planner {
 public:
  explicit Planner(const CopyOptions& options) : options_(options) {}

  CopyPlan run(const std::vector<CopyRoot>& roots) {
    in_parallel(roots.size(), limits::small_jobs_at_once,
                [&](std::size_t index) { add_root(roots[index]); });
    for (;;) {
      MutexLock lock(mutex_);
      auto level = std::exchange(next_level_, {});
      if (level.empty()) return std::move(plan_);
      lock.unlock();
      in_parallel(level.size(), limits::listings_at_once,
                  [&](std::size_t index) { compare(level[index]); });
      lock.lock();
      plan_.levels.push_back(std::move(level));
    }
  }

 private:
  void add_root(const CopyRoot& root) {
    CopyItem item{&root, "", root.status, look_up(root.to, LastSymlink::keep, "write")};
    if (item.target && item.target->is_symlink() && item.source.is_directory())
      item.target = look_up(root.to, LastSymlink::follow, "write");
    if (item.source.is_file() && item.source.size >= limits::copy_piece_bytes)
      item.parts = parts_in(listing_beside(root.to), leaf_of(root.to.path));
    add(std::move(item));
  }

  /// Only for the part files in it. A store has none.
  const Listing& listing_beside(const VolumePath& target) {
    const MutexLock lock(listing_mutex_);
    const auto directory = beside(target, ".");
    const auto [entry, is_new] = listings_.try_emplace(directory.path);
    if (is_new && !target.remote) failure_to([&] { entry->second = list_entries(directory); });
    return entry->second;
  }

  void compare(CopyItem& directory) {
    throw_if_cancelled();
    Listing sources;
    if (auto failure = failure_to([&] { sources = list_entries(directory.from()); })) {
      const MutexLock lock(mutex_);
      return plan_.failures.push_back(std::move(*failure));
    }
    count(*directory.root, sources.size());
    Listing targets;
    // A directory that may be written and not read is asked for each name.
    const bool is_listed =
        !directory.target || !failure_to([&] { targets = list_entries(directory.to()); });
    for (const auto& [name, status] : sources) {
      CopyItem item{directory.root, join_path(directory.path, name), status};
      if (options_.excluded.covers(item.path)) continue;
      if (const auto found = targets.find(name); found != targets.end())
        item.target = found->second;
      if (!is_listed) item.target = look_up(item.to(), LastSymlink::keep, "write");
      item.parts = parts_in(targets, name);
      std::erase_if(item.parts, [&](const std::string& part) { return sources.contains(part); });
      for (const auto& part : item.parts) targets.erase(part);
      directory.has_changes |= add(std::move(item));
    }
    for (const auto& [name, status] : targets) {
      const auto path = join_path(directory.path, name);
      if (!options_.deletes || sources.contains(name) || options_.excluded.covers(path)) continue;
      directory.has_changes = true;
      const MutexLock lock(mutex_);
      plan_.extras.push_back({.root = directory.root, .path = path, .target = status});
    }
  }

  void count(const CopyRoot& root, std::size_t entries) {
    const MutexLock lock(mutex_);
    entries_ += entries;
    if (options_.on_progress) options_.on_progress(fmt::format("listing: {} entries", entries_));
    if (entries_ <= limits::copied_entries) return;
    throw root.from.failure(
        "copy", {Errc::limit,
                 fmt::format("it has over {} entries (copy it in parts)", limits::copied_entries)});
  }

  /// Returns whether the item changes a name in its directory.
  bool add(CopyItem item) {
    const auto& source = item.source;
    if (!source.is_directory() && !source.is_file() &&
        !(source.is_symlink() && options_.keeps_metadata)) {
      const MutexLock lock(mutex_);
      plan_.skipped.push_back(item.from().spelling);
      return false;
    }
    if (item.target) make_way(item);
    const bool is_unchanged = item.target && item.parts.empty() && matches(item);
    const bool changes_a_name = source.is_directory() ? !item.target : !is_unchanged;
    const MutexLock lock(mutex_);
    if (source.is_directory()) {
      next_level_.push_back(std::move(item));
    } else if (!is_unchanged) {
      (source.is_file() ? plan_.files : plan_.symlinks).push_back(std::move(item));
    } else if (source.is_file() &&
               (options_.verifies || source.permissions() != item.target->permissions())) {
      plan_.matching.push_back(std::move(item));
      return options_.verifies;
    } else {
      ++plan_.unchanged;
    }
    return changes_a_name;
  }

  /// Leaves the item a target only if that is of its own type.
  void make_way(CopyItem& item) {
    const auto target = *item.target;
    if ((target.mode & S_IFMT) == (item.source.mode & S_IFMT)) return;
    item.target.reset();
    const bool is_directory = item.source.is_directory();
    const bool may_remove = !item.path.empty() &&
                            (options_.deletes || (options_.keeps_metadata && target.is_symlink()));
    const auto followed = target.is_symlink() && !may_remove && !options_.keeps_metadata
                              ? look_up(item.to(), LastSymlink::follow, "write")
                              : target;
    if (is_directory && followed && followed->is_directory()) {
      item.target = followed;
      return;
    }
    // The rename would replace a device, such as /dev/null, with a plain file.
    if (!is_directory &&
        (!followed || followed->is_file() || followed->is_symlink() == target.is_symlink()) &&
        (target.is_file() || target.is_symlink())) {
      return;
    }
    if (!may_remove) {
      throw is_directory
          ? item.to().failure("make directory", {Errc::io, "File exists", EEXIST})
          : item.to().failure("write", {Errc::invalid_argument, "it is not a regular file"});
    }
    const MutexLock lock(mutex_);
    plan_.in_the_way.push_back({.root = item.root, .path = item.path, .target = target});
  }

  [[nodiscard]] bool matches(const CopyItem& item) const {
    if (!options_.skips_unchanged || item.source.is_directory()) return false;
    if (item.source.is_symlink()) return read_link(item.from()) == read_link(item.to());
    return item.source.size == item.target->size &&
           is_same_time(item.source.modified, item.target->modified);
  }

  const CopyOptions& options_;
  Mutex mutex_;
  CopyPlan plan_ FERRY_GUARDED_BY(mutex_);
  std::vector<CopyItem> next_level_ FERRY_GUARDED_BY(mutex_);
  std::size_t entries_ FERRY_GUARDED_BY(mutex_) = 0;
  Mutex listing_mutex_;
  std::map<std::string, Listing> listings_ FERRY_GUARDED_BY(listing_mutex_);
};

}  // namespace

CopyPlan plan_copy(const std::vector<CopyRoot>& roots, const CopyOptions& options) {
  return Planner(options).run(roots);
}

// FAT counts in steps of 2 s, most stores in seconds, exFAT in 10 ms and NTFS in 100 ns.
bool is_same_time(Moment original, Moment copy) {
  if (copy.nanoseconds == 0)
    return original.seconds == copy.seconds ||
           (original.nanoseconds != 0 && copy.seconds == original.seconds / 2 * 2);
  return original.seconds == copy.seconds &&
         std::ranges::any_of(std::array{1U, 100U, 1000U, 10'000'000U}, [&](std::uint32_t step) {
           return original.nanoseconds / step * step == copy.nanoseconds;
         });
}

std::optional<std::string> failure_to(const std::function<void()>& read) try {
  read();
  return std::nullopt;
} catch (const Outage&) {
  throw;
} catch (const Error& error) {
  // With a store that is out of reach, every other file would fail as well.
  if (error.code() == Errc::shut_down || error.code() == Errc::unreachable) throw;
  return error.what();
}

}  // namespace ferry::detail
