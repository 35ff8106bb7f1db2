#include "fsapi/disk/watcher.hpp"

#include <linux/magic.h>
#include <poll.h>
#include <pthread.h>
#include <sys/eventfd.h>
#include <sys/inotify.h>
#include <sys/ioctl.h>
#include <sys/vfs.h>

#include <algorithm>
#include <array>

#include "fsapi/disk/disk_status.hpp"
#include "persistence/base/log.hpp"

namespace ferry::detail {
namespace {

constexpr int unwatched = -1;

/// inotify reports only what is done through this kernel's own mount. So it misses other clients of
/// NFS, CIFS or 9p, whatever is behind a FUSE server, and the layers below an overlay.
bool is_on_local_file_system(const std::string& path) {
  // Debian 12's <linux/magic.h> lacks these.
  constexpr std::uint32_t bcachefs = 0xca451a4e;
  constexpr std::uint32_t hfsplus = 0x482b;
  constexpr std::uint32_t jfs = 0x3153464a;
  constexpr std::uint32_t ntfs3 = 0x7366746e;
  constexpr std::uint32_t ubifs = 0x24051905;
  constexpr auto local = std::to_array<std::uint32_t>(
      {EXT4_SUPER_MAGIC, BTRFS_SUPER_MAGIC, XFS_SUPER_MAGIC, F2FS_SUPER_MAGIC, TMPFS_MAGIC,
       RAMFS_MAGIC, MSDOS_SUPER_MAGIC, EXFAT_SUPER_MAGIC, SQUASHFS_MAGIC, EROFS_SUPER_MAGIC_V1,
       ISOFS_SUPER_MAGIC, UDF_SUPER_MAGIC, JFFS2_SUPER_MAGIC, zfs_magic, bcachefs, hfsplus, jfs,
       ntfs3, ubifs});
  struct statfs system{};
  return ::statfs(path.c_str(), &system) == 0 &&
         std::ranges::count(local, static_cast<std::uint32_t>(system.f_type)) > 0;
}

bool has_unread_events(int inotify) {
  int bytes = 0;
  return inotify >= 0 && ::ioctl(inotify, FIONREAD, &bytes) == 0 && bytes > 0;
}

}  // namespace

// A close also tells of writes through mmap, which have no event of their own.
Watcher::Watch::Watch(std::shared_ptr<Watcher> watcher, const std::string& path,
                      std::function<void()> on_change)
    : Watch(std::move(watcher), path, IN_MODIFY | IN_CLOSE_WRITE,
            [on_change = std::move(on_change)](std::string_view, std::uint32_t) { on_change(); }) {}

Watcher::Watch::Watch(std::shared_ptr<Watcher> watcher, const std::string& path,
                      std::uint32_t events, OnEvent on_event)
    : watcher_(std::move(watcher)),
      events_(events),
      on_event_(std::move(on_event)),
      needs_polling_(!is_on_local_file_system(path)) {
  const MutexLock lock(watcher_->mutex_);
  watcher_->start();
  number_ = ::inotify_add_watch(watcher_->inotify_.get(), path.c_str(), events | IN_MASK_ADD);
  if (number_ == unwatched && !watcher_->watches_.contains(unwatched)) {
    log(Severity::warning,
        "inotify cannot watch a shared file, so Ferry will look for changes to it every second "
        "(raise fs.inotify.max_user_watches and max_user_instances)");
  }
  needs_polling_ |= number_ == unwatched;
  watcher_->watches_.emplace(number_, this);
}

Watcher::Watch::~Watch() {
  const MutexLock lock(watcher_->mutex_);
  auto entry = watcher_->watches_.lower_bound(number_);
  while (entry->second != this) ++entry;
  watcher_->watches_.erase(entry);
  if (!watcher_->watches_.contains(number_)) ::inotify_rm_watch(watcher_->inotify_.get(), number_);
}

Watcher::OwnChange::OwnChange(Watch* watch, Kind kind) : watch_(watch), kind_(kind) { count(1); }

void Watcher::OwnChange::count(int step) {
  if (watch_ == nullptr) return;
  const MutexLock lock(watch_->watcher_->mutex_);
  watch_->watcher_->drain();
  (kind_ == write ? watch_->own_writes_ : watch_->own_closes_) += step;
}

Watcher::MoveWatch::MoveWatch(std::shared_ptr<Watcher> watcher,
                              std::function<void(const Move&)> on_move)
    : watcher_(std::move(watcher)), on_move_(std::move(on_move)) {
  const MutexLock lock(watcher_->mutex_);
  watcher_->move_watches_.insert(this);
}

Watcher::MoveWatch::~MoveWatch() {
  const MutexLock lock(watcher_->mutex_);
  watcher_->move_watches_.erase(this);
}

Watcher::~Watcher() { stop(); }

void Watcher::report_move(const Move& move) {
  const MutexLock lock(mutex_);
  if (stopped_) return;
  for (const auto* watch : move_watches_) watch->on_move_(move);
}

void Watcher::stop() {
  MutexLock lock(mutex_);
  stopped_ = true;
  ::eventfd_write(wake_.get(), 1);
  auto thread = std::move(thread_);
  lock.unlock();
  if (thread.joinable()) thread.join();
}

std::uint64_t Watcher::read_events() {
  const MutexLock lock(mutex_);
  drain();
  return version_;
}

// drain() raises the version before it takes events from the kernel. So an event is always either
// unread or counted.
std::uint64_t Watcher::version() const {
  return has_unread_events(started_inotify_) ? 0 : version_.load();
}

void Watcher::start() {
  if (stopped_ || thread_.joinable()) return;
  // Without a descriptor or a thread to spare, this watch is polled and the next one tries again.
  wake_ = Descriptor(::eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK));
  if (wake_) inotify_ = Descriptor(::inotify_init1(IN_CLOEXEC | IN_NONBLOCK));
  try {
    if (inotify_) thread_ = std::thread([this] { run(); });
  } catch (const std::system_error&) {
    inotify_ = {};
  }
  if (inotify_) started_inotify_ = inotify_.get();
}

