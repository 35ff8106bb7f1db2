#include "offload/cli/node_link.hpp"

#include <fcntl.h>
#include <fmt/core.h>
#include <spawn.h>
#include <sys/syscall.h>
#include <sys/wait.h>

#include <thread>

#include "actors/base/clock.hpp"
#include "offload/cli/output.hpp"
#include "offload/cli/serve.hpp"
#include "offload/control/socket.hpp"
#include "offload/programs/launcher.hpp"
#include "persistence/base/unix_socket.hpp"

namespace ferry::cli {
namespace {

using namespace std::chrono_literals;
using detail::Descriptor;
using detail::Note;

/// Covers a node that is starting or stopping, and another command that holds the directory.
constexpr auto patience = 15s;
constexpr int wait_for_exit_ms = 3000;

}  // namespace

NodeLink::NodeLink(const std::filesystem::path& data, const detail::JobOrder& order) {
  connect(data);
  node_.say({Note::Kind::job, 0, encode(order).bytes});
  // An exec's output may overtake the news that it is ready.
  if (order.kind == detail::JobOrder::Kind::exec) return;
  auto answer = hear();
  while (answer.kind == Note::Kind::warning) answer = hear();
  setting_ = answer.bytes;
  if (answer.kind == Note::Kind::ready) return;
  std::ignore = finish({.size = answer.size}, 1);
  throw std::runtime_error(answer.bytes);
}

void NodeLink::connect(const std::filesystem::path& data) {
  for (const auto deadline = detail::Clock::now() + patience;;) {
    socket_ = detail::connect_to_node(data);
    if (socket_ && send_all(socket_, detail::conversation_request) && node_.hear()) return;
    if (detail::Clock::now() > deadline) {
      throw Error(Errc::busy,
                  fmt::format("another process holds {} and takes no such command (wait "
                              "for it, or restart it with this ferry)",
                              data.string()));
    }
    socket_ ? std::this_thread::sleep_for(20ms) : start_node(data);
  }
}

void NodeLink::start_node(const std::filesystem::path& data) {
  std::array<int, 2> ends{};
  if (::pipe2(ends.data(), O_CLOEXEC) != 0) throw Error::from_errno(errno, "cannot start a node");
  const Descriptor output(ends[0]);
  Descriptor theirs(ends[1]);
  std::vector<std::string> words{std::filesystem::read_symlink("/proc/self/exe"), "serve",
                                 "--on-demand", "--data", data};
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
  const int error = ::posix_spawn(&own_node_, "/proc/self/exe", &actions, &settings,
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
  ::waitpid(std::exchange(own_node_, 0), &status, 0);
  if (WIFEXITED(status) && WEXITSTATUS(status) == directory_is_held) return;
  const auto start = line.starts_with("ferry: ") ? line.find(' ') + 1 : 0;
  throw std::runtime_error(line.empty() ? "its node ended as it started"
                                        : line.substr(start, line.size() - start - 1));
}

Note NodeLink::hear() {
  auto note = node_.hear().value_or(Note{Note::Kind::done, 1, "its node has ended"});
  if (note.kind == Note::Kind::warning) complain(note.bytes);
  return note;
}

int NodeLink::finish(const Note& done, int status) const {
  if (!done.bytes.empty()) complain(done.bytes);
  // So that the next command finds the directory free, and nothing is left running.
  if (own_node_ != 0 && done.size == 0) {
    has_event(Descriptor(static_cast<int>(::syscall(SYS_pidfd_open, own_node_, 0))), POLLIN,
              wait_for_exit_ms);
  }
  return status == 0 && !done.bytes.empty() ? 1 : status;
}

}  // namespace ferry::cli
