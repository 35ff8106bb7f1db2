#include "offload/jobs/launcher.hpp"

#include <dlfcn.h>
#include <spawn.h>
#include <sys/wait.h>

#include <csignal>

#include "fsapi/frontends/preload/protocol.hpp"
#include "offload/jobs/launch/protocol.hpp"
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

fs::path beside_library(const char* name) {
  // Once they are installed, the helper programs have a folder of their own.
  auto path = library_directory / "ferry" / name;
  if (::access(path.c_str(), F_OK) != 0) path = library_directory / name;
  if (::access(path.c_str(), R_OK) != 0)
    throw Error::from_errno(errno, "cannot use " + path.string());
  return path;
}

}  // namespace

fs::path launcher_path() { return beside_library("ferry-launch"); }

void add_preload(std::vector<std::string>& environment, const std::string& setting) {
  if (sizeof(long) < 8)
    throw Error(Errc::invalid_argument, "the preload library needs a 64-bit system");
  std::string libraries = beside_library("libferry_preload.so");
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

Launcher::Launcher(const Program& program, std::vector<std::string> environment,
                   const std::vector<std::string>& mounts, const Streams& streams) {
  std::vector<std::string> words{launcher_path(), "exec", std::to_string(program.umask),
                                 program.directory, std::to_string(mounts.size())};
  words.insert(words.end(), mounts.begin(), mounts.end());
  words.insert(words.end(), program.arguments.begin(), program.arguments.end());
  std::array<int, 2> ends{};
  if (::socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends.data()) != 0) {
    throw Error::from_errno(errno, "cannot make a socket");
  }
  socket_ = Descriptor(ends[0]);
  const Descriptor theirs(ends[1]);

  posix_spawn_file_actions_t actions;
  ::posix_spawn_file_actions_init(&actions);
  for (int stream = 0; stream < 3; ++stream) {
    ::posix_spawn_file_actions_adddup2(&actions, streams.at(stream).get(), stream);
  }
  ::posix_spawn_file_actions_adddup2(&actions, theirs.get(), launch::node_socket);
  ::posix_spawn_file_actions_addclosefrom_np(&actions, launch::node_socket + 1);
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
  Report report;
  Descriptor device;
  if (!receive_all(socket_, &report, sizeof report, &device)) {
    throw Error(Errc::crashed, "ferry-launch has ended before the program began");
  }
  if (report.kind == Report::Kind::device && device) return device;
  return tl::unexpected(Error::from_errno(report.number, "cannot mount FUSE in a user namespace"));
}

void Launcher::signal(int number) { send_all(socket_, std::string(1, static_cast<char>(number))); }

int Launcher::take_status() {
  Report report;
  if (!receive_all(socket_, &report, sizeof report)) {
    throw Error(Errc::crashed, "ferry-launch has ended before the program");
  }
  return report.number;
}

}  // namespace ferry::detail