void Watcher::run() {
  ::pthread_setname_np(::pthread_self(), "ferry.watcher");
  MutexLock lock(mutex_);
  while (!stopped_) {
    std::array<pollfd, 2> waits{{{inotify_.get(), POLLIN, 0}, {wake_.get(), POLLIN, 0}}};
    lock.unlock();
    ::poll(waits.data(), waits.size(), -1);
    lock.lock();
    drain();
  }
}

void Watcher::drain() {
  alignas(inotify_event) std::array<char, 4096> buffer;
  while (!stopped_ && has_unread_events(started_inotify_)) {
    ++version_;
    const auto size = ::read(inotify_.get(), buffer.data(), buffer.size());
    if (size <= 0) return;
    for (ssize_t position = 0; position < size;) {
      const auto* event = reinterpret_cast<const inotify_event*>(buffer.data() + position);
      position += static_cast<ssize_t>(sizeof *event + event->len);
      if ((event->mask & IN_Q_OVERFLOW) == 0) {
        report(event->wd, event->mask, event->len > 0 ? event->name : "");
        continue;
      }
      // Events were dropped, so any file may have changed.
      for (const auto& [number, watch] : watches_) watch->on_event_({}, 0);
    }
  }
}

void Watcher::report(int number, std::uint32_t mask, std::string_view name) {
  for (auto [entry, end] = watches_.equal_range(number); entry != end; ++entry) {
    const auto& watch = *entry->second;
    const bool is_own = ((mask & IN_MODIFY) != 0 && watch.own_writes_ > 0) ||
                        ((mask & IN_CLOSE_WRITE) != 0 && watch.own_closes_ > 0);
    if (!is_own && (mask & watch.events_) != 0) watch.on_event_(name, mask);
  }
}

}  // namespace ferry::detail
