#include "fsapi/backends/peer/offline/switched_file.hpp"

#include <fcntl.h>

#include "persistence/base/paths.hpp"

namespace ferry::detail {

SwitchedFile::SwitchedFile(const Owner& owner, Ino ino, int flags,
                           std::unique_ptr<FileHandle> opened, const OfflineView* view)
    : owner_(owner),
      ino_(ino),
      access_mode_(flags & O_ACCMODE),
      may_be_prefetched_(owner.is_for_job && access_mode_ == O_RDONLY) {
  (view != nullptr ? offline_ : online_) = std::move(opened);
}

SwitchedFile::~SwitchedFile() {
  owner_.home.hold_still([&](OfflineView*) {
    owner_.on_close(*this);
    online_.reset();
    offline_.reset();
  });
}

void SwitchedFile::went_offline(const std::shared_ptr<OfflineView>& view) {
  if (kept_view_) return;
  const auto reopened = as_result([&] {
    if (view && !offline_) offline_ = view->reopen(ino_, access_mode_);
  });
  failure_ = reopened ? std::nullopt : std::optional(reopened.error());
  // A job is alone with its files for now. Others at a share's home may take a lock any time.
  if (owner_.is_for_job) {
    if (offline_) move_locks(offline_.get());
  } else {
    move_locks(nullptr);
  }
}

void SwitchedFile::leaving(const std::shared_ptr<OfflineView>& view) {
  if (kept_view_ || !offline_) return;
  if (view->is_orphan(ino_)) {
    kept_view_ = view;
    online_.reset();
    return;
  }
  const MutexLock lock(mutex_);
  for (const auto& held : locks_) {
    const FileLock none{.owner = held.owner, .is_flock = held.is_flock};
    std::ignore = as_result([&] { return offline_->try_lock(none); });
  }
  offline_.reset();
}

void SwitchedFile::went_online() {
  if (kept_view_) return;
  const auto reopened = as_result([&] {
    if (!online_) online_ = open_again(owner_.peer, ino_, access_mode_);
  });
  failure_ = reopened ? std::nullopt : std::optional(reopened.error());
  move_locks(online_.get());
}

void SwitchedFile::move_locks(FileHandle* to) {
  const MutexLock lock(mutex_);
  const auto is_taken = [&](const FileLock& each) {
    return to != nullptr && as_result([&] { return to->try_lock(each); }).value_or(false);
  };
  if (std::ranges::all_of(locks_, is_taken)) return;
  locks_.clear();
  has_lost_locks_ = true;
}

void SwitchedFile::note_lock(const FileLock& lock) {
  const MutexLock locked(mutex_);
  const auto has_same_owner = [&](const FileLock& other) {
    return other.owner == lock.owner && other.is_flock == lock.is_flock;
  };
  std::erase_if(locks_, [&](const FileLock& other) {
    return has_same_owner(other) &&
           (lock.is_flock || other.range.within(lock.range) == other.range);
  });
  const bool ends_part_of_one = std::ranges::any_of(locks_, [&](const FileLock& other) {
    return has_same_owner(other) && !other.range.within(lock.range).empty();
  });
  if (lock.kind != FileLock::Kind::none || ends_part_of_one) locks_.push_back(lock);
}

void SwitchedFile::report_lost_locks() {
  if (has_lost_locks_.exchange(false))
    throw Error(Errc::io, "its locks were lost with its home", EIO);
}

template <class Step>
auto SwitchedFile::with_handle(const Step& step) {
  return owner_.home.perform([&](OfflineView* view) {
    const auto& handle = view != nullptr || kept_view_ ? offline_ : online_;
    if (!handle) throw Error(failure_.value_or(Error(Errc::unreachable, "its home is lost", EIO)));
    return step(*handle, kept_view_ ? kept_view_.get() : view);
  });
}

std::size_t SwitchedFile::read(std::uint64_t offset, std::span<std::byte> buffer) {
  return with_handle([&](FileHandle& file, const OfflineView* view) {
    const auto count = view == nullptr ? read_prefetched(offset, buffer) : std::nullopt;
    return count ? *count : file.read(offset, buffer);
  });
}

std::optional<std::size_t> SwitchedFile::read_prefetched(std::uint64_t offset,
                                                         std::span<std::byte> buffer) {
  if (!may_be_prefetched_) return std::nullopt;
  may_be_prefetched_ = owner_.log.has_prefetched();
  const auto seen = may_be_prefetched_ ? owner_.peer.status(ino_) : FileSystem::Seen();
  const auto size = static_cast<std::uint64_t>(seen.status.st_size);
  const auto wanted = buffer.first(Range{offset, offset + buffer.size()}.within({0, size}).size());
  may_be_prefetched_ = may_be_prefetched_ && owner_.log.read_cached(owner_.peer.path_of(ino_),
                                                                    seen.status, offset, wanted);
  return may_be_prefetched_ ? std::optional(wanted.size()) : std::nullopt;
}

std::uint64_t SwitchedFile::write(std::optional<std::uint64_t> offset,
                                  std::span<const std::byte> data) {
  return with_handle([&](FileHandle& file, OfflineView* view) {
    report_lost_locks();
    if (view != nullptr) view->note_changed(ino_);
    return file.write(offset, data);
  });
}

void SwitchedFile::allocate(int mode, Range range) {
  with_handle([&](FileHandle& file, OfflineView* view) {
    if (view != nullptr) view->note_changed(ino_);
    file.allocate(mode, range);
  });
}

std::uint64_t SwitchedFile::seek(std::uint64_t offset, bool to_hole) {
  return with_handle([&](FileHandle& file, OfflineView*) { return file.seek(offset, to_hole); });
}

// A close must not wait for a home that is away.
void SwitchedFile::flush(std::uint64_t lock_owner) {
  note_lock({.owner = lock_owner});
  owner_.home.hold_still([&](const OfflineView* view) {
    const auto& handle = view != nullptr || kept_view_ ? offline_ : online_;
    const auto flushed = as_result([&] {
      if (handle) handle->flush(lock_owner);
    });
    if (!flushed && flushed.error().code() != Errc::unreachable) throw Error(flushed.error());
  });
  if (access_mode_ != O_RDONLY) report_lost_locks();
}

void SwitchedFile::sync() {
  with_handle([&](FileHandle& file, OfflineView*) { file.sync(); });
}

bool SwitchedFile::try_lock(const FileLock& lock) {
  const bool ends_flock = lock.is_flock && lock.kind == FileLock::Kind::none;
  if (const MutexLock locked(mutex_); ends_flock && locks_.empty()) return true;
  return with_handle([&](FileHandle& file, OfflineView*) {
    if (!ends_flock) report_lost_locks();
    const bool is_done = file.try_lock(lock);
    if (is_done) note_lock(lock);
    return is_done;
  });
}

FileLock SwitchedFile::test_lock(const FileLock& lock) {
  return with_handle([&](FileHandle& file, OfflineView*) { return file.test_lock(lock); });
}

FileHandle::SessionFuture SwitchedFile::open_session(const SessionOptions& options) {
  return with_handle([&](FileHandle& file, OfflineView*) { return file.open_session(options); });
}

}  // namespace ferry::detail
