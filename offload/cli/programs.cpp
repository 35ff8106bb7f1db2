#include "offload/cli/programs.hpp"

#include <fmt/core.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/wait.h>

#include "fsapi/frontends/fuse/mount.hpp"
#include "fsapi/frontends/preload/protocol.hpp"
#include "fsapi/session/mirrors.hpp"
#include "offload/cli/job_client.hpp"
#include "offload/cli/output.hpp"
#include "offload/cli/signals.hpp"
#include "offload/config/environment.hpp"
#include "offload/config/url.hpp"
#include "offload/launcher/launcher.hpp"

namespace ferry::cli {
namespace {

namespace fs = std::filesystem;
using detail::ControlMessage;
using detail::Descriptor;
using detail::JobRequest;
using detail::wait_for_any;

Signals signals_for_a_program() {
  return Signals({SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2, SIGALRM});
}

struct Ending {
  ControlMessage done;
  bool was_signalled = false;
};

/// Waits for the job's `done` message. Each signal asks the node to finish the job.
Ending await_done(JobClient& job, Signals& signals) {
  for (bool was_signalled = false;;) {
    if (wait_for_any({&job.node().socket(), &signals.descriptor()}) == 1) {
      signals.take();
      was_signalled = true;
      job.node().send({ControlMessage::Kind::finish});
    } else if (auto message = job.receive(); message.kind == ControlMessage::Kind::done) {
      return {std::move(message), was_signalled};
    }
  }
}

pid_t start_preloaded(std::vector<std::string> words, const std::string& setting,
                      const Signals& signals) {
  words.insert(words.begin(), {detail::helper_path("ferry-launch"), "run"});
  auto environment = detail::own_environment();
  detail::add_preload(environment, setting);
  const auto arguments = detail::pointers_to(words);
  const auto entries = detail::pointers_to(environment);
  std::signal(SIGCHLD, SIG_DFL);
  const pid_t child = ::fork();
  if (child < 0) throw Error::from_errno(errno, "cannot run " + words[2]);
  if (child > 0) return child;
  ::prctl(PR_SET_PDEATHSIG, SIGKILL);
  signals.restore();
  ::execve(arguments[0], arguments.data(), entries.data());
  std::perror("ferry: cannot start ferry-launch");
  std::_Exit(126);
}

}  // namespace

std::string real_path(const std::string& text, const char* verb) {
  std::error_code error;
  auto given = fs::absolute(detail::expand_home(text), error);
  auto path = error ? given : fs::weakly_canonical(given, error);
  if (error.value() == ENOTCONN) {
    // The top of a dead mount cannot be looked at, but the kernel still says where it is.
    const Descriptor dead(::open(given.c_str(), O_PATH | O_CLOEXEC));
    if (dead) path = fs::read_symlink(dead.proc_path(), error);
  }
  if (error) throw Error::from_errno(error.value(), fmt::format("cannot {} {}", verb, text));
  if (!path.has_filename()) path = path.parent_path();
  if (path.has_relative_path()) return path;
  throw Error(
      Errc::invalid_argument,
      fmt::format("cannot {} /: programs need their machine's own (choose a directory below it)",
                  verb));
}

void refuse_under_preload(const char* command) {
  if (std::getenv(preload::variable) == nullptr) return;
  throw Error(Errc::invalid_argument,
              fmt::format("cannot {} inside ferry run, whose maps it would not see", command));
}

int mount(const fs::path& data, const ProgramOptions& options) {
  refuse_under_preload("mount");
  const auto directory = real_path(options.directory, "mount on");
  JobClient job(data, {JobRequest::Kind::mount,
                       {{directory, options.volume}},
                       {},
                       {{}, detail::entries_of(detail::own_store_variables())},
                       {},
                       {},
                       false,
                       options.allows_others});
  Signals signals({SIGHUP, SIGINT, SIGTERM});
  std::signal(SIGPIPE, SIG_IGN);
  std::printf("ready %s\n", listed_name(directory, ::isatty(STDOUT_FILENO) != 0).c_str());
  std::fflush(stdout);
  const auto [done, was_signalled] = await_done(job, signals);
  // The node may have died before it could do as it was asked.
  if (was_signalled && done.number != 0) detail::remove_dead_mounts(directory);
  const int status = job.finish(done, 0);
  if (done.number != 0 && detail::is_dead_mount(directory)) {
    complain(directory +
             " refuses all use, so that no write goes astray (run ferry mount again, or free it "
             "with fusermount3 -u)");
  }
  return status;
}

int run(const fs::path& data, const ProgramOptions& options) {
  refuse_under_preload("run");
  JobRequest request{
      JobRequest::Kind::run, {}, {}, {{}, detail::entries_of(detail::own_store_variables())}};
  for (const auto& text : options.maps) {
    // A directory may have '=' in its name, and so may a URL after its scheme.
    const auto equals = text.rfind('=', text.find("://"));
    const auto directory = real_path(text.substr(0, equals), "map");
    for (const auto& other : request.maps) {
      if (!detail::is_within(directory, other.directory) &&
          !detail::is_within(other.directory, directory))
        continue;
      throw Error(Errc::invalid_argument,
                  fmt::format("cannot map both {} and {}: one is inside the other", other.directory,
                              directory));
    }
    request.maps.push_back({directory, text.substr(equals + 1)});
  }
  JobClient job(data, request);
  auto signals = signals_for_a_program();
  const pid_t child = start_preloaded(options.program, job.preload_setting(), signals);
  const Descriptor ended(static_cast<int>(::syscall(SYS_pidfd_open, child, 0)));
  while (ended && wait_for_any({&signals.descriptor(), &ended}) == 0) {
    // What the terminal sends has reached the program too.
    if (const auto info = signals.take(); info.ssi_code != SI_KERNEL) {
      ::kill(child, static_cast<int>(info.ssi_signo));
    }
  }
  int how = 0;
  ::waitpid(child, &how, 0);
  job.node().send({ControlMessage::Kind::finish});
  const int status = job.finish(await_done(job, signals).done,
                                WIFEXITED(how) ? WEXITSTATUS(how) : 128 + WTERMSIG(how));
  signals.die_if_interrupted(status);
  return status;
}

}  // namespace ferry::cli
