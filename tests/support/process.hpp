#pragma once

#include <fcntl.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include <chrono>
#include <csignal>
#include <optional>
#include <string>
#include <thread>
#include <vector>

#include "tests/support/scratch.hpp"

namespace ferry::test {

/// Returns whether `condition` came true. The limit is only there to end a test that has failed.
template <class Condition>
bool eventually(const Condition& condition,
                std::chrono::milliseconds limit = std::chrono::seconds(60)) {
  const auto deadline = std::chrono::steady_clock::now() + limit;
  while (!condition()) {
    if (std::chrono::steady_clock::now() > deadline) return false;
    std::this_thread::sleep_for(std::chrono::milliseconds(2));
  }
  return true;
}

struct Finished {
  int status = 0;  ///< The exit status, or 128 and the signal.
  std::string out;
  std::string err;
};

/// A child process with its output captured. It never outlives this object or the test.
class Process {
 public:
  /// The program is looked up on PATH.
  explicit Process(std::vector<std::string> command) {
    std::vector<char*> arguments;
    arguments.reserve(command.size() + 1);
    for (auto& word : command) arguments.push_back(word.data());
    arguments.push_back(nullptr);
    const std::string out_path = output_ / "out";
    const std::string err_path = output_ / "err";
    write_file(out_path, "");
    write_file(err_path, "");

    id_ = ::fork();
    if (id_ < 0) throw std::runtime_error("cannot fork");
    if (id_ > 0) return;
    ::prctl(PR_SET_PDEATHSIG, SIGKILL);
    ::dup2(::open("/dev/null", O_RDONLY | O_CLOEXEC), STDIN_FILENO);
    ::dup2(::open(out_path.c_str(), O_WRONLY | O_CLOEXEC), STDOUT_FILENO);
    ::dup2(::open(err_path.c_str(), O_WRONLY | O_CLOEXEC), STDERR_FILENO);
    ::execvp(arguments[0], arguments.data());
    ::_exit(127);
  }
  Process(const Process&) = delete;
  Process& operator=(const Process&) = delete;
  ~Process() {
    if (status_) return;
    signal(SIGKILL);
    ::waitpid(id_, nullptr, 0);
  }

  [[nodiscard]] pid_t id() const { return id_; }
  [[nodiscard]] std::string out() const { return read_file(output_ / "out"); }
  [[nodiscard]] std::string err() const { return read_file(output_ / "err"); }

  void signal(int number) const {
    if (status_) return;
    ::kill(id_, number);
    // Its other threads run on until one has taken the signal.
    siginfo_t ignored{};
    if (number == SIGSTOP) ::waitid(P_PID, id_, &ignored, WSTOPPED | WEXITED | WNOWAIT);
  }

  bool running() {
    int status = 0;
    if (!status_ && ::waitpid(id_, &status, WNOHANG) == id_) {
      status_ = WIFEXITED(status) ? WEXITSTATUS(status) : 128 + WTERMSIG(status);
    }
    return !status_;
  }

  Finished wait() {
    if (!eventually([&] { return !running(); }, std::chrono::seconds(100))) {
      throw std::runtime_error("a process did not end; it printed: " + err());
    }
    return {*status_, out(), err()};
  }

  /// Waits for the first whole line of standard output.
  std::string first_line() {
    eventually([&] { return out().find('\n') != std::string::npos || !running(); });
    const auto text = out();
    if (text.find('\n') == std::string::npos) throw std::runtime_error("no line came: " + err());
    return text.substr(0, text.find('\n'));
  }

 private:
  Scratch output_;
  pid_t id_ = -1;
  std::optional<int> status_;
};

inline Finished run(std::vector<std::string> command) { return Process(std::move(command)).wait(); }

}  // namespace ferry::test
