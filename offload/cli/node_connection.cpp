#include "offload/cli/node_connection.hpp"

#include <fcntl.h>
#include <fmt/core.h>
#include <spawn.h>
#include <sys/syscall.h>
#include <sys/wait.h>

#include <atomic>
#include <csignal>

#include "offload/cli/serve.hpp"
#include "offload/node/node_services.hpp"
#include "persistence/base/processes.hpp"
#include "persistence/base/unix_socket.hpp"

namespace ferry::cli {
namespace {

using namespace std::chrono_literals;
using detail::ControlClient;
using detail::Descriptor;
using detail::NodeServices;
using Clock = std::chrono::steady_clock;

/// Covers a node that is starting or stopping, and another command that holds the directory.
constexpr auto patience = 15s;

// In `ferry serve & ferry invite`, the token must have the address of the node that is starting.
// So an invite leaves the directory free for this long, and longer if no address is known at all.
constexpr auto wait_for_new_address = 1s;
constexpr auto wait_for_first_address = 5s;

/// How long a cancelled copy may wait for a silent peer before its embedded node is stopped.
constexpr auto cleanup_time = 5s;
constexpr int wait_for_exit_ms = 3000;

std::atomic<int> caught_signal = 0;

/// The first signal lets a copy remove its part files, and a sync release its locks in a store. The
/// second ends the process.
void catch_signals() {
  struct sigaction action{};
  action.sa_handler = [](int number) { caught_signal = number; };
  action.sa_flags = static_cast<int>(SA_RESETHAND | SA_RESTART);
  ::sigaction(SIGINT, &action, nullptr);
  ::sigaction(SIGTERM, &action, nullptr);
  // Under nohup, SIGHUP stays ignored.
  if (std::signal(SIGHUP, SIG_IGN) != SIG_IGN) ::sigaction(SIGHUP, &action, nullptr);
  std::signal(SIGXFSZ, SIG_IGN);
}

/// A shell stops its script only if the command has died of the signal.
void die_of_caught_signal() {
  if (caught_signal != 0) std::raise(caught_signal);
}

bool is_job(const std::string& command) {
  return command == "mount" || command == "run" || command == "exec";
}

}  // namespace

struct NodeConnection::EmbeddedNode {
  explicit EmbeddedNode(const std::filesystem::path& data) : services({.data = data}, 50ms) {}

  NodeServices services;
  std::optional<detail::ControlServer> control;
};

NodeConnection::NodeConnection(std::filesystem::path data, std::string command)
    : data_(std::move(data)), command_(std::move(command)) {
  if (command_ == "cp" || command_ == "sync") catch_signals();
  for (const auto start = Clock::now(); !connect_or_start(Clock::now() - start);) {
    die_of_caught_signal();
  }
}

NodeConnection::~NodeConnection() {
  client_.reset();
  embedded_.reset();
  die_of_caught_signal();
}

bool NodeConnection::connect_or_start(Clock::duration waited) {
  client_ = ControlClient::connect(data_);
  if (client_ && (client_->takes_jobs() || !is_job(command_))) return true;
  if (!is_job(command_)) return start_embedded_node(waited);

  if (waited > patience) {
    throw Error(Errc::busy,
                fmt::format("another process holds {} and takes no such command (wait for it, or "
                            "restart it with this ferry)",
                            data_.string()));
  }
  if (client_) {
    client_.reset();  // That node ends with another command, and waits for its clients.
    std::this_thread::sleep_for(20ms);
  } else {
    start_node_process();
  }
  return false;
}

bool NodeConnection::start_embedded_node(Clock::duration waited) try {
  const bool invites = command_ == "invite";
  if (invites && waited < (lacks_address_ ? wait_for_first_address : wait_for_new_address)) {
    std::this_thread::sleep_for(10ms);
    return false;
  }
  auto node = std::make_unique<EmbeddedNode>(data_);
  lacks_address_ = node->services.peer_manager().address_to_invite_to().empty();
  if (invites && lacks_address_ && waited < wait_for_first_address) return false;

  const bool needs_services = detail::works_on_files(command_);
  if (needs_services) node->services.start(NodeServices::Role::for_commands);
  node->control.emplace(node->services.command_handler());
  auto socket = node->control->connect_directly();
  // Other commands are answered too, or they would wait for the whole of a long copy.
  if (needs_services) node->control->listen(data_);
  client_ = ControlClient::greet(data_, std::move(socket));
  if (!client_) throw Error(Errc::shut_down, "its node ended as it started");
  embedded_ = std::move(node);
  return true;
} catch (const Error& error) {
  if (error.code() != Errc::busy || waited > patience) throw;
  return false;
}

void NodeConnection::start_node_process() {
  std::array<int, 2> ends{};
  if (::pipe2(ends.data(), O_CLOEXEC) != 0) throw Error::from_errno(errno, "cannot start a node");
  const Descriptor output(ends[0]);
  Descriptor theirs(ends[1]);
  std::vector<std::string> words{std::filesystem::read_symlink("/proc/self/exe"), "serve",
                                 "--on-demand", "--data", data_};
  posix_spawn_file_actions_t actions;
  ::posix_spawn_file_actions_init(&actions);
  ::posix_spawn_file_actions_adddup2(&actions, theirs.get(), STDOUT_FILENO);
  ::posix_spawn_file_actions_adddup2(&actions, theirs.get(), STDERR_FILENO);
  ::posix_spawn_file_actions_addopen(&actions, STDIN_FILENO, "/dev/null", O_RDONLY, 0);
  ::posix_spawn_file_actions_addclosefrom_np(&actions, 3);
  ::posix_spawn_file_actions_addchdir_np(&actions, "/");
  posix_spawnattr_t settings;
  ::posix_spawnattr_init(&settings);
  ::posix_spawnattr_setflags(&settings, POSIX_SPAWN_SETSID);
  const int error = ::posix_spawn(&node_process_, "/proc/self/exe", &actions, &settings,
                                  detail::pointers_to(words).data(), environ);
  ::posix_spawnattr_destroy(&settings);
  ::posix_spawn_file_actions_destroy(&actions);
  if (error != 0) throw Error::from_errno(error, "cannot start a node");
  theirs = {};

  std::string line;
  for (char next = 0; ::read(output.get(), &next, 1) == 1;) {
    if (line.ends_with('\n')) line.clear();
    line += next;
    if (line == "ready\n") return;
  }
  int status = 0;
  ::waitpid(std::exchange(node_process_, 0), &status, 0);
  if (WIFEXITED(status) && WEXITSTATUS(status) == directory_is_held) return;
  const auto start = line.starts_with("ferry: ") ? line.find(' ') + 1 : 0;
  throw std::runtime_error(line.empty() ? "its node ended as it started"
                                        : line.substr(start, line.size() - start - 1));
}

std::string NodeConnection::run_command(const std::string& request,
                                        const std::function<void()>& while_waiting) {
  std::optional<Clock::time_point> cancelled_at;
  return client_->run_command(request, [&] {
    if (caught_signal == 0) return while_waiting();
    if (!cancelled_at) {
      cancelled_at = Clock::now();
      channel().send({detail::ControlMessage::Kind::finish});
    }
    if (embedded_ && Clock::now() > *cancelled_at + cleanup_time) embedded_->services.stop();
  });
}

void NodeConnection::await_node_process() const {
  if (node_process_ == 0) return;
  const Descriptor process(static_cast<int>(::syscall(SYS_pidfd_open, node_process_, 0)));
  has_event(process, POLLIN, wait_for_exit_ms);
}

}  // namespace ferry::cli
