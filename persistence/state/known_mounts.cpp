#include "persistence/state/known_mounts.hpp"

#include <fmt/core.h>
#include <mntent.h>
#include <sys/stat.h>
#include <unistd.h>
#include <xxhash.h>

#include <array>
#include <cstdlib>
#include <memory>

#include "ferry/error.hpp"
#include "persistence/base/directory_identity.hpp"
#include "persistence/base/shell_word.hpp"

namespace ferry::detail {
namespace {

namespace fs = std::filesystem;

fs::path find_users_list() {
  for (const auto& [variable, below] : {std::pair("XDG_STATE_HOME", "ferry-mounts"),
                                        std::pair("HOME", ".local/state/ferry-mounts")}) {
    const char* value = std::getenv(variable);
    if (value != nullptr && *value == '/') return fs::path(value) / below;
  }
  return {};
}

fs::path entry_for(const fs::path& list, const fs::path& point) {
  return list / fmt::format("{:016x}", XXH64(point.c_str(), point.native().size(), 0));
}

bool is_listed(const fs::path& list, const fs::path& point) {
  std::error_code ignored;
  return !list.empty() && fs::read_symlink(entry_for(list, point), ignored) == point;
}

bool is_in_fstab(const fs::path& point) {
  const std::unique_ptr<FILE, int (*)(FILE*)> table(::setmntent("/etc/fstab", "re"), ::endmntent);
  mntent entry{};
  std::array<char, 4096> text{};
  while (table && ::getmntent_r(table.get(), &entry, text.data(), text.size()) != nullptr) {
    if (fs::path(entry.mnt_dir) / "" == point / "") return true;
  }
  return false;
}

/// /tmp and its like are meant for use whether or not something is mounted on them.
bool is_for_temporary_files(const fs::path& directory) {
  struct stat status{};
  return ::stat(directory.c_str(), &status) == 0 && (status.st_mode & S_ISVTX) != 0;
}

/// `path` and the directories above it, as far as they are below its mount point.
std::vector<fs::path> way_to_mount_point(const fs::path& path) {
  std::vector<fs::path> way;
  for (auto each = real_path(path); !is_mount_point(each); each = each.parent_path()) {
    way.push_back(each);
  }
  return way;
}

fs::path mount_point_of(const fs::path& path) {
  const auto way = way_to_mount_point(path);
  return way.empty() ? real_path(path) : way.back().parent_path();
}

/// Keeps a list from growing with the mount points of temporary directories.
void prune(const fs::path& list) {
  std::error_code error;
  for (fs::directory_iterator each(list, error); !error && each != fs::directory_iterator();
       each.increment(error)) {
    std::error_code unread;
    const auto point = fs::read_symlink(each->path(), unread);
    if (!unread && ::access(point.parent_path().c_str(), F_OK) != 0 && errno == ENOENT) {
      ::unlink(each->path().c_str());
    }
  }
}

}  // namespace

fs::path real_path(const fs::path& path) {
  std::error_code error;
  const auto absolute = fs::absolute(path, error);
  auto real = fs::weakly_canonical(absolute, error);
  if (error) real = absolute.lexically_normal();
  return real.has_filename() ? real : real.parent_path();
}

KnownMounts::KnownMounts(const fs::path& data_directory)
    : nodes_list_(data_directory.empty() ? "" : data_directory / "mounts"),
      users_list_(find_users_list()) {}

void KnownMounts::check(const fs::path& path) const {
  for (const auto& point : way_to_mount_point(path)) {
    // Containers share the user's list and /etc/fstab, and have other mounts. So those two count
    // only for a directory that is empty, as a bare mount point nearly always is.
    const bool was_used =
        is_listed(nodes_list_, point) || (is_listed(users_list_, point) && holds_nothing(point));
    if (!(was_used || (is_in_fstab(point) && holds_nothing(point)))) continue;
    if (is_for_temporary_files(point)) continue;
    throw Error(
        Errc::io,
        fmt::format(
            "no disk is mounted at {0} (mount it, or if that is now a plain directory, {1})",
            point.string(),
            was_used ? "run ferry accept " + shell_word(point.string())
                     : "take it out of /etc/fstab"),
        ENODEV);
  }
}

void KnownMounts::check_and_remember(const fs::path& path) const {
  check(path);
  const auto& list = nodes_list_.empty() ? users_list_ : nodes_list_;
  const auto point = mount_point_of(path);
  // A list that is on the same disk goes away with it.
  if (list.empty() || !point.has_relative_path() || is_listed(list, point) ||
      mount_point_of(list) == point) {
    return;
  }
  std::error_code ignored;
  if (nodes_list_.empty()) fs::create_directories(list.parent_path(), ignored);
  ::mkdir(list.c_str(), 0700);
  prune(list);
  fs::create_symlink(point, entry_for(list, point), ignored);
}

std::vector<fs::path> KnownMounts::forget(const fs::path& path) const {
  std::vector<fs::path> forgotten;
  for (const auto& point : way_to_mount_point(path)) {
    if (!is_listed(nodes_list_, point) && !is_listed(users_list_, point)) continue;
    for (const auto* list : {&nodes_list_, &users_list_}) {
      if (is_listed(*list, point) && ::unlink(entry_for(*list, point).c_str()) != 0) {
        throw Error::from_errno(errno, "cannot change " + list->string());
      }
    }
    forgotten.push_back(point);
  }
  return forgotten;
}

}  // namespace ferry::detail
