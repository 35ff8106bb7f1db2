// Work in steps, and actions that run once.
#include "ferry/test_cluster.hpp"
#include "tests/authoring/app_and_server.hpp"
#include "tests/simulation/seeds.hpp"

namespace ferry::test {
namespace {

using Steps = EitherHosting;
TEST_WITH_EITHER_HOSTING(Steps);

TEST_P(Steps, MoveBetweenStepsAndAnswerTheOneCall) {
  const auto tally = node->spawn<Tally>(node->open(scratch / "log", O_CREAT | O_WRONLY));
  const auto counted = tally.stream<&Tally::count>(0, 1000, gate);
  const auto route = tally.call<&Tally::route>();
  int point = 0;
  for (const auto* place : {"cloud", "home", "cloud"}) {
    const auto moved = tally.async_move_to(place);
    while (!moved.wait_for(20ms)) open_gate_to(++point);
    moved.get();
    ASSERT_TRUE(has_reached(gate, point + 1));
    EXPECT_EQ(tally.where(), place);
  }
  EXPECT_FALSE(route.wait_for({})) << "a later message came between two steps";
  open_gate_to(1000);
  EXPECT_EQ(counted.collect().get(), numbers_below(1000));
  EXPECT_EQ(counted.result().get(), 1000);
  auto places = route.get();
  EXPECT_EQ(places.size(), 1000U);
  places.erase(std::ranges::unique(places).begin(), places.end());
  EXPECT_THAT(std::span(places).last(3), ElementsAre("cloud", "home", "cloud"));
}

TEST_P(Steps, ResumeFromTheirCheckpointWhenTheHostIsLost) {
  const auto tally = node->spawn_with<Tally>({.checkpoint_interval = 1ms},
                                             node->open(scratch / "log", O_CREAT | O_WRONLY));
  tally.move_to("cloud");
  const auto counted = tally.stream<&Tally::count>(0, 9, gate);
  for (int point = 1; point < 7; ++point) {
    std::this_thread::sleep_for(30ms);
    open_gate_to(point);
    ASSERT_TRUE(has_reached(gate, point + 1));
  }
  cloud.stop(SIGKILL);
  cloud.start();
  open_gate_to(9);
  EXPECT_EQ(counted.collect().get(), numbers_below(9));
  const auto places = tally.call<&Tally::route>().get();
  ASSERT_EQ(places.size(), 9U);
  EXPECT_EQ(places.front(), "cloud") << "it began again from step 0";
  EXPECT_EQ(places.back(), "home");
  tally.stop();
  EXPECT_EQ(read_file(scratch / "log"), "0 1 2 3 4 5 6 7 8 ");
}

TEST_P(Steps, EndAtAFailureACancellationOrADeadline) {
  const auto tally = on_cloud<Tally>();
  EXPECT_FAILS(tally.call<&Tally::fail_at>(0, 3).get(), not_found, "step 3");
  EXPECT_EQ(tally.call<&Tally::route>().get().size(), 3U);

  const auto endless = tally.call<&Tally::count>(Yield<int>(), 0, -1, gate);
  ASSERT_TRUE(has_reached(gate, 1));
  endless.cancel();
  open_gate_to(1'000'000);
  EXPECT_FAILS(tally.within(100ms).call<&Tally::count>(Yield<int>(), 0, -1, gate).get(), timed_out,
               "");
  EXPECT_EQ(tally.call<&Tally::count>(Yield<int>(), 0, 2, gate).get(), 2);
}

TEST_P(Steps, AReplayReusesWhatRanOnce) {
  const auto tally = on_cloud<Tally>();
  const auto drawn = tally.stream<&Tally::draw>(gate);
  const auto thrown = on_cloud<Tally>().stream<&Tally::draw_failure>(gate);
  const auto number = drawn.next().get();
  const auto message = thrown.next().get();
  cloud.stop(SIGKILL);
  cloud.start();
  open_gate_to(1);
  EXPECT_EQ(drawn.result().get(), number);
  EXPECT_EQ(thrown.result().get(), message);
  EXPECT_EQ(tally.where(), "home");
  EXPECT_NE(tally.call<&Tally::draw>(Yield<std::uint64_t>(), gate).get(), number);
  EXPECT_FAILS(tally.call<&Tally::send_inside_once>(gate).get(), invalid_argument, "once");
}

using StepsOfAnApp = AppAndServer;

TEST_F(StepsOfAnApp, GoOnAtItsNextLaunchIfTheActorHasAName) {
  node->spawn_with<Tally>({"tally"}, node->open(scratch / "log", O_CREAT | O_WRONLY))
      .tell<&Tally::count>(Yield<int>(), 0, 20'000, Ref<Gate>());
  ASSERT_TRUE(eventually([&] { return !read_file(scratch / "log").empty(); }));
  node.reset();
  start_device();
  node->find<Tally>("tally").stop();
  std::string expected;
  for (const int number : numbers_below(20'000)) expected += std::to_string(number) + ' ';
  EXPECT_TRUE(read_file(scratch / "log") == expected);
}

void strike(TestCluster& cluster, Dice& dice, const std::string& server) {
  if (dice.percent(50)) {
    cluster.lose(server);
    return cluster.restart(server);
  }
  cluster.cut("device", server);
  if (dice.percent(50)) cluster.advance(1min);
  cluster.heal("device", server);
}

TEST(StepsAndStreams, HappenOnceEachUnderRandomMovesAndFaults) {
  for_each_seed(5, [](Dice& dice) {
    constexpr int count = 150;
    const Scratch scratch;
    const std::array<std::string, 3> places{"one", "two", "home"};
    TestCluster cluster({"device", "one", "two"});
    auto& node = cluster["device"];
    const auto gate = node.spawn<Gate>();
    const auto tally = node.spawn<Tally>(node.open(scratch / "log", O_CREAT | O_WRONLY));
    const auto collector = node.spawn<Collector>();
    const auto heard = collector.call<&Collector::listen>(tally, count, gate);
    for (std::size_t point = 0; point < count; point += dice.below(20)) {
      const auto& place = places.at(dice.below(3));
      dice.percent(60) ? tally.async_move_to(place) : collector.async_move_to(place);
      gate.tell<&Gate::open_to>(static_cast<int>(point));
      std::this_thread::sleep_for(dice.up_to(5ms));
      if (dice.percent(20)) strike(cluster, dice, places.at(dice.below(2)));
    }
    gate.tell<&Gate::open_to>(count);

    std::vector<std::string> values;
    std::string log;
    for (const int number : numbers_below(count)) {
      values.push_back(std::to_string(number));
      log += values.back() + ' ';
    }
    values.push_back("of " + std::to_string(count));
    EXPECT_EQ(heard.get(), values);
    tally.stop();
    EXPECT_EQ(read_file(scratch / "log"), log);
  });
}

bool comes_to(const Stream<std::string>& places, const std::string& place) {
  return eventually([&] { return places.next().get() == place; });
}

TEST(StepsWithAuto, ArePlacedAgainWhenTheBatteryOrTheLinkChanges) {
  TestCluster cluster({"device", "cloud"}, [](NodeOptions& options) {
    options.placement = [](const Situation& situation) -> Decision {
      const bool can_leave = situation.estimates.size() > 1;
      return {can_leave && situation.job.favour == Favour::battery ? "cloud" : "home", "a test"};
    };
  });
  auto& node = cluster["device"];
  node.set_power({.has_charger = false, .battery_percent = 90});
  const auto places = node.stream<report_place>("auto");
  ASSERT_EQ(places.next().get(), "home");
  node.set_power({.has_charger = false, .battery_percent = 10});
  ASSERT_TRUE(comes_to(places, "cloud"));
  cluster.lose("cloud");
  ASSERT_TRUE(comes_to(places, "home"));
  cluster.restart("cloud");
  ASSERT_TRUE(comes_to(places, "cloud"));
  node.set_power({.has_charger = true, .battery_percent = 10});
  EXPECT_TRUE(comes_to(places, "home"));
}

}  // namespace
}  // namespace ferry::test
