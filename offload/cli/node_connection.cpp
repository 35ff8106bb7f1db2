#include "offload/cli/node_connection.hpp"

#include <fcntl.h>
#include <fmt/core.h>
#include <spawn.h>
#include <sys/syscall.h>
#include <sys/wait.h>

#include <algorithm>
#include <atomic>
#include <csignal>

#include "offload/node/node_services.hpp"
#include "offload/volumes/volume_resolver.hpp"
#include "persistence/base/processes.hpp"
#include "persistence/base/unix_socket.hpp"

namespace ferry::cli {
namespace {

using namespace std::chrono_literals;
using detail::ControlClient;
using detail::Descriptor;
using detail::NodeFlag;
using detail::NodeRole;
using detail::NodeServices;
using Clock = std::chrono::steady_clock;

/// Covers a node that is starting or stopping.
constexpr auto patience = 15s;
/// A node that is silent for this long may be suspended, and another is tried.
constexpr auto patience_for_greeting = 3s;

// In `ferry serve & ferry invite`, the token must have the address of the node that is starting.
// So an invite waits this long for that node, and longer if no address is known at all.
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
  return command == "mount" || command == "run" || command == "exec" || command == "jobs";
}

bool is_on_pairings(const std::string& command) {
  return command == "invite" || command == "join" || command == "forget" || command == "allow" ||
         command == "deny" || command == "address";
}

bool needs_device_store(const std::filesystem::path& data, const std::string& command,
                        const std::vector<std::string>& paths) {
  return command == "locker" || command == "accept" || command == "pin" || command == "unpin" ||
         command == "conflicts" || command == "discard" ||
         std::ranges::any_of(
             paths, [&](const auto& path) { return detail::needs_device_store(data, path); });
}

}  // namespace

struct NodeConnection::EmbeddedNode : NodeServices {
  using NodeServices::NodeServices;
};

NodeConnection::NodeConnection(std::filesystem::path data, std::string command,
                               const std::vector<std::string>& paths)
    : data_(std::move(data)),
      command_(std::move(command)),
      needs_device_store_(needs_device_store(data_, command_, paths)) {
  if (command_ == "cp" || command_ == "mv" || command_ == "sync") catch_signals();
  for (const auto start = Clock::now(); !connect_or_start(Clock::now() - start);) {
    die_of_caught_signal();
  }
}

NodeConnection::~NodeConnection() {
  client_.reset();
  embedded_.reset();
  die_of_caught_signal();
}

// A command that may take long avoids the nodes that could end first: a copy avoids the apps, and a
// mount ferry serve too.
std::vector<std::uint32_t> NodeConnection::candidates() const {
  const auto locks = detail::NodeLocks::read(data_);
  std::vector<std::uint32_t> numbers;
  const auto add = [&](NodeFlag flag, const std::function<bool(std::uint32_t)>& suits = nullptr) {
    for (const auto number : locks.numbers_with(flag)) {
      if ((!suits || suits(number)) && locks.is_set(NodeFlag::running, number) &&
          std::ranges::count(numbers, number) == 0)
        numbers.push_back(number);
    }
  };
  const auto takes_jobs = [&](std::uint32_t number) {
    return locks.is_set(NodeFlag::takes_jobs, number);
  };
  const auto is_main = [](std::uint32_t number) { return number == 0; };
  if (needs_device_store_) {
    is_job(command_) ? add(NodeFlag::holds_store, takes_jobs) : add(NodeFlag::holds_store);
    if (is_job(command_)) add(NodeFlag::on_demand);
  } else if (command_ == "mount") {
    add(NodeFlag::on_demand);
  } else if (is_job(command_) || detail::is_transfer(command_)) {
    add(NodeFlag::takes_jobs);
  } else if (is_on_pairings(command_)) {
    add(NodeFlag::running, is_main);
  } else {
    // Only the node of a mount can tell a sync of the changes that the mount has lost.
    if (command_ == "sync") add(NodeFlag::on_demand);
    add(NodeFlag::running, is_main);
    add(NodeFlag::holds_store);
    add(NodeFlag::running);
  }
  return numbers;
}

bool NodeConnection::connect() {
  const bool has_choice = !needs_device_store_ || is_job(command_);
  for (const auto number : candidates()) {
    client_ = ControlClient::connect(
        data_, number, has_choice ? std::optional(patience_for_greeting) : std::nullopt);
    if (!client_) continue;
    client_->set_patience({});
    return true;
  }
  // A node of an older Ferry sets no flags. This throws if one is there.
  if (detail::NodeLocks::read(data_).numbers_with(NodeFlag::reserved).empty())
    ControlClient::connect(data_);
  return false;
}

bool NodeConnection::connect_or_start(Clock::duration waited) {
  if (connect()) return true;
  if (!is_job(command_)) return start_embedded_node(waited);
  if (waited > patience)
    throw Error(Errc::busy, "no node in " + data_.string() + " takes the command");
  start_node_process();
  return false;
}

bool NodeConnection::start_embedded_node(Clock::duration waited) {
  const bool invites = command_ == "invite";
  if (invites && waited < (lacks_address_ ? wait_for_first_address : wait_for_new_address)) {
    std::this_thread::sleep_for(10ms);
    return false;
  }
  const auto role = detail::works_on_files(command_) || command_ == "doctor" ? NodeRole::command
                    : is_on_pairings(command_)                               ? NodeRole::pairing
                                                                             : NodeRole::inspection;
  auto node = std::make_unique<EmbeddedNode>(NodeOptions{.data = data_}, role);
  // This has waited for any node that was starting, which may suit better.
  if (waited < patience && !candidates().empty() && !std::exchange(has_looked_again_, true))
    return false;
  if (needs_device_store_ && !node->holds_device_store()) {
    if (waited > patience) node->device_volumes().hold();
    return false;
  }
  lacks_address_ = node->peer_manager().address_to_invite_to().empty();
  if (invites && lacks_address_ && waited < wait_for_first_address) return false;

  if (role == NodeRole::command) node->start();
  auto socket = node->open_control().connect_directly();
  // Other commands are answered too, or they would wait for the whole of a long copy.
  if (role == NodeRole::command) node->announce();
  client_ = ControlClient::greet(data_, std::move(socket));
  if (!client_) throw Error(Errc::shut_down, "its node ended as it started");
  embedded_ = std::move(node);
  return true;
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
  ::waitpid(std::exchange(node_process_, 0), nullptr, 0);
  const auto start = line.starts_with("ferry: ") ? line.find(' ') + 1 : 0;
  throw std::runtime_error(line.empty() ? "its node ended as it started"
                                        : line.substr(start, line.size() - start - 1));
}

std::string NodeConnection::run_command(const std::string& request,
                                        const std::function<void()>& while_waiting,
                                        const detail::ToClient& on_message) {
  std::optional<Clock::time_point> cancelled_at;
  return client_->run_command(
      request,
      [&] {
        if (caught_signal == 0) return while_waiting();
        if (!cancelled_at) {
          cancelled_at = Clock::now();
          channel().send({detail::ControlMessage::Kind::finish});
        }
        if (embedded_ && Clock::now() > *cancelled_at + cleanup_time) embedded_->stop();
      },
      on_message);
}

void NodeConnection::await_node_process() const {
  if (node_process_ == 0) return;
  const Descriptor process(static_cast<int>(::syscall(SYS_pidfd_open, node_process_, 0)));
  has_event(process, POLLIN, wait_for_exit_ms);
}

}  // namespace ferry::cli
