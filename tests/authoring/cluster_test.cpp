// The kit for the tests of users' actors.
#include "ferry/test_cluster.hpp"
#include "tests/authoring/app_and_server.hpp"

namespace ferry::test {

struct Alarm {
  std::vector<std::string> rung;

  void ring_daily(int days) {
    rung.push_back(this_actor::where());
    if (days > 0) this_actor::after<&Alarm::ring_daily>(24h, days - 1);
  }
  [[nodiscard]] std::vector<std::string> rings() const { return rung; }
  MSGPACK_DEFINE_MAP(rung);
};
FERRY_ACTOR(Alarm, "test.alarm", 1, ring_daily, rings);

namespace {

class Cluster : public testing::Test {
 protected:
  Cluster() { alarm.move_to("cloud"); }
  [[nodiscard]] std::vector<std::string> rings() const { return alarm.call<&Alarm::rings>().get(); }

  TestCluster cluster{{"device", "cloud"},
                      [](NodeOptions& options) { options.peer_timeout = 60s; }};
  Ref<Alarm> alarm = cluster["device"].spawn_with<Alarm>({"alarm"});
};

TEST_F(Cluster, TimersGoByVirtualTimeOnEveryNode) {
  alarm.tell<&Alarm::ring_daily>(3);
  cluster.advance(24h - 1ms);
  EXPECT_EQ(rings().size(), 1U);
  cluster.advance(1ms);
  EXPECT_EQ(rings().size(), 2U);
  cluster.advance(12h);
  alarm.move_to("home");
  cluster.advance(36h);
  EXPECT_THAT(rings(), ElementsAre("cloud", "cloud", "home", "home"));
  EXPECT_EQ(cluster.elapsed(), 72h);
}

TEST_F(Cluster, ACutHoldsMessagesUpAndDeadlinesPass) {
  cluster.cut("device", "cloud");
  const auto patient = alarm.call<&Alarm::ring_daily>(0);
  const auto impatient = alarm.within(30s).call<&Alarm::rings>();
  cluster.advance(29s);
  EXPECT_FALSE(impatient.wait_for({}));
  cluster.advance(30s);
  EXPECT_FAILS(impatient.get(), timed_out, "");
  EXPECT_FALSE(patient.wait_for({}));
  cluster.heal("cloud", "device");
  EXPECT_THAT(rings(), ElementsAre("cloud"));
}

TEST_F(Cluster, ACutOfThePeerTimeoutBringsActorsHome) {
  cluster.cut("device", "cloud");
  alarm.tell<&Alarm::ring_daily>(0);
  cluster.advance(60s);
  EXPECT_THAT(rings(), ElementsAre("home"));
  cluster.heal("device", "cloud");
  alarm.move_to("cloud");
  EXPECT_THAT(rings(), ElementsAre("home"));
}

TEST_F(Cluster, EitherNodeCanBeLostAndStartedAgain) {
  alarm.call<&Alarm::ring_daily>(1).get();
  alarm.checkpoint();
  cluster.lose("cloud");
  EXPECT_EQ(alarm.where(), "home");
  EXPECT_FAILS(cluster["cloud"], shut_down, "restart");
  cluster.restart("cloud");
  alarm.move_to("cloud");
  alarm.checkpoint();

  cluster.lose("device");
  cluster.restart("device");
  alarm = cluster["device"].find<Alarm>("alarm");
  alarm.move_to("home");
  cluster.advance(24h);
  EXPECT_THAT(rings(), ElementsAre("cloud", "home"));
  EXPECT_FAILS(cluster.cut("device", "clod"), not_found, "clod");
}

}  // namespace
}  // namespace ferry::test
