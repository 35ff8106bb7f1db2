// What S3, WebDAV and rclone share.
#pragma once

#include <atomic>
#include <pugixml.hpp>

#include "persistence/objects/clients/curl.hpp"

namespace ferry::detail {

/// For a request that the server may have to work on before it answers, such as a copy.
inline constexpr std::chrono::minutes silence_while_working{5};

inline bool is_success(const CurlResponse& answer) {
  return answer.code == CURLE_OK && answer.status / 100 == 2;
}

/// Throws what the status means. `reason` is what the server gave besides, if anything.
[[noreturn]] void throw_http_error(const CurlResponse& answer, const std::string& reason = {});

/// Throws unless the status says that a change has been made. A 200 with a web page does not: that
/// is how a captive portal or a proxy's login answers every request.
void check_done(const CurlResponse& answer);

/// Sends requests to one HTTP server, and keeps what its replies say about the server as a whole.
class HttpClient {
 public:
  explicit HttpClient(const StoreSettings& settings, CurlPool::Tuning tune = nullptr)
      : pool_(settings, std::move(tune)) {}

  /// As CurlPool::perform(). After a Retry-After it throws Throttled until that time, and sends
  /// nothing.
  CurlResponse perform(CurlTransfer transfer);

  /// The time by the server's clock, as its last reply showed it; until then by this device's.
  [[nodiscard]] std::chrono::system_clock::time_point now() const {
    return std::chrono::system_clock::now() + clock_offset_.load();
  }
  [[nodiscard]] Error refused_login() const { return pool_.refused_login(); }

 private:
  CurlPool pool_;
  std::atomic<std::chrono::system_clock::duration> clock_offset_{};
  std::atomic<std::chrono::steady_clock::time_point> resumes_at_{};
};

/// `etag` with no quotes and no mark of weakness, which Apache takes off after a second.
std::string bare_etag(std::string etag);

/// A date as HTTP writes it. The epoch if it is none.
std::chrono::system_clock::time_point http_time(const std::string& text);

/// One call of ObjectStore::get() over HTTP.
struct RangeRead {
  std::string path;
  std::string version;
  std::uint64_t offset = 0;
  std::uint64_t length = 0;
  Sink sink;
};

/// Has `perform` send `transfer` as a GET of the range, even to a server that ignores ranges. No
/// byte is passed on before the reply has shown that it is of the right file, version and range;
/// where its headers cannot, `store` is asked with stat(). A reply that stops short throws EAGAIN.
/// The result is a success unless the server refused.
CurlResponse get_range(ObjectStore& store, const RangeRead& read, CurlTransfer transfer,
                       const std::function<CurlResponse(const CurlTransfer&)>& perform);

/// The body of `answer`, with the namespace prefixes taken off its elements. Throws unless it is
/// whole and its root is `root`.
pugi::xml_document parse_xml(const CurlResponse& answer, std::string_view root);

}  // namespace ferry::detail
