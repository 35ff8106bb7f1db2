#include "offload/cli/serve.hpp"

#include <sys/resource.h>

#include <csignal>
#include <thread>

#include "actors/limits.hpp"
#include "ferry/node.hpp"
#include "persistence/log.hpp"

namespace ferry::cli {
namespace {

using detail::Severity;

void allow_many_open_files() {
  rlimit files{};
  if (::getrlimit(RLIMIT_NOFILE, &files) != 0) return;
  files.rlim_cur = files.rlim_max;
  ::setrlimit(RLIMIT_NOFILE, &files);
}

/// A handler cannot be interrupted, and one may have minutes to go. The store is safe at any time.
void exit_if_stopping_drags_on(sigset_t signals) {
  std::thread([signals] {
    const timespec patience{detail::limits::shutdown_grace.count() + 3, 0};
    while (::sigtimedwait(&signals, nullptr, &patience) < 0 && errno == EINTR) {
    }
    detail::log(Severity::warning, "leaving without waiting for the handlers that still run");
    std::_Exit(1);
  }).detach();
}

}  // namespace

void serve(const NodeOptions& options) {
  sigset_t signals;
  sigemptyset(&signals);
  sigaddset(&signals, SIGINT);
  sigaddset(&signals, SIGTERM);
  ::pthread_sigmask(SIG_BLOCK, &signals, nullptr);
  // A closed log pipe, or a file past its size limit, must fail one write and not end the node.
  std::signal(SIGPIPE, SIG_IGN);
  std::signal(SIGXFSZ, SIG_IGN);
  allow_many_open_files();
  detail::log_from(Severity::info);

  const Node node(options);
  fmt::print("ready {}\n", node.address().empty() ? "(not listening)" : node.address());
  std::fflush(stdout);

  int received = 0;
  ::sigwait(&signals, &received);
  detail::log(Severity::info, "stopping");
  exit_if_stopping_drags_on(signals);
}

}  // namespace ferry::cli
