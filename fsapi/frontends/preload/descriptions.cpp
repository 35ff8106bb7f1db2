#include "fsapi/frontends/preload/descriptions.hpp"

#include <sys/epoll.h>
#include <sys/file.h>
#include <sys/ioctl.h>
#include <sys/syscall.h>

#include "fsapi/cache/rescuer.hpp"
#include "fsapi/vfs/limits.hpp"
#include "persistence/base/cancellation.hpp"

namespace ferry::detail {
namespace {

/// Keeps a description's own locks apart from those of any process.
constexpr std::uint64_t own_locks = std::uint64_t{1} << 63U;
constexpr int settable_flags = O_APPEND | O_NONBLOCK | O_NOATIME | O_DIRECT;

}  // namespace

FileDescription::~FileDescription() {
  for (const auto owner : lock_owners_) {
    try {
      file_->try_lock({.owner = owner, .is_flock = true});
      file_->flush(owner);
    } catch (const Error&) {  // NOLINT(bugprone-empty-catch): a lost home has ended them itself.
    }
  }
}

void FileDescription::expose() {
  auto suspension = (flags_ & O_ACCMODE) != O_RDONLY ? suspend_fast_paths() : nullptr;
  const MutexLock guard(owners_mutex_);
  exposure_.swap(suspension);
}

std::optional<MutexLock> FileDescription::lock_offset() {
  if (replayed_at) return std::nullopt;
  return std::optional<MutexLock>(std::in_place, offset_mutex_);
}

void FileDescription::set_flags(int flags) {
  const auto suspension = suspend_fast_paths();
  flags_ = (flags_ & ~settable_flags) | (flags & settable_flags);
}

FileHandle& FileDescription::file(int forbidden_mode) const {
  if ((flags_ & O_PATH) != 0 || (flags_ & O_ACCMODE) == forbidden_mode) refuse(EBADF);
  if (!file_) refuse(EISDIR);
  return *file_;
}

std::string FileDescription::read(std::int64_t offset, std::size_t size) {
  auto& source = file(O_WRONLY);
  const auto suspension = offset < 0 ? suspend_fast_paths() : nullptr;
  const auto lock = offset < 0 ? lock_offset() : std::nullopt;
  std::string bytes(std::min(size, preload::most_bytes), '\0');
  bytes.resize(source.read(static_cast<std::uint64_t>(offset < 0 ? offset_.load() : offset),
                           std::as_writable_bytes(std::span(bytes))));
  if (offset < 0) offset_ += static_cast<std::int64_t>(bytes.size());
  return bytes;
}

void FileDescription::write(std::int64_t offset, std::string_view data, bool appends) {
  auto& target = file(O_RDONLY);
  if (data.empty()) return;
  const auto suspension = suspend_fast_paths();
  const auto lock = offset < 0 ? lock_offset() : std::nullopt;
  const auto where = static_cast<std::uint64_t>(offset < 0 ? offset_.load() : offset);
  const auto at =
      target.write(appends || (flags_ & O_APPEND) != 0 ? std::nullopt : std::optional(where),
                   std::as_bytes(std::span(data)));
  if (offset < 0) offset_ = static_cast<std::int64_t>(at + data.size());
  if ((flags_ & O_DSYNC) != 0) target.sync();
}

std::int64_t FileDescription::seek(std::int64_t distance, int whence, const Maps& maps) {
  if ((flags_ & O_PATH) != 0) refuse(EBADF);
  const auto suspension = suspend_fast_paths();
  const auto lock = lock_offset();
  if (whence == SEEK_DATA || whence == SEEK_HOLE) {
    if (distance < 0) refuse(ENXIO);
    return offset_ = static_cast<std::int64_t>(
               file().seek(static_cast<std::uint64_t>(distance), whence == SEEK_HOLE));
  }
  if (whence != SEEK_SET && whence != SEEK_CUR && whence != SEEK_END) refuse(EINVAL);
  const std::int64_t base = whence == SEEK_SET   ? 0
                            : whence == SEEK_CUR ? offset_.load()
                                                 : maps.status_of(subject_).st_size;
  std::int64_t target = 0;
  if (__builtin_add_overflow(base, distance, &target) || target < 0) refuse(EINVAL);
  return offset_ = target;
}

struct flock FileDescription::lock(int command, struct flock asked, pid_t process,
                                   const Maps& maps) {
  if (asked.l_whence == SEEK_CUR) asked.l_start += seek(0, SEEK_CUR, maps);
  if (asked.l_whence == SEEK_END) asked.l_start += maps.status_of(subject_).st_size;
  const bool is_own = command == F_OFD_GETLK || command == F_OFD_SETLK || command == F_OFD_SETLKW;
  const auto lock = lock_of(asked, is_own ? own_locks | subject_.handle : process);
  if (command == F_GETLK || command == F_OFD_GETLK) {
    const auto found = file().test_lock(lock);
    asked.l_type = F_UNLCK;
    return found.kind != FileLock::Kind::none ? to_flock(found) : asked;
  }
  if (asked.l_type != F_UNLCK) std::ignore = file(asked.l_type == F_RDLCK ? O_WRONLY : O_RDONLY);
  take(lock, command == F_SETLKW || command == F_OFD_SETLKW);
  return asked;
}

void FileDescription::flock(int operation) {
  if (!file_) refuse((flags_ & O_PATH) != 0 ? EBADF : ENOLCK);
  take(flock_of(operation, own_locks | subject_.handle), (operation & LOCK_NB) == 0);
}

void FileDescription::take(const FileLock& lock, bool waits) {
  auto& locked = file();
  {
    const MutexLock guard(owners_mutex_);
    lock_owners_.insert(lock.owner);
  }
  // A replay holds up the whole file system, so it must not wait.
  if (waits && !replayed_at) return locked.lock(lock);
  if (!locked.try_lock(lock)) refuse(EAGAIN);
}

bool FileDescription::flush(pid_t process) {
  if (file_) file_->flush(static_cast<std::uint64_t>(process));
  const MutexLock guard(owners_mutex_);
  lock_owners_.erase(static_cast<std::uint64_t>(process));
  return !lock_owners_.empty();
}

bool FileDescription::is_locked_by(pid_t process) {
  const MutexLock guard(owners_mutex_);
  return lock_owners_.contains(static_cast<std::uint64_t>(process));
}

Descriptions::Descriptions(std::string run, const Maps& maps, std::shared_ptr<Rescuer> rescuer)
    : run_(std::move(run)),
      maps_(maps),
      rescuer_(std::move(rescuer)),
      events_(::epoll_create1(EPOLL_CLOEXEC)) {
  if (!events_) refuse(errno);
}

Descriptor Descriptions::add(preload::Subject subject, std::unique_ptr<FileHandle> file,
                             int flags) {
  std::array<int, 2> ends{};
  if (::socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends.data()) != 0) refuse(ENFILE);
  Descriptor ours(ends[0]);
  Descriptor theirs(ends[1]);
  const MutexLock lock(mutex_);
  auto* fast_paths = maps_.fast_paths_of(subject);
  subject.handle = ++last_handle_ | (fast_paths != nullptr ? preload::has_fast_paths : 0);
  sockaddr_un address{};
  const auto length = preload::address_of(address, run_.c_str(), subject.handle);
  // A read past the library then fails, and neither hangs nor finds an end.
  constexpr timeval at_once{0, 1};
  if (::bind(theirs.get(), reinterpret_cast<const sockaddr*>(&address), length) != 0 ||
      ::setsockopt(theirs.get(), SOL_SOCKET, SO_RCVTIMEO, &at_once, sizeof at_once) != 0) {
    refuse(errno);
  }
  listen_to(subject.handle, {std::move(ours), std::make_shared<FileDescription>(
                                                  subject, std::move(file), flags, fast_paths)});
  return theirs;
}

