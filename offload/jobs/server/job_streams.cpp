#include "offload/jobs/server/job_streams.hpp"

#include <fcntl.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <sys/ioctl.h>
#include <termios.h>

#include <csignal>
#include <cstring>

#include "fsapi/vfs/errors.hpp"
#include "fsapi/vfs/range_set.hpp"

namespace ferry::detail {
namespace {

using Kind = ControlMessage::Kind;
using Role = Following::Role;

/// Of each stream. The program waits while this much has not been read by anybody.
constexpr std::uint64_t kept_output_bytes = std::uint64_t{256} << 20U;
constexpr std::size_t most_followers = 64;

int signal_called(const std::string& name) {
  for (int number = 1; number < SIGRTMIN; ++number) {
    if (const char* known = ::sigabbrev_np(number); known != nullptr && name == known)
      return number;
  }
  return 0;
}

Descriptor duplicate(const Descriptor& descriptor) {
  return Descriptor(checked(::fcntl(descriptor.get(), F_DUPFD_CLOEXEC, 0)));
}

void set_size(const Descriptor& terminal, const TerminalSize& size) {
  const winsize window{size.rows, size.columns, 0, 0};
  ::ioctl(terminal.get(), TIOCSWINSZ, &window);
}

/// Empty if nothing listens there. The socket is one of the program's own network.
Descriptor connect_to_loopback(Launcher& launcher, std::uint16_t port) {
  const sockaddr_in v4{AF_INET, htons(port), {htonl(INADDR_LOOPBACK)}, {}};
  const sockaddr_in6 v6{AF_INET6, htons(port), 0, IN6ADDR_LOOPBACK_INIT, 0};
  for (const auto& [address, size] :
       {std::pair(reinterpret_cast<const sockaddr*>(&v4), sizeof v4),
        std::pair(reinterpret_cast<const sockaddr*>(&v6), sizeof v6)}) {
    auto socket = launcher.make_socket(address->sa_family);
    // Only a listener whose backlog is full makes a connection wait.
    const timeval patience{1, 0};
    const int yes = 1;
    ::setsockopt(socket.get(), SOL_SOCKET, SO_SNDTIMEO, &patience, sizeof patience);
    ::setsockopt(socket.get(), IPPROTO_TCP, TCP_NODELAY, &yes, sizeof yes);
    if (socket && ::connect(socket.get(), address, static_cast<socklen_t>(size)) == 0)
      return socket;
  }
  return {};
}

}  // namespace

JobStreams::JobStreams(Host host, const std::filesystem::path& directory, bool keeps_all)
    : host_(std::move(host)),
      keeps_all_(keeps_all),
      outputs_{Output{OutputSpool(directory / "stdout")},
               Output{OutputSpool(directory / "stderr")}} {}

Launcher::Streams JobStreams::open(const Program& program, bool has_input) {
  Launcher::Streams theirs;
  if (program.terminal) {
    open_terminal(program, theirs);
  } else {
    std::tie(theirs[0], input_) = make_pipe();
    std::tie(outputs_[0].source, theirs[1]) = make_pipe();
    is_input_over_ |= !has_input;
  }
  if (program.merges_output) {
    theirs[2] = duplicate(theirs[1]);
  } else {
    std::tie(outputs_[1].source, theirs[2]) = make_pipe();
  }
  for (const auto* own : {&input_, &outputs_[0].source, &outputs_[1].source})
    ::fcntl(own->get(), F_SETFL, O_NONBLOCK);
  return theirs;
}

void JobStreams::open_terminal(const Program& program, Launcher::Streams& theirs) {
  within("make a terminal", [&] {
    input_ = Descriptor(checked(::posix_openpt(O_RDWR | O_NOCTTY | O_CLOEXEC)));
    checked(::unlockpt(input_.get()));
    theirs[0] =
        Descriptor(checked(::ioctl(input_.get(), TIOCGPTPEER, O_RDWR | O_NOCTTY | O_CLOEXEC)));
  });
  termios modes{};
  ::tcgetattr(theirs[0].get(), &modes);
  modes.c_iflag |= IUTF8;
  ::tcsetattr(theirs[0].get(), TCSANOW, &modes);
  set_size(input_, *program.terminal);
  outputs_[0].source = duplicate(input_);
  theirs[1] = duplicate(theirs[0]);
  has_terminal_ = true;
}

void JobStreams::drain() {
  for (auto& output : outputs_) {
    while (output.source && read(output)) {
    }
    output.source = {};
  }
  input_ = {};
}

void JobStreams::add_follower(const Address& address, const Following& following) {
  if (followers_.size() >= most_followers)
    return host_.send(address, {Kind::done, 1, "too many commands follow the job"});
  const auto send = [this, address](const ControlMessage& message) {
    host_.send(address, message);
  };
  Follower follower{.following = following, .tunnels = Tunnels(send)};
  for (const std::size_t index : {0, 1}) {
    const auto& output = outputs_.at(index);
    // A command that attaches goes on from where the last one has stopped.
    const auto wanted = std::max(
        following.offsets && following.offsets->size() == 2 ? following.offsets->at(index) : 0,
        following.takes_part() ? output.taken : 0);
    follower.sent.at(index) = std::clamp(wanted, output.spool.begin(), output.spool.end());
    follower.taken.at(index) = follower.sent.at(index);
    follower.until.at(index) = following.role == Role::logs ? output.spool.end()
                               : following.wants_output()   ? endless
                                                            : 0;
  }
  followers_.erase(address);
  followers_.emplace(address, std::move(follower));
  if (following.takes_part()) driver_ = address;
  const auto fed = input_received_ - unfed_.size();
  send({Kind::ready, has_terminal_ ? 1 : 0, {}, input_received_});
  if (following.takes_part()) send({Kind::taken, 0, {}, fed});
}

void JobStreams::remove_followers_on(const NodeId& node) {
  std::erase_if(followers_, [&](const auto& entry) { return entry.first.home == node; });
}

void JobStreams::receive(const Address& address, const ControlMessage& message) {
  const auto found = followers_.find(address);
  if (found == followers_.end()) return;
  auto& follower = found->second;
  const bool is_of_output = message.number == 1 || message.number == 2;
  const auto index = message.number == 2 ? 1 : 0;
  if (message.kind == Kind::finish) {
    followers_.erase(found);
  } else if (message.kind == Kind::taken && is_of_output) {
    auto& taken = follower.taken.at(index);
    taken = std::clamp(message.size, taken, follower.sent.at(index));
    if (follower.following.takes_part())
      outputs_.at(index).taken = std::max(outputs_.at(index).taken, taken);
  } else if (message.kind == Kind::refused && is_of_output) {
    follower.until.at(index) = 0;
    if (follower.following.role == Role::exec) outputs_.at(index).source = {};
  } else if (!follower.following.takes_part()) {
    return;
  } else if (message.kind == Kind::open) {
    open_tunnel(follower, message);
  } else if (message.kind != Kind::resize && message.number >= Tunnels::first_tunnel) {
    follower.tunnels.receive(message);
  } else if (address == driver_) {
    receive_from_driver(message);
  }
}

void JobStreams::receive_from_driver(const ControlMessage& message) {
  if (message.kind == Kind::signal && launcher_ != nullptr)
    launcher_->signal(signal_called(message.bytes));
  if (message.kind == Kind::resize && has_terminal_ && input_) {
    set_size(input_, {static_cast<std::uint16_t>(message.number),
                      static_cast<std::uint16_t>(message.size)});
    // The kernel says nothing if the size is the same, but a new follower's screen is empty.
    if (const auto group = ::tcgetpgrp(input_.get()); group > 0) ::kill(-group, SIGWINCH);
  }
  const bool is_next_input = message.kind == Kind::data && message.size == input_received_;
  if (!is_next_input || is_input_over_ || unfed_.size() > 2 * stream_window_bytes) return;
  unfed_ += message.bytes;
  input_received_ += message.bytes.size();
  is_input_over_ = message.bytes.empty() && !has_terminal_;
}

void JobStreams::open_tunnel(Follower& follower, const ControlMessage& message) {
  const auto port = static_cast<std::uint16_t>(message.size);
  const bool can_connect = launcher_ != nullptr && !follower.tunnels.is_full();
  follower.tunnels.add(message.number,
                       can_connect ? connect_to_loopback(*launcher_, port) : Descriptor());
}

bool JobStreams::may_read(const Output& output, bool is_paced) const {
  const auto unread = output.spool.end() - std::max(output.taken, output.spool.begin());
  return output.source && unread < (is_paced ? stream_window_bytes : kept_output_bytes) &&
         output.spool.unflushed_bytes() < 2 * stream_window_bytes;
}

bool JobStreams::add_waits(std::vector<pollfd>& waits) {
  bool is_held_up = false;
  for (auto& output : outputs_) {
    output.is_read = may_read(output, followers_.contains(driver_));
    if (output.source && !output.is_read) {
      is_held_up = true;
      const bool is_paced = followers_.contains(driver_) && host_.is_answering(driver_.home);
      output.is_read = may_read(output, is_paced);
    }
    if (output.is_read) waits.push_back({output.source.get(), POLLIN, 0});
  }
  if (input_ && !unfed_.empty()) waits.push_back({input_.get(), POLLOUT, 0});
  for (const auto& [address, follower] : followers_) follower.tunnels.add_waits(waits);
  return is_held_up;
}

void JobStreams::pump() {
  for (auto& output : outputs_) {
    if (output.source && output.is_read) read(output);
  }
  feed_input();
  for (auto each = followers_.begin(); each != followers_.end();)
    each = serve(each->first, each->second) ? std::next(each) : followers_.erase(each);
  for (auto& output : outputs_) trim(output);
}

bool JobStreams::read(Output& output) {
  std::string bytes(stream_piece_bytes, '\0');
  const auto count = ::read(output.source.get(), bytes.data(), bytes.size());
  if (count == 0 || (count < 0 && errno != EINTR && errno != EAGAIN)) output.source = {};
  if (count > 0) output.spool.append(std::string_view(bytes).substr(0, count));
  return count > 0;
}

void JobStreams::trim(Output& output) {
  auto& spool = output.spool;
  const auto past_limit = spool.end() - std::min(spool.end(), kept_output_bytes);
  spool.drop_until(keeps_all_ ? std::min(output.taken, past_limit) : output.taken);
  if (keeps_all_ || !followers_.contains(driver_) ||
      spool.unflushed_bytes() > stream_window_bytes + stream_piece_bytes) {
    // What a follower has had is not worth keeping the program waiting for a full disk.
    if (!spool.flush()) spool.drop_until(output.taken);
  }
}

void JobStreams::feed_input() {
  if (!has_started_) return;
  const auto before = unfed_.size();
  if (input_ && !unfed_.empty()) {
    const auto count = ::write(input_.get(), unfed_.data(), unfed_.size());
    if (count > 0) unfed_.erase(0, static_cast<std::size_t>(count));
    if (count < 0 && errno != EAGAIN && errno != EINTR) input_ = {};
  }
  if (unfed_.size() != before && followers_.contains(driver_))
    host_.send(driver_, {Kind::taken, 0, {}, input_received_ - unfed_.size()});
  if (is_input_over_ && unfed_.empty()) input_ = {};
}

bool JobStreams::serve(const Address& address, Follower& follower) {
  const auto role = follower.following.role;
  if (has_started_ && !std::exchange(follower.knows_of_start, true))
    host_.send(address, {Kind::started});
  follower.tunnels.pump();
  bool has_all = true;
  for (const std::size_t index : {0, 1}) {
    const auto& spool = outputs_.at(index).spool;
    auto& sent = follower.sent.at(index);
    if (sent < spool.begin()) sent = follower.taken.at(index) = spool.begin();
    const auto end = std::min(spool.end(), follower.until.at(index));
    while (sent < end && sent - follower.taken.at(index) < stream_window_bytes) {
      auto bytes = spool.read(sent, std::min<std::uint64_t>(end - sent, stream_piece_bytes));
      sent += bytes.size();
      host_.send(address, {Kind::data, static_cast<int>(index) + 1, std::move(bytes), sent});
    }
    has_all &= sent >= end;
  }
  const bool is_over = done_ || role == Role::logs || (role == Role::start && has_started_);
  if (!has_all || !is_over) return true;
  const bool hears_outcome = role != Role::logs && (role != Role::start || !has_started_);
  host_.send(address, hears_outcome ? *done_ : ControlMessage{Kind::done});
  for (const std::size_t index : {0, 1}) {
    if (follower.following.role == Role::attach) outputs_.at(index).taken = follower.sent.at(index);
  }
  return false;
}

}  // namespace ferry::detail
