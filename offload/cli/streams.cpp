#include "offload/cli/streams.hpp"

#include <fmt/core.h>
#include <poll.h>

#include <cstring>
#include <deque>
#include <thread>

namespace ferry::cli {
namespace {

using detail::CondVar;
using detail::ControlMessage;
using detail::Mutex;
using detail::MutexLock;

/// Writes one stream on its own thread, which blocks on the descriptor. So a slow reader holds up
/// neither signals nor the other streams.
class Output {
 public:
  Output(int stream, detail::ControlChannel& node) : stream_(stream), node_(node) {}
  Output(const Output&) = delete;
  Output& operator=(const Output&) = delete;
  ~Output() { finish(); }

  void add(std::string bytes) {
    const MutexLock lock(mutex_);
    queue_.push_back(std::move(bytes));
    added_.notify_one();
  }

  /// Returns the errno of a write that failed.
  int finish() {
    if (thread_.joinable()) {
      add({});
      thread_.join();
    }
    return error_;
  }

 private:
  void work() {
    for (auto bytes = next(); !bytes.empty(); bytes = next()) {
      for (std::string_view left = bytes; !left.empty() && error_ == 0;) {
        const auto count = ::write(stream_, left.data(), left.size());
        if (pollfd room{stream_, POLLOUT, 0}; count < 0 && (errno == EAGAIN || errno == EINTR)) {
          ::poll(&room, 1, -1);
        } else if (count < 0) {
          error_ = errno;
        } else {
          left.remove_prefix(static_cast<std::size_t>(count));
        }
      }
      node_.send({error_ == 0 ? ControlMessage::Kind::taken : ControlMessage::Kind::refused,
                  stream_,
                  {},
                  bytes.size()});
    }
  }

  std::string next() {
    MutexLock lock(mutex_);
    while (queue_.empty()) added_.wait(lock);
    auto bytes = std::move(queue_.front());
    queue_.pop_front();
    return bytes;
  }

  int stream_;
  detail::ControlChannel& node_;
  int error_ = 0;
  Mutex mutex_;
  CondVar added_;
  std::deque<std::string> queue_ FERRY_GUARDED_BY(mutex_);  ///< An empty string ends it.
  std::thread thread_{[this] { work(); }};
};

}  // namespace

ControlMessage relay_streams(JobClient& job, Signals& signals) {
  std::signal(SIGPIPE, SIG_IGN);
  // A command in the background then finds the end of a terminal's input, and is not stopped.
  std::signal(SIGTTIN, SIG_IGN);
  auto& node = job.node();
  Output out(STDOUT_FILENO, node);
  Output err(STDERR_FILENO, node);
  bool has_started = false;
  bool has_input = true;
  for (std::size_t untaken = 0;;) {
    const bool reads = has_started && has_input && untaken < detail::stream_window_bytes;
    std::array<pollfd, 3> waits{{{signals.descriptor().get(), POLLIN, 0},
                                 {reads ? STDIN_FILENO : -1, POLLIN, 0},
                                 {node.socket().get(), POLLIN, 0}}};
    if (::poll(waits.data(), waits.size(), -1) <= 0) continue;
    if (waits[0].revents != 0) {
      const auto number = static_cast<int>(signals.take().ssi_signo);
      if (!has_started) return {.number = 128 + number, .size = 1};  // Leaving ends the job.
      node.send({ControlMessage::Kind::signal, 0, ::sigabbrev_np(number)});
    }
    if (waits[1].revents != 0) {
      std::string bytes(detail::stream_piece_bytes, '\0');
      const auto count = ::read(STDIN_FILENO, bytes.data(), bytes.size());
      if (count < 0 && errno == EAGAIN) continue;
      bytes.resize(static_cast<std::size_t>(std::max<ssize_t>(count, 0)));
      has_input = count > 0;
      untaken += bytes.size();
      node.send({ControlMessage::Kind::data, STDIN_FILENO, std::move(bytes)});
    }
    if (waits[2].revents == 0) continue;
    auto message = job.receive();
    has_started = true;
    if (message.kind == ControlMessage::Kind::taken)
      untaken -= std::min<std::size_t>(untaken, message.size);
    if (message.kind == ControlMessage::Kind::data && !message.bytes.empty()) {
      (message.number == STDERR_FILENO ? err : out).add(std::move(message.bytes));
      continue;
    }
    if (message.kind != ControlMessage::Kind::done) continue;
    signals.restore();
    if (const int error = out.finish(); error != 0 && error != EPIPE && message.bytes.empty()) {
      message.bytes = fmt::format("cannot write the output: {}", std::strerror(error));
    }
    return message;
  }
}

}  // namespace ferry::cli