void Descriptions::add_unshared(preload::Subject subject, std::unique_ptr<FileHandle> file,
                                int flags, pid_t process) {
  const auto description = std::make_shared<FileDescription>(subject, std::move(file), flags,
                                                             maps_.fast_paths_of(subject));
  const MutexLock lock(mutex_);
  if (!entries_.try_emplace(subject.handle, Entry{{}, description, 0, process}).second)
    refuse(EPROTO);
}

void Descriptions::close_unshared(std::uint64_t handle) {
  MutexLock lock(mutex_);
  const auto found = entries_.find(handle);
  if (found == entries_.end() || found->second.only_holder == 0) return;
  const auto closed = entries_.extract(found);
  lock.unlock();
}

void Descriptions::share(std::uint64_t handle, Descriptor socket) {
  maps_.catch_up_fast_paths();
  const MutexLock lock(mutex_);
  const auto found = entries_.find(handle);
  if (found == entries_.end() || found->second.only_holder == 0) return;
  const int ours = socket.get();
  listen_to(handle, {std::move(socket), found->second.description});
  ::send(ours, "", 1, MSG_NOSIGNAL);
}

void Descriptions::listen_to(std::uint64_t handle, Entry entry) {
  epoll_event event{EPOLLIN, {.u64 = handle}};
  if (::epoll_ctl(events_.get(), EPOLL_CTL_ADD, entry.socket.get(), &event) != 0) refuse(errno);
  entries_[handle] = std::move(entry);
}

std::shared_ptr<FileDescription> Descriptions::at(std::uint64_t handle) {
  const MutexLock lock(mutex_);
  const auto found = entries_.find(handle);
  if (found == entries_.end() || !found->second.description) refuse(EBADF);
  return found->second.description;
}

void Descriptions::watch(pid_t process) {
  const MutexLock lock(mutex_);
  if (watched_.contains(process)) return;
  Descriptor exit(static_cast<int>(::syscall(SYS_pidfd_open, process, 0)));
  if (!exit) refuse(ENOLCK);
  listen_to(++last_handle_, {std::move(exit), nullptr, process});
  watched_.insert(process);
}

void Descriptions::abandon_files() {
  const MutexLock lock(mutex_);
  for (const auto& [handle, entry] : entries_) {
    if (entry.description) entry.description->abandon();
  }
}

