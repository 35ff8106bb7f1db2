#pragma once

#include <gmock/gmock.h>

#include "bench/shaper.hpp"
#include "tests/api/visitor.hpp"
#include "tests/support/failure.hpp"
#include "tests/support/served.hpp"

namespace ferry::test {

/// This process as a device, with a `ferry serve` called "cloud" that can host a Visitor.
class Visited : public testing::Test {
 protected:
  explicit Visited(bench::LinkShape shape = {}) : link(cloud.address(), shape) {
    std::filesystem::create_directory(root);
    node.join(cloud.invite(), "cloud", link.address());
  }

  Ref<Visitor> visitor_on_cloud(const Directory& directory) {
    // Without periodic checkpoints, a recovery replays all since the move.
    auto visitor = node.spawn_with<Visitor>({.checkpoint_interval = {}}, directory);
    visitor.move_to("cloud");
    return visitor;
  }

  void restart_cloud() {
    cloud.stop(SIGKILL);
    cloud.start();
  }

  Scratch scratch;
  std::filesystem::path root = scratch / "files";
  Served cloud{{"--load", FERRY_TEST_VISITOR}};
  bench::Shaper link;
  Node node{{.data = scratch / "data", .name = "device"}};
};

}  // namespace ferry::test
