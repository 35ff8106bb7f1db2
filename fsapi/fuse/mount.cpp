#include "fsapi/fuse/mount.hpp"

#include <fmt/core.h>
#include <spawn.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <sys/mount.h>
#include <sys/wait.h>

#include <array>

#include "fsapi/fuse/operations.hpp"
#include "persistence/system/threads.hpp"

namespace ferry::detail {
namespace {

/// Each that waits for the home or for a lock takes one.
constexpr std::size_t most_threads = 1024;
constexpr std::size_t most_idle_threads = 4;

void check_mountable(const std::filesystem::path& directory) {
  struct stat status{};
  if (::stat(directory.c_str(), &status) != 0) {
    if (errno != ENOTCONN) refuse(errno);
    remove_dead_mount(directory);
    if (::stat(directory.c_str(), &status) != 0) refuse(errno);
  }
  if (!S_ISDIR(status.st_mode)) refuse(ENOTDIR);
  if (::access("/dev/fuse", R_OK | W_OK) != 0) {
    throw Error::from_errno(errno, "this user cannot use FUSE (ferry run needs none): /dev/fuse");
  }
}

}  // namespace

// libfuse's own loop ends only by cancelling its threads, or when the last user of the mount goes.
class Mount::Parts {
 public:
  Parts(std::shared_ptr<Tree> tree, const std::string& point, std::string source, bool owns_all) {
    state_.tree = std::move(tree);
    state_.owns_all = owns_all;
    std::ranges::replace_if(source, [](char each) { return each == ',' || each == '\\'; }, '_');
    std::string program = "ferry";
    std::string options = "-osubtype=ferry,fsname=" + source;
    std::array arguments{program.data(), options.data()};
    fuse_args parsed{static_cast<int>(arguments.size()), arguments.data(), 0};
    session_.reset(
        ::fuse_session_new(&parsed, &mount_operations(), sizeof(fuse_lowlevel_ops), &state_));
    ::fuse_opt_free_args(&parsed);
    if (!events_ || !ended_) refuse(errno);
    if (!session_ || ::fuse_session_mount(session_.get(), point.c_str()) != 0) {
      throw Error(Errc::denied, "FUSE refused (it needs fusermount3, and a directory of your own)");
    }
    state_.caches.emplace(session_.get());
    state_.tree->observe(&*state_.caches);
    const int device = ::fuse_session_fd(session_.get());
    ::fcntl(device, F_SETFL, O_NONBLOCK);
    for (const int descriptor : {device, ended_.get()}) {
      epoll_event event{EPOLLIN, {.fd = descriptor}};
      ::epoll_ctl(events_.get(), EPOLL_CTL_ADD, descriptor, &event);
    }
    const std::lock_guard lock(mutex_);
    add_thread();
  }
  Parts(const Parts&) = delete;
  Parts& operator=(const Parts&) = delete;

  ~Parts() {
    state_.is_stopping = true;
    state_.tree->observe(nullptr);
    state_.caches->stop();
    ::eventfd_write(ended_.get(), 1);
    for (std::unique_lock lock(mutex_); threads_.running() > 0; lock.lock()) {
      auto ending = std::exchange(threads_, {});
      lock.unlock();
      ending.wait();
    }
    state_.caches.reset();
    ::fuse_session_unmount(session_.get());
  }

  [[nodiscard]] const Descriptor& ended() const { return ended_; }

 private:
  void add_thread() {
    if (threads_.running() == most_threads) return;
    ++idle_;
    threads_.run([this] { work(); });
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
      if (const std::lock_guard lock(mutex_); --idle_ == 0) add_thread();
      ::fuse_session_process_buf(session_.get(), &request);
      const std::lock_guard lock(mutex_);
      is_needed = idle_ < most_idle_threads;
      if (is_needed) ++idle_;
    }
    std::free(request.mem);
  }

  MountState state_;
  Descriptor events_{::epoll_create1(EPOLL_CLOEXEC)};
  Descriptor ended_{::eventfd(0, EFD_CLOEXEC)};
  std::unique_ptr<fuse_session, void (*)(fuse_session*)> session_{nullptr, ::fuse_session_destroy};
  std::mutex mutex_;
  ThreadGroup threads_;
  std::size_t idle_ = 0;
};

Mount::Mount(std::shared_ptr<Tree> tree, const std::filesystem::path& directory,
             const std::string& source) {
  check_mountable(directory);
  parts_ = std::make_unique<Parts>(std::move(tree), directory, source, false);
}

Mount::Mount(std::shared_ptr<Tree> tree, const Descriptor& device)
    : parts_(std::make_unique<Parts>(
          std::move(tree), fmt::format("/dev/fd/{}", ::fcntl(device.get(), F_DUPFD_CLOEXEC, 0)),
          "ferry", true)) {}

Mount::~Mount() = default;

const Descriptor& Mount::unmounted() const { return parts_->ended(); }

void remove_dead_mount(const std::filesystem::path& directory) {
  if (::umount2(directory.c_str(), MNT_DETACH) == 0) return;
  std::array<std::string, 4> words{"fusermount3", "-uzq", "--", directory};
  const std::array<char*, 5> command{words[0].data(), words[1].data(), words[2].data(),
                                     words[3].data()};
  pid_t child = 0;
  if (::posix_spawnp(&child, command[0], nullptr, nullptr, command.data(), environ) == 0) {
    ::waitpid(child, nullptr, 0);
  }
}

}  // namespace ferry::detail
