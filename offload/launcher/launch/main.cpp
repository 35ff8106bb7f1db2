// ferry-launch starts workers, and the programs of ferry run and ferry exec. See protocol.hpp.
#include <dlfcn.h>
#include <fcntl.h>
#include <sys/ioctl.h>
#include <sys/mount.h>
#include <sys/prctl.h>
#include <sys/signalfd.h>
#include <sys/stat.h>
#include <sys/wait.h>

#include <csignal>
#include <cstdio>
#include <optional>
#include <span>

#include "ferry/printable.hpp"
#include "offload/launcher/launch/private_mounts.hpp"
#include "offload/launcher/launch/relay.hpp"
#include "offload/launcher/launch/reports.hpp"
#include "offload/launcher/launch/sandbox.hpp"

namespace ferry::launch {
namespace {

namespace fs = std::filesystem;
using detail::Descriptor;

// The exit statuses that a shell gives.
constexpr int cannot_run = 126;
constexpr int not_found = 127;

constexpr std::size_t most_discarded = 8;  ///< Further paths are not reported.

[[noreturn]] void give_up(const char* action, const char* subject, const char* cause, int status) {
  std::fprintf(stderr, "ferry: cannot %s %s: %s\n", action, printable(subject).c_str(), cause);
  std::_Exit(status);
}

[[noreturn]] void become(char** program, const char* directory, bool needs_library,
                         const char* node_name = nullptr) {
  const auto is_serving =
      reinterpret_cast<int (*)()>(::dlsym(RTLD_DEFAULT, "ferry_preload_is_serving"));
  if (needs_library && (is_serving == nullptr || is_serving() == 0)) {
    give_up("run", *program, "libferry_preload.so is not loaded, or cannot reach its node",
            cannot_run);
  }
  // Even a change to "." counts: it leads from this machine's directory into the mapped one.
  if (::chdir(directory) != 0 && *directory == '/')
    give_up("enter", directory, std::strerror(errno), cannot_run);
  ::execvp(*program, program);
  if (errno == ENOENT && node_name != nullptr) {
    const auto cause = "\"" + printable(node_name) +
                       "\" has no such program, or lacks its interpreter (install it there)";
    give_up("run", *program, cause.c_str(), not_found);
  }
  give_up("run", *program, std::strerror(errno), errno == ENOENT ? not_found : cannot_run);
}

/// 0 unless `text` starts with a number.
pid_t process_in(const char* text) { return static_cast<pid_t>(std::strtol(text, nullptr, 10)); }

pid_t parent_of(const fs::path& process) {
  const Descriptor file(::open((process / "stat").c_str(), O_RDONLY | O_CLOEXEC));
  std::array<char, 512> text{};
  const char* after_name = ::read(file.get(), text.data(), text.size() - 1) > 0
                               ? std::strrchr(text.data(), ')')
                               : nullptr;
  return after_name != nullptr ? process_in(after_name + std::strlen(") S")) : 0;
}

/// Orphans become this process's children, and so do theirs in turn.
void kill_descendants() {
  for (pid_t ended = 0; (ended = ::waitpid(-1, nullptr, WNOHANG)) >= 0;) {
    if (ended > 0) continue;
    std::error_code ignored;
    for (const auto& entry : fs::directory_iterator("/proc", ignored)) {
      const pid_t process = process_in(entry.path().filename().c_str());
      if (process > 0 && parent_of(entry.path()) == ::getpid()) ::kill(process, SIGKILL);
    }
    ::usleep(1000);
  }
}

/// Replaces the environment by its variables that have deferred_prefix, without that.
void take_deferred_environment() {
  static std::vector<char*> entries;
  for (char** entry = environ; *entry != nullptr; ++entry) {
    if (std::string_view(*entry).starts_with(deferred_prefix))
      entries.push_back(*entry + deferred_prefix.size());
  }
  entries.push_back(nullptr);
  environ = entries.data();
}

struct Job {
  std::optional<Sandbox> sandbox;
  bool is_worker = false;
  const char* directory = nullptr;
  std::vector<fs::path> mounts;
  char** program = nullptr;
  Descriptor outer_proc;  ///< The machine's /proc, where a worker finds its process id.
  std::vector<Sandbox::Binding> scratch;
  bool has_terminal = false;
  const char* node_name = nullptr;
  PrivateDirectories private_directories;
  // Only for a confined worker.
  std::optional<FuseDevice> relay_device;
  Descriptor relay_socket;
};

/// Call it before any other descriptor is opened, which could take the number that the worker
/// expects.
void prepare_relay(Job& job) {
  auto [theirs, ours] = make_sockets(SOCK_STREAM);
  job.relay_socket =
      Descriptor(check(::fcntl(ours.get(), F_DUPFD_CLOEXEC, sandbox_relay_descriptor + 1)));
  ours = {};
  const Descriptor moved(
      check(::fcntl(theirs.get(), F_DUPFD_CLOEXEC, sandbox_relay_descriptor + 1)));
  theirs = {};
  check(::dup2(moved.get(), sandbox_relay_descriptor));
  job.sandbox->has_relay = true;
}

/// The relay keeps the right to mount that the worker gives up. It mounts only when it is asked to.
void start_relay(Job& job, pid_t worker) {
  ::close(sandbox_relay_descriptor);
  if (::fork() == 0) {
    ::close(node_socket);
    for (char asked = 0;
         detail::receive_all(job.relay_socket, &asked, 1) &&
         !run_relay(job.relay_socket, *job.relay_device, sandbox_relay_directory, worker);) {
    }
    std::_Exit(0);
  }
  job.relay_device.reset();
  job.relay_socket = {};
}

[[noreturn]] void start(const Descriptor& node, Job& job) {
  std::array<char, 16> own_id{};
  std::ignore = ::readlinkat(job.outer_proc.get(), "self", own_id.data(), own_id.size() - 1);
  job.outer_proc = {};
  try {
    if (job.sandbox) restrict_self(*job.sandbox);
  } catch (const Failure& failure) {
    report_failure(node, Report::Kind::no_sandbox, failure);
    std::_Exit(cannot_run);
  }
  if (job.is_worker) send_report(node, {Report::Kind::started, process_in(own_id.data())});
  if (job.is_worker && **job.program == '\0') std::_Exit(0);
  if (job.is_worker || job.sandbox) take_deferred_environment();
  become(job.program, job.directory, job.mounts.empty() && !job.is_worker, job.node_name);
}

Report supervise(const Descriptor& node, Job& job) {
  sigset_t exits;
  sigemptyset(&exits);
  sigaddset(&exits, SIGCHLD);
  ::sigprocmask(SIG_BLOCK, &exits, nullptr);
  const Descriptor children(::signalfd(-1, &exits, SFD_CLOEXEC));
  ::prctl(PR_SET_CHILD_SUBREAPER, 1);
  const pid_t child = ::fork();
  if (child < 0 || !children) give_up("run", *job.program, std::strerror(errno), cannot_run);
  if (child == 0) {
    if (job.has_terminal && ::setsid() > 0) ::ioctl(STDIN_FILENO, TIOCSCTTY, 0);
    if (!job.has_terminal) ::setpgid(0, 0);
    ::sigprocmask(SIG_UNBLOCK, &exits, nullptr);
    start(node, job);
  }
  if (!job.has_terminal) ::setpgid(child, child);
  for (const int stream : {STDIN_FILENO, STDOUT_FILENO, STDERR_FILENO}) ::close(stream);
  job.outer_proc = {};
  for (const int inherited : worker_descriptors) {
    if (job.is_worker) ::close(inherited);
  }
  if (job.relay_device) start_relay(job, child);
  for (;;) {
    if (!detail::wait_unless(children, node)) {
      char number = SIGKILL;
      const bool is_heard = detail::receive_all(node, &number, 1);
      if (is_heard && (number == ask_for_ipv4 || number == ask_for_ipv6)) {
        const Descriptor made(
            ::socket(number == ask_for_ipv4 ? AF_INET : AF_INET6, SOCK_STREAM, 0));
        send_report(node, {Report::Kind::socket}, made.get());
        continue;
      }
      ::kill(-child, number);
      if (!is_heard || number == SIGKILL) return {Report::Kind::ended, 128 + SIGKILL, true};
      continue;
    }
    signalfd_siginfo ignored{};
    if (::read(children.get(), &ignored, sizeof ignored) < 0) continue;
    int status = 0;
    for (pid_t ended = 0; (ended = ::waitpid(-1, &status, WNOHANG)) > 0;) {
      if (ended != child) continue;
      if (WIFEXITED(status)) return {Report::Kind::ended, WEXITSTATUS(status)};
      return {Report::Kind::ended, 128 + WTERMSIG(status), true};
    }
  }
}

/// Takes `keyword` and its arguments off the front of `words`, if they are there.
std::span<char*> take_words(std::span<char*>& words, std::string_view keyword,
                            std::size_t arguments) {
  const bool is_there = words.size() > arguments && words[0] == keyword;
  const auto taken = words.first(is_there ? 1 + arguments : 0);
  words = words.subspan(taken.size());
  return taken;
}

void take_options(std::span<char*>& words, Job& job) {
  for (std::span<char*> taken; !(taken = take_words(words, "scratch", 2)).empty();)
    job.scratch.push_back({taken[1], taken[2]});
  job.has_terminal = !take_words(words, "terminal", 0).empty();
  if (const auto on = take_words(words, "on", 1); !on.empty()) job.node_name = on[1];
}

std::optional<Sandbox> take_sandbox(std::span<char*>& words) {
  const auto take = [&](std::string_view keyword, std::size_t arguments) {
    return take_words(words, keyword, arguments);
  };
  const auto opening = take("confine", 1);
  if (opening.empty()) return std::nullopt;
  for (Sandbox sandbox{opening[1]};;) {
    if (const auto read = take("read", 2); !read.empty()) {
      sandbox.readable.push_back({read[1], read[2]});
    } else if (const auto hide = take("hide", 1); !hide.empty()) {
      sandbox.hidden.emplace_back(hide[1]);
    } else if (!take("network", 0).empty()) {
      sandbox.allows_network = true;
    } else {
      return sandbox;
    }
  }
}

/// Returns false, and has told the node why, if the program cannot be given its surroundings.
bool prepare(const Descriptor& node, Job& job) {
  std::vector<Descriptor> devices;
  // They are opened before the mounts or a new root can hide them.
  std::vector<Descriptor> scratch;
  const auto open_scratch = [&] {
    for (const auto& [from, to] : job.scratch) {
      scratch.emplace_back(
          check(::open_tree(AT_FDCWD, from.c_str(), OPEN_TREE_CLONE | OPEN_TREE_CLOEXEC),
                "a scratch directory"));
    }
  };
  if (job.sandbox) {
    job.sandbox->mounts = job.mounts;
    try {
      enter(*job.sandbox);
      open_scratch();
      // FUSE mounts a device only in the user namespace that has opened it.
      if (job.sandbox->has_relay) job.relay_device.emplace();
      devices = build_root(*job.sandbox);
    } catch (const Failure& failure) {
      report_failure(node, Report::Kind::no_sandbox, failure);
      return false;
    }
  } else if (!job.mounts.empty()) {
    try {
      check(::access("/dev/fuse", R_OK | W_OK));
      enter_namespaces(0);
      open_scratch();
      devices = mount_privately(job.mounts, job.private_directories);
    } catch (const std::system_error& error) {
      send_report(node, {Report::Kind::no_fuse, error.code().value()});
      return false;
    }
  }
  for (const auto& device : devices) send_report(node, {Report::Kind::device}, device.get());
  // The node serves the mounts from now on, and so their directories can be looked up.
  devices.clear();
  for (std::size_t index = 0; index < scratch.size(); ++index) {
    const auto& to = job.scratch[index].to;
    if (::move_mount(scratch[index].get(), "", AT_FDCWD, to.c_str(), MOVE_MOUNT_F_EMPTY_PATH) == 0)
      continue;
    std::fprintf(stderr, "ferry: cannot use %s as a scratch directory: %s\n",
                 printable(to.string()).c_str(), std::strerror(errno));
    send_report(node, {Report::Kind::ended, cannot_run});
    return false;
  }
  return true;
}

/// Returns nothing if the words are not those of an exec or a worker.
std::optional<int> run_job(std::span<char*> words) {
  Job job{take_sandbox(words)};
  take_options(words, job);
  if (words.size() < 5) return std::nullopt;
  job.is_worker = words[0] == std::string_view("worker");
  const auto count = std::strtoul(words[3], nullptr, 10);
  if ((!job.is_worker && words[0] != std::string_view("exec")) || count >= words.size() - 4)
    return std::nullopt;
  const auto mounts = words.subspan(4, count);
  job.directory = words[2];
  job.mounts = {mounts.begin(), mounts.end()};
  job.program = &words[4 + count];
  if (job.is_worker && job.sandbox) prepare_relay(job);
  if (job.is_worker) job.outer_proc = Descriptor(::open("/proc", O_PATH | O_CLOEXEC));

  const Descriptor node(node_socket);
  ::fcntl(node_socket, F_SETFD, FD_CLOEXEC);
  if (!prepare(node, job)) return 1;
  ::umask(static_cast<mode_t>(std::strtoul(words[1], nullptr, 10)));
  const auto outcome = supervise(node, job);
  if (job.sandbox) {
    // In a process namespace this reaches all that the program has started, and nothing else.
    if (::getpid() == 1) ::kill(-1, SIGKILL);
    while (::wait(nullptr) > 0) {
    }
  } else {
    kill_descendants();
  }
  auto discarded = new_names_in(job.private_directories);
  discarded.resize(std::min(discarded.size(), most_discarded));
  for (const auto& path : discarded) {
    Report report{Report::Kind::discarded};
    path.string().copy(report.step.data(), report.step.size() - 1);
    send_report(node, report);
  }
  send_report(node, outcome);
  return 0;
}

int relay_for_parent(const char* directory) {
  const Descriptor node(node_socket);
  ::fcntl(node_socket, F_SETFD, FD_CLOEXEC);
  // A signal for all of a user's processes must not leave the mount behind. The node's end ends
  // this.
  for (const int number : {SIGHUP, SIGINT, SIGTERM}) std::signal(number, SIG_IGN);
  FuseDevice device;
  const bool has_mounted = run_relay(node, device, directory, ::getppid());
  ::rmdir(directory);
  return has_mounted ? 0 : 1;
}

}  // namespace
}  // namespace ferry::launch

int main(int count, char** arguments) try {
  const std::span words(arguments, static_cast<std::size_t>(count));
  const std::string_view mode = count > 2 ? words[1] : "";
  if (mode == "run") ferry::launch::become(&words[2], ".", true);
  if (mode == "relay") return ferry::launch::relay_for_parent(words[2]);
  if (const auto status = count > 1 ? ferry::launch::run_job(words.subspan(1)) : std::nullopt)
    return *status;
  std::fputs("ferry-launch is for Ferry's own use\n", stderr);
  return 2;
} catch (const std::exception& error) {
  std::fprintf(stderr, "ferry-launch: %s\n", ferry::printable(error.what()).c_str());
  return 1;
}
