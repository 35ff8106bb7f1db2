#include "fsapi/frontends/fuse/moved_directories.hpp"

#include <linux/close_range.h>
#include <linux/openat2.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <system_error>

namespace ferry::detail {
namespace {

/// Longer than the kernel may cache a name.
constexpr std::chrono::milliseconds second_look_after{120};

/// If this process is killed while a thread waits for its mount, the kernel frees that thread only
/// once /dev/fuse is closed. So the thread must not share the table that holds /dev/fuse. This
/// needs Linux 5.9.
bool leave_descriptor_table() {
  return ::syscall(SYS_close_range, STDERR_FILENO + 1, ~0U, CLOSE_RANGE_UNSHARE) == 0;
}

// Bare system calls, because sanitizers take all threads to share one table.
long open_directory(long start, const char* path, std::uint64_t resolve) {
  const open_how how{.flags = O_PATH | O_DIRECTORY, .resolve = resolve};
  return ::syscall(SYS_openat2, start, path, &how, sizeof how);
}

void close_directory(long directory) {
  if (directory >= 0) ::syscall(SYS_close, directory);
}

}  // namespace

void MovedDirectories::follow(Ino directory, const std::string& path) {
  const MutexLock lock(mutex_);
  if (mount_point_.empty() || is_stopping_) return;
  queued_[directory] = path;
  changed_.notify_all();
  if (is_working_) return;
  try {
    threads_.wait();
    threads_.run([this] { work(); });
    is_working_ = true;
  } catch (const std::system_error&) {  // NOLINT(bugprone-empty-catch): the next move tries again.
  }
}

void MovedDirectories::stop() {
  MutexLock lock(mutex_);
  is_stopping_ = true;
  changed_.notify_all();
  while (is_working_) changed_.wait(lock);
}

void MovedDirectories::work() {
  ::pthread_setname_np(::pthread_self(), "ferry.moves");
  const bool is_safe = leave_descriptor_table();
  // The kernel may answer the first lookup from a cached name, so each path gets a second one.
  Paths again;
  Time again_at;
  MutexLock lock(mutex_);
  while (is_safe && !is_stopping_ && !(queued_.empty() && again.empty())) {
    auto due = std::exchange(queued_, {});
    if (!due.empty()) {
      for (const auto& [directory, path] : due) again[directory] = path;
      again_at = Clock::now() + second_look_after;
    } else if (Clock::now() >= again_at) {
      due.swap(again);
    } else {
      changed_.wait_for(lock, again_at - Clock::now());
      continue;
    }
    const Unlocked unlocked(lock);
    look_up(due);
  }
  queued_.clear();
  is_working_ = false;
  changed_.notify_all();
}

void MovedDirectories::look_up(const Paths& paths) const {
  const auto root = open_directory(AT_FDCWD, mount_point_.c_str(), 0);
  if (root < 0) return;
  // The paths come from another node, and must not lead out of the mount.
  constexpr auto inside = RESOLVE_BENEATH | RESOLVE_NO_SYMLINKS | RESOLVE_NO_XDEV;
  for (const auto& [directory, path] : paths)
    close_directory(open_directory(root, path.c_str(), inside));
  close_directory(root);
}

}  // namespace ferry::detail
