#include "offload/launcher/launcher.hpp"

#include <dlfcn.h>
#include <fcntl.h>
#include <fmt/core.h>
#include <spawn.h>
#include <sys/wait.h>

#include <csignal>

#include "fsapi/frontends/preload/protocol.hpp"
#include "offload/launcher/launch/protocol.hpp"
#include "persistence/base/unix_socket.hpp"

namespace ferry::detail {
namespace {

namespace fs = std::filesystem;
using launch::Report;

// Found at load time, before the program can change the directory that a relative path starts in.
const fs::path library_directory = [] {
  Dl_info self{};
  std::error_code ignored;
  ::dladdr(&library_directory, &self);
  return fs::absolute(self.dli_fname != nullptr ? self.dli_fname : ".", ignored).parent_path();
}();

std::vector<std::string> words_of(const Launcher::Command& command) {
  std::vector<std::string> words{helper_path("ferry-launch")};
  const auto add = [&](const std::vector<std::string>& more) {
    words.insert(words.end(), more.begin(), more.end());
  };
  if (!command.relays_on.empty()) {
    add({"relay", command.relays_on});
    return words;
  }
  if (const auto& confinement = command.confinement) {
    add({"confine", std::to_string(confinement->scratch_bytes)});
    if (confinement->allows_network) add({"network"});
    if (!confinement->hidden.empty()) add({"hide", confinement->hidden});
    for (const auto& [from, to] : confinement->readable) add({"read", from, to});
  }
  for (const auto& [from, to] : command.scratch) add({"scratch", from, to});
  if (command.has_terminal) add({"terminal"});
  if (!command.node_name.empty()) add({"on", command.node_name});
  add({command.worker_descriptors ? "worker" : "exec", std::to_string(command.umask),
       command.directory, std::to_string(command.mounts.size())});
  add(command.mounts);
  add(command.arguments);
  return words;
}

/// Throws if the launcher has ended, or reports that it has no sandbox.
Report receive(const Descriptor& socket, Descriptor* device = nullptr) {
  Report report;
  if (!receive_all(socket, &report, sizeof report, device))
    throw Error(Errc::crashed, "ferry-launch has ended before the program");
  if (report.kind != Report::Kind::no_sandbox) return report;
  throw Error(Errc::denied,
              fmt::format("it cannot be confined, for want of {}: {}", report.step.data(),
                          std::generic_category().message(report.number)));
}

}  // namespace

fs::path helper_path(const char* name) {
  // Once they are installed, the helper programs have a folder of their own.
  auto path = library_directory / "ferry" / name;
  if (::access(path.c_str(), F_OK) != 0) path = library_directory / name;
  if (::access(path.c_str(), R_OK) != 0)
    throw Error::from_errno(errno, "cannot use " + path.string());
  return path;
}

std::pair<Descriptor, Descriptor> make_pipe() {
  std::array<int, 2> ends{};
  if (::pipe2(ends.data(), O_CLOEXEC) != 0) throw Error::from_errno(errno, "cannot make a pipe");
  return {Descriptor(ends[0]), Descriptor(ends[1])};
}

void add_preload(std::vector<std::string>& environment, const std::string& setting) {
  if (sizeof(long) < 8)
    throw Error(Errc::invalid_argument, "the preload library needs a 64-bit system");
  std::string libraries = helper_path("libferry_preload.so");
  if (libraries.find_first_of(" :") != std::string::npos) {
    throw Error(Errc::invalid_argument, "the loader cannot preload " + libraries +
                                            ": its path has a space or a colon (move Ferry)");
  }
  const std::string name = "LD_PRELOAD=";
  for (const auto& entry : environment) {
    if (entry.starts_with(name)) libraries.insert(0, entry.substr(name.size()) + ":");
  }
  std::erase_if(environment, [&](const std::string& entry) { return entry.starts_with(name); });
  environment.insert(environment.begin(), {name + libraries, preload::variable + ("=" + setting)});
}

Launcher::Launcher(const Command& command, const Streams& streams) {
  auto words = words_of(command);
  auto environment = command.environment;
  for (auto& entry : environment) {
    if (command.confinement || command.worker_descriptors) entry.insert(0, launch::deferred_prefix);
  }
  std::array<int, 2> ends{};
  if (::socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends.data()) != 0) {
    throw Error::from_errno(errno, "cannot make a socket");
  }
  socket_ = Descriptor(ends[0]);
  const Descriptor theirs(ends[1]);

