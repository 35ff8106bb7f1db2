// For the tests of an app's actors: several nodes in one process, virtual time, and faults.
//
//   ferry::TestCluster cluster({"device", "cloud"});
//   auto counter = cluster["device"].spawn<Counter>();
//   counter.move_to("cloud");
//   cluster.lose("cloud");                         // the counter goes on at home
//
// It needs no test framework, and ferry.hpp does not include it.
#pragma once

#include <chrono>
#include <functional>
#include <memory>
#include <string>
#include <vector>

#include "ferry/node.hpp"

namespace ferry {

/// Real nodes on loopback, each paired with every other under its name, in temporary directories.
/// Timers, deadlines and the peer timeout go by a clock that moves only in advance(). One thread at
/// a time may call it. Failures throw.
class TestCluster {
 public:
  /// It is given each node's options, with `name` set, before each start of that node.
  using Configure = std::function<void(NodeOptions&)>;

  explicit TestCluster(const std::vector<std::string>& names = {"device", "cloud"},
                       Configure configure = nullptr);
  TestCluster(const TestCluster&) = delete;
  TestCluster& operator=(const TestCluster&) = delete;
  /// Heals all links, and stops the nodes.
  ~TestCluster();

  /// Throws if the node is lost. The reference lasts until then.
  Node& operator[](const std::string& name);

  /// Lets `time` pass at once. What falls due happens in order, and settles before the clock goes
  /// on.
  void advance(std::chrono::nanoseconds time);
  /// How far the clock has been advanced.
  [[nodiscard]] std::chrono::nanoseconds elapsed() const;
  /// Returns once no handler runs and no message is on its way, except over a link that is cut. A
  /// handler that has waited for Ferry for 0.1 s of real time counts as not running. Throws if the
  /// nodes are still busy after a minute.
  void settle();

  /// From now on nothing crosses the link. If it stays cut while the clock advances by the peer
  /// timeout, each of the two nodes loses the other.
  void cut(const std::string& one, const std::string& other);
  /// What was held up then arrives, unless the nodes have lost each other.
  void heal(const std::string& one, const std::string& other);

  /// Ends the node as a kill would, and has the others notice at once. Its handlers that are
  /// running see this_actor::is_cancelled(), and this waits for them to return.
  void lose(const std::string& name);
  /// Starts a node that was lost, on the same data directory.
  void restart(const std::string& name);

 private:
  class Parts;
  std::unique_ptr<Parts> parts_;
};

}  // namespace ferry
