#pragma once

#include <atomic>

#include "persistence/objects/clients/curl.hpp"

namespace ferry::detail {

/// FTP's commands to one server. Paths start at the login's directory, and have no slash at the
/// end. A path that a command cannot carry is refused with EINVAL. Any thread may call it.
class FtpClient {
 public:
  explicit FtpClient(const StoreSettings& settings);

  /// Throws unless commands can carry `path` as it is.
  static void check_path(const std::string& path);

  void store(const std::string& path, const Upload& upload);
  void retrieve(const std::string& path, std::uint64_t offset, std::uint64_t length,
                const Sink& sink);
  /// At least the entries whose names start with `prefix`. Throws if the server leaves any out.
  std::vector<ObjectInfo> list(const std::string& directory, const std::string& prefix);
  /// Nothing for a directory.
  std::optional<ObjectInfo> stat_file(const std::string& path);
  bool is_directory(const std::string& path);

  /// Sends `verb` with `path`. The server's refusal is in the result.
  CurlResponse command(std::string_view verb, const std::string& path);
  CurlResponse rename(const std::string& from, const std::string& to);
  /// Throws unless `answer` is a success. FTP has one code for both "missing" and "forbidden", so
  /// if `needed` is given it looks whether that is there.
  void check(const CurlResponse& answer, const std::string& path, const std::string& needed = {});

  /// Learns how the server's clock stands from a file that it has just written.
  void set_clock_by(const ObjectInfo& written);

 private:
  CurlResponse send(std::vector<std::string> commands);
  /// How to write `path` in a command that changes something.
  std::string argument_to_change(const std::string& path);
  CurlResponse send_listing(const std::string& directory, const std::string& command);
  std::vector<ObjectInfo> list_start(const std::string& directory, const std::string& prefix);
  [[nodiscard]] std::string url_of(const std::string& path) const;
  [[nodiscard]] std::string url_of_directory(const std::string& path) const;
  [[nodiscard]] std::chrono::system_clock::time_point now() const;

  std::string base_;
  CurlPool pool_;
  std::atomic<bool> has_mlsd_ = true;
  std::atomic<std::chrono::system_clock::duration> clock_offset_{};
};

}  // namespace ferry::detail