void Descriptions::catch_up() {
  const MutexLock catching_up(catch_up_mutex_);
  const CancellationScope uninterrupted(CancellationScope::never());
  std::vector<epoll_event> events(16);
  int count = 0;
  while ((count = ::epoll_wait(events_.get(), events.data(), static_cast<int>(events.size()), 0)) ==
         std::ssize(events)) {
    events.resize(4 * events.size());
  }
  // What a process did in its fast path came before its last close or its exit.
  if (count > 0) maps_.catch_up_fast_paths();
  for (const auto& event : std::span(events).first(static_cast<std::size_t>(std::max(count, 0)))) {
    const std::uint64_t handle = event.data.u64;
    MutexLock lock(mutex_);
    const auto& entry = entries_.at(handle);
    std::vector<std::shared_ptr<FileDescription>> locked;
    std::vector<std::uint64_t> unshared;
    for (auto each = entries_.begin(); entry.process != 0 && each != entries_.end(); ++each) {
      const auto& description = each->second.description;
      if (description && description->is_locked_by(entry.process)) locked.push_back(description);
      if (each->second.only_holder == entry.process) unshared.push_back(each->first);
    }
    watched_.erase(entry.process);
    lock.unlock();
    for (const auto each : unshared) close_unshared(each);
    try {
      for (const auto& description : locked) description->flush(entry.process);
      if (entry.description && take_writes(entry)) continue;
    } catch (const Error& error) {
      note_failure(error);
      // The writer's next one then fails.
      ::shutdown(entry.socket.get(), SHUT_RD);
    }
    // A child that has been forked and has not run exec yet would keep it in the set.
    ::epoll_ctl(events_.get(), EPOLL_CTL_DEL, entry.socket.get(), nullptr);
    lock.lock();
    const auto closed = entries_.extract(handle);
    lock.unlock();
  }
}

bool Descriptions::take_writes(const Entry& entry) {
  int waiting = 0;
  ::ioctl(entry.socket.get(), FIONREAD, &waiting);
  std::string bytes(static_cast<std::size_t>(waiting) + 1, '\0');
  const auto count = ::recv(entry.socket.get(), bytes.data(), std::max(waiting, 1), MSG_DONTWAIT);
  if (count <= 0) return count < 0 && errno == EAGAIN;
  bytes.resize(static_cast<std::size_t>(count));
  try {
    entry.description->write(-1, bytes);
  } catch (const Error& error) {
    throw give_up_writes(entry, std::move(bytes), error);
  }
  // Its last close may have come with them.
  return ::recv(entry.socket.get(), bytes.data(), 1, MSG_DONTWAIT | MSG_PEEK) != 0;
}

Error Descriptions::give_up_writes(const Entry& entry, std::string bytes, const Error& cause) {
  const auto& description = *entry.description;
  const auto& file = description.subject();
  // Such a write is the program's mistake, and there is no place in the file for its bytes.
  if (cause.os_error() == EBADF || cause.os_error() == EISDIR) return cause;
  const auto [directory, name] = as_result([&] {
                                   return maps_.tree_of(file).place_of(file.ino);
                                 }).value_or(std::pair<Ino, std::string>(0, "output"));
  {
    const MutexLock lock(mutex_);
    incomplete_.emplace(std::pair(file.map, file.ino), Incomplete{directory, cause});
  }
  ::shutdown(entry.socket.get(), SHUT_RD);
  std::string piece(limits::block_bytes, '\0');
  for (ssize_t count = 0;
       (count = ::recv(entry.socket.get(), piece.data(), piece.size(), MSG_DONTWAIT)) > 0;) {
    bytes.append(piece, 0, static_cast<std::size_t>(count));
  }
  return rescuer_->rescue_now(cause, name,
                              {static_cast<std::uint64_t>(description.offset()), std::move(bytes)});
}

void Descriptions::check_complete(const preload::Subject& file) {
  const MutexLock lock(mutex_);
  const auto found = incomplete_.find({file.map, file.ino});
  if (found != incomplete_.end()) throw Error(found->second.cause);
}

void Descriptions::check_removable(const preload::Subject& directory, const std::string& removed) {
  if (const MutexLock lock(mutex_); incomplete_.empty()) return;
  const auto ino = maps_.tree_of(directory).find(directory.ino, removed).ino;
  const MutexLock lock(mutex_);
  // A program that removes its own output has given it up.
  if (ino == 0 || incomplete_.erase({directory.map, ino}) > 0) return;
  for (const auto& [file, incomplete] : incomplete_) {
    const bool is_beside = incomplete.directory == directory.ino || incomplete.directory == 0;
    if (file.first == directory.map && is_beside) throw Error(incomplete.cause);
  }
}

void Descriptions::note_emptied(const preload::Subject& file) {
  const MutexLock lock(mutex_);
  incomplete_.erase({file.map, file.ino});
}

void Descriptions::note_failure(const Error& error) {
  const MutexLock lock(mutex_);
  if (!failure_) failure_ = error.within("a program's output could not be written");
}

std::optional<Error> Descriptions::failure() {
  const MutexLock lock(mutex_);
  return failure_;
}

}  // namespace ferry::detail
