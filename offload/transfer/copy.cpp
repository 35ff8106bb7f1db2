#include "offload/transfer/copy.hpp"

#include <ranges>
#include <set>

#include "fsapi/backends/store/cache/offline_cache.hpp"
#include "fsapi/backends/store/store_directory.hpp"
#include "offload/config/units.hpp"
#include "offload/transfer/disk_watch.hpp"
#include "offload/transfer/file_copier.hpp"
#include "offload/transfer/limits.hpp"
#include "offload/transfer/part_file.hpp"
#include "offload/transfer/remove.hpp"
#include "persistence/base/finally.hpp"
#include "persistence/base/parallel.hpp"

namespace ferry::detail {
namespace {

using Items = std::vector<CopyItem>;

/// --delete must never remove a source, or what another source has just brought.
void check_deletions(const std::vector<CopyRoot>& roots) {
  std::set<std::string> targets;
  for (const auto& root : roots) {
    if (!root.status.is_directory()) continue;
    const auto name = root.to.full_name();
    const auto is_in_the_way = [&](const CopyRoot& other) {
      return other.from.full_name().starts_with(name) ||
             (&other != &root && other.to.full_name().starts_with(name));
    };
    if (const auto other = std::ranges::find_if(roots, is_in_the_way); other != roots.end()) {
      throw root.to.failure("delete in", {Errc::invalid_argument,
                                          other->from.spelling +
                                              " is in it, or goes there too (leave out --delete)"});
    }
  }
}

/// Carries out plans, a new one after each outage.
class Copy {
 public:
  Copy(std::vector<CopyRoot> roots, const CopyOptions& options)
      : roots_(std::move(roots)), options_(options), target_disk_(roots_.front().to) {
    for (const auto& root : roots_) {
      if (root.status.is_directory()) source_disks_.emplace_back(root.from);
    }
    if (const auto& remote = roots_.front().to.remote) {
      const auto space = remote->offline_cache->space();
      most_in_flight_ = space.f_bavail * space.f_frsize / 2;
    }
  }

  CopyResult run() {
    const Finally tidied([this] { discard_kept_parts(); });
    for (auto gives_up_at = never;;) {
      const auto done_before = work_done();
      try {
        auto plan = plan_copy(roots_, options_);
        for (const auto& disk : source_disks_)
          roots_.front().from.attempt("list", [&] { disk.check(); });
        options_.is_dry_run ? describe(plan) : carry_out(plan);
        return result_of(std::move(plan));
      } catch (const Outage& outage) {
        if (work_done() > done_before || gives_up_at == never)
          gives_up_at = Clock::now() + limits::outage_patience;
        wait_out(outage, gives_up_at);
      }
    }
  }

 private:
  std::uint64_t work_done() {
    const MutexLock lock(mutex_);
    return finished_.size() + most_bytes_done_;
  }

  void wait_out(const Outage& outage, Time gives_up_at) {
    for (;;) {
      roots_.front().from.attempt("copy", [] { pause_for(std::chrono::milliseconds(500)); });
      if (options_.on_progress) options_.on_progress("waiting for the other node");
      if (!options_.reopen || Clock::now() >= gives_up_at) throw Error(outage);
      if (as_result([&] { reopen_shares(); })) break;
    }
    copier_.set_outage(false);
    const MutexLock lock(mutex_);
    failure_ = nullptr;
  }

  void reopen_shares() {
    std::map<std::string, Directory> volumes;
    for (auto& root : roots_) {
      for (auto* path : {&root.from, &root.to}) {
        if (!path->is_share()) continue;
        if (!volumes.contains(path->origin)) volumes.emplace(path->origin, options_.reopen(*path));
        path->volume = volumes.at(path->origin);
      }
    }
  }

  void discard_kept_parts() {
    for (auto& part : copier_.take_kept_parts()) {
      part.volume = roots_.front().to.volume;
      discard_part(part);
    }
  }

  CopyResult result_of(CopyPlan plan) {
    const MutexLock lock(mutex_);
    result_.unchanged += plan.unchanged;
    result_.skipped = std::move(plan.skipped);
    std::ranges::move(plan.failures, std::back_inserter(result_.failures));
    for (const auto& level : plan.levels) result_.directories += level.size();
    for (auto* lines : {&result_.skipped, &result_.failures}) {
      std::ranges::sort(*lines);
      lines->erase(std::ranges::unique(*lines).begin(), lines->end());
    }
    return std::move(result_);
  }

  void describe(const CopyPlan& plan) {
    const MutexLock lock(mutex_);
    const auto add = [&](const char* verb, const CopyItem& item) FERRY_REQUIRES(mutex_) {
      result_.planned.push_back(fmt::format("{} {}", verb, item.to().spelling));
    };
    for (const auto* items : {&plan.files, &plan.symlinks}) {
      for (const auto& item : *items) add("copy", item);
    }
    for (const auto* items : {&plan.in_the_way, &plan.extras}) {
      for (const auto& item : *items) add("delete", item);
    }
    for (const auto& level : plan.levels) {
      for (const auto& directory : level) {
        if (!directory.target) add("make", directory);
      }
    }
    for (const auto& item : plan.matching) add(options_.verifies ? "verify" : "chmod", item);
    for (const auto& item : plan.files) result_.bytes += item.source.size;
    result_.files = plan.files.size() + plan.symlinks.size();
    result_.deleted = plan.in_the_way.size() + plan.extras.size();
    std::ranges::sort(result_.planned);
  }

