#include "offload/cli/job_follower.hpp"

#include <fmt/core.h>
#include <sys/socket.h>

#include <cstring>

#include "offload/cli/output.hpp"

namespace ferry::cli {
namespace {

using namespace std::chrono_literals;
using Kind = detail::ControlMessage::Kind;
using Role = detail::Following::Role;
using Clock = std::chrono::steady_clock;

constexpr int most_reconnections = 3;
/// A signal this recent has probably not arrived, if the job's node then turns out to be silent.
constexpr auto time_for_a_signal = 5s;

bool asks_to_end(int signal) {
  return signal == SIGHUP || signal == SIGINT || signal == SIGQUIT || signal == SIGTERM;
}

}  // namespace

JobFollower::JobFollower(std::filesystem::path data, detail::JobRequest request,
                         const std::vector<Forward>& forwards)
    : data_(std::move(data)),
      request_(std::move(request)),
      forwards_(forwards, [this](const ControlMessage& message) { send(message); }),
      client_(std::make_shared<JobClient>(data_, request_)),
      signals_({SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2, SIGALRM, SIGWINCH}),
      sender_(client_),
      out_(STDOUT_FILENO, [this](const ControlMessage& message) { send(message); }),
      err_(STDERR_FILENO, [this](const ControlMessage& message) { send(message); }) {
  request_.following.offsets.emplace(2, 0);
}

void JobFollower::send(const ControlMessage& message) { sender_.send(message); }

std::optional<int> JobFollower::run() {
  const auto on_pipe = std::signal(SIGPIPE, SIG_IGN);
  // A command in the background then finds the end of a terminal's input, and is not stopped.
  const auto on_read = std::signal(SIGTTIN, SIG_IGN);
  std::optional<ControlMessage> last;
  while (!last) last = turn();
  if (last->kind != Kind::done) ::shutdown(client_->node().socket().get(), SHUT_RDWR);
  signals_.restore();
  if (const int error = out_.finish(); error != 0 && error != EPIPE && last->bytes.empty())
    last->bytes = fmt::format("cannot write the output: {}", std::strerror(error));
  err_.finish();
  terminal_.reset();
  if (last->kind == Kind::refused) {
    std::signal(SIGPIPE, on_pipe);
    std::signal(SIGTTIN, on_read);
    return std::nullopt;
  }
  const auto role = request_.following.role;
  if (role == Role::start && last->kind == Kind::done && last->bytes.empty())
    say("{}", request_.job);
  const bool has_own_status = role == Role::stop || role == Role::tail;
  const int status =
      client_->finish(*last, has_own_status && last->kind == Kind::done ? 0 : last->number);
  signals_.die_if_interrupted(status);
  return status;
}

std::optional<detail::ControlMessage> JobFollower::turn() {
  const bool is_live = is_ready_ && has_started_ && takes_part();
  const bool reads = is_live && has_input_ && untaken_input_.size() < detail::stream_window_bytes;
  std::vector<pollfd> waits{{signals_.descriptor().get(), POLLIN, 0},
                            {reads ? STDIN_FILENO : -1, POLLIN, 0},
                            {client_->node().socket().get(), POLLIN, 0}};
  forwards_.add_waits(waits, is_live && !is_away_);
  if (::poll(waits.data(), waits.size(), -1) <= 0) return std::nullopt;
  std::optional<ControlMessage> last;
  if (waits[0].revents != 0) last = on_signal(static_cast<int>(signals_.take().ssi_signo));
  if (!last && waits[1].revents != 0) last = on_input();
  if (!last && waits[2].revents != 0) {
    auto message = client_->node().receive();
    if (!message && !reconnect()) return ControlMessage{Kind::done, 1, "its node has ended", 1};
    if (message) last = on_message(std::move(*message));
  }
  forwards_.pump(is_live && !is_away_);
  return last;
}

std::optional<detail::ControlMessage> JobFollower::on_signal(int number) {
  if (number == SIGWINCH) {
    send_size();
    return std::nullopt;
  }
  const bool passes_on =
      request_.following.role == Role::exec || (takes_part() && number != SIGHUP);
  if (!passes_on || !has_started_ || (is_away_ && asks_to_end(number))) return leave(number);
  send({Kind::signal, 0, ::sigabbrev_np(number)});
  if (asks_to_end(number)) std::tie(last_signal_, signalled_at_) = std::pair(number, Clock::now());
  return std::nullopt;
}

detail::ControlMessage JobFollower::leave(int signal) {
  if (is_away_ && request_.following.role == Role::exec)
    tell(fmt::format("the job {} is ended as soon as \"{}\" answers", request_.job, request_.node));
  return {Kind::finish, 128 + signal, {}, 1};
}

std::optional<detail::ControlMessage> JobFollower::on_input() {
  std::string bytes(detail::stream_piece_bytes, '\0');
  const auto count = ::read(STDIN_FILENO, bytes.data(), bytes.size());
  if (count < 0 && errno == EAGAIN) return std::nullopt;
  bytes.resize(static_cast<std::size_t>(std::max<ssize_t>(count, 0)));
  has_input_ = count > 0;
  const auto escape = terminal_ ? terminal_->filter(bytes) : RawTerminal::Escape::none;
  if (escape == RawTerminal::Escape::leave) return leave(SIGHUP);
  if (escape == RawTerminal::Escape::detach) {
    send({Kind::detach});
    sender_.flush();
    tell(fmt::format("the job goes on (ferry attach {})", request_.job));
    return ControlMessage{Kind::detach, 0, {}, 1};
  }
  // Only the command that has started a job ends its input.
  if (bytes.empty() && (has_input_ || request_.following.role != Role::exec)) return std::nullopt;
  send({Kind::data, STDIN_FILENO, bytes, input_taken_ + untaken_input_.size()});
  untaken_input_ += bytes;
  return std::nullopt;
}

std::optional<detail::ControlMessage> JobFollower::on_message(ControlMessage message) {
  const auto kind = message.kind;
  const bool is_final_refusal = kind == Kind::refused && message.number == 0;
  if (kind == Kind::done || is_final_refusal) return message;
  if (kind == Kind::away)
    return message.bytes.empty() ? std::nullopt : on_away(message.number == 1);
  if (kind == Kind::job) {
    request_.job = message.bytes.substr(0, message.bytes.find(' '));
    request_.node = message.bytes.substr(request_.job.size() + 1);
  } else if (kind == Kind::warning) {
    tell(message.bytes);
  } else if (kind == Kind::ready) {
    on_ready(message);
  } else if (kind == Kind::started) {
    if (!std::exchange(has_started_, true) && request_.program.prefetches)
      tell(fmt::format("\"{}\" has the job's files, so this device may leave", request_.node));
    send_size();
  } else if (message.number >= detail::Tunnels::first_tunnel) {
    forwards_.tunnels().receive(message);
  } else if (kind == Kind::taken && message.size > input_taken_) {
    untaken_input_.erase(0, message.size - std::exchange(input_taken_, message.size));
  } else if (kind == Kind::data && !message.bytes.empty()) {
    const bool is_error = message.number == STDERR_FILENO;
    request_.following.offsets->at(is_error ? 1 : 0) = message.size;
    (is_error ? err_ : out_).add(std::move(message));
  }
  return std::nullopt;
}

std::optional<detail::ControlMessage> JobFollower::on_away(bool is_away) {
  if (std::exchange(is_away_, is_away) == is_away) return std::nullopt;
  if (is_away && last_signal_ != 0 && Clock::now() < signalled_at_ + time_for_a_signal)
    return leave(last_signal_);
  if (is_away) {
    tell(fmt::format("\"{}\" does not answer; waiting for it ({} gives up)", request_.node,
                     terminal_ ? "Enter ~ ." : "Ctrl-C"));
  } else {
    tell(fmt::format("\"{}\" answers again", request_.node));
    send_size();
  }
  return std::nullopt;
}

/// The job has a new session, and has none of the connections or of the input that were on their
/// way.
void JobFollower::on_ready(const ControlMessage& ready) {
  reconnections_ = 0;
  forwards_.tunnels().clear();
  if (!takes_part()) return;
  if (ready.number == 1 && !terminal_ && ::isatty(STDIN_FILENO) != 0) terminal_.emplace();
  const auto received = ready.size;
  const bool is_own_input = std::exchange(is_ready_, true) && received >= input_taken_ &&
                            received <= input_taken_ + untaken_input_.size();
  if (!is_own_input) {
    input_taken_ = received;
    return untaken_input_.clear();
  }
  const auto end = input_taken_ + untaken_input_.size();
  if (received < end)
    send({Kind::data, STDIN_FILENO, untaken_input_.substr(received - input_taken_), received});
  if (!has_input_ && request_.following.role == Role::exec)
    send({Kind::data, STDIN_FILENO, {}, end});
}

void JobFollower::send_size() {
  if (const auto size = terminal_ ? own_terminal() : std::nullopt)
    send({Kind::resize, size->rows, {}, size->columns});
}

bool JobFollower::reconnect() {
  if (request_.job.empty() || ++reconnections_ > most_reconnections) return false;
  request_.kind = detail::JobRequest::Kind::follow;
  client_ = std::make_shared<JobClient>(data_, request_);
  sender_.reconnect(client_);
  return true;
}

void JobFollower::tell(const std::string& news) const {
  if (terminal_) std::fputs("\r\n", stderr);
  complain(news);
  if (terminal_) std::fputs("\r", stderr);
}

}  // namespace ferry::cli
