#pragma once

// A real file system that a test can fill, empty, unplug and plug in again:
//
//   test::SmallDisk disk(16 << 20);  // Before anything that starts a thread.
//   ferry::Node node({.data = disk / "data"});
//   disk.fill();
//
// It is a tmpfs in a mount namespace that the test's process enters, so the processes that the test
// starts afterwards see it too, and nothing is left mounted if the test dies.

#include <sched.h>
#include <sys/mount.h>

#include <cstring>

#include "persistence/base/descriptor.hpp"
#include "tests/support/needs.hpp"

namespace ferry::test {

/// Gives this thread, and the threads and processes that it starts from now on, mounts of their
/// own.
inline void enter_mount_namespace() {
  static const bool has_entered = [] {
    if (::unshare(CLONE_NEWNS) == 0) return true;
    need(Need::user_namespace);
    const auto user = std::to_string(::geteuid());
    const auto group = std::to_string(::getegid());
    if (::unshare(CLONE_NEWUSER | CLONE_NEWNS) != 0) {
      throw std::runtime_error(
          "a process that has threads cannot enter a user namespace (make the "
          "SmallDisk first, and run each test in its own process, as ctest does)");
    }
    write_file("/proc/self/setgroups", "deny");
    write_file("/proc/self/uid_map", "0 " + user + " 1");
    write_file("/proc/self/gid_map", "0 " + group + " 1");
    return true;
  }();
  if (has_entered && ::mount(nullptr, "/", nullptr, MS_REC | MS_PRIVATE, nullptr) != 0) {
    need(Need::mounts);
    throw std::runtime_error("cannot make the mounts private");
  }
}

class SmallDisk {
 public:
  explicit SmallDisk(std::uint64_t bytes = 16U << 20U, std::uint64_t inodes = 2000) {
    enter_mount_namespace();
    // Keeps the disk out of the user's own list of mount points.
    static const Scratch state;
    ::setenv("XDG_STATE_HOME", state.path().c_str(), 1);
    for (const auto& each : {path(), device()}) std::filesystem::create_directory(each);
    const auto options = "size=" + std::to_string(bytes) + ",nr_inodes=" + std::to_string(inodes);
    check(::mount("small-disk", device().c_str(), "tmpfs", 0, options.c_str()), "mount");
    plug_in();
  }
  SmallDisk(const SmallDisk&) = delete;
  SmallDisk& operator=(const SmallDisk&) = delete;
  ~SmallDisk() {
    while (::umount2(path().c_str(), MNT_DETACH) == 0) {
    }
    ::umount2(device().c_str(), MNT_DETACH);
  }

  /// The mount point.
  [[nodiscard]] std::filesystem::path path() const { return scratch_ / "disk"; }
  std::filesystem::path operator/(const std::filesystem::path& name) const { return path() / name; }
  /// Where the test finds the disk's files even while it is unplugged.
  [[nodiscard]] std::filesystem::path device() const { return scratch_ / "device"; }

  /// Takes all free blocks but `left_bytes`, as another program would. It may be called again.
  void fill(std::uint64_t left_bytes = 0) const {
    const detail::Descriptor file(
        ::open((ballast() / "bytes").c_str(), O_WRONLY | O_CREAT | O_CLOEXEC, 0600));
    check(file.get(), "fill");
    const auto start = ::lseek(file.get(), 0, SEEK_END);
    const std::string zeros(1U << 20U, '\0');
    while (::write(file.get(), zeros.data(), zeros.size()) > 0) {
    }
    const auto end = ::lseek(file.get(), 0, SEEK_END) - static_cast<off_t>(left_bytes);
    check(::ftruncate(file.get(), std::max(start, end)), "fill");
  }

  /// Takes all free inodes, so that files can grow and none can be made.
  void use_up_inodes() const {
    std::string name = ballast() / "XXXXXX";
    while (detail::Descriptor(::mkstemp(name.data()))) name.replace(name.size() - 6, 6, "XXXXXX");
  }

  /// Gives back all that fill() and use_up_inodes() took.
  void empty() const { std::filesystem::remove_all(ballast()); }

  /// Leaves the bare mount point behind. Like umount, it fails if a file on the disk is open.
  void unplug() const { check(::umount2(path().c_str(), 0), "unmount"); }
  /// The same, whatever is open, as `umount -l` does.
  void pull_out() const { check(::umount2(path().c_str(), MNT_DETACH), "unmount"); }
  void plug_in() const { plug_in_at(path()); }
  /// Mounts this disk at another's mount point, or anywhere else.
  void plug_in_at(const std::filesystem::path& point) const {
    check(::mount(device().c_str(), point.c_str(), nullptr, MS_BIND, nullptr), "mount");
  }

 private:
  static void check(int result, const std::string& verb) {
    if (result < 0) throw std::runtime_error("cannot " + verb + " the disk: " + ::strerror(errno));
  }

  [[nodiscard]] std::filesystem::path ballast() const {
    std::filesystem::create_directory(device() / "ballast");
    return device() / "ballast";
  }

  Scratch scratch_;
};

}  // namespace ferry::test
