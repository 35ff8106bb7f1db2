#pragma once

#include "tests/support/servers/store_server.hpp"

namespace ferry::test {

/// A cluster of one real etcd, on loopback.
class EtcdServer {
 public:
  /// With TLS it wants a client's certificate too.
  explicit EtcdServer(bool has_tls = false) : has_tls_(has_tls) {
    // The gateway refuses a certificate with a common name.
    if (has_tls) {
      must_run({"openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256",
                "-nodes", "-days", "2", "-subj", "/O=tests", "-addext",
                "subjectAltName=IP:127.0.0.1", "-keyout", key(), "-out", certificate()});
    }
    // Another test may take a port first.
    for (int tries = 0; !try_to_start(port_ = free_port()); ++tries) {
      if (tries == 2) throw std::runtime_error("etcd did not start: " + process_->err());
    }
  }

  void kill() { process_.reset(); }
  void restart() {
    if (!eventually([&] { return try_to_start(port_); })) throw std::runtime_error(process_->err());
  }

  [[nodiscard]] std::string address() const { return fmt::format("127.0.0.1:{}", port_); }
  [[nodiscard]] std::string url() const { return (has_tls_ ? "https://" : "http://") + address(); }
  [[nodiscard]] std::string certificate() const { return home_ / "cert.pem"; }
  [[nodiscard]] std::string key() const { return home_ / "key.pem"; }

  /// Runs etcdctl.
  std::string control(const std::vector<std::string>& words) const {
    return must_run(control_words(words));
  }

  [[nodiscard]] std::size_t count_keys(const std::string& prefix) const {
    const auto keys = control({"get", "--prefix", "--keys-only", prefix});
    return static_cast<std::size_t>(std::ranges::count(keys, '\n')) / 2;
  }

 private:
  static std::string must_run(const std::vector<std::string>& words) {
    const auto finished = run(words);
    if (finished.status != 0) throw std::runtime_error(words.front() + " failed: " + finished.err);
    return finished.out;
  }

  [[nodiscard]] std::vector<std::string> control_words(std::vector<std::string> words) const {
    words.insert(words.begin(), {"etcdctl", "--endpoints", url()});
    if (has_tls_)
      words.insert(words.end(),
                   {"--cacert", certificate(), "--cert", certificate(), "--key", key()});
    return words;
  }

  bool try_to_start(int port) {
    std::vector<std::string> words{
        "etcd",
        "--data-dir=" + (home_ / "data").string(),
        "--listen-client-urls=" + url(),
        "--advertise-client-urls=" + url(),
        fmt::format("--listen-peer-urls=http://127.0.0.1:{}", free_port()),
        "--heartbeat-interval=20",
        "--election-timeout=200",
        "--logger=zap"};
    if (has_tls_) {
      words.insert(words.end(), {"--cert-file", certificate(), "--key-file", key(),
                                 "--trusted-ca-file", certificate(), "--client-cert-auth"});
    }
    process_.emplace(words);
    const auto is_ready = [&] {
      return process_->err().find("serving client traffic") != std::string::npos;
    };
    eventually([&] { return is_ready() || !process_->running(); });
    return process_->running() && is_listening(port);
  }

  Scratch home_;
  bool has_tls_;
  int port_ = 0;
  std::optional<Process> process_;
};

}  // namespace ferry::test
