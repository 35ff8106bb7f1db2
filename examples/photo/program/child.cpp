#include "photo/program/child.hpp"

#include <fcntl.h>
#include <poll.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include <array>
#include <chrono>
#include <csignal>
#include <ferry/error.hpp>
#include <thread>

namespace photo {
namespace {

using namespace std::chrono_literals;

constexpr std::chrono::milliseconds patience_for_output = 30s;
constexpr std::chrono::milliseconds patience_for_exit = 5s;

[[noreturn]] void become(char* const* arguments, pid_t parent, int output, const char* log) {
  ::prctl(PR_SET_PDEATHSIG, SIGKILL);
  if (::getppid() != parent) ::_exit(1);
  // Out of reach of the terminal's Ctrl-C, so that the parent can stop its actors first.
  ::setsid();
  ::dup2(output, STDOUT_FILENO);
  const int errors = ::open(log, O_WRONLY | O_CREAT | O_APPEND | O_CLOEXEC, 0600);
  if (errors >= 0) ::dup2(errors, STDERR_FILENO);
  ::execvp(arguments[0], arguments);
  ::perror(arguments[0]);
  ::_exit(127);
}

}  // namespace

Child::Child(std::vector<std::string> command, const std::filesystem::path& log) {
  std::vector<char*> arguments;
  arguments.reserve(command.size() + 1);
  for (auto& word : command) arguments.push_back(word.data());
  arguments.push_back(nullptr);

  const auto action = "cannot start " + command.front();
  std::array<int, 2> pipe{};
  if (::pipe2(pipe.data(), O_CLOEXEC) != 0) throw ferry::Error::from_errno(errno, action);
  const pid_t parent = ::getpid();
  id_ = ::fork();
  if (id_ == 0) become(arguments.data(), parent, pipe[1], log.c_str());
  const int failure = errno;
  ::close(pipe[1]);
  output_ = pipe[0];
  if (id_ < 0) {
    ::close(output_);
    throw ferry::Error::from_errno(failure, action);
  }
}

Child::~Child() {
  ::kill(id_, SIGTERM);
  const auto deadline = std::chrono::steady_clock::now() + patience_for_exit;
  while (::waitpid(id_, nullptr, WNOHANG) == 0) {
    if (std::chrono::steady_clock::now() > deadline) ::kill(id_, SIGKILL);
    std::this_thread::sleep_for(2ms);
  }
  ::close(output_);
}

std::optional<std::string> Child::read_line() {
  std::string line;
  pollfd readable{.fd = output_, .events = POLLIN};
  char next = 0;
  for (;;) {
    const int ready = ::poll(&readable, 1, static_cast<int>(patience_for_output.count()));
    if (ready < 0 && errno == EINTR) continue;
    if (ready != 1 || ::read(output_, &next, 1) != 1) return std::nullopt;
    if (next == '\n') return line;
    line += next;
  }
}

}  // namespace photo
