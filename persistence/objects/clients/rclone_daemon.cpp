#include "persistence/objects/clients/rclone_daemon.hpp"

#include <fcntl.h>
#include <poll.h>
#include <sys/eventfd.h>
#include <sys/prctl.h>
#include <sys/wait.h>

#include <array>
#include <cerrno>
#include <csignal>

#include "persistence/base/processes.hpp"

namespace ferry::detail {
namespace {

constexpr int start_time_ms = 30'000;

std::vector<std::string> environment_for(const StoreSettings& settings) {
  std::vector<std::string> entries{"RCLONE_RC_USER=" + settings.user,
                                   "RCLONE_RC_PASS=" + settings.password};
  for (auto& entry : own_environment()) {
    if (!entry.starts_with("RCLONE_")) entries.push_back(std::move(entry));
  }
  for (const auto& [name, value] : settings.environment) {
    if (name.starts_with("RCLONE_") && !name.starts_with("RCLONE_RC_"))
      entries.push_back(name + '=' += value);
  }
  return entries;
}

}  // namespace

RcloneDaemon::RcloneDaemon(StoreSettings settings) : stop_(::eventfd(0, EFD_CLOEXEC)) {
  settings.host = "rclone";
  settings.user = "ferry";
  settings.password = random_word();
  std::promise<std::string> promise;
  auto url = promise.get_future();
  watcher_ = std::async(std::launch::async, &RcloneDaemon::watch_over, this,
                        environment_for(settings), std::move(promise));
  url_ = url.get();
  pool_.emplace(settings, [](CURL* handle, const CurlTransfer&) {
    libcurl().easy_setopt(handle, CURLOPT_NOPROXY, "*");
  });
}

CurlResponse RcloneDaemon::perform(CurlTransfer transfer) {
  transfer.url.insert(0, url_);
  // rclone says nothing while it works, and has time limits of its own.
  transfer.longest_silence = std::chrono::years(1);
  return pool_->perform(transfer);
}

RcloneDaemon::~RcloneDaemon() { ::eventfd_write(stop_.get(), 1); }

bool RcloneDaemon::is_running() const {
  return watcher_.wait_for(std::chrono::seconds(0)) != std::future_status::ready;
}

void RcloneDaemon::watch_over(std::vector<std::string> environment, std::promise<std::string> url) {
  std::vector<std::string> words{
      "rclone", "rcd", "--rc-addr=127.0.0.1:0", "--rc-serve", "--ask-password=false",
      "--low-level-retries=2", "--contimeout=10s", "--timeout=30s",
      // By default it ends each request after an hour.
      "--rc-server-read-timeout=8760h", "--rc-server-write-timeout=8760h",
      // Variables could make it skip a change, and report a success.
      "--dry-run=false", "--interactive=false", "--ignore-existing=false", "--update=false",
      "--ignore-times", "--log-file="};
  const auto arguments = pointers_to(words);
  const auto variables = pointers_to(environment);
  std::array ends{-1, -1};
  const pid_t child = stop_ && ::pipe2(ends.data(), O_CLOEXEC) == 0 ? ::fork() : -1;
  if (child == 0) {
    ::prctl(PR_SET_PDEATHSIG, SIGKILL);
    ::setsid();  // Ferry still needs it after a Ctrl-C, to give back its locks.
    if (const int none = ::open("/dev/null", O_RDONLY | O_CLOEXEC); none >= 0)
      ::dup2(none, STDIN_FILENO);
    for (const int stream : {STDOUT_FILENO, STDERR_FILENO}) ::dup2(ends[1], stream);
    ::execvpe(arguments[0], arguments.data(), variables.data());
    ::_exit(127);
  }
  const Descriptor output(ends[0]);
  ::close(ends[1]);
  std::string said;
  bool is_ready = false;
  for (std::array<char, 4096> piece{}; child > 0;) {
    std::array<pollfd, 2> waits{{{stop_.get(), POLLIN}, {output.get(), POLLIN}}};
    const int events = ::poll(waits.data(), waits.size(), is_ready ? -1 : start_time_ms);
    if (events < 0) continue;
    const auto count =
        events == 0 || waits[0].revents != 0 ? 0 : ::read(output.get(), piece.data(), piece.size());
    if (count <= 0) break;
    if (is_ready) continue;
    said.append(piece.data(), static_cast<std::size_t>(count));
    const auto start = said.find("http://127.0.0.1:");
    const auto end = start == std::string::npos ? start : said.find('/', start + 7);
    is_ready = end != std::string::npos;
    if (is_ready) url.set_value(said.substr(start, end + 1 - start));
  }
  if (child > 0 && ::kill(child, SIGKILL) == 0) ::waitpid(child, nullptr, 0);
  if (is_ready) return;
  url.set_exception(std::make_exception_ptr(store_error(
      ENOEXEC, said.empty() ? "rclone is not installed, or not in PATH"
                            : "rclone did not start: " + said.substr(0, said.find('\n')))));
}

}  // namespace ferry::detail
