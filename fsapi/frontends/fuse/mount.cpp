#include "fsapi/frontends/fuse/mount.hpp"

#include <fmt/core.h>
#include <spawn.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <sys/mount.h>
#include <sys/socket.h>
#include <sys/vfs.h>
#include <sys/wait.h>

#include <array>
#include <system_error>

#include "fsapi/disk/disk_paths.hpp"
#include "fsapi/frontends/fuse/operations.hpp"
#include "fsapi/frontends/thread_group.hpp"
#include "persistence/base/processes.hpp"

namespace ferry::detail {
namespace {

/// Each request that waits for the home or for a lock takes a thread.
constexpr std::size_t most_threads = 1024;
constexpr std::size_t most_idle_threads = 4;

/// Dead mounts can lie on top of each other.
constexpr int most_dead_mounts = 16;

/// Only root may unmount without the help of fusermount3.
bool detach(const std::filesystem::path& directory) {
  if (::umount2(directory.c_str(), MNT_DETACH) == 0) return true;
  std::vector<std::string> words{"fusermount3", "-uzq", "--", directory};
  pid_t child = 0;
  int status = 0;
  return ::posix_spawnp(&child, words[0].c_str(), nullptr, nullptr, pointers_to(words).data(),
                        environ) == 0 &&
         ::waitpid(child, &status, 0) == child && status == 0;
}

const fuse_custom_io relay_io{
    .writev = [](int socket, iovec* pieces, int count, void* /*mount*/) -> ssize_t {
      const msghdr message{.msg_iov = pieces, .msg_iovlen = static_cast<std::size_t>(count)};
      return TEMP_FAILURE_RETRY(::sendmsg(socket, &message, MSG_NOSIGNAL));
    },
    .read = [](int socket, void* buffer, std::size_t size, void* /*mount*/) -> ssize_t {
      const auto count = ::recv(socket, buffer, size, MSG_DONTWAIT);
      // That is how the device says that it has been unmounted.
      if (count == 0 || (count < 0 && errno == ECONNRESET)) errno = ENODEV;
      return count == 0 ? -1 : count;
    }};

}  // namespace

// libfuse's own loop ends only by cancelling its threads, or when the last user of the mount goes.
class Mount::Parts {
 public:
  /// The mount namespace that has the mount.
  enum class Namespace : bool { own, other };

  Parts(std::shared_ptr<FileSystem> fs, const std::string& point, const std::string& source,
        Namespace where, Users users = Users::owner) {
    state_.owns_all = where == Namespace::other;
    const auto path = where == Namespace::own ? std::filesystem::absolute(point) : "";
    make_session(std::move(fs), source, users);
    if (!session_ || ::fuse_session_mount(session_.get(), point.c_str()) != 0) {
      throw Error(Errc::denied,
                  users == Users::all && ::geteuid() != 0
                      ? "FUSE refused (to let others in, /etc/fuse.conf must have user_allow_other)"
                      : "FUSE refused (it needs fusermount3, and a directory of your own)");
    }
    ::fcntl(::fuse_session_fd(session_.get()), F_SETFL, O_NONBLOCK);
    state_.caches.emplace(session_.get(), path);
    start();
  }

  Parts(std::shared_ptr<FileSystem> fs, const Relay& relay) {
    state_.owns_all = state_.is_relayed = true;
    make_session(std::move(fs), "ferry");
    const int socket = checked(::fcntl(relay.socket.get(), F_DUPFD_CLOEXEC, 0));
    if (!session_ || ::fuse_session_custom_io(session_.get(), &relay_io, socket) != 0) {
      ::close(socket);
      refuse(ENOMEM);
    }
    state_.caches.emplace(session_.get(), "");
    start();
  }
  Parts(const Parts&) = delete;
  Parts& operator=(const Parts&) = delete;

  ~Parts() {
    state_.is_stopping = true;
    state_.fs->observe(nullptr);
    state_.caches->stop();
    ::eventfd_write(ended_.get(), 1);
    join_threads();
    for (const auto& [handle, opened] : state_.opened) {
      if (opened.file) opened.file->abandon();
    }
    state_.caches.reset();
    if (state_.is_relayed) return;
    if (unmounts_ || hang_up()) ::fuse_session_unmount(session_.get());
  }

  void unmount_at_end() { unmounts_ = true; }

  [[nodiscard]] const Descriptor& ended() const { return ended_; }

 private:
  void make_session(std::shared_ptr<FileSystem> fs, std::string source,
                    Users users = Users::owner) {
    state_.fs = std::move(fs);
    std::ranges::replace_if(source, [](char each) { return each == ',' || each == '\\'; }, '_');
    std::string program = "ferry";
    std::string options = "-osubtype=ferry,fsname=" + source;
    if (users == Users::all) options += ",allow_other,default_permissions";
    std::array arguments{program.data(), options.data()};
    fuse_args parsed{static_cast<int>(arguments.size()), arguments.data(), 0};
    session_.reset(
        ::fuse_session_new(&parsed, &mount_operations(), sizeof(fuse_lowlevel_ops), &state_));
    ::fuse_opt_free_args(&parsed);
    if (!events_ || !ended_) refuse(errno);
  }

