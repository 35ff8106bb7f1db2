// Replies that come as messages, and answers that are given later.
#include "tests/authoring/app_and_server.hpp"

namespace ferry::test {
namespace {

using Reply = EitherHosting;
TEST_WITH_EITHER_HOSTING(Reply);

TEST_P(Reply, FollowsAWaitingActorThroughMoves) {
  const auto collector = on_cloud<Collector>();
  const auto heard = collector.call<&Collector::pass_all>(gate, 3);
  ASSERT_TRUE(has_reached(gate, 3));
  int point = 0;
  for (const auto* place : {"home", "cloud", "home"}) {
    collector.move_to(place);
    open_gate_to(++point);
    ASSERT_TRUE(
        eventually([&] { return collector.call<&Collector::waiting>().get() == 3 - point; }));
  }
  EXPECT_THAT(heard.get(), ElementsAre("1 at home", "2 at cloud", "3 at home"));
}

TEST_P(Reply, ComesOnceAfterTheHostIsLost) {
  const auto collector = on_cloud<Collector>();
  const auto heard = collector.call<&Collector::pass_all>(gate, 3);
  open_gate_to(1);
  ASSERT_TRUE(eventually([&] { return collector.call<&Collector::waiting>().get() == 2; }));
  if (GetParam() == Hosting::loaded) collector.checkpoint();
  cloud.stop(SIGKILL);
  cloud.start();
  open_gate_to(3);
  EXPECT_THAT(heard.get(), ElementsAre(testing::StartsWith("1 at"), "2 at home", "3 at home"));
  EXPECT_EQ(gate.call<&Gate::asked>().get(), 3);
}

TEST_P(Reply, CarriesAFailure) {
  const auto heard = on_cloud<Collector>().call<&Collector::pass_all>(gate, 1);
  ASSERT_TRUE(has_reached(gate, 1));
  gate.stop();
  EXPECT_FAILS(heard.get(), actor_gone, "");
}

TEST_P(Reply, ComesAfterTheValuesOfItsCall) {
  const auto collector = on_cloud<Collector>();
  const auto heard = collector.call<&Collector::listen>(on_cloud<Tally>(), 4, gate);
  ASSERT_TRUE(has_reached(gate, 1));
  collector.move_to("home");
  open_gate_to(4);
  EXPECT_THAT(heard.get(), ElementsAre("0", "1", "2", "3", "of 4"));
}

TEST_P(Reply, AChildCanBeTiedToItsParent) {
  const auto parent = on_cloud<Family>();
  const auto ended = parent.call<&Family::spawn_child>().get().monitor();
  parent.move_to("home");
  EXPECT_FALSE(ended.wait_for(50ms));
  parent.stop();
  ended.get();

  on_cloud<Family>().call<&Family::spawn_child>().get();
  node.reset();
  EXPECT_TRUE(eventually([&] {
    return cloud.ferry({"ps"}).out.find("test.") == std::string::npos;
  })) << cloud.ferry({"ps"}).out;
}

using ReplyAtHome = AppAndServer;

TEST_F(ReplyAtHome, ComesAfterARestartOfBothActors) {
  node->spawn_with<Collector>({"collector"}).tell<&Collector::pass_all>(gate, 2);
  ASSERT_TRUE(has_reached(gate, 2));
  node.reset();
  start_device();
  const auto collector = node->find<Collector>("collector");
  EXPECT_EQ(collector.call<&Collector::waiting>().get(), 2);
  open_gate_to(2);
  EXPECT_TRUE(eventually([&] { return collector.call<&Collector::waiting>().get() == 0; }));
  EXPECT_EQ(gate.call<&Gate::asked>().get(), 2);
}

}  // namespace
}  // namespace ferry::test
