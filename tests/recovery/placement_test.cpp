#include "tests/simulation/seeds.hpp"
#include "tests/support/survivors.hpp"
#include "tests/support/two_nodes.hpp"

namespace ferry::test {
namespace {

using namespace std::chrono_literals;
using testing::HasSubstr;

/// An actor at home, with a job that takes 10 s there.
Situation with_cloud(Estimate cloud, Job job = {}) {
  cloud.node = "cloud";
  return {
      "type",
      std::move(job),
      {{.node = "home", .is_current = true, .is_measured = true, .work = 10s}, std::move(cloud)}};
}

TEST(Policy, WeighsWorkAgainstTheLinkAndSaysWhy) {
  const auto near = choose_node(with_cloud(
      {.is_measured = true, .work = 1s, .round_trips = 1s, .transfer = 2s, .bytes = 1 << 20}));
  EXPECT_EQ(near.node, "cloud");
  EXPECT_EQ(near.reason,
            "it is the quickest: cloud 4.00 s (work 1.00, round trips 1.00, 1.0 MiB in 2.00); home "
            "10.00 s (work 10.00)");
  EXPECT_EQ(choose_node(with_cloud({.work = 1s, .transfer = 10s})).node, "home");
  EXPECT_EQ(choose_node(with_cloud({.work = 1s, .round_trips = 10s})).node, "home");
  EXPECT_EQ(choose_node(with_cloud({.work = 1s, .wait = 10s})).node, "home");
}

TEST(Policy, FavoursWhatItIsToldTo) {
  const Estimate slow_but_close{.work = 15s, .transfer = 1s, .bytes = 1000};
  EXPECT_EQ(choose_node(with_cloud(slow_but_close, {.favour = Favour::time})).node, "home");
  EXPECT_EQ(choose_node(with_cloud(slow_but_close, {.favour = Favour::battery})).node, "cloud");
  EXPECT_EQ(choose_node(with_cloud({.work = 1s, .transfer = 1s, .bytes = 5'000'000},
                                   {.favour = Favour::data}))
                .node,
            "home");
  EXPECT_EQ(choose_node(with_cloud({.work = 1s, .bytes = 1000}, {.favour = Favour::data})).node,
            "cloud");
}

TEST(Policy, UsesAnIdleSlowNodeOnlyIfTheBatchLastsLongEnough) {
  const Estimate busy{.work = 4s, .wait = 3s};
  EXPECT_EQ(choose_node(with_cloud(busy, {.queued = 1})).node, "cloud");
  EXPECT_EQ(choose_node(with_cloud(busy, {.queued = 20})).node, "home");
  EXPECT_EQ(choose_node(with_cloud({.work = 1s, .wait = 3s}, {.queued = 200})).node, "cloud");
}

TEST(Policy, SparesASlowHomeThatServesOtherJobsUnlessTheirQueueIsFarLonger) {
  const auto behind = [](Estimate::Seconds queue) {
    return choose_node(
        with_cloud({.is_measured = true, .work = 1s, .wait = queue, .transfer = 2s}));
  };
  EXPECT_EQ(behind(15s).node, "cloud");
  EXPECT_THAT(behind(15s).reason, HasSubstr("the home would hold up the other jobs"));
  EXPECT_EQ(behind(40s).node, "home");
}

TEST(Policy, NoiseMovesNoActorButALastingChangeDoes) {
  for_each_seed(20, [](Dice& dice) {
    auto situation = with_cloud({});
    situation.since_move = 1h;
    for (int round = 0; round < 100; ++round) {
      for (auto& estimate : situation.estimates) estimate.work = 9s + dice.up_to(2s);
      ASSERT_EQ(choose_node(situation).node, "home");
    }
    situation.estimates[1].work = 5s;
    EXPECT_EQ(choose_node(situation).node, "cloud");
    situation.since_move = 1s;
    EXPECT_EQ(choose_node(situation).node, "home");
  });
}

/// A node whose policy goes where it is told, and keeps what it was shown.
class AutoPlacement : public testing::Test {
 protected:
  AutoPlacement() {
    start();
    node->join(cloud.invite(), "cloud", link.address());
  }

  void start() {
    node.emplace(
        NodeOptions{.data = scratch / "data", .placement = [this](const Situation& situation) {
                      const std::lock_guard lock(mutex);
                      seen = situation;
                      return forced.empty() ? choose_node(situation) : Decision{forced, "told to"};
                    }});
    EXPECT_TRUE(eventually([&] { return std::ranges::all_of(node->peers(), &Peer::connected); }));
  }

