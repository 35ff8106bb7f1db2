#include "offload/status/http/http_server.hpp"

#include <httplib.h>

#include <future>

namespace ferry::detail {
namespace {

constexpr std::size_t threads = 8;

class HttplibServer final : public HttpServer {
 public:
  ~HttplibServer() override { server_.stop(); }

  int start(const std::string& host, int port, Handler handler) override {
    server_.set_pre_routing_handler([handler = std::move(handler)](const httplib::Request& request,
                                                                   httplib::Response& out) {
      const auto response =
          handler({request.method, request.get_header_value("Host"), request.path, request.params});
      out.status = response.status;
      for (const auto& [name, value] : response.headers) out.set_header(name, value);
      out.set_content(response.content, response.content_type);
      return httplib::Server::HandlerResponse::Handled;
    });
    server_.new_task_queue = [] { return new httplib::ThreadPool(threads); };
    // A connection that is kept open holds a thread, and would hold up the node's end.
    server_.set_keep_alive_max_count(1).set_keep_alive_timeout(2).set_payload_max_length(0);
    // In place of the library's SO_REUSEPORT, with which two nodes could answer on one port.
    server_.set_socket_options([](int socket) {
      const int on = 1;
      ::setsockopt(socket, SOL_SOCKET, SO_REUSEADDR, &on, sizeof on);
    });
    const int bound = port == 0                          ? server_.bind_to_any_port(host)
                      : server_.bind_to_port(host, port) ? port
                                                         : -1;
    if (bound < 0) return -1;
    serving_ = std::async(std::launch::async, [this] { return server_.listen_after_bind(); });
    // The server ignores stop() until it runs.
    while (!server_.is_running() &&
           serving_.wait_for(std::chrono::milliseconds(1)) == std::future_status::timeout) {
    }
    return bound;
  }

 private:
  httplib::Server server_;
  std::future<bool> serving_;  ///< A thread that blocks on the listening socket.
};

}  // namespace

HttpServer* ferry_new_http_server() { return new HttplibServer; }

}  // namespace ferry::detail
