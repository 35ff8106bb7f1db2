// Node::run() and Node::map().
#include "ferry/test_cluster.hpp"
#include "tests/authoring/app_and_server.hpp"
#include "tests/support/pool.hpp"

namespace ferry::test {

int unknown_to_the_server() { return 1; }
FERRY_FUNCTION(unknown_to_the_server, "test.unknown_to_the_server", 1);

namespace {

using Function = EitherHosting;
TEST_WITH_EITHER_HOSTING(Function);
using FunctionOnAServer = AppAndServer;

TEST_P(Function, RunsWhereItIsToldAndLeavesNoActor) {
  open_gate_to(1);
  EXPECT_EQ(node->run<square>("cloud", 4).get(), 16);
  EXPECT_EQ(node->run<place_after>("cloud", 1, gate).get(), "cloud");
  EXPECT_EQ(node->run<place_after>("home", 1, gate).get(), "home");
  EXPECT_EQ(node->run<square>("auto", 5).get(), 25);
  EXPECT_FAILS(node->run<square_unless>("cloud", 3, 3).get(), handler_failed, "not 3");

  // The result comes only once the writes are home.
  node->run<append_to>("cloud", "text", node->open(scratch / "log", O_CREAT | O_WRONLY)).get();
  EXPECT_EQ(read_file(scratch / "log"), "text");
  EXPECT_TRUE(eventually([&] {
    return cloud.ferry({"ps"}).out.find("test.") == std::string::npos;
  })) << cloud.ferry({"ps"}).out;
}

TEST_P(Function, RunsAgainAtHomeIfItsHostIsLost) {
  const auto resumed = node->run<place_after>("cloud", 1, gate);
  const auto failed =
      node->run_with<place_after>({.node = "cloud", .on_host_loss = OnHostLoss::fail}, 2, gate);
  ASSERT_TRUE(eventually([&] { return gate.call<&Gate::asked>().get() == 2; }));
  cloud.stop(SIGKILL);
  cloud.start();
  EXPECT_THROW(failed.get(), Error);
  open_gate_to(2);
  EXPECT_EQ(resumed.get(), "home");
  EXPECT_EQ(gate.call<&Gate::asked>().get(), 2) << "the gate heard a call twice";
}

TEST_P(Function, IsCancelledByItsFutureOrItsTimeout) {
  open_gate_to(2);
  const auto running = node->run<run_until_cancelled>("cloud", gate);
  ASSERT_TRUE(has_reached(gate, 1));
  running.cancel();
  EXPECT_FAILS(running.get(), cancelled, "");
  EXPECT_TRUE(has_reached(gate, 2));

  EXPECT_FAILS(node->run_with<run_until_cancelled>({"cloud", 100ms}, gate).get(), timed_out, "");
}

TEST_P(Function, MapsInOrderOverALinkThatBreaks) {
  const auto items = numbers_below(3000);
  long next = 0;
  for (const long result : node->map<square>("cloud", items)) {
    ASSERT_EQ(result, next * next);
    if (++next % 1000 == 500) link.cut();
  }
  EXPECT_EQ(next, 3000);
  EXPECT_TRUE(
      eventually([&] { return cloud.ferry({"ps"}).out.find("test.") == std::string::npos; }));
}

TEST_F(FunctionOnAServer, SaysWhyItCannotRun) {
  EXPECT_FAILS(node->run<unknown_to_the_server>("cloud").get(), unknown_type,
               "test.unknown_to_the_server");
  EXPECT_EQ(node->run<unknown_to_the_server>("auto").get(), 1);
  EXPECT_FAILS(node->run<square>("clod", 1).get(), not_found, "clod");
  EXPECT_FAILS(node->map<square>("clod", numbers_below(3)).collect().get(), not_found, "clod");
  EXPECT_FAILS(node->map_with<square>({.node = "cloud", .in_flight = 0}, numbers_below(3)),
               invalid_argument, "in_flight");
  cloud.stop();
  EXPECT_FAILS(node->run<square>("cloud", 1).get(), unreachable, "cloud");
  EXPECT_EQ(node->run<square>("auto", 3).get(), 9);
}

TEST_F(FunctionOnAServer, AnAppThatEndsLeavesNothingForItsNextLaunch) {
  open_gate_to(1);
  node->run<run_until_cancelled>("cloud", gate);
  ASSERT_TRUE(has_reached(gate, 1));
  node.reset();
  EXPECT_TRUE(
      eventually([&] { return cloud.ferry({"ps"}).out.find("test.") == std::string::npos; }));
  start_device();
  EXPECT_THAT(run({FERRY_PROGRAM, "ps", "--data", scratch / "data"}).out,
              testing::Not(HasSubstr("run_until_cancelled")));
}

TEST_F(FunctionOnAServer, AMapGoesOnAtHomeIfItsHostIsLost) {
  open_gate_to(9);
  const auto places = node->map<place_after>("cloud", numbers_below(100), gate);
  for (int item = 0; item < 10; ++item) ASSERT_EQ(places.next().get(), "cloud");
  cloud.stop(SIGKILL);
  cloud.start();
  open_gate_to(100);
  EXPECT_EQ(places.collect().get().size(), 90U);
  EXPECT_EQ(gate.call<&Gate::asked>().get(), 100);
}

class FunctionInAWorker : public AppAndServer {
 protected:
  FunctionInAWorker() : AppAndServer(Hosting::worker) {}
};

TEST_F(FunctionInAWorker, ThatCrashesFailsAloneAndNeverRunsAtHome) {
  open_gate_to(2);
  const auto counted =
      node->stream<count_in_steps>("cloud", 0, 5, gate, std::vector<std::string>());
  ASSERT_TRUE(has_reached(gate, 3));
  EXPECT_FAILS(node->run<crash>("cloud").get(), crashed, "SIGSEGV");
  open_gate_to(5);
  EXPECT_EQ(counted.collect().get(), numbers_below(5));
  EXPECT_THAT(counted.result().get(), Each("cloud"));
}

TEST(FunctionInAPool, OutlivesItsMember) {
  RealPool pool({FERRY_AUTHORING_ACTORS});
  Node node({.temporary = true, .peer_timeout = 3s});
  node.join(pool.members[0].invite(), "cloud");
  const auto gate = node.spawn<Gate>(2);
  const auto counted = node.stream<count_in_steps>("cloud", 0, 5, gate, std::vector<std::string>());
  ASSERT_TRUE(has_reached(gate, 3));
  const auto host = std::ranges::find_if(pool.members, [](const Served& member) {
    return member.ferry({"ps"}).out.find("count_in_steps") != std::string::npos;
  });
  ASSERT_NE(host, pool.members.end());
  host->stop(SIGKILL);
  gate.tell<&Gate::open_to>(5);
  EXPECT_EQ(counted.collect().get(), numbers_below(5));
  EXPECT_EQ(counted.result().get().size(), 5U);
  EXPECT_TRUE(eventually([&] { return pool.etcd.count_keys("/ferry/farm/tasks/") == 0; }));
}

TEST(Map, GoesOnAfterAnItemThatFails) {
  TestCluster cluster;
  const auto results = cluster["device"].map<square_unless>("cloud", std::vector{1, 2, 3}, 2);
  EXPECT_EQ(results.next().get(), 1);
  EXPECT_FAILS(results.next().get(), handler_failed, "not 2");
  EXPECT_EQ(results.next().get(), 9);
  EXPECT_EQ(results.next().get(), std::nullopt);
  EXPECT_TRUE(cluster["device"].map<square>("cloud", std::vector<long>()).collect().get().empty());
}

/// 0, 1, 2 and so on without end.
struct Endless {
  struct Iterator {
    std::atomic<long>* made;
    long operator*() const { return *made; }
    void operator++() const { ++*made; }
    bool operator==(std::default_sentinel_t /*end*/) const { return false; }
  };
  std::atomic<long>* made;
  [[nodiscard]] Iterator begin() const { return {made}; }
  [[nodiscard]] std::default_sentinel_t end() const { return {}; }
};

TEST(Map, TakesNoMoreItemsThanMayBeInFlight) {
  std::atomic<long> made = 0;
  TestCluster cluster;
  const auto results =
      cluster["device"].map_with<square>({.node = "cloud", .in_flight = 8}, Endless{&made});
  for (long read = 0; read < 50; ++read) {
    ASSERT_EQ(results.next().get(), read * read);
    if (read % 10 == 0) cluster.settle();
    ASSERT_LE(made, read + 8);
  }
  results.cancel();
  EXPECT_FAILS(results.next().get(), cancelled, "");
}

TEST(Map, UsesEveryCore) {
  TestCluster cluster;
  const auto gate = cluster["device"].spawn<Gate>();
  const auto places = cluster["device"].map<place_after>("cloud", std::vector(64, 1), gate);
  cpu_set_t cores;
  ASSERT_EQ(::sched_getaffinity(0, sizeof cores, &cores), 0);
  const int at_once = std::min(CPU_COUNT(&cores), 2);
  EXPECT_TRUE(eventually([&] { return gate.call<&Gate::asked>().get() >= at_once; }));
  gate.tell<&Gate::open_to>(1);
  EXPECT_EQ(places.collect().get(), std::vector<std::string>(64, "cloud"));
}

TEST(Map, SpreadsOverNodesWithAuto) {
  TestCluster cluster({"device", "one", "two"});
  const auto places = cluster["device"].map<place_of>("auto", numbers_below(600)).collect().get();
  EXPECT_THAT(places, testing::IsSupersetOf({"one", "two"}));
}

}  // namespace
}  // namespace ferry::test