  void carry_out(CopyPlan& plan) {
    for_each(plan.matching, limits::small_jobs_at_once, &Copy::check_matching);
    Items large_files;
    Items small_files;
    {
      const MutexLock lock(mutex_);
      std::ranges::move(std::exchange(differing_, {}), std::back_inserter(plan.files));
      bytes_to_do_ = bytes_done_ = result_.bytes;
      files_to_do_ = result_.files;
      for (auto& file : plan.files) {
        if (finished_.contains(file.to().spelling) && file.parts.empty()) continue;
        bytes_to_do_ += file.source.size;
        ++files_to_do_;
        (file.source.size < limits::copy_piece_bytes ? small_files : large_files)
            .push_back(std::move(file));
      }
    }
    for (auto& level : plan.levels)
      for_each(level, limits::small_jobs_at_once, &Copy::open_directory);
    for_each(plan.in_the_way, 1, &Copy::remove_target);
    for (auto& level : plan.levels)
      for_each(level, limits::small_jobs_at_once, &Copy::make_directory);
    // With a rate limit, more files at once would only each take longer.
    const auto small_at_once = options_.bytes_per_second == 0 ? limits::small_jobs_at_once : 8;
    in_parallel(2, 2, [&](std::size_t is_small) {
      is_small != 0 ? for_each(small_files, small_at_once, &Copy::copy_file)
                    : for_each(large_files, limits::large_files_at_once, &Copy::copy_file);
    });
    for_each(plan.symlinks, limits::small_jobs_at_once, &Copy::copy_symlink);
    for_each(plan.extras, limits::listings_at_once, &Copy::remove_target);
    // Last and from the leaves up, as a directory's own permissions may forbid filling it.
    for (auto& level : std::views::reverse(plan.levels))
      for_each(level, limits::small_jobs_at_once, &Copy::finish_directory);
  }

  [[nodiscard]] VolumePath target_of(const CopyItem& item) const {
    auto target = item.to();
    target.attempt("write", [&] { target_disk_.check(); });
    return target;
  }

  void check_matching(CopyItem& item) {
    const auto is_same = options_.verifies ? FileCopier::has_same_bytes(item) : true;
    if (is_same.value_or(false) && item.target &&
        item.target->permissions() != item.source.permissions())
      change_if_supported(target_of(item), {.mode = item.source.permissions()});
    const MutexLock lock(mutex_);
    if (!is_same) return void(result_.failures.emplace_back(is_same.error().what()));
    if (*is_same) return void(++result_.unchanged);
    result_.warnings.push_back(item.to().spelling +
                               " had the size and time of its source but other bytes");
    differing_.push_back(item);
  }

  /// An earlier copy may have given the directory permissions that forbid filling it.
  void open_directory(CopyItem& directory) {
    const auto& target = directory.target;
    if (options_.keeps_metadata && directory.has_changes && target &&
        (target->mode & S_IRWXU) != S_IRWXU)
      change_if_supported(target_of(directory), {.mode = target->permissions() | S_IRWXU});
  }

  void make_directory(CopyItem& directory) {
    if (directory.target) return;
    const auto target = target_of(directory);
    try {
      make_entry(target, S_IFDIR | S_IRWXU);
    } catch (const Error&) {
      directory.target = look_up(target, LastSymlink::follow, "write");
      if (directory.target && directory.target->is_directory()) return;
      throw;
    }
    const MutexLock lock(mutex_);
    finished_.insert(target.spelling);
  }

  void finish_directory(CopyItem& directory) {
    const auto& source = directory.source;
    const auto& before = directory.target;
    const auto is_new = [&] {
      const MutexLock lock(mutex_);
      return finished_.contains(directory.to().spelling);
    };
    const bool differs = !before || directory.has_changes ||
                         before->permissions() != source.permissions() ||
                         !is_same_time(source.modified, before->modified);
    if (options_.keeps_metadata ? differs : is_new()) {
      const auto target = target_of(directory);
      // A new directory inherits set-group-id, and what is made in it later depends on that.
      const auto mode = look_up(target, LastSymlink::follow, "write").value_or(EntryStatus()).mode;
      Change change{.mode = (mode & (S_ISGID | S_ISVTX)) | source.permissions()};
      if (options_.keeps_metadata) change.modified = source.modified;
      change_if_supported(target, change);
    }
    if (options_.on_copied) options_.on_copied(directory.from(), source);
  }

