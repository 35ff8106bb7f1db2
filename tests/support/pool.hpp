#pragma once

#include <deque>

#include "bench/shaper.hpp"
#include "tests/support/served.hpp"
#include "tests/support/servers/etcd_server.hpp"

namespace ferry::test {

/// etcd, a store, and three members m0 to m2 of the pool "farm", each with a link to etcd that can
/// break.
struct RealPool {
  struct Plan {
    std::string library;         ///< If empty, the members take their devices' code.
    std::string store = "disk";  ///< A kind of StoreServer, or nothing for no checkpoints.
    std::string settings = "lease = '2s'";
    std::string peer_timeout = "3s";
    std::size_t etcd_servers = 1;  ///< Only the first is behind those links.
  };

  explicit RealPool(const Plan& plan) : etcd(false, plan.etcd_servers) {
    auto config =
        fmt::format("peer_timeout = '{}'\n[pool]\n{}\n", plan.peer_timeout, plan.settings);
    if (!plan.store.empty()) config += store.emplace(plan.store).table("vault", "vault");
    std::string others;
    for (std::size_t server = 1; server < etcd.size(); ++server) others += "," + etcd.url(server);
    for (int index = 0; index < 3; ++index) {
      std::vector<std::string> options{
          "--pool",      "farm",
          "--etcd",      "http://" + to_etcd.emplace_back(etcd.address()).address() + others,
          "--name",      fmt::format("m{}", index),
          "--allow-exec"};
      options.push_back(plan.library.empty() ? "--allow-code" : "--load=" + plan.library);
      if (store) options.insert(options.end(), {"--checkpoints", "vault"});
      members.emplace_back(options, config);
    }
    for (const auto& member : members) {
      if (!eventually(
              [&] { return member.ferry({"status"}).out.find("m2 at") != std::string::npos; }))
        throw std::runtime_error("the members did not find each other: " + member.process().err());
    }
  }

  /// The member that runs as `process`.
  [[nodiscard]] std::size_t index_of(int process) const {
    for (std::size_t index = 0; index < members.size(); ++index) {
      if (members[index].process().id() == process) return index;
    }
    throw std::runtime_error("that process is no member");
  }

  EtcdServer etcd;
  std::optional<StoreServer> store;
  std::deque<bench::Shaper> to_etcd;
  std::deque<Served> members;
};

}  // namespace ferry::test
