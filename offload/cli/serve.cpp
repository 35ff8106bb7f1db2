#include "offload/cli/serve.hpp"

#include <sys/resource.h>

#include <csignal>
#include <thread>

#include "actors/base/limits.hpp"
#include "ferry/node.hpp"
#include "offload/cli/output.hpp"
#include "offload/cli/signals.hpp"
#include "offload/node/node_services.hpp"
#include "persistence/base/log.hpp"
#include "persistence/base/unix_socket.hpp"

namespace ferry::cli {
namespace {

using detail::Severity;

/// The command that started the node may be killed before it connects.
constexpr int wait_for_first_command_ms = 5000;

void prepare_process() {
  // A closed log pipe, or a file past its size limit, must fail one write and not end the node.
  std::signal(SIGPIPE, SIG_IGN);
  std::signal(SIGXFSZ, SIG_IGN);
  rlimit files{};
  if (::getrlimit(RLIMIT_NOFILE, &files) != 0) return;
  files.rlim_cur = files.rlim_max;
  ::setrlimit(RLIMIT_NOFILE, &files);
}

/// A handler cannot be interrupted, and one may have minutes to go. The store is safe at any time.
/// This needs its own thread, which blocks until a second signal comes or the time is up.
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

void serve(NodeOptions options) {
  sigset_t signals;
  sigemptyset(&signals);
  sigaddset(&signals, SIGINT);
  sigaddset(&signals, SIGTERM);
  ::pthread_sigmask(SIG_BLOCK, &signals, nullptr);
  prepare_process();
  detail::log_from(Severity::info);

  options.app = detail::server_app_name;
  const Node node(std::move(options));
  if (const auto http = node.http_address(); !http.empty()) {
    detail::log(Severity::info, "the status page is at http://" + http + "/");
  }
  say("ready {}", node.address().empty() ? "(not listening)" : node.address());
  std::fflush(stdout);

  int received = 0;
  ::sigwait(&signals, &received);
  detail::log(Severity::info, "stopping");
  exit_if_stopping_drags_on(signals);
}

int serve_on_demand(const std::filesystem::path& data) {
  const Signals signals({SIGINT, SIGTERM});
  prepare_process();
  detail::NodeServices services({.data = data}, detail::NodeRole::on_demand);
  services.start();
  auto& control = services.open_control();
  services.announce();
  say("ready");
  std::fflush(stdout);
  std::array<pollfd, 2> waits{
      {{signals.descriptor().get(), POLLIN, 0}, {control.idleness().get(), POLLIN, 0}}};
  for (int timeout_ms = wait_for_first_command_ms;; timeout_ms = -1) {
    ::poll(waits.data(), waits.size(), timeout_ms);
    if (waits[0].revents != 0) break;
    if (control.close_if_idle()) break;
  }
  services.interrupt_commands({});
  services.stop();
  return 0;
}

}  // namespace ferry::cli