  void start() {
    state_.fs->observe(&*state_.caches);
    for (const int descriptor : {::fuse_session_fd(session_.get()), ended_.get()}) {
      epoll_event event{EPOLLIN, {.fd = descriptor}};
      ::epoll_ctl(events_.get(), EPOLL_CTL_ADD, descriptor, &event);
    }
    const MutexLock lock(mutex_);
    add_thread();
  }

  /// Ends the connection to the kernel by putting an unconnected device in its place. libfuse takes
  /// that to mean that it has been unmounted, so fuse_session_unmount() only frees its memory.
  bool hang_up() {
    const Descriptor unconnected(::open("/dev/fuse", O_RDWR | O_CLOEXEC));
    return unconnected &&
           ::dup3(unconnected.get(), ::fuse_session_fd(session_.get()), O_CLOEXEC) >= 0;
  }

  /// A thread that is ending may still start another.
  void join_threads() {
    MutexLock lock(mutex_);
    while (threads_.running() > 0) {
      auto ending = std::exchange(threads_, {});
      const Unlocked unlocked(lock);
      ending.wait();
    }
  }

  void add_thread() FERRY_REQUIRES(mutex_) {
    const auto running = threads_.running();
    if (running == most_threads) return;
    try {
      threads_.run([this] { work(); });
      ++idle_;
    } catch (const std::system_error&) {
      // The system has no thread to give, so requests wait for those that there are.
      if (running == 0) throw;
    }
  }

  void work() {
    ::pthread_setname_np(::pthread_self(), "ferry.fuse");
    fuse_buf request{};
    for (bool is_needed = true; is_needed;) {
      epoll_event event{};
      if (::epoll_wait(events_.get(), &event, 1, -1) <= 0) continue;
      if (event.data.fd == ended_.get()) break;
      const int size = ::fuse_session_receive_buf(session_.get(), &request);
      if (size == -EAGAIN || size == -EINTR) continue;
      if (size <= 0) {
        ::eventfd_write(ended_.get(), 1);
        break;
      }
      if (const MutexLock lock(mutex_); --idle_ == 0) add_thread();
      ::fuse_session_process_buf(session_.get(), &request);
      const MutexLock lock(mutex_);
      is_needed = idle_ < most_idle_threads;
      if (is_needed) ++idle_;
    }
    std::free(request.mem);
  }

  MountState state_;
  Descriptor events_{::epoll_create1(EPOLL_CLOEXEC)};
  Descriptor ended_{::eventfd(0, EFD_CLOEXEC)};
  std::unique_ptr<fuse_session, void (*)(fuse_session*)> session_{nullptr, ::fuse_session_destroy};
  Mutex mutex_;
  /// They have their own threads because they block on /dev/fuse.
  ThreadGroup threads_ FERRY_GUARDED_BY(mutex_);
  std::size_t idle_ FERRY_GUARDED_BY(mutex_) = 0;
  bool unmounts_ = false;
};

Mount::Mount(std::shared_ptr<FileSystem> fs, const std::filesystem::path& directory,
             const std::string& source, Users users) {
  const auto check_is_directory = [&] {
    struct stat status{};
    if (::stat(directory.c_str(), &status) != 0) refuse(errno);
    if (!S_ISDIR(status.st_mode)) refuse(ENOTDIR);
  };
  if (!is_dead_mount(directory)) check_is_directory();
  if (::access("/dev/fuse", R_OK | W_OK) != 0) {
    throw Error::from_errno(errno, "this user cannot use FUSE (ferry run needs none): /dev/fuse");
  }
  // This comes last, so that the directory is bare only for a moment, and not after a failure.
  remove_dead_mounts(directory);
  check_is_directory();
  const Descriptor below(::open(directory.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC));
  parts_ = std::make_unique<Parts>(std::move(fs), directory, source, Parts::Namespace::own, users);
  hides_files_ = below && !names_in(below, "cannot list it", 0).empty();
}

Mount::Mount(std::shared_ptr<FileSystem> fs, const Descriptor& device)
    : parts_(std::make_unique<Parts>(
          std::move(fs), fmt::format("/dev/fd/{}", ::fcntl(device.get(), F_DUPFD_CLOEXEC, 0)),
          "ferry", Parts::Namespace::other)) {}

Mount::Mount(std::shared_ptr<FileSystem> fs, const Relay& relay)
    : parts_(std::make_unique<Parts>(std::move(fs), relay)) {}

Mount::~Mount() = default;

void Mount::unmount_at_end() { parts_->unmount_at_end(); }

const Descriptor& Mount::unmounted() const { return parts_->ended(); }

// The kernel answers stat() from its cache for a while, but never statfs().
bool is_dead_mount(const std::filesystem::path& directory) {
  struct statfs ignored{};
  return ::statfs(directory.c_str(), &ignored) != 0 && (errno == ENOTCONN || errno == ECONNABORTED);
}

void remove_dead_mounts(const std::filesystem::path& directory) {
  for (int count = 0; count < most_dead_mounts; ++count) {
    if (!is_dead_mount(directory) || !detach(directory)) return;
  }
}

}  // namespace ferry::detail
