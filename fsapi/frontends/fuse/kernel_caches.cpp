#include "fsapi/frontends/fuse/kernel_caches.hpp"
#include "persistence/base/finally.hpp"

#include <thread>

namespace ferry::detail {
namespace {

using namespace std::chrono_literals;

constexpr Duration name_time = 80ms;
/// The kernel's clock stops in a suspend, and a lease's does not.
constexpr Duration status_time = 1s;
/// The kernel counts in ticks, from when it has read the answer.
constexpr Duration kernel_lag = 20ms;
/// So that nobody waits for the names of a directory that is in use elsewhere more than once.
constexpr Duration contested_time = 30s;
constexpr Duration wait_for_pages = 200ms;
/// More than one, because a drop waits for a page whose read may be waiting for another node.
constexpr int most_droppers = 8;

/// The mount for whose kernel this thread is renaming.
thread_local const KernelCaches* renaming_for = nullptr;

std::pair<off_t, Moment> stamp_of(const struct stat& status) {
  return {status.st_size, Moment::of(status.st_mtim)};
}

double allow(Time& allowed_until, Duration most, Time until) {
  const auto now = Clock::now();
  if (until <= now + kernel_lag) return 0;
  const auto time = std::min(most, until - now - kernel_lag);
  allowed_until = std::max(allowed_until, now + time + kernel_lag);
  return std::chrono::duration<double>(time).count();
}

}  // namespace

double KernelCaches::allow_name(Ino directory, Epoch epoch, Time until) {
  const MutexLock lock(mutex_);
  const auto cached = inodes_.find(directory);
  if (epoch != epoch_ || cached == inodes_.end() || Clock::now() < cached->second.contested_until) {
    return 0;
  }
  return allow(cached->second.names_until, name_time, until);
}

double KernelCaches::allow_status(Ino ino, Epoch epoch, const FileSystem::Seen& seen) {
  const auto until = seen.until;
  const MutexLock lock(mutex_);
  const auto found = inodes_.find(ino);
  if (found == inodes_.end()) return 0;
  auto& cached = found->second;
  cached.told = stamp_of(seen.status);
  cached.sure_size = std::min(cached.sure_size, seen.status.st_size);
  if (epoch != epoch_ || until <= Clock::now()) ++cached.suspicions;
  if (cached.suspicions != cached.suspicions_cleared) return 0;
  return allow(cached.status_until, status_time, until);
}

void KernelCaches::drop_suspect_pages(Ino ino, Epoch epoch, const FileSystem::Seen& seen,
                                      FileHandle* reader) {
  const auto before = copy_of(ino);
  const auto size = seen.status.st_size;
  const bool is_granted = seen.until > Clock::now();
  const bool is_suspect = !is_granted || before.suspicions != before.suspicions_cleared;
  const bool checks_size = reader != nullptr && (!is_granted || before.may_have_grown);
  if (!is_suspect && !checks_size) return;
  const bool has_extended = checks_size && size > before.sure_size && extend(*reader, size);
  // The kernel drops them itself if it takes in a status that differs.
  if (has_extended ||
      (is_suspect && S_ISREG(seen.status.st_mode) && before.told == stamp_of(seen.status))) {
    drop_pages(ino);
  }
  const MutexLock lock(mutex_);
  const auto found = inodes_.find(ino);
  if (found == inodes_.end()) return;
  auto& cached = found->second;
  if (has_extended) cached.sure_size = size;
  if (!is_granted || epoch != epoch_) return;
  cached.suspicions_cleared = std::max(cached.suspicions_cleared, before.suspicions);
  if (checks_size) cached.may_have_grown = false;
}

bool KernelCaches::extend(FileHandle& file, off_t size) {
  std::byte last{};
  if (file.read(static_cast<std::uint64_t>(size - 1), {&last, 1}) != 1) return false;
  fuse_bufvec stored{.count = 1, .buf = {{.size = 1, .mem = &last}}};
  notify([&] {
    ::fuse_lowlevel_notify_store(session_, file.ino(), size - 1, &stored, FUSE_BUF_NO_SPLICE);
  });
  return true;
}

bool KernelCaches::trusts_pages(Ino ino) {
  const auto cached = copy_of(ino);
  return cached.suspicions == cached.suspicions_cleared;
}

void KernelCaches::suspect_pages(Ino ino) {
  const MutexLock lock(mutex_);
  if (const auto cached = inodes_.find(ino); cached != inodes_.end()) ++cached->second.suspicions;
}

void KernelCaches::inherit_names(Ino directory, Ino other) {
  const MutexLock lock(mutex_);
  if (!inodes_.contains(directory) || !inodes_.contains(other)) return;
  inodes_[directory].names_until = inodes_[other].names_until =
      std::max(inodes_[directory].names_until, inodes_[other].names_until);
}

void KernelCaches::catch_up(Ino ino) {
  if (!trusts_pages(ino)) ::fuse_lowlevel_notify_inval_inode(session_, ino, -1, 0);
}

void KernelCaches::rename_for_kernel(const std::function<void()>& rename) const {
  renaming_for = this;
  const Finally done([] { renaming_for = nullptr; });
  rename();
}

void KernelCaches::directory_moved(Ino directory, const std::string& path) {
  if (renaming_for != this && uses(directory)) moved_.follow(directory, path);
}

void KernelCaches::count_lookups(Ino ino, std::int64_t step) {
  const MutexLock lock(mutex_);
  if (ino == root_ino) return;
  inodes_[ino].lookups += step;
  if (inodes_[ino].lookups <= 0) inodes_.erase(ino);
}

void KernelCaches::count_mappable_files(Ino ino, int step) {
  const MutexLock lock(mutex_);
  if (inodes_.contains(ino)) inodes_[ino].mappable_files += step;
}

void KernelCaches::count_page_requests(Ino ino, int step) {
  const MutexLock lock(mutex_);
  if (inodes_.contains(ino)) inodes_[ino].page_requests += step;
}

void KernelCaches::stop() {
  moved_.stop();
  MutexLock lock(mutex_);
  is_stopping_ = true;
  while (dropping_ > 0) dropped_.wait(lock);
}

void KernelCaches::suspect(Ino ino) {
  const MutexLock lock(mutex_);
  ++epoch_;
  if (const auto cached = inodes_.find(ino); cached != inodes_.end()) {
    ++cached->second.suspicions;
    cached->second.may_have_grown = true;
    cached->second.contested_until = Clock::now() + contested_time;
  }
}

void KernelCaches::let_go(const std::vector<Ino>& inos) {
  Time names_until;
  std::vector<Ino> mappable;
  bool may_wait_for_pages = true;
  for (const auto ino : inos) {
    auto cached = copy_of(ino);
    // The kernel may not have read the answer yet that tells it of the inode.
    while (cached.lookups > 0 && Clock::now() < cached.status_until &&
           ::fuse_lowlevel_notify_inval_inode(session_, ino, -1, 0) == -ENOENT) {
      std::this_thread::sleep_for(1ms);
      cached = copy_of(ino);
    }
    names_until = std::max(names_until, cached.names_until);
    if (cached.mappable_files > 0) mappable.push_back(ino);
    may_wait_for_pages &= cached.page_requests == 0;
  }
  if (!mappable.empty()) drop_pages_apart(mappable, may_wait_for_pages ? wait_for_pages : 0ms);
  std::this_thread::sleep_for(names_until - Clock::now());
}

void KernelCaches::drop_pages_apart(const std::vector<Ino>& inos, Duration patience) {
  MutexLock lock(mutex_);
  queued_drops_.insert(inos.begin(), inos.end());
  if (dropper_count_ < most_droppers) {
    droppers_.run([this] { drop_queued_pages(); });
    ++dropper_count_;
  }
  const auto is_pending = [&](Ino ino) FERRY_REQUIRES(mutex_) {
    return queued_drops_.contains(ino) || running_drops_.contains(ino);
  };
  dropped_.wait_for(lock, patience, [&] { return std::ranges::none_of(inos, is_pending); });
}

void KernelCaches::drop_queued_pages() {
  MutexLock lock(mutex_);
  while (!queued_drops_.empty()) {
    const auto running = running_drops_.insert(queued_drops_.extract(queued_drops_.begin()));
    lock.unlock();
    drop_pages(*running);
    lock.lock();
    running_drops_.erase(running);
    dropped_.notify_all();
  }
  --dropper_count_;
}

bool KernelCaches::uses(Ino ino) { return copy_of(ino).lookups > 0; }

KernelCaches::Cached KernelCaches::copy_of(Ino ino) {
  const MutexLock lock(mutex_);
  const auto cached = inodes_.find(ino);
  return cached != inodes_.end() ? cached->second : Cached();
}

void KernelCaches::drop_pages(Ino ino) {
  notify([&] { ::fuse_lowlevel_notify_inval_inode(session_, ino, 0, 0); });
}

void KernelCaches::notify(const std::function<void()>& call) {
  MutexLock lock(mutex_);
  if (is_stopping_) return;
  ++dropping_;
  lock.unlock();
  call();
  lock.lock();
  --dropping_;
  dropped_.notify_all();
}

}  // namespace ferry::detail
