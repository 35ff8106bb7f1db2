// ferry-launch starts the programs of ferry run and ferry exec. See protocol.hpp.
#include <dlfcn.h>
#include <fcntl.h>
#include <sys/prctl.h>
#include <sys/signalfd.h>
#include <sys/stat.h>
#include <sys/wait.h>

#include <csignal>
#include <cstdio>
#include <span>

#include "ferry/printable.hpp"
#include "offload/jobs/launch/private_mounts.hpp"
#include "offload/jobs/launch/protocol.hpp"
#include "persistence/base/unix_socket.hpp"

namespace ferry::launch {
namespace {

namespace fs = std::filesystem;
using detail::Descriptor;

// The exit statuses that a shell gives.
constexpr int cannot_run = 126;
constexpr int not_found = 127;

[[noreturn]] void give_up(const char* action, const char* subject, const char* cause, int status) {
  std::fprintf(stderr, "ferry: cannot %s %s: %s\n", action, printable(subject).c_str(), cause);
  std::_Exit(status);
}

[[noreturn]] void become(char** program, const char* directory, bool needs_library) {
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

int supervise(const Descriptor& node, char** program, const char* directory, bool needs_library) {
  sigset_t exits;
  sigemptyset(&exits);
  sigaddset(&exits, SIGCHLD);
  ::sigprocmask(SIG_BLOCK, &exits, nullptr);
  const Descriptor children(::signalfd(-1, &exits, SFD_CLOEXEC));
  ::prctl(PR_SET_CHILD_SUBREAPER, 1);
  const pid_t child = ::fork();
  if (child < 0 || !children) give_up("run", *program, std::strerror(errno), cannot_run);
  if (child == 0) {
    ::setpgid(0, 0);
    ::sigprocmask(SIG_UNBLOCK, &exits, nullptr);
    become(program, directory, needs_library);
  }
  ::setpgid(child, child);
  for (const int stream : {STDIN_FILENO, STDOUT_FILENO, STDERR_FILENO}) ::close(stream);
  for (;;) {
    if (!detail::wait_unless(children, node)) {
      char number = SIGKILL;
      const bool is_heard = detail::receive_all(node, &number, 1);
      ::kill(-child, number);
      if (!is_heard || number == SIGKILL) return 128 + SIGKILL;
      continue;
    }
    signalfd_siginfo ignored{};
    if (::read(children.get(), &ignored, sizeof ignored) < 0) continue;
    int status = 0;
    for (pid_t ended = 0; (ended = ::waitpid(-1, &status, WNOHANG)) > 0;) {
      if (ended == child) return WIFEXITED(status) ? WEXITSTATUS(status) : 128 + WTERMSIG(status);
    }
  }
}

void send(const Descriptor& node, Report report, int passed = -1) {
  detail::send_all(node, {reinterpret_cast<const char*>(&report), sizeof report}, passed);
}

int exec(std::span<char*> words) {
  const Descriptor node(node_socket);
  ::fcntl(node_socket, F_SETFD, FD_CLOEXEC);
  const auto count = std::strtoul(words[2], nullptr, 10);
  if (count + 3 >= words.size()) return 2;
  const auto mounts = words.subspan(3, count);
  try {
    if (count > 0) {
      for (const auto& device : mount_privately({mounts.begin(), mounts.end()})) {
        send(node, {Report::Kind::device}, device.get());
      }
    }
  } catch (const std::system_error& error) {
    send(node, {Report::Kind::no_fuse, error.code().value()});
    return 1;
  }
  ::umask(static_cast<mode_t>(std::strtoul(words[0], nullptr, 10)));
  const int status = supervise(node, &words[3 + count], words[1], count == 0);
  kill_descendants();
  send(node, {Report::Kind::ended, status});
  return 0;
}

}  // namespace
}  // namespace ferry::launch

int main(int count, char** arguments) try {
  const std::span words(arguments, static_cast<std::size_t>(count));
  const std::string_view mode = count > 2 ? words[1] : "";
  if (mode == "run") ferry::launch::become(&words[2], ".", true);
  if (mode == "exec" && count > 5) return ferry::launch::exec(words.subspan(2));
  std::fputs("ferry-launch is for ferry run and ferry exec\n", stderr);
  return 2;
} catch (const std::exception& error) {
  std::fprintf(stderr, "ferry-launch: %s\n", ferry::printable(error.what()).c_str());
  return 1;
}