  Decision toil(const std::string& where, double size = 1) {
    forced = where;
    const auto worker = node->spawn<Worker>();
    auto decision = node->place(worker, {.size = size});
    EXPECT_EQ(worker.where(), decision.node);
    worker.call<&Worker::toil>(static_cast<int>(200 * size)).get();
    worker.stop();
    return decision;
  }

  Scratch scratch;
  Served cloud = serve_test_actors();
  bench::Shaper link{cloud.address(), {20ms, 8e6}};
  std::mutex mutex;  ///< For when only another process orders the policy and the test.
  std::optional<Node> node;
  std::string forced;
  Situation seen;
};

TEST_F(AutoPlacement, LearnsHandlerTimesOnEachNodeAndRemembersThemInTheNextRun) {
  EXPECT_EQ(toil("home").reason, "told to");
  EXPECT_FALSE(seen.estimates.at(0).is_measured);
  toil("cloud");
  start();
  EXPECT_EQ(toil("", 1000).node, "cloud");
  EXPECT_EQ(seen.type, "test.worker");
  EXPECT_TRUE(seen.estimates.at(0).is_measured && seen.estimates.at(1).is_measured);
  EXPECT_GE(seen.estimates.at(0).work, 200s);
  EXPECT_GE(seen.estimates.at(1).round_trips, 40ms);
}

TEST_F(AutoPlacement, CountsStateAndTheFileBytesThatANodeLacks) {
  write_file(scratch / "file", std::string(1 << 20, 'x'));
  forced = "home";
  const auto probe = node->spawn<Probe>();
  probe.tell<&Probe::gain>(500'000);
  node->place(probe);
  EXPECT_NEAR(static_cast<double>(seen.estimates.at(1).bytes), 500'000, 1000);
  EXPECT_GT(seen.estimates.at(1).transfer, 100ms);

  const auto clerk = node->spawn<Clerk>(node->open(scratch / "file"));
  node->place(clerk);
  EXPECT_GT(seen.estimates.at(1).bytes, 1U << 20U);
  clerk.move_to("cloud");
  clerk.call<&Clerk::hash_rest>().get();
  clerk.move_to("home");
  node->place(clerk);
  EXPECT_LT(seen.estimates.at(1).bytes, 1000U);
}

TEST_F(AutoPlacement, OnAMeteredLinkItSavesDataAndCountsCodeThatThePeerMayLack) {
  node->set_power({.has_charger = false, .is_metered = true, .battery_percent = 10});
  EXPECT_EQ(toil("").node, "home");
  EXPECT_EQ(seen.job.favour, Favour::data);
  EXPECT_GE(seen.estimates.at(1).bytes, std::filesystem::file_size("/proc/self/exe"));
  EXPECT_LT(node->peers().at(0).bytes_sent, 10'000U) << "no probe";
  toil("cloud");
  start();
  node->set_power({.is_metered = true});
  toil("");
  EXPECT_LT(seen.estimates.at(1).bytes, 1000U);
}

TEST_F(AutoPlacement, AutoWorksFromTheAppFromAHandlerAndFromTheCommand) {
  const auto probe = node->spawn_with<Probe>({"probe"});
  forced = "cloud";
  probe.move_to("auto");
  EXPECT_EQ(probe.where(), "cloud");
  forced = "home";
  probe.tell<&Probe::go>("auto");
  EXPECT_TRUE(eventually([&] { return probe.where() == "home"; }));
  EXPECT_THAT(run({FERRY_PROGRAM, "move", "probe", "auto", "--data", scratch / "data"}).out,
              HasSubstr(" to home\ntold to\n"));

  {
    const std::lock_guard lock(mutex);
    forced = "nowhere";
  }
  EXPECT_FAILS(probe.move_to("auto"), not_found, "the placement policy chose");
  EXPECT_FAILS(node->place(probe, {.size = 0}), invalid_argument, "above 0");
}

TEST_F(AutoPlacement, PassesOverAPeerThatLacksTheTypeOrIsGone) {
  toil("home");
  cloud.stop();
  const Served bare;
  node->join(bare.invite(), "bare");
  const auto worker = node->spawn<Worker>();
  forced = "";
  const auto decision = node->place(worker, {.size = 1000});
  EXPECT_EQ(decision.node, "home");
  EXPECT_THAT(decision.reason, HasSubstr("it has no actor type test.worker"));
  EXPECT_EQ(node->place(worker).reason, "no other node that takes it is connected");
}

}  // namespace
}  // namespace ferry::test
