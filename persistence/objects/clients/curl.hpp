// What the HTTP, FTP and IMAP plug-ins share.
#pragma once

#include <cerrno>

#include "persistence/objects/clients/connections.hpp"
#include "persistence/objects/clients/text.hpp"
#include "persistence/objects/registry.hpp"

namespace ferry::detail {

struct CurlResponse {
  CURLcode code = CURLE_OK;
  long status = 0;
  std::vector<std::string> lines;  ///< HTTP's headers, or all that an FTP or IMAP server said.
  std::string body;                ///< Unless a sink took it.
  std::string detail;              ///< libcurl's words for `code`.

  /// `name` is in lower case.
  [[nodiscard]] std::string header(const std::string& name) const;
};

struct CurlTransfer {
  std::string url;
  std::string command;  ///< HTTP's method, or a command of FTP or IMAP, if not the usual one.
  std::vector<std::string> headers;
  std::vector<std::string> before;  ///< FTP commands. One that may fail starts with '*'.
  std::optional<Upload> upload;
  std::string range;
  bool has_no_body = false;
  ConnectionNeed connection;  ///< In FTP, group 0 is in the directory of the login.
  /// It fails when no byte has moved either way for this long.
  std::chrono::seconds longest_silence{30};
  /// Called before the first byte of the body. An empty result leaves the body in the CurlResponse.
  std::function<Sink(const CurlResponse&)> sink_for;
};

/// Runs transfers to one server, over connections that it keeps. Any thread may call it.
class CurlPool {
 public:
  using Tuning = std::function<void(CURL*, const CurlTransfer&)>;

  /// `tune` sets the options that its protocol needs.
  explicit CurlPool(const StoreSettings& settings, Tuning tune = nullptr);

  /// Throws if the network, TLS or the login fails. What else the server refuses is in the result.
  /// A line break in a command or header, which would start another, is refused with EINVAL.
  CurlResponse perform(const CurlTransfer& transfer);

  /// Names the server and the user, and says where to give credentials.
  [[nodiscard]] Error refused_login() const;

 private:
  void leave_directory(Connection& connection, const CurlTransfer& transfer) const;
  CurlResponse perform_on(const Connection& connection, const CurlTransfer& transfer) const;
  void set_up(CURL* handle) const;
  void throw_if_broken(const CurlResponse& answer) const;

  std::string host_;
  std::string user_;
  std::string password_;
  std::string ca_file_;
  Tuning tune_;
  Connections connections_;
};

}  // namespace ferry::detail
