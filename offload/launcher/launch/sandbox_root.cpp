// The namespaces of a sandbox, and its file tree.
#include <fcntl.h>
#include <net/if.h>
#include <sched.h>
#include <sys/ioctl.h>
#include <sys/mount.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/wait.h>

#include <array>
#include <csignal>

#include "offload/launcher/launch/private_mounts.hpp"
#include "offload/launcher/launch/protocol.hpp"
#include "offload/launcher/launch/sandbox.hpp"
#include "offload/launcher/launch/system_call.hpp"

namespace ferry::launch {
namespace {

namespace fs = std::filesystem;
using detail::Descriptor;

// What packages install, and nothing that an administrator or a user would call theirs.
constexpr std::array system_paths{"/bin",
                                  "/sbin",
                                  "/lib",
                                  "/lib32",
                                  "/lib64",
                                  "/usr/bin",
                                  "/usr/sbin",
                                  "/usr/include",
                                  "/usr/lib",
                                  "/usr/lib32",
                                  "/usr/lib64",
                                  "/usr/libexec",
                                  "/usr/share",
                                  "/usr/local/bin",
                                  "/usr/local/include",
                                  "/usr/local/lib",
                                  "/usr/local/share",
                                  "/etc/alternatives",
                                  "/etc/fonts",
                                  "/etc/ld.so.cache",
                                  "/etc/localtime",
                                  "/sys/devices/system/cpu",
                                  "/dev/full",
                                  "/dev/null",
                                  "/dev/random",
                                  "/dev/tty",
                                  "/dev/urandom",
                                  "/dev/zero"};
constexpr std::array network_paths{"/etc/hosts", "/etc/nsswitch.conf", "/etc/resolv.conf",
                                   "/etc/services", "/etc/ssl/certs"};

// If the node runs as root, its user id alone would let a program read these.
constexpr std::array masked_paths{"/proc/kcore",        "/proc/keys",       "/proc/kmsg",
                                  "/proc/kpagecgroup",  "/proc/kpagecount", "/proc/kpageflags",
                                  "/proc/pagetypeinfo", "/proc/slabinfo",   "/proc/timer_list",
                                  "/proc/vmallocinfo"};

/// A mount that is not yet anywhere, or a symlink.
struct Piece {
  fs::path to;
  Descriptor mount;
  fs::path link_target;
};

void make_read_only(const Descriptor& mount, unsigned flags) {
  mount_attr attributes{.attr_set = MOUNT_ATTR_RDONLY | MOUNT_ATTR_NOSUID};
  check(::mount_setattr(mount.get(), "", AT_EMPTY_PATH | flags, &attributes, sizeof attributes),
        "read-only mounts");
}

Piece read_only_copy(const fs::path& from, const fs::path& to) {
  Descriptor copy(
      check(::open_tree(AT_FDCWD, from.c_str(), OPEN_TREE_CLONE | OPEN_TREE_CLOEXEC | AT_RECURSIVE),
            from));
  make_read_only(copy, AT_RECURSIVE);
  return {to, std::move(copy)};
}

Descriptor new_mount(const char* type, unsigned attributes, const std::string& size = {}) {
  const Descriptor system(check(::fsopen(type, FSOPEN_CLOEXEC), type));
  if (!size.empty()) check(::fsconfig(system.get(), FSCONFIG_SET_STRING, "size", size.c_str(), 0));
  check(::fsconfig(system.get(), FSCONFIG_CMD_CREATE, nullptr, nullptr, 0), type);
  return Descriptor(check(
      ::fsmount(system.get(), FSMOUNT_CLOEXEC, attributes | MOUNT_ATTR_NOSUID | MOUNT_ATTR_NODEV),
      type));
}

std::vector<Piece> gather_pieces(const Sandbox& sandbox) {
  std::vector<Piece> pieces;
  const auto add_if_there = [&](const fs::path& path) {
    std::error_code missing;
    if (!fs::exists(path, missing)) return;
    // Such as /lib, which must stay the same directory as /usr/lib.
    if (path.parent_path() == "/" && fs::is_symlink(path))
      return pieces.push_back({path, {}, fs::read_symlink(path)});
    pieces.push_back(read_only_copy(path, path));
  };
  for (const auto* path : system_paths) add_if_there(path);
  for (const auto* path : network_paths) {
    if (sandbox.allows_network) add_if_there(path);
  }
  pieces.push_back({"/tmp", new_mount("tmpfs", 0, sandbox.scratch_bytes)});
  for (const auto& [name, target] :
       std::initializer_list<std::pair<fs::path, fs::path>>{{"/dev/shm", "/tmp"},
                                                            {"/dev/fd", "/proc/self/fd"},
                                                            {"/dev/stdin", "/proc/self/fd/0"},
                                                            {"/dev/stdout", "/proc/self/fd/1"},
                                                            {"/dev/stderr", "/proc/self/fd/2"}}) {
    pieces.push_back({name, {}, target});
  }
  try {
    // Read-only, as root's user id alone would let a program write the kernel's settings.
    pieces.push_back({"/proc", new_mount("proc", MOUNT_ATTR_RDONLY)});
  } catch (const Failure&) {  // NOLINT(bugprone-empty-catch): most programs do without /proc
    // The kernel refuses it in a container that masks parts of its own.
  }
  for (const auto& [from, to] : sandbox.readable) pieces.push_back(read_only_copy(from, to));
  return pieces;
}

void attach(const Piece& piece) {
  const auto& to = piece.to;
  std::error_code ignored;
  fs::create_directories(to.parent_path(), ignored);
  if (!piece.mount) return void(check(::symlink(piece.link_target.c_str(), to.c_str()), to));
  struct stat status{};
  check(::fstat(piece.mount.get(), &status), to);
  if (!fs::exists(to, ignored))
    check(S_ISDIR(status.st_mode) ? ::mkdir(to.c_str(), 0755) : ::mknod(to.c_str(), S_IFREG, 0),
          to);
  check(::move_mount(piece.mount.get(), "", AT_FDCWD, to.c_str(),
                     MOVE_MOUNT_F_EMPTY_PATH | MOVE_MOUNT_T_SYMLINKS),
        to);
}

/// A program may talk to itself over loopback. This is not the machine's loopback.
void start_own_loopback() {
  const Descriptor socket(::socket(AF_INET, SOCK_DGRAM | SOCK_CLOEXEC, 0));
  ifreq request{};
  std::string_view("lo").copy(request.ifr_name, IFNAMSIZ);
  request.ifr_flags = IFF_UP;
  ::ioctl(socket.get(), SIOCSIFFLAGS, &request);
}

}  // namespace

void enter(const Sandbox& sandbox) {
  // When the machine runs out of memory, the kernel is to end this first.
  if (const Descriptor score(::open("/proc/self/oom_score_adj", O_WRONLY | O_CLOEXEC)); score)
    std::ignore = ::write(score.get(), "1000", 4);
  enter_namespaces(CLONE_NEWPID | CLONE_NEWIPC | CLONE_NEWUTS |
                   (sandbox.allows_network ? 0 : CLONE_NEWNET));
  const pid_t child = check(::fork(), "a process namespace");
  if (child == 0) {
    ::prctl(PR_SET_PDEATHSIG, SIGKILL);
    if (!sandbox.allows_network) start_own_loopback();
    return;
  }
  ::closefrom(0);
  while (::waitpid(child, nullptr, 0) < 0 && errno == EINTR) {
  }
  std::_Exit(0);
}

// A peer chooses some of the paths. None is used before the old root is gone, so that no symlink
// can lead one there.
std::vector<Descriptor> build_root(const Sandbox& sandbox) {
  const auto pieces = gather_pieces(sandbox);
  auto devices = open_fuse_devices(sandbox.mounts.size());
  const auto root = new_mount("tmpfs", 0);
  check(::move_mount(root.get(), "", AT_FDCWD, "/", MOVE_MOUNT_F_EMPTY_PATH), "a new root");
  check(::fchdir(root.get()), "a new root");
  check(::syscall(SYS_pivot_root, ".", "."), "a new root");
  check(::umount2(".", MNT_DETACH), "a new root");
  check(::chdir("/"), "a new root");

  for (const auto& piece : pieces) attach(piece);
  for (const auto* path : masked_paths) {
    if (::access(path, F_OK) == 0) attach(read_only_copy("/dev/null", path));
  }
  for (const auto& path : sandbox.hidden) {
    if (std::error_code missing; fs::exists(path, missing))
      attach({path, new_mount("tmpfs", MOUNT_ATTR_RDONLY)});
  }
  for (const auto& directory : sandbox.mounts) {
    std::error_code error;
    fs::create_directories(directory, error);
    if (error) throw Failure(error.value(), directory);
  }
  if (sandbox.has_relay) fs::create_directories(sandbox_relay_directory);
  make_read_only(root, 0);
  mount_fuse(sandbox.mounts, devices);
  return devices;
}

}  // namespace ferry::launch
