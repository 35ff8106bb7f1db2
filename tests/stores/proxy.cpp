#include "tests/stores/proxy.hpp"

#include <fmt/core.h>
#include <netinet/tcp.h>

#include <array>

#include "persistence/base/paths.hpp"
#include "persistence/objects/clients/text.hpp"
#include "tests/support/ports.hpp"

namespace ferry::test {
namespace {

using detail::after;
using detail::Descriptor;

void send_promptly(const Descriptor& socket) {
  const int on = 1;
  ::setsockopt(socket.get(), IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
}

Descriptor connect_to(int port) {
  Descriptor socket(::socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0));
  if (socket.get() < 0) return socket;
  const auto address = on_loopback(port);
  // If it fails, so does the first read.
  std::ignore =
      ::connect(socket.get(), reinterpret_cast<const sockaddr*>(&address), sizeof address);
  send_promptly(socket);
  return socket;
}

void send_all(int socket, std::string_view bytes) {
  while (!bytes.empty()) {
    const auto count = ::send(socket, bytes.data(), bytes.size(), MSG_NOSIGNAL);
    if (count <= 0) return;
    bytes.remove_prefix(static_cast<std::size_t>(count));
  }
}

class Reader {
 public:
  explicit Reader(int socket) : socket_(socket) {}

  std::optional<std::string> line() {
    while (unread_.find("\r\n") == std::string::npos) {
      if (!receive()) return std::nullopt;
    }
    auto text = bytes(unread_.find("\r\n"));
    bytes(2);
    return text;
  }

  /// Fewer if the connection ends.
  std::string bytes(std::size_t count) {
    while (unread_.size() < count && receive()) continue;
    auto taken = unread_.substr(0, count);
    unread_.erase(0, count);
    return taken;
  }

 private:
  bool receive() {
    std::array<char, 65'536> piece{};
    const auto count = ::recv(socket_, piece.data(), piece.size(), 0);
    if (count > 0) unread_.append(piece.data(), static_cast<std::size_t>(count));
    return count > 0;
  }

  int socket_;
  std::string unread_;
};

HttpMessage read_message(int socket) {
  Reader reader(socket);
  const auto first = reader.line().value_or("");
  const auto second_word = after(first, " ").substr(0, after(first, " ").find(' '));
  HttpMessage message;
  for (auto line = reader.line(); line && !line->empty(); line = reader.line()) {
    message.headers[detail::lower_case(line->substr(0, line->find(':')))] = after(*line, ": ");
  }
  const auto length = detail::number_from(message.headers["content-length"]);
  if (first.starts_with("HTTP/")) {
    message.status = static_cast<int>(detail::number_from(second_word).value_or(0));
    message.body = reader.bytes(length.value_or(SIZE_MAX));
  } else {
    message.body = reader.bytes(length.value_or(0));
    if (message.body.size() == length.value_or(0))
      message.method = first.substr(0, first.find(' '));
    message.target = second_word;
  }
  return message;
}

void send_message(int socket, std::string text, HttpMessage message, bool keeps_length = false) {
  message.headers["connection"] = "close";
  if (!keeps_length) message.headers["content-length"] = std::to_string(message.body.size());
  if (!message.has_length) message.headers.erase("content-length");
  for (const auto& [name, value] : message.headers) text += fmt::format("\r\n{}: {}", name, value);
  send_all(socket, text + "\r\n\r\n" + message.body);
}

}  // namespace

Listener::Listener(std::function<void(int)> serve)
    : port_(reserved_port()), socket_(::socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0)) {
  const auto address = on_loopback(port_);
  if (socket_.get() < 0 ||
      ::bind(socket_.get(), reinterpret_cast<const sockaddr*>(&address), sizeof address) != 0 ||
      ::listen(socket_.get(), SOMAXCONN) != 0) {
    throw std::runtime_error("a proxy cannot listen");
  }
  accepting_ = std::thread([this, serve = std::move(serve)] {
    while (Descriptor client{::accept4(socket_.get(), nullptr, nullptr, SOCK_CLOEXEC)}) {
      send_promptly(client);
      serving_.emplace_back([serve, socket = client.get()] {
        serve(socket);
        ::shutdown(socket, SHUT_RDWR);
      });
      accepted_.push_back(std::move(client));
    }
  });
}

Listener::~Listener() {
  ::shutdown(socket_.get(), SHUT_RDWR);
  accepting_.join();
  for (const auto& each : accepted_) ::shutdown(each.get(), SHUT_RDWR);
}

HttpProxy::HttpProxy(int server_port)
    : server_port_(server_port), listener_([this](int socket) { serve(socket); }) {}

void HttpProxy::set(Rule rule) {
  const std::lock_guard lock(mutex_);
  rule_ = std::move(rule);
}

HttpMessage HttpProxy::forward(const HttpMessage& request) const {
  const auto server = connect_to(server_port_);
  // In HTTP/1.0 no reply comes in chunks.
  send_message(server.get(), fmt::format("{} {} HTTP/1.0", request.method, request.target),
               request);
  return read_message(server.get());
}

void HttpProxy::serve(int socket) {
  auto request = read_message(socket);
  if (request.method.empty()) return;
  std::unique_lock lock(mutex_);
  auto answer = rule_ ? rule_(request) : std::nullopt;
  lock.unlock();
  if (!answer) answer = forward(request);
  if (answer->status == 0) return;
  send_message(socket, fmt::format("HTTP/1.1 {} Status", answer->status), *answer,
               request.is("HEAD"));
}

LineProxy::LineProxy(int server_port)
    : listener_([this, server_port](int client) {
        const auto server = connect_to(server_port);
        const std::jthread replies([&] { pass_on(server.get(), client, client, for_replies_); });
        pass_on(client, server.get(), client, for_commands_);
      }) {}

void LineProxy::set(Rule for_commands, Rule for_replies) {
  const std::lock_guard lock(mutex_);
  for_commands_ = std::move(for_commands);
  for_replies_ = std::move(for_replies);
}

void LineProxy::pass_on(int from, int to, int client, const Rule& rule) {
  for (Reader reader(from); const auto line = reader.line();) {
    std::unique_lock lock(mutex_);
    const auto answer = rule ? rule(*line) : std::nullopt;
    lock.unlock();
    if (answer == hang_up) break;
    if (answer != "") send_all(answer ? client : to, answer.value_or(*line) + "\r\n");
  }
  for (const int each : {from, to}) ::shutdown(each, SHUT_RDWR);
}

}  // namespace ferry::test
