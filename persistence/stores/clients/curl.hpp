// What the HTTP, FTP and IMAP plug-ins share.
#pragma once

#include <curl/curl.h>

#include <mutex>

#include "persistence/stores/registry.hpp"

namespace ferry::detail {

struct Response {
  CURLcode code = CURLE_OK;
  long status = 0;
  std::vector<std::string> lines;  ///< HTTP's headers, or all that an FTP or IMAP server said.
  std::string body;                ///< Unless a sink took it.

  /// `name` is in lower case.
  [[nodiscard]] std::string header(const std::string& name) const;
};

struct Transfer {
  std::string url;
  std::string command;  ///< HTTP's method, or a command of FTP or IMAP, if not the usual one.
  std::vector<std::string> headers;
  std::vector<std::string> before;  ///< FTP commands. One that may fail starts with '*'.
  std::vector<std::string> after;
  std::optional<Upload> upload;
  std::string range;
  bool has_no_body = false;
  bool is_fresh = false;  ///< On a new connection.
  /// Called before the first byte of the body. An empty result leaves the body in the Response.
  std::function<Sink(const Response&)> sink_for;
};

/// Connections to one server, kept for reuse. Any thread may call it.
class CurlPool {
 public:
  /// `tune` sets what all its transfers need.
  explicit CurlPool(const StoreSettings& settings, std::function<void(CURL*)> tune = nullptr);

  /// Throws if the network, TLS or the login fails. What else the server refuses is in the result.
  Response perform(const Transfer& transfer);

  /// Names the server and the user, and says where to give credentials.
  [[nodiscard]] Error refused_login() const;

 private:
  struct Connection;

  void set_up(CURL* handle) const;
  void throw_if_broken(const Response& answer, const std::string& detail) const;

  std::string host_;
  std::string user_;
  std::string password_;
  std::string ca_file_;
  std::function<void(CURL*)> tune_;
  std::mutex mutex_;
  std::vector<std::shared_ptr<Connection>> idle_;
};

/// All but RFC 3986's unreserved characters, and slashes if `keeps_slashes`.
std::string percent_encoded(std::string_view text, bool keeps_slashes = true);
std::string percent_decoded(std::string_view text);

/// For a Range header or option. Empty for the whole.
std::string range_text(std::uint64_t offset, std::uint64_t length);

/// `text` in UTC, by a format of strptime. The epoch if it does not fit.
std::chrono::system_clock::time_point time_from(const std::string& text, const char* format);

/// 32 hex digits that nobody can guess.
std::string random_word();

/// The digits at the start of `text`, if there are any.
std::optional<std::uint64_t> number_from(std::string_view text);

}  // namespace ferry::detail
