#include "fsapi/backends/disk/disk_handle.hpp"

#include <linux/falloc.h>
#include <sys/uio.h>

#include "fsapi/disk/incomplete_files.hpp"
#include "fsapi/session/open_files.hpp"
#include "fsapi/vfs/limits.hpp"
#include "fsapi/vfs/lock_table.hpp"

namespace ferry::detail {

DiskHandle::DiskHandle(const DiskAccess& access, Ino ino, const InodeKey& key,
                       SharedDescriptor descriptor, int access_mode)
    : access_(access),
      ino_(ino),
      key_(key),
      descriptor_(std::move(descriptor)),
      access_mode_(access_mode) {}

DiskHandle::~DiskHandle() {
  for (const auto& [is_flock, owner] : lock_owners_) {
    access_.parts().locks.try_lock(key_, &access_, {.owner = owner, .is_flock = is_flock}, nullptr);
  }
  // inotify reports this close, which sessions must not take for another program's write.
  if (const auto home = access_mode_ != O_RDONLY ? access_.home_disk_of(key_) : nullptr) {
    const auto own = home->disk().own_change(Watcher::OwnChange::close);
    descriptor_ = nullptr;
  }
}

void DiskHandle::check_open_for(int access_mode) const {
  if (access_mode_ != O_RDWR && access_mode_ != access_mode) refuse(EBADF);
}

std::shared_ptr<HomeDisk> DiskHandle::home_disk_for(int access_mode) {
  check_open_for(access_mode);
  auto home = access_.home_disk_of(key_);
  if (home) home->disk().offer(access_.duplicate(*descriptor_), access_mode);
  return home;
}

std::size_t DiskHandle::read(std::uint64_t offset, std::span<std::byte> buffer) {
  const auto guard = access_.recall(key_, Mode::read);
  const auto home = home_disk_for(O_RDONLY);
  const auto read_piece = [&](std::uint64_t at, std::span<std::byte> piece) {
    if (home) return value_or_throw(home->read_for_cache(at, piece));
    return static_cast<std::size_t>(
        checked(::pread(descriptor_->get(), piece.data(), piece.size(), static_cast<off_t>(at))));
  };
  std::size_t done = 0;
  while (done < buffer.size()) {
    const auto size = std::min(buffer.size() - done, limits::atomic_bytes);
    const auto count = read_piece(offset + done, buffer.subspan(done, size));
    done += count;
    if (count == 0 || (home && count < size)) break;
  }
  return done;
}

std::uint64_t DiskHandle::write_as(const std::optional<Author>& author,
                                   std::optional<std::uint64_t> offset,
                                   std::span<const std::byte> data) {
  const auto guard = access_.recall(key_, Mode::write);
  const auto home = home_disk_for(O_WRONLY);
  if (!home && author) refuse(ESTALE);
  if (!home) return write_directly(offset, data);
  std::optional<std::uint64_t> start;
  for (std::size_t done = 0; done < data.size(); done += limits::atomic_bytes) {
    const auto piece = data.subspan(done, std::min(data.size() - done, limits::atomic_bytes));
    const auto at = offset ? std::optional(*offset + done) : std::nullopt;
    const auto written_at = value_or_throw(home->write_for_cache(at, piece, author));
    if (!start) start = written_at;
  }
  return start.value_or(offset.value_or(0));
}

// The kernel appends, so that a program here that appends too overwrites nothing.
std::uint64_t DiskHandle::write_directly(std::optional<std::uint64_t> offset,
                                         std::span<const std::byte> data) {
  const int file = descriptor_->get();
  auto end = static_cast<off_t>(offset.value_or(0));
  for (auto rest = data; !rest.empty();) {
    const iovec piece{const_cast<std::byte*>(rest.data()), rest.size()};
    ssize_t count = 0;
    access_.retry([&] {
      count = offset ? ::pwritev2(file, &piece, 1, end, 0)
                     : ::pwritev2(file, &piece, 1, -1, RWF_APPEND);
      return count >= 0;
    });
    rest = rest.subspan(static_cast<std::size_t>(checked(count)));
    end = offset ? end + count : ::lseek(file, 0, SEEK_CUR);
  }
  const Range written{static_cast<std::uint64_t>(end) - data.size(),
                      static_cast<std::uint64_t>(end)};
  access_.parts().incomplete_files->note_repair(file, written);
  return written.begin;
}

void DiskHandle::resize_as(const std::optional<Author>& author, std::uint64_t size) {
  if (size > limits::file_bytes) refuse(EFBIG);
  const auto guard = access_.recall(key_, Mode::write);
  if (const auto home = home_disk_for(O_WRONLY)) {
    return value_or_throw(home->resize_for_cache(size, author));
  }
  if (author) refuse(ESTALE);
  checked(::ftruncate(descriptor_->get(), static_cast<off_t>(size)));
  access_.parts().incomplete_files->note_repair(descriptor_->get(), {size, endless});
}

void DiskHandle::allocate(int mode, Range range) {
  constexpr int known_modes = FALLOC_FL_KEEP_SIZE | FALLOC_FL_PUNCH_HOLE | FALLOC_FL_ZERO_RANGE;
  if ((mode & ~known_modes) != 0) refuse(EOPNOTSUPP);
  const auto allocate_on_disk = [&] {
    checked(::fallocate(descriptor_->get(), mode, static_cast<off_t>(range.begin),
                        static_cast<off_t>(range.size())));
  };
  const auto guard = access_.recall(key_, Mode::write);
  if (const auto home = home_disk_for(O_WRONLY)) return home->with_all_rights(allocate_on_disk);
  allocate_on_disk();
}

void DiskHandle::settle() {
  const auto guard = access_.recall(key_, Mode::read);
  access_.settle(key_);
}

std::uint64_t DiskHandle::seek(std::uint64_t offset, bool to_hole) {
  settle();
  const int whence = to_hole ? SEEK_HOLE : SEEK_DATA;
  return static_cast<std::uint64_t>(
      checked(::lseek(descriptor_->get(), static_cast<off_t>(offset), whence)));
}

void DiskHandle::sync() {
  settle();
  checked(::fsync(descriptor_->get()));
}

void DiskHandle::flush(std::uint64_t lock_owner) { try_lock({.owner = lock_owner}); }

bool DiskHandle::try_lock(const FileLock& lock) {
  if (lock.kind == FileLock::Kind::exclusive && !lock.is_flock) check_open_for(O_WRONLY);
  const auto locate = [&] { return access_.duplicate(*descriptor_); };
  if (!access_.parts().locks.try_lock(key_, &access_, lock, locate)) return false;
  const MutexLock guard(mutex_);
  if (lock.kind != FileLock::Kind::none) {
    lock_owners_.emplace(lock.is_flock, lock.owner);
  } else if (lock.range == everything) {
    lock_owners_.erase({lock.is_flock, lock.owner});
  }
  return true;
}

FileLock DiskHandle::test_lock(const FileLock& lock) {
  const auto locate = [&] { return access_.duplicate(*descriptor_); };
  return access_.parts().locks.test_lock(key_, &access_, lock, locate);
}

FileHandle::SessionFuture DiskHandle::open_session(const SessionOptions& options) {
  check_open_for(options.access_mode);
  auto& open_files = access_.parts().open_files;
  auto file = access_.duplicate(*descriptor_);
  // A cache may have written since it made the file, so the file must not count as new.
  auto session =
      access_.is_for_cache()
          ? open_files.grant_to_cache(std::move(file), options.flags() & ~O_EXCL, options.name,
                                      options.consistency())
          : open_files.grant(std::move(file), options.flags(), options.name, options.consistency());
  return [session = std::move(session)] { return session; };
}

}  // namespace ferry::detail
