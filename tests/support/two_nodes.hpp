#pragma once

#include <gmock/gmock.h>

#include "bench/shaper.hpp"
#include "tests/support/actors.hpp"
#include "tests/support/failure.hpp"
#include "tests/support/served.hpp"

namespace ferry::test {

inline Served serve_test_actors(const std::string& config = {}) {
  return Served({"--load", FERRY_TEST_ACTORS}, config);
}

/// This process as a device, paired with a `ferry serve` called "cloud" over a link that can break.
class TwoNodes : public testing::Test {
 protected:
  explicit TwoNodes(std::chrono::seconds peer_timeout = std::chrono::seconds(14))
      : cloud(serve_test_actors("peer_timeout = " + std::to_string(peer_timeout.count()))),
        node({.data = scratch / "data", .name = "device", .peer_timeout = peer_timeout}) {
    node.join(cloud.invite(), "cloud", link.address());
  }

  template <class Actor, class... Arguments>
  Ref<Actor> on_cloud(Arguments&&... arguments) {
    auto actor = node.spawn<Actor>(std::forward<Arguments>(arguments)...);
    actor.move_to("cloud");
    return actor;
  }

  /// One more server, which is paired with the device alone.
  Served& add_server(const std::string& name) {
    auto& server = servers.emplace_back(std::vector<std::string>{"--load", FERRY_TEST_ACTORS});
    node.join(server.invite(), name);
    return server;
  }

  /// Runs a ferry command on the device.
  [[nodiscard]] Finished ferry(std::vector<std::string> words) const {
    words.insert(words.begin(), FERRY_PROGRAM);
    words.insert(words.end(), {"--data", node.data_directory()});
    return run(words);
  }

  Scratch scratch;
  Served cloud;
  std::list<Served> servers;
  bench::Shaper link{cloud.address()};
  Node node;
};

/// Gives a silent peer up soon.
class ImpatientNodes : public TwoNodes {
 protected:
  ImpatientNodes() : TwoNodes(std::chrono::seconds(3)) {}
};

}  // namespace ferry::test