  void copy_file(CopyItem& item) {
    const auto room = std::min(item.source.size, most_in_flight_);
    reserve(room);
    const Finally given_back([&] {
      const MutexLock lock(mutex_);
      in_flight_ -= room;
      file_finished_.notify_all();
    });
    const auto check_target = [&] { std::ignore = target_of(item); };
    check_target();
    note_copied(item,
                copier_.copy(item, {[this](std::uint64_t bytes) { count(bytes); }, check_target}));
  }

  void copy_symlink(CopyItem& item) {
    const auto target = target_of(item);
    const auto part = item.target || look_up(target, LastSymlink::keep, "write")
                          ? new_part_beside(target)
                          : target;
    // A store or a FAT disk has no symlinks, and can still take the files.
    const auto failure =
        failure_to([&] { make_entry(part, S_IFLNK | 0777U, read_link(item.from())); });
    if (!failure && part.path != target.path) rename_entry(part, target);
    for (const auto& name : item.parts) discard_part(beside(target, name));
    note_copied(item, failure ? fail(Errc::io, *failure) : Result<std::uint64_t>(0));
  }

  void note_copied(const CopyItem& item, const Result<std::uint64_t>& size) {
    if (size && options_.on_copied) options_.on_copied(item.from(), item.source);
    const MutexLock lock(mutex_);
    if (!size) return void(result_.failures.emplace_back(size.error().what()));
    if (!finished_.insert(item.to().spelling).second) return;
    ++result_.files;
    result_.bytes += *size;
  }

  // The source may be inside the target under another name, such as that of a share.
  void remove_target(CopyItem& item) {
    const auto is_spared = [&](const std::string& path, const EntryStatus& status) {
      return options_.excluded.covers(path) ||
             (status.is_directory() && status.is_same_as(item.root->status));
    };
    auto removal =
        remove_tree(target_of(item), item.target.value_or(EntryStatus()), {item.path, is_spared});
    const MutexLock lock(mutex_);
    result_.deleted += removal.removed;
    std::ranges::move(removal.failures, std::back_inserter(result_.failures));
  }

  void reserve(std::uint64_t bytes) {
    MutexLock lock(mutex_);
    while (bytes > most_in_flight_ - in_flight_) file_finished_.wait(lock);
    in_flight_ += bytes;
  }

  void count(std::uint64_t bytes) {
    throw_if_ended();
    const MutexLock lock(mutex_);
    bytes_done_ += bytes;
    most_bytes_done_ = std::max(most_bytes_done_, bytes_done_);
    if (!options_.on_progress) return;
    const std::chrono::duration<double> elapsed = Clock::now() - started_at_;
    options_.on_progress(fmt::format(
        "{} of {} files, {} of {}, {}/s", result_.files, files_to_do_, format_size(bytes_done_),
        format_size(std::max(bytes_to_do_, bytes_done_)),
        format_size(
            static_cast<std::uint64_t>(static_cast<double>(bytes_done_) / elapsed.count()))));
  }

  void for_each(Items& items, std::size_t at_once, void (Copy::*job)(CopyItem&)) {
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
    roots_.front().from.attempt("copy", [&] { throw_if_cancelled(); });
    const MutexLock lock(mutex_);
    if (failure_) std::rethrow_exception(failure_);
  }

  std::vector<CopyRoot> roots_;
  const CopyOptions& options_;
  std::vector<DiskWatch> source_disks_;
  DiskWatch target_disk_;
  FileCopier copier_{options_};
  const Time started_at_ = Clock::now();
  /// The most bytes in unfinished files. A store's cache can make room only by sending whole files.
  std::uint64_t most_in_flight_ = UINT64_MAX;

  Mutex mutex_;
  CondVar file_finished_;
  std::uint64_t in_flight_ FERRY_GUARDED_BY(mutex_) = 0;
  std::set<std::string> finished_ FERRY_GUARDED_BY(mutex_);  ///< The targets that it has made.
  Items differing_ FERRY_GUARDED_BY(mutex_);
  std::uint64_t files_to_do_ FERRY_GUARDED_BY(mutex_) = 0;
  std::uint64_t bytes_to_do_ FERRY_GUARDED_BY(mutex_) = 0;
  std::uint64_t bytes_done_ FERRY_GUARDED_BY(mutex_) = 0;
  std::uint64_t most_bytes_done_ FERRY_GUARDED_BY(mutex_) = 0;  ///< In any try.
  CopyResult result_ FERRY_GUARDED_BY(mutex_);
  std::exception_ptr failure_ FERRY_GUARDED_BY(mutex_);
};

}  // namespace

CopyResult copy(std::vector<CopyRoot> roots, const CopyOptions& options) {
  std::erase_if(roots, [&](const CopyRoot& root) {
    return !root.from.name().empty() && options.excluded.covers(root.from.name()) &&
           !root.status.is_directory();
  });
  if (options.deletes) check_deletions(roots);
  return roots.empty() ? CopyResult() : Copy(std::move(roots), options).run();
}

}  // namespace ferry::detail
