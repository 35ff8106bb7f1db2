#include "offload/status/status_server.hpp"

#include <fmt/core.h>

#include "ferry/printable.hpp"
#include "offload/config/settings.hpp"
#include "offload/launcher/launcher.hpp"
#include "offload/status/http/http_server.hpp"
#include "offload/status/views.hpp"
#include "persistence/base/cancellation.hpp"
#include "persistence/base/loaded_library.hpp"
#include "persistence/base/paths.hpp"

namespace ferry::detail {
namespace {

using namespace std::chrono_literals;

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

HttpResponse respond(int status, std::string content_type, std::string content) {
  return {status,
          std::move(content_type),
          std::move(content),
          {{"Allow", "GET, HEAD"},
           {"Cache-Control", "no-store"},
           {"Content-Security-Policy",
            "default-src 'none'; style-src 'unsafe-inline'; img-src data:; frame-ancestors 'none'"},
           {"X-Content-Type-Options", "nosniff"}}};
}

HttpResponse refuse(int status, const std::string& why) {
  return respond(status, "text/plain; charset=utf-8", printable(why) + '\n');
}

std::unique_ptr<HttpServer> new_http_server() {
  const LoadedLibrary library(helper_path("libferry_http.so"), "install Ferry again");
  const decltype(&ferry_new_http_server) make = library.find("ferry_new_http_server");
  return std::unique_ptr<HttpServer>(make());
}

}  // namespace

struct StatusServer::Parts {
  Parts(NodeReporter node_reporter, FileBrowser file_browser)
      : reporter(std::move(node_reporter)), browser(file_browser) {}

  /// `own_name` is set if requests must name this machine.
  [[nodiscard]] HttpResponse answer(const HttpRequest& request,
                                    const std::optional<std::string>& own_name) const try {
    if (request.method != "GET" && request.method != "HEAD")
      return refuse(405, "This page is read-only.");
    if (own_name && !names_this_machine(request.host, *own_name))
      return refuse(403, "Open this page as localhost, or by its address.");
    if (request.path == "/metrics")
      return respond(200, "text/plain; version=0.0.4; charset=utf-8", metrics(reporter));
    if (request.path != "/") return refuse(404, "There are only / and /metrics.");
    const auto parameter = [&](const char* name) {
      const auto found = request.parameters.find(name);
      return found != request.parameters.end() ? found->second : "";
    };
    const PageQuery query{parameter("volume"), parameter("path"), parameter("live") == "1"};
    return respond(200, "text/html; charset=utf-8", status_page(reporter, query, browse(query)));
  } catch (const std::exception& error) {
    return refuse(500, error.what());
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
  std::string address;
  std::atomic<bool> is_stopping = false;
  std::unique_ptr<HttpServer> server = new_http_server();
};

StatusServer::StatusServer(const std::string& address, NodeReporter reporter, FileBrowser browser)
    : parts_(std::make_unique<Parts>(std::move(reporter), browser)) {
  const auto asked = value_or_throw(parse_http_address(address));
  auto endpoint = value_or_throw(asked.numeric());
  const auto own_name = is_loopback(endpoint.host) ? std::optional(asked.host) : std::nullopt;
  const int port = parts_->server->start(endpoint.host, endpoint.port,
                                         [parts = parts_.get(), own_name](const auto& request) {
                                           return parts->answer(request, own_name);
                                         });
  if (port < 0) throw Error::from_errno(errno, "cannot serve the status page on " + asked.text());
  endpoint.port = static_cast<std::uint16_t>(port);
  parts_->address = endpoint.text();
}

StatusServer::~StatusServer() { interrupt(); }

const std::string& StatusServer::address() const { return parts_->address; }
void StatusServer::interrupt() { parts_->is_stopping = true; }

}  // namespace ferry::detail
