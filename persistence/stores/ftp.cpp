// ftp://HOST/PATH and ftps://HOST/PATH
#include <algorithm>
#include <atomic>
#include <cerrno>
#include <sstream>

#include "persistence/stores/clients/curl.hpp"
#include "persistence/stores/clients/ftp_listing.hpp"
#include "persistence/system/finally.hpp"
#include "persistence/system/paths.hpp"
#include "persistence/system/threads.hpp"

namespace ferry::detail {
namespace {

class FtpStore final : public ObjectStore {
 public:
  explicit FtpStore(const StoreSettings& settings)
      : base_(
            (settings.scheme == "ftps" && settings.host.ends_with(":990") ? "ftps://" : "ftp://") +
            settings.host + "/"),
        writer_(settings.writer),
        files_(settings, tuning(settings, CURLFTPMETHOD_NOCWD)),
        directories_(settings, tuning(settings, CURLFTPMETHOD_SINGLECWD)) {
    features = {
        .atomic_put = true, .coarse_versions = true, .transfers = 3, .moves_directories = true};
  }

  std::string put(const std::string& path, const Upload& upload,
                  const Expected& /*expected*/) override {
    if (path.ends_with('/')) {
      const auto make = [&] { return command({"MKD ./" + without_slash(path)}); };
      if (make().code == CURLE_OK || is_directory(path)) return {};
      if (!is_directory(parent_of(path))) throw missing();
      if (const auto answer = make(); !is_directory(path)) check(answer, "");
      return {};
    }
    const bool is_own = leaf_of(path).starts_with(reserved_prefix);
    const auto part = is_own ? path : hidden_beside(path, "part", writer_);
    Transfer transfer{.url = url_of(part), .upload = upload};
    if (!is_own) transfer.after = {"RNFR ./" + part, "RNTO ./" + path};
    try {
      auto answer = files_.perform(transfer);
      // Its directory may have been made since it was refused.
      if (answer.status == 550 || answer.status == 553) {
        if (!is_directory(parent_of(path))) throw missing();
        answer = files_.perform(transfer);
      }
      check(answer, "");
    } catch (const Error& error) {
      if (error.code() == Errc::unreachable || error.os_error() == ENOENT) throw;
      const Finally removed(
          [&] { tidy_up([&] { command({"DELE ./" + part, "*DELE ./" + part + "-2"}); }); });
      // A server that hangs up on a long upload says why only for a short one.
      if (error.os_error() == EAGAIN) {
        check(files_.perform(
                  {.url = url_of(part + "-2"), .upload = upload_of(std::string(16'384, ' '))}),
              "");
      }
      throw;
    }
    return {};
  }

  void get(const std::string& path, const std::string& /*version*/, std::uint64_t offset,
           std::uint64_t length, const Sink& sink) override {
    const auto answer = files_.perform({.url = url_of(path),
                                        .range = range_text(offset, length),
                                        .sink_for = [&](const Response&) { return sink; }});
    if (answer.code != CURLE_BAD_DOWNLOAD_RESUME) check(answer, path);
  }

  void remove(const std::string& path, const Expected& /*expected*/) override {
    check(command({(path.ends_with('/') ? "RMD ./" : "DELE ./") + without_slash(path)}), path);
  }

  std::vector<ObjectInfo> query(const std::string& directory, const std::string& prefix) override {
    const bool tries_mlsd = has_mlsd_;
    const auto answer =
        directories_.perform({url_of_directory(directory), tries_mlsd ? "MLSD" : "LIST -a"});
    if (tries_mlsd && answer.status >= 500 && answer.status <= 504) {
      has_mlsd_ = false;
      return query(directory, prefix);
    }
    if (answer.code == CURLE_REMOTE_ACCESS_DENIED) throw missing();
    check(answer, "");
    std::vector<ObjectInfo> found;
    std::istringstream lines(answer.body);
    for (std::string line; std::getline(lines, line);) {
      if (line.ends_with('\r')) line.pop_back();
      if (auto info = tries_mlsd ? parse_mlsd_line(line) : parse_list_line(line)) {
        found.push_back(std::move(*info));
      }
    }
    return found;
  }

  std::optional<ObjectInfo> stat(const std::string& path) override {
    const auto answer = command({"TYPE I", "*SIZE ./" + path, "*MDTM ./" + path});
    check(answer, "");
    ObjectInfo info{leaf_of(path)};
    std::vector<std::string> values;
    for (const auto& line : answer.lines) {
      if (line.starts_with("213 ")) values.push_back(line.substr(4));
    }
    if (values.size() < 2) {
      info.is_directory = is_directory(path);
      return info.is_directory ? std::optional(info) : std::nullopt;
    }
    info.size = number_from(values[0]);
    info.modified = time_from(values[1], "%Y%m%d%H%M%S");
    version_by_time(info);
    return info;
  }

  std::string rename(const std::string& from, const std::string& to, const Expected&,
                     const Expected&) override {
    if (from.ends_with('/')) check_directory_move(*this, from, to);
    const auto answer = command({"RNFR ./" + without_slash(from), "RNTO ./" + without_slash(to)});
    if (answer.code != CURLE_OK && !is_directory(parent_of(to))) throw missing();
    check(answer, from);
    return {};
  }

  void check_path(const std::string& path) override {
    if (path.ends_with(' ') ||
        std::ranges::any_of(path, [](unsigned char each) { return each < ' '; })) {
      throw store_error(EINVAL, "FTP takes no control character in a name, nor a space at its end");
    }
  }

 private:
  static std::function<void(CURL*)> tuning(const StoreSettings& settings, long method) {
    const long tls = settings.scheme == "ftps" ? CURLUSESSL_ALL : CURLUSESSL_NONE;
    return [=](CURL* handle) {
      ::curl_easy_setopt(handle, CURLOPT_FTP_FILEMETHOD, method);
      ::curl_easy_setopt(handle, CURLOPT_USE_SSL, tls);
    };
  }

  static Error missing() { return store_error(ENOENT, "No such file or directory"); }
  std::string url_of(const std::string& path) { return base_ + "./" + percent_encoded(path); }
  std::string url_of_directory(const std::string& path) {
    return path.empty() ? base_ : url_of(without_slash(path)) + "/";
  }

  Response command(std::vector<std::string> lines) {
    return files_.perform({.url = base_, .before = std::move(lines), .has_no_body = true});
  }

  bool is_directory(const std::string& path) {
    const auto answer = directories_.perform({.url = url_of_directory(path), .has_no_body = true});
    if (answer.code == CURLE_REMOTE_ACCESS_DENIED && answer.status >= 500) return false;
    check(answer, "");
    return true;
  }

  /// One code stands for both "missing" and "forbidden", so it looks whether `needed` is there.
  void check(const Response& answer, const std::string& needed) {
    if (answer.code == CURLE_OK) return;
    std::string said = ::curl_easy_strerror(answer.code);
    for (const auto& line : answer.lines) {
      if (line.starts_with('4') || line.starts_with('5')) said = line;
    }
    if (answer.status == 452 || answer.status == 552 || said.find("space") != std::string::npos ||
        said.find("Failure writing") != std::string::npos) {
      throw store_error(ENOSPC, "the store is full: " + said);
    }
    if (answer.status < 500) throw store_error(EAGAIN, "the server failed: " + said);
    if (!needed.empty() && !stat(without_slash(needed))) throw missing();
    throw store_error(EACCES, "the server denies access: " + said);
  }

  std::string base_;
  std::string writer_;
  CurlPool files_;        ///< Its connections never leave the directory of the login.
  CurlPool directories_;  ///< vsftpd lists a missing path as empty, so these go there first.
  std::atomic<bool> has_mlsd_ = true;
};
FERRY_STORE(FtpStore, "ftp");
using SecureFtpStore = FtpStore;
FERRY_STORE(SecureFtpStore, "ftps");

}  // namespace
}  // namespace ferry::detail
