#include "fsapi/frontends/preload/library/place.hpp"

#include <linux/openat2.h>

#include <cstdlib>

namespace ferry::preload {
namespace {

constexpr int most_symlinks = 40;
constexpr std::uint64_t root_ino = 1;

bool is_within(std::string_view path, std::string_view directory) {
  return path.starts_with(directory) &&
         (path.size() == directory.size() || path[directory.size()] == '/');
}

bool has_symlinks(const char* path, bool follows) {
  const open_how how{static_cast<std::uint64_t>(O_PATH | O_CLOEXEC | (follows ? 0 : O_NOFOLLOW)), 0,
                     RESOLVE_NO_SYMLINKS};
  const auto opened = kernel(SYS_openat2, AT_FDCWD, path, &how, sizeof how);
  if (opened >= 0) kernel(SYS_close, opened);
  return opened < 0 && errno != ENOENT && errno != ENOTDIR && errno != EACCES;
}

/// For /proc/PID/fd/N of this process.
std::uint64_t handle_at(std::string_view path) {
  std::array<char, 48> prefix{};
  const auto length = std::snprintf(prefix.data(), prefix.size(), "/proc/%d/fd/", ::getpid());
  if (!path.starts_with(prefix.data())) return 0;
  return handle_of(static_cast<int>(std::strtol(path.data() + length, nullptr, 10)));
}

}  // namespace

Place::Place(int directory, const char* path, int flags) : directory_(directory), path_(path) {
  const bool is_empty = path == nullptr || *path == '\0';
  if (run().entry == nullptr || (is_empty && (flags & AT_EMPTY_PATH) == 0)) return;
  const Quietly quietly;
  const bool follows = (flags & AT_SYMLINK_NOFOLLOW) == 0;
  const int how =
      (follows ? follows_last : 0) | ((flags & as_entry) != 0 ? 0 : follows_before_slash);
  Subject base;
  if (!start(base) || (is_empty && base.handle == 0 && base.ino == 0)) return;
  for (int crossings = 0; crossings < most_symlinks; ++crossings) {
    if (base.handle == 0 && base.ino == 0 && !walk(follows, base)) {
      if (crossings > 0) directory_ = AT_FDCWD;
      if (crossings > 0) path_ = text_.c_str();
      return;
    }
    Call call{{Op::resolve, base, how}, text_.view(), {}, text_.data(), Path::capacity};
    is_served_ = true;
    error_ = call.perform() < 0 ? errno : call.reply.size > Path::capacity ? ENAMETOOLONG : 0;
    if (error_ != 0) return;
    reply_ = call.reply;
    text_.resize(reply_.size);
    if (!reply_.leaves) return;
    is_served_ = false;
    base = {};
  }
  is_served_ = true;
  error_ = ELOOP;
}

/// Leaves in `text_` a path from `base`, or else an absolute one. False leaves it all to libc.
bool Place::start(Subject& base) {
  const std::string_view given = path_ != nullptr ? path_ : "";
  if (given.starts_with('/')) return text_.assign(given);
  base.handle = handle_of(directory_);
  if (directory_ == AT_FDCWD) {
    if (is_current_directory_served(base, text_)) return text_.assign(given);
  } else if (base.handle != 0) {
    return text_.assign(given);
  } else if (!given.empty()) {
    std::array<char, 32> link{};
    std::snprintf(link.data(), link.size(), "/proc/self/fd/%d", directory_);
    text_.read_link(link.data());
  }
  return text_.view().starts_with('/') && text_.append("/") && text_.append(given);
}

/// Follows the absolute `text_` on this machine. If it comes to a map, that is `base`, and the rest
/// of the way is in `text_`.
bool Place::walk(bool follows, Subject& base) {
  const auto enter_map = [&](std::string_view path, std::string_view rest) {
    for (std::size_t map = 0; map < run().map_count; ++map) {
      if (path != run().maps[map]) continue;
      base = {0, map, root_ino};
      return text_.assign(rest);
    }
    return false;
  };
  for (std::size_t map = 0; map < run().map_count; ++map) {
    const auto root = run().maps[map];
    if (is_within(text_.view(), root)) return enter_map(root, after(text_.view(), root.size()));
  }
  const bool may_turn = has_symlinks(text_.c_str(), follows);
  Path done;
  Path left = text_;
  Path target;
  for (int symlinks = 0; symlinks < most_symlinks;) {
    const auto rest = after(left.view(), left.view().find_first_not_of('/'));
    const auto name = before(rest, rest.find('/'));
    if (name.empty()) break;
    const auto parent_size = done.view().size();
    if (name == "..") {
      done.resize(done.view().empty() ? 0 : done.view().rfind('/'));
    } else if (name != "." && !(done.append("/") && done.append(name))) {
      return false;
    }
    left.assign(after(rest, name.size()));
    if (enter_map(done.view(), left.view())) return true;
    if (!may_turn || done.view().size() <= parent_size || (left.view().empty() && !follows) ||
        !target.read_link(done.c_str())) {
      continue;
    }
    if (target.view().starts_with("socket:")) base.handle = handle_at(done.view());
    if (base.handle != 0) return text_.assign(left.view());
    ++symlinks;
    done.resize(target.view().starts_with('/') ? 0 : parent_size);
    if (!target.append(left.view())) return false;
    left = target;
  }
  for (std::size_t map = 0; map < run().map_count; ++map) {
    is_above_a_map_ |= is_within(run().maps[map], done.view());
  }
  return false;
}

bool is_current_directory_served(Subject& subject, Path& path) {
  const auto size = kernel(SYS_getcwd, path.data(), Path::capacity);
  path.resize(size > 0 ? static_cast<std::size_t>(size - 1) : 0);
  if (size > 0 || run().entry == nullptr || !path.read_link("/proc/self/cwd")) return false;
  const std::string_view name = run().name.data();
  const auto last = after(path.view(), path.view().rfind('/') + 1);
  const bool is_ours = last.starts_with(name);
  if (is_ours) {
    char* end = nullptr;
    subject.map = std::strtoull(last.data() + name.size() + 1, &end, 10);
    subject.ino = std::strtoull(end + 1, nullptr, 10);
  }
  path.resize(0);
  return is_ours;
}

int open_stand_in(const Subject& directory) {
  Call call{{Op::status, directory}};
  if (call.perform() < 0) return -1;
  if (!S_ISDIR(call.reply.status.st_mode)) return fail(ENOTDIR);
  if (ask({Op::access, directory, X_OK}) < 0 || ask({Op::path, directory}) < 0) return -1;
  for (const char* parent : {"/tmp", "/dev/shm", "/var/tmp"}) {
    std::array<char, 192> path{};
    std::snprintf(path.data(), path.size(), "%s/%s.%llu.%llu.%ld", parent, run().name.data(),
                  static_cast<unsigned long long>(call.reply.found.map),
                  static_cast<unsigned long long>(call.reply.found.ino), kernel(SYS_gettid));
    if (kernel(SYS_mkdirat, AT_FDCWD, path.data(), 0700) != 0) continue;
    const auto opened = kernel(SYS_openat, AT_FDCWD, path.data(), O_PATH | O_DIRECTORY | O_CLOEXEC);
    kernel(SYS_fchmodat, AT_FDCWD, path.data(), 0700);
    kernel(SYS_unlinkat, AT_FDCWD, path.data(), AT_REMOVEDIR);
    return static_cast<int>(opened);
  }
  return refuse("chdir", "it needs /tmp, /dev/shm or /var/tmp to be writable", EACCES);
}

}  // namespace ferry::preload
