#include "fsapi/backends/memory/checkpoint_target.hpp"

#include <fcntl.h>
#include <fmt/core.h>
#include <sys/file.h>
#include <sys/resource.h>

#include "fsapi/backends/memory/plan_room.hpp"
#include "fsapi/backends/store/reintegration.hpp"
#include "fsapi/disk/disk_paths.hpp"
#include "fsapi/vfs/limits.hpp"
#include "persistence/base/directory_identity.hpp"
#include "persistence/base/disk_space.hpp"
#include "persistence/base/file_io.hpp"
#include "persistence/base/log.hpp"
#include "persistence/base/paths.hpp"

namespace ferry::detail {
namespace {

namespace fs = std::filesystem;
using Kind = DiskStep::Kind;

/// Returns false if another node has the lock.
bool lock(const Descriptor& directory) {
  return ::flock(directory.get(), LOCK_EX | LOCK_NB) == 0 || errno != EWOULDBLOCK;
}

}  // namespace

std::uint64_t stamp_of(const struct stat& status) {
  // What is in a directory is looked at file by file.
  if (S_ISDIR(status.st_mode)) return S_IFDIR;
  constexpr std::uint64_t multiplier = 0x9e3779b97f4a7c15U;
  std::uint64_t stamp = status.st_mode & S_IFMT;
  for (const std::int64_t part : {std::int64_t{status.st_size}, std::int64_t{status.st_mtim.tv_sec},
                                  std::int64_t{status.st_mtim.tv_nsec}}) {
    stamp = stamp * multiplier + static_cast<std::uint64_t>(part);
  }
  return stamp;
}

CheckpointTarget::CheckpointTarget(fs::path path)
    : path_(std::move(path)), top_(::open(path_.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC)) {
  if (!top_) refuse(errno);
  if (!lock(top_)) {
    throw Error(Errc::busy, "another node has it as a memory volume (use that node's --data)",
                EBUSY);
  }
  identity_ = identity_of(top_);
}

struct stat CheckpointTarget::status() const {
  struct stat status{};
  if (::fstat(top_.get(), &status) != 0) refuse(errno);
  return status;
}

void CheckpointTarget::unlock() const { ::flock(top_.get(), LOCK_UN); }

/// Empty unless the path leads to the same directory.
Descriptor CheckpointTarget::open_again() const {
  Descriptor again(::open(path_.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC));
  return again && is_same_directory(identity_, identity_of(again)) ? std::move(again)
                                                                   : Descriptor();
}

bool CheckpointTarget::is_at_its_path() const { return static_cast<bool>(open_again()); }

bool CheckpointTarget::follow_remount() {
  const auto again = open_again();
  // The lock can be had only on a new mount: on the old one, top() still holds it.
  return again && ::flock(again.get(), LOCK_EX | LOCK_NB) == 0 &&
         ::dup3(again.get(), top_.get(), O_CLOEXEC) >= 0;
}

void CheckpointTarget::reserve_room(const DiskPlan& plan) {
  ballast_ = {};
  auto [bytes, inodes] = room_for(plan, top_);
  bytes += bytes / 256;  // For the file system's own records.
  const auto refuse_plan = [bytes = bytes] {
    throw Error::from_errno(ENOSPC, fmt::format("it needs {} KiB", (bytes + 1023) / 1024));
  };
  const auto space = disk_space(top_.proc_path());
  if (space && (space->free_bytes < bytes || space->free_inodes < inodes)) refuse_plan();
  // Allocating also finds a quota, and keeps the room from other programs. Where the file system
  // cannot do it, the figures above must do.
  rlimit file_size{};
  if (bytes == 0 || ::getrlimit(RLIMIT_FSIZE, &file_size) != 0 || bytes > file_size.rlim_cur)
    return;
  Descriptor ballast(::openat(top_.get(), ".", O_TMPFILE | O_WRONLY | O_CLOEXEC, 0600));
  if (ballast && ::fallocate(ballast.get(), 0, 0, static_cast<off_t>(bytes)) == 0) {
    ballast_ = std::move(ballast);
  } else if (ballast ? is_disk_full(errno) : errno == EDQUOT) {
    refuse_plan();
  }
}

void CheckpointTarget::perform(const DiskStep& step) {
  for (bool may_make_again = true;;) {
    const auto done = as_result([&] { detail::perform(top_, step); });
    if (done) return;
    const int cause = done.error().os_error();
    if (is_disk_full(cause) && ballast_) {
      const auto held = size_of(ballast_);
      const auto left = held - std::min<std::uint64_t>(held, limits::mib);
      if (left == 0 || ::ftruncate(ballast_.get(), static_cast<off_t>(left)) != 0) ballast_ = {};
    } else if (cause != ENOENT || !std::exchange(may_make_again, false)) {
      throw Error(done.error());
    } else if (step.kind == Kind::make) {
      make_again(parent_of(step.path), S_IFDIR);
    } else if (step.kind == Kind::write || (step.kind == Kind::resize && step.number == 0)) {
      make_again(step.path, S_IFREG);
    } else {
      return;  // The step has no data that would be lost with the file.
    }
  }
}

void CheckpointTarget::make_again(const std::string& path, std::uint32_t type) const {
  if (path.empty() || status_of(path)) return;
  make_again(parent_of(path), S_IFDIR);
  detail::perform(top_, {Kind::make, path, type});
  log(Severity::warning,
      fmt::format("another program removed {}, which now has only what was written to it since",
                  (path_ / path).string()));
}

std::optional<struct stat> CheckpointTarget::status_of(const std::string& path) const {
  struct stat status{};
  const auto file = open_beneath(top_, path, O_PATH | O_NOFOLLOW);
  if (file && ::fstat(file.get(), &status) == 0) return status;
  // The steps of a plan can open a directory that the volume's user has closed to themselves.
  if (errno == ENOENT || errno == ENOTDIR || errno == ELOOP || errno == EACCES) return std::nullopt;
  throw Error::from_errno(errno, "cannot look at " + path);
}

void CheckpointTarget::keep_stranded() const {
  if (holds_nothing(fs::path(top_.proc_path()) / staging_name)) return;
  if (status_of(staging_name)) move_aside(staging_name, "moved");
}

void CheckpointTarget::keep_changed(const DiskPlan& plan) const {
  for (const auto& [path, stamp, is_removed] : plan.seen.value_or(std::vector<SeenFile>())) {
    const auto status = status_of(path);
    if (!status || stamp_of(*status) == stamp) continue;
    is_removed || !S_ISREG(status->st_mode) ? move_aside(path, path) : copy_aside(path, *status);
  }
}

void CheckpointTarget::keep_obstacles(const DiskPlan& plan) const {
  const PlanOrigins origins(plan, PlanOrigins::Moment::after_departures);
  for (const auto& step : plan.arrivals) {
    if (step.kind != Kind::make && step.kind != Kind::move) continue;
    const auto& name = step.kind == Kind::make ? step.path : step.text;
    const auto directory = origins.of(parent_of(name));
    if (!directory) continue;
    const auto path = join_path(*directory, leaf_of(name));
    if (status_of(path)) move_aside(path, path);
  }
}

void CheckpointTarget::take_stamps(const FileVersions& versions) const {
  for (const auto& [file, version] : versions) {
    struct stat status{};
    if (version.place.directory && ::fstatat(top_.get(), final_path(file, versions).c_str(),
                                             &status, AT_SYMLINK_NOFOLLOW) == 0) {
      file->stamp = stamp_of(status);
    }
  }
}

/// Gives it a conflict's name that is derived from `namesake`.
void CheckpointTarget::move_aside(const std::string& path, const std::string& namesake) const {
  const fs::path top = top_.proc_path();
  const bool is_directory = S_ISDIR(status_of(path).value_or(status()).st_mode);
  for (int number = 1;; ++number) {
    const auto copy = conflict_path(namesake, number, is_directory);
    if (rename_without_replacing(top / path, top / copy)) {
      sync_directory(top / parent_of(copy));
      return warn_of(path, copy);
    }
    if (errno != EEXIST) throw Error::from_errno(errno, "cannot keep another program's " + path);
  }
}

void CheckpointTarget::copy_aside(const std::string& path, const struct stat& status) const {
  const fs::path top = top_.proc_path();
  std::string copy;
  for (int number = 1;; ++number) {
    copy = conflict_path(path, number, false);
    const auto there = status_of(copy);
    if (!there) break;
    if (stamp_of(*there) == stamp_of(status)) return;  // An earlier try has made it.
  }
  std::error_code error;
  fs::copy_file(top / path, top / copy, error);
  if (error && error.value() != EEXIST) ::unlink((top / copy).c_str());
  if (error) throw Error::from_errno(error.value(), "cannot keep another program's " + path);
  const std::array times{status.st_atim, status.st_mtim};
  ::utimensat(top_.get(), copy.c_str(), times.data(), AT_SYMLINK_NOFOLLOW);
  detail::perform(top_, {Kind::sync, copy});
  sync_directory(top / parent_of(copy));
  warn_of(path, copy);
}

void CheckpointTarget::warn_of(const std::string& path, const std::string& copy) const {
  log(Severity::warning,
      fmt::format("{} was changed while it was in a memory volume; what was there is now {}",
                  (path_ / path).string(), leaf_of(copy)));
}

}  // namespace ferry::detail
