// Proxies on loopback, with which a test makes a real server answer as another would.
#pragma once

#include <functional>
#include <list>
#include <map>
#include <mutex>
#include <optional>
#include <string>
#include <thread>

#include "persistence/base/descriptor.hpp"

namespace ferry::test {

/// Calls `serve` for each connection, on a thread of its own. Its end cuts them all.
class Listener {
 public:
  explicit Listener(std::function<void(int socket)> serve);
  Listener(const Listener&) = delete;
  Listener& operator=(const Listener&) = delete;
  ~Listener();

  [[nodiscard]] std::string address() const { return "127.0.0.1:" + std::to_string(port_); }

 private:
  int port_;
  detail::Descriptor socket_;
  std::list<detail::Descriptor> accepted_;
  std::list<std::jthread> serving_;
  std::thread accepting_;
};

/// A request or a reply.
struct HttpMessage {
  std::string method;
  std::string target;
  int status = 0;                              ///< With 0, the proxy hangs up and sends no reply.
  std::map<std::string, std::string> headers;  ///< By lower-case name.
  std::string body;
  bool has_length = true;  ///< Otherwise only the end of the connection ends the body.

  [[nodiscard]] bool is(const std::string& verb, const std::string& part_of_target = {}) const {
    return method == verb && target.find(part_of_target) != std::string::npos;
  }
};

inline HttpMessage reply(int status, std::string body = {},
                         std::map<std::string, std::string> headers = {}) {
  return {.status = status, .headers = std::move(headers), .body = std::move(body)};
}

class HttpProxy {
 public:
  /// Returns the reply, or nothing to pass the request on. One call runs at a time.
  using Rule = std::function<std::optional<HttpMessage>(HttpMessage& request)>;

  explicit HttpProxy(int server_port);

  void set(Rule rule);
  /// The server's own reply.
  [[nodiscard]] HttpMessage forward(const HttpMessage& request) const;
  [[nodiscard]] std::string address() const { return listener_.address(); }

 private:
  void serve(int socket);

  int server_port_;
  std::mutex mutex_;
  Rule rule_;
  Listener listener_;
};

/// For IMAP, and for FTP's commands.
class LineProxy {
 public:
  /// Returns what to send to the client, or nothing to pass the line on. Lines have no line break.
  /// An empty result drops the line, and `hang_up` ends the connection. One call runs at a time.
  using Rule = std::function<std::optional<std::string>(const std::string& line)>;
  static constexpr const char* hang_up = "\n";

  explicit LineProxy(int server_port);

  void set(Rule for_commands, Rule for_replies = nullptr);
  [[nodiscard]] std::string address() const { return listener_.address(); }

 private:
  void pass_on(int from, int to, int client, const Rule& rule);

  std::mutex mutex_;
  Rule for_commands_;
  Rule for_replies_;
  Listener listener_;
};

}  // namespace ferry::test
