// The interface of libferry_http.so. That module is loaded only by a node that serves its status
// page, as the HTTP library brings OpenSSL with it. It uses nothing of libferry.so.
#pragma once

#include <functional>
#include <map>
#include <string>

namespace ferry::detail {

struct HttpRequest {
  std::string method;
  std::string host;  ///< Its Host header.
  std::string path;
  std::multimap<std::string, std::string> parameters;
};

struct HttpResponse {
  int status = 0;
  std::string content_type;
  std::string content;
  std::map<std::string, std::string> headers;
};

/// Answers requests that have no body, each on a connection of its own, until it is destroyed.
class HttpServer {
 public:
  /// It runs on any thread, and must not throw.
  using Handler = std::function<HttpResponse(const HttpRequest&)>;

  virtual ~HttpServer() = default;
  /// Returns the port, which it chooses if `port` is 0. If it cannot listen, it returns -1 and sets
  /// errno.
  virtual int start(const std::string& host, int port, Handler handler) = 0;
};

/// The caller owns the result.
extern "C" [[gnu::visibility("default")]] HttpServer* ferry_new_http_server();

}  // namespace ferry::detail
