#include "offload/status/status_server.hpp"

#include <fmt/core.h>
#include <httplib.h>

#include <future>

#include "ferry/printable.hpp"
#include "offload/config/settings.hpp"
#include "offload/status/views.hpp"
#include "persistence/base/cancellation.hpp"
#include "persistence/base/paths.hpp"

namespace ferry::detail {
namespace {

using namespace std::chrono_literals;
using httplib::Response;

constexpr std::size_t threads = 8;
constexpr auto patience_for_listing = 15s;

bool is_loopback(const std::string& numeric_host) {
  return numeric_host.starts_with("127.") || numeric_host == "::1";
}

/// A site can point its own name at 127.0.0.1, and a browser would then let it read the page.
bool names_this_machine(const std::string& host_header, const std::string& own_name) {
  auto endpoint = Endpoint::parse(host_header);
  if (!endpoint) endpoint = Endpoint::parse(host_header + ":80");
  if (!endpoint) return false;
  const auto host = lower_case(endpoint->host);
  return host == "localhost" || host == lower_case(own_name) || endpoint->is_ipv6() ||
         host.find_first_not_of("0123456789.") == std::string::npos;
}

auto refuse(Response& response, int status, const std::string& why) {
  response.status = status;
  response.set_content(printable(why) + '\n', "text/plain; charset=utf-8");
  return httplib::Server::HandlerResponse::Handled;
}

}  // namespace

struct StatusServer::Parts {
  Parts(NodeReporter node_reporter, FileBrowser file_browser)
      : reporter(std::move(node_reporter)), browser(file_browser) {}

  void route(const std::string& own_name, bool checks_host) {
    server.set_default_headers(
        {{"Cache-Control", "no-store"},
         {"Content-Security-Policy",
          "default-src 'none'; style-src 'unsafe-inline'; img-src data:; frame-ancestors 'none'"},
         {"X-Content-Type-Options", "nosniff"}});
    server.set_pre_routing_handler([=](const httplib::Request& request, Response& response) {
      if (request.method != "GET" && request.method != "HEAD") {
        response.set_header("Allow", "GET, HEAD");
        return refuse(response, 405, "This page is read-only.");
      }
      if (checks_host && !names_this_machine(request.get_header_value("Host"), own_name)) {
        return refuse(response, 403, "Open this page as localhost, or by its address.");
      }
      if (request.path != "/" && request.path != "/metrics") {
        return refuse(response, 404, "There are only / and /metrics.");
      }
      return httplib::Server::HandlerResponse::Unhandled;
    });
    server.Get(".*", [this](const httplib::Request& request, Response& response) {
      try {
        answer(request, response);
      } catch (const std::exception& error) {
        refuse(response, 500, error.what());
      }
    });
  }

  void answer(const httplib::Request& request, Response& response) const {
    if (request.path == "/metrics") {
      return response.set_content(metrics(reporter), "text/plain; version=0.0.4; charset=utf-8");
    }
    const PageQuery query{request.get_param_value("volume"), request.get_param_value("path"),
                          request.get_param_value("live") == "1"};
    const auto files = browse(query);
    response.set_content(status_page(reporter, query, files), "text/html; charset=utf-8");
  }

  [[nodiscard]] Html browse(const PageQuery& query) const {
    const auto deadline = std::chrono::steady_clock::now() + patience_for_listing;
    const CancellationScope in_time([&] {
      if (is_stopping || std::chrono::steady_clock::now() > deadline)
        throw Error(Errc::shut_down, "it was interrupted");
    });
    return browser.show(query);
  }

  NodeReporter reporter;
  FileBrowser browser;
  httplib::Server server;
  std::string address;
  std::atomic<bool> is_stopping = false;
  std::future<bool> serving;  ///< A thread that blocks on the listening socket.
};

StatusServer::StatusServer(const std::string& address, NodeReporter reporter, FileBrowser browser)
    : parts_(std::make_unique<Parts>(std::move(reporter), browser)) {
  const auto asked = value_or_throw(parse_http_address(address));
  auto endpoint = value_or_throw(asked.numeric());
  auto& server = parts_->server;
  parts_->route(asked.host, is_loopback(endpoint.host));
  server.new_task_queue = [] { return new httplib::ThreadPool(threads); };
  // A connection that is kept open holds a thread, and would hold up the node's end.
  server.set_keep_alive_max_count(1).set_keep_alive_timeout(2).set_payload_max_length(0);
  // In place of the library's SO_REUSEPORT, with which two nodes could answer on one port.
  server.set_socket_options([](int socket) {
    const int on = 1;
    ::setsockopt(socket, SOL_SOCKET, SO_REUSEADDR, &on, sizeof on);
  });
  const int port = endpoint.port == 0 ? server.bind_to_any_port(endpoint.host)
                   : server.bind_to_port(endpoint.host, endpoint.port) ? endpoint.port
                                                                       : -1;
  if (port < 0) throw Error::from_errno(errno, "cannot serve the status page on " + asked.text());
  endpoint.port = static_cast<std::uint16_t>(port);
  parts_->address = endpoint.text();
  parts_->serving = std::async(std::launch::async, [&] { return server.listen_after_bind(); });
  // The server ignores stop() until it runs.
  while (!server.is_running() && parts_->serving.wait_for(1ms) == std::future_status::timeout) {
  }
}

StatusServer::~StatusServer() {
  interrupt();
  parts_->server.stop();
}

const std::string& StatusServer::address() const { return parts_->address; }
void StatusServer::interrupt() { parts_->is_stopping = true; }

}  // namespace ferry::detail