  std::vector inherited{streams[0].get(), streams[1].get(), streams[2].get(), theirs.get()};
  if (const auto& more = command.worker_descriptors)
    inherited.insert(inherited.end(), more->begin(), more->end());
  // Copies with higher numbers, so that none is overwritten before it has been put in its place.
  const auto count = static_cast<int>(inherited.size());
  std::vector<Descriptor> copies;
  for (const int each : inherited) {
    if (!copies.emplace_back(::fcntl(each, F_DUPFD_CLOEXEC, count)))
      throw Error::from_errno(errno, "cannot start " + words[0]);
  }

  posix_spawn_file_actions_t actions;
  ::posix_spawn_file_actions_init(&actions);
  for (int number = 0; number < count; ++number)
    ::posix_spawn_file_actions_adddup2(&actions, copies.at(number).get(), number);
  ::posix_spawn_file_actions_addclosefrom_np(&actions, count);
  ::posix_spawn_file_actions_addchdir_np(&actions, "/");
  posix_spawnattr_t settings;
  ::posix_spawnattr_init(&settings);
  sigset_t signals;
  sigemptyset(&signals);
  ::posix_spawnattr_setsigmask(&settings, &signals);
  sigfillset(&signals);
  ::posix_spawnattr_setsigdefault(&settings, &signals);
  ::posix_spawnattr_setflags(&settings,
                             POSIX_SPAWN_SETSID | POSIX_SPAWN_SETSIGMASK | POSIX_SPAWN_SETSIGDEF);
  const int error = ::posix_spawn(&process_, words[0].c_str(), &actions, &settings,
                                  pointers_to(words).data(), pointers_to(environment).data());
  ::posix_spawnattr_destroy(&settings);
  ::posix_spawn_file_actions_destroy(&actions);
  if (error != 0) throw Error::from_errno(error, "cannot start " + words[0]);
}

Launcher::~Launcher() {
  ::shutdown(socket_.get(), SHUT_RDWR);
  socket_ = {};  // With any device that is still in it, which a program may be waiting on.
  while (::waitpid(process_, nullptr, 0) < 0 && errno == EINTR) {
  }
}

Result<Descriptor> Launcher::take_device() {
  Descriptor device;
  const auto report = receive(socket_, &device);
  if (report.kind == Report::Kind::device && device) return device;
  return tl::unexpected(Error::from_errno(report.number, "cannot mount FUSE in a user namespace"));
}

Descriptor take_relay_socket(const Descriptor& relay) {
  Descriptor socket;
  const auto report = receive(relay, &socket);
  if (report.kind == Report::Kind::device && socket) return socket;
  throw Error::from_errno(report.number, report.step.data());
}

void Launcher::signal(int number) { send_all(socket_, std::string(1, static_cast<char>(number))); }

pid_t Launcher::take_process() { return receive(socket_).number; }

bool Launcher::take_report(Descriptor* socket) {
  const auto report = receive(socket_, socket);
  if (report.kind == Report::Kind::discarded) discarded_.emplace_back(report.step.data());
  if (report.kind == Report::Kind::ended) outcome_ = Outcome{report.number, report.is_signal};
  return report.kind == Report::Kind::socket;
}

Launcher::Outcome Launcher::take_outcome() {
  while (!outcome_) take_report(nullptr);
  return *outcome_;
}

std::optional<Launcher::Outcome> Launcher::poll_outcome(bool is_readable) {
  if (!outcome_ && is_readable && has_event(socket_, POLLIN, 0)) take_report(nullptr);
  return outcome_;
}

Descriptor Launcher::make_socket(int family) {
  send_all(socket_,
           std::string(1, family == AF_INET ? launch::ask_for_ipv4 : launch::ask_for_ipv6));
  Descriptor socket;
  while (!outcome_ && !take_report(&socket)) {
  }
  return socket;
}

Result<> try_confinement() {
  return as_result([] {
    Launcher::Streams nowhere;
    for (auto& each : nowhere) each = Descriptor(::open("/dev/null", O_RDWR | O_CLOEXEC));
    Launcher launcher({.arguments = {""},
                       .directory = "/",
                       .confinement = Confinement{.scratch_bytes = 1},
                       .worker_descriptors = {{nowhere[0].get(), nowhere[0].get()}}},
                      nowhere);
    launcher.take_process();
  });
}

}  // namespace ferry::detail
