// What a sandbox takes from its program: paths, system calls, capabilities and resources.
#include <fcntl.h>
#include <linux/capability.h>
#include <linux/landlock.h>
#include <sched.h>
#include <seccomp.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/syscall.h>

#include <array>
#include <memory>

#include "offload/launcher/launch/protocol.hpp"
#include "offload/launcher/launch/sandbox.hpp"
#include "offload/launcher/launch/system_call.hpp"

namespace ferry::launch {
namespace {

using detail::Descriptor;

constexpr rlim_t most_threads = 16'384;
constexpr rlim_t most_open_files = 16'384;

// As in linux/landlock.h, which on older systems lacks what later versions of Landlock have added.
struct Ruleset {
  std::uint64_t handled_access_fs = 0;
  std::uint64_t handled_access_net = 0;
  std::uint64_t scoped = 0;
};
constexpr long version_with_scopes = 6;
constexpr std::uint64_t abstract_sockets_and_signals = 3;

/// All rights on files that a version of Landlock knows.
std::uint64_t file_rights_of(long version) {
  const unsigned count = version >= 5 ? 16 : version >= 3 ? 15 : version == 2 ? 14 : 13;
  return (std::uint64_t{1} << count) - 1;
}

/// Returns whether it also shuts out the machine's abstract Unix sockets.
bool restrict_paths(const Sandbox& sandbox) {
  const auto version =
      check(::syscall(SYS_landlock_create_ruleset, nullptr, 0, LANDLOCK_CREATE_RULESET_VERSION),
            "Landlock");
  const auto all = file_rights_of(version);
  const Ruleset handled{all, 0, version >= version_with_scopes ? abstract_sockets_and_signals : 0};
  const Descriptor rules(static_cast<int>(
      check(::syscall(SYS_landlock_create_ruleset, &handled, sizeof handled, 0), "Landlock")));
  const auto allow = [&](const std::filesystem::path& path, std::uint64_t rights) {
    const Descriptor directory(check(::open(path.c_str(), O_PATH | O_CLOEXEC), path));
    const landlock_path_beneath_attr rule{rights, directory.get()};
    check(::syscall(SYS_landlock_add_rule, rules.get(), LANDLOCK_RULE_PATH_BENEATH, &rule, 0),
          "Landlock");
  };
  allow("/",
        LANDLOCK_ACCESS_FS_EXECUTE | LANDLOCK_ACCESS_FS_READ_FILE | LANDLOCK_ACCESS_FS_READ_DIR);
  allow("/dev", all);
  allow("/tmp", all);
  for (const auto& directory : sandbox.mounts) allow(directory, all);
  // A rule on the mount point itself would be hidden by the mount.
  if (sandbox.has_relay) allow(std::filesystem::path(sandbox_relay_directory).parent_path(), all);
  check(::syscall(SYS_landlock_restrict_self, rules.get(), 0), "Landlock");
  return version >= version_with_scopes;
}

constexpr std::array refused_calls{
    // Mounts and namespaces.
    "chroot", "fsconfig", "fsmount", "fsopen", "fspick", "mount", "mount_setattr", "move_mount",
    "open_by_handle_at", "open_tree", "open_tree_attr", "pivot_root", "setns", "umount", "umount2",
    "unshare",
    // Other processes.
    "kcmp", "pidfd_getfd", "process_madvise", "process_vm_readv", "process_vm_writev", "ptrace",
    // What the whole machine shares.
    "acct", "add_key", "delete_module", "finit_module", "init_module", "kexec_file_load",
    "kexec_load", "keyctl", "quotactl", "quotactl_fd", "reboot", "request_key", "swapoff", "swapon",
    "syslog",
    // Large interfaces that few programs need.
    "bpf", "fanotify_init", "perf_event_open", "userfaultfd"};
/// Programs do without these if the kernel seems to lack them. A filter cannot read the arguments
/// of clone3, nor see what io_uring does.
constexpr std::array hidden_calls{"clone3", "io_uring_enter", "io_uring_register",
                                  "io_uring_setup"};

void restrict_system_calls(bool allows_unix_sockets) {
  const std::unique_ptr<void, decltype(&seccomp_release)> filter(seccomp_init(SCMP_ACT_ALLOW),
                                                                 seccomp_release);
  const auto check_result = [](int result) {
    if (result < 0) throw Failure(-result, "seccomp");
  };
  check_result(filter ? 0 : -ENOMEM);
  const auto refuse = [&](const char* name, int error, std::initializer_list<scmp_arg_cmp> when) {
    // A processor may lack the call, and an older libseccomp may not know it.
    if (const int call = seccomp_syscall_resolve_name(name); call != __NR_SCMP_ERROR) {
      check_result(seccomp_rule_add_array(filter.get(), SCMP_ACT_ERRNO(error), call,
                                          static_cast<unsigned>(when.size()), when.begin()));
    }
  };
  for (const auto* name : refused_calls) refuse(name, EPERM, {});
  for (const auto* name : hidden_calls) refuse(name, ENOSYS, {});
  // With no capability, only a new user namespace would let it make any other.
  refuse("clone", EPERM, {{0, SCMP_CMP_MASKED_EQ, CLONE_NEWUSER, CLONE_NEWUSER}});

  // A network namespace does not hold all families: AF_VSOCK, for one, leads to a hypervisor.
  refuse("socket", EAFNOSUPPORT, {{0, SCMP_CMP_GT, AF_NETLINK, 0}});
  for (scmp_datum_t family = 0; family < AF_NETLINK; ++family) {
    if (family != AF_INET && family != AF_INET6 && (family != AF_UNIX || !allows_unix_sockets))
      refuse("socket", EAFNOSUPPORT, {{0, SCMP_CMP_EQ, family, 0}});
  }
  check_result(seccomp_load(filter.get()));
}

void drop_capabilities() {
  for (unsigned long each = 0; ::prctl(PR_CAPBSET_READ, each) >= 0; ++each)
    check(::prctl(PR_CAPBSET_DROP, each), "capabilities");
  __user_cap_header_struct header{_LINUX_CAPABILITY_VERSION_3, 0};
  std::array<__user_cap_data_struct, _LINUX_CAPABILITY_U32S_3> none{};
  check(::syscall(SYS_capset, &header, none.data()), "capabilities");
}

void limit(__rlimit_resource resource, rlim_t most) {
  rlimit now{};
  check(::getrlimit(resource, &now), "resource limits");
  now.rlim_cur = now.rlim_max = std::min(now.rlim_max, most);
  check(::setrlimit(resource, &now), "resource limits");
}

}  // namespace

void restrict_self(const Sandbox& sandbox) {
  check(::prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0), "no_new_privs");
  limit(RLIMIT_CORE, 0);
  limit(RLIMIT_NOFILE, most_open_files);
  limit(RLIMIT_NPROC, most_threads);
  const bool has_scopes = restrict_paths(sandbox);
  drop_capabilities();
  // Abstract Unix sockets belong to the network namespace, which may be the machine's.
  restrict_system_calls(has_scopes || !sandbox.allows_network);
}

}  // namespace ferry::launch
