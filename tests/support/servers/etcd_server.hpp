#pragma once

#include <deque>

#include "tests/support/servers/store_server.hpp"

namespace ferry::test {

/// A real etcd on loopback: one server, or a cluster of `size`.
class EtcdServer {
 public:
  /// With TLS it wants a client's certificate too.
  explicit EtcdServer(bool has_tls = false, std::size_t size = 1)
      : has_tls_(has_tls), ports_(size) {
    // The gateway refuses a certificate with a common name.
    if (has_tls) {
      must_run({"openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256",
                "-nodes", "-days", "2", "-subj", "/O=tests", "-addext",
                "subjectAltName=IP:127.0.0.1", "-keyout", key(), "-out", certificate()});
    }
    std::ranges::generate(ports_, reserved_port);
    if (!try_to_start()) throw std::runtime_error("etcd did not start: " + processes_[0].err());
  }

  void kill() { processes_.clear(); }
  void restart() {
    if (!eventually([&] { return try_to_start(); })) throw std::runtime_error(processes_[0].err());
  }

  [[nodiscard]] std::size_t size() const { return ports_.size(); }
  [[nodiscard]] const Process& process(std::size_t server) const { return processes_.at(server); }
  [[nodiscard]] std::string address(std::size_t server = 0) const {
    return fmt::format("127.0.0.1:{}", ports_.at(server));
  }
  [[nodiscard]] std::string url(std::size_t server = 0) const {
    return (has_tls_ ? "https://" : "http://") + address(server);
  }
  [[nodiscard]] std::string certificate() const { return home_ / "cert.pem"; }
  [[nodiscard]] std::string key() const { return home_ / "key.pem"; }

  /// Runs etcdctl, on the last server.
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
    words.insert(words.begin(), {"etcdctl", "--endpoints", url(size() - 1)});
    if (has_tls_)
      words.insert(words.end(),
                   {"--cacert", certificate(), "--cert", certificate(), "--key", key()});
    return words;
  }

  bool try_to_start() {
    kill();
    std::vector<std::string> peers(size());
    std::string cluster;
    for (std::size_t server = 0; server < size(); ++server) {
      peers[server] = "http://" + reserved_address();
      cluster += fmt::format("{}s{}={}", server > 0 ? "," : "", server, peers[server]);
    }
    for (std::size_t server = 0; server < size(); ++server) {
      std::vector<std::string> words{
          "etcd",
          fmt::format("--name=s{}", server),
          fmt::format("--data-dir={}/{}", (home_ / "data").string(), server),
          "--listen-client-urls=" + url(server),
          "--advertise-client-urls=" + url(server),
          "--listen-peer-urls=" + peers[server],
          "--initial-advertise-peer-urls=" + peers[server],
          "--initial-cluster=" + cluster,
          "--heartbeat-interval=20",
          size() == 1 ? "--election-timeout=200" : "--election-timeout=1000",
          "--logger=zap"};
      if (has_tls_) {
        words.insert(words.end(), {"--cert-file", certificate(), "--key-file", key(),
                                   "--trusted-ca-file", certificate(), "--client-cert-auth"});
      }
      processes_.emplace_back(words);
    }
    const auto is_ready = [](const Process& process) {
      return process.err().find("serving client traffic") != std::string::npos;
    };
    const auto all_run = [&] { return std::ranges::all_of(processes_, &Process::running); };
    eventually([&] { return std::ranges::all_of(processes_, is_ready) || !all_run(); });
    return all_run() && std::ranges::all_of(ports_, is_listening);
  }

  Scratch home_;
  bool has_tls_;
  std::vector<int> ports_;
  std::deque<Process> processes_;
};

}  // namespace ferry::test
