#pragma once

#include <fmt/core.h>

#include "tests/support/needs.hpp"
#include "tests/support/ports.hpp"
#include "tests/support/process.hpp"

namespace ferry::test {

/// A real server on loopback: a kind of serve-store's, "s3_" and a manner of fake_s3.py's, or one
/// that needs no process: "disk", "rclone", or "plugin" for the example's.
class StoreServer {
 public:
  /// `size` makes its disk that small. Pure-FTPd and Dovecot allow no more than `connections`.
  explicit StoreServer(std::string server_kind, std::string size = {}, int connections = 100)
      : kind(std::move(server_kind)), size_(std::move(size)), connections_(connections) {
    const bool is_privileged = kind == "vsftpd" || kind == "ftps" || kind == "pureftpd" ||
                               (!size_.empty() && kind != "imap");
    if (is_privileged) need(::geteuid() == 0 ? Need::mounts : Need::user_namespace);
    if (kind == "pureftpd") need(Need::pure_ftpd);
    std::filesystem::create_directory(files());
    if (kind == "rclone") {
      write_file(home_ / "rclone.conf", "[far]\ntype = alias\nremote = " + files().string() + "\n");
      ::setenv("RCLONE_CONFIG", (home_ / "rclone.conf").c_str(), 1);
    }
    if (kind == "disk" || kind == "rclone" || kind == "plugin") return;
    port_ = reserved_port();
    if (!try_to_start()) throw std::runtime_error(kind + " did not start: " + process_->err());
    if (kind == "s3") curl({"-X", "PUT"}, "");
  }
  StoreServer(const StoreServer&) = delete;
  StoreServer& operator=(const StoreServer&) = delete;
  ~StoreServer() { stop(); }

  void stop() {
    if (!process_) return;
    process_->signal(SIGTERM);
    eventually([&] { return !process_->running(); });
  }
  void restart() {
    if (!eventually([&] { return try_to_start(); })) throw std::runtime_error(process_->err());
  }

  [[nodiscard]] int port() const { return port_; }
  [[nodiscard]] pid_t pid() const { return process_->id(); }
  [[nodiscard]] std::string address() const { return fmt::format("127.0.0.1:{}", port_); }
  [[nodiscard]] std::filesystem::path files() const { return home_ / "data"; }
  [[nodiscard]] bool is_s3() const { return kind.starts_with("s3"); }
  [[nodiscard]] bool has_plain_files() const { return !is_s3() && !kind.starts_with("imap"); }

  [[nodiscard]] std::string scheme() const {
    if (kind == "webdav" || kind == "digest" || kind.starts_with("nginx")) return "dav";
    if (kind == "vsftpd" || kind == "pureftpd") return "ftp";
    return is_s3() ? "s3" : kind;
  }

  /// `via` is another address that leads to it.
  [[nodiscard]] std::string url(const std::string& path, const std::string& via = {}) const {
    if (kind == "disk") return "file://" + (files() / path).string();
    if (kind == "rclone") return "rclone://far/" + path;
    if (kind == "plugin") return "folder://data/" + path;
    if (is_s3()) return "s3://bucket/" + path;
    return fmt::format("{}://{}/{}{}", scheme(), via.empty() ? address() : via,
                       kind.starts_with("imap") ? "Files/" : "", path);
  }

  /// For ferry.toml.
  [[nodiscard]] std::string table(const std::string& name, const std::string& path,
                                  const std::string& via = {}) const {
    if (kind == "disk") std::filesystem::create_directories(files() / path);
    auto text = fmt::format("[volumes.{}]\nurl = '{}'\nuser = 'tester'\npassword = 'secret-pw'\n",
                            name, url(path, via));
    if (is_s3()) text += fmt::format("endpoint = 'http://{}'\n", via.empty() ? address() : via);
    if (kind == "plugin") text += fmt::format("options.parent = '{}'\n", home_.path().string());
    if (exists(home_ / "cert.pem"))
      text += fmt::format("ca_file = '{}/cert.pem'\n", home_.path().string());
    return text;
  }

  /// The start of a command for S3 or WebDAV.
  [[nodiscard]] std::vector<std::string> curl_words() const {
    std::vector<std::string> words{"curl", "-sSf", "-u", "tester:secret-pw"};
    if (!is_s3()) return words;
    words.insert(words.end(), {"--aws-sigv4", "aws:amz:us-east-1:s3", "-H",
                               "x-amz-content-sha256: UNSIGNED-PAYLOAD"});
    return words;
  }

  std::string curl(const std::vector<std::string>& options, const std::string& path) const {
    auto words = curl_words();
    words.insert(words.end(), options.begin(), options.end());
    words.push_back(fmt::format("http://{}/{}{}", address(), is_s3() ? "bucket/" : "", path));
    const auto finished = run(words);
    if (finished.status != 0) throw std::runtime_error(finished.err);
    return finished.out;
  }

  const std::string kind;

 private:
  bool try_to_start() {
    const std::string scripts = FERRY_TEST_SERVERS;
    const auto number = std::to_string(port_);
    // A test that is killed takes its servers with it, as the script ends them at SIGTERM.
    std::vector<std::string> words{"setpriv", "--pdeathsig", "TERM", scripts + "/serve-store",
                                   kind,      home_.path(),  number, size_};
    words.insert(words.begin(), {"env", fmt::format("CONNECTIONS={}", connections_)});
    if (kind == "s3")
      words.insert(words.begin(), {"env", fmt::format("MEMCACHED_PORT={}", reserved_port())});
    if (kind.starts_with("s3_"))
      words = {"python3", scripts + "/fake_s3.py", kind.substr(3), number};
    process_.emplace(words);
    eventually([&] { return is_listening(port_) || !process_->running(); });
    return process_->running() && is_listening(port_);
  }

  Scratch home_;
  std::string size_;
  int connections_;
  int port_ = 0;
  std::optional<Process> process_;
};

}  // namespace ferry::test
