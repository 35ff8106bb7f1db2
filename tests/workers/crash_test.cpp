// A crash ends one worker, costs one message, and never comes home.
#include <deque>

#include "tests/simulation/seeds.hpp"
#include "tests/workers/guest.hpp"

namespace ferry::test {
namespace {

class Crashes : public CodeServer {
 protected:
  Crashes() : CodeServer({"--worker-memory", "200MiB"}) {}

  [[nodiscard]] std::size_t crashes() const {
    const auto log = cloud.process().err();
    std::size_t count = 0;
    for (auto at = log.find("its worker"); at != std::string::npos;
         at = log.find("its worker", at + 1))
      ++count;
    return count;
  }

  /// Both go on where they were, with all that they had.
  void expect_both_to_go_on() {
    EXPECT_EQ(guilty.call<&Guest::add>(0).get(), guilty_total);
    EXPECT_EQ(bystander.call<&Guest::add>(0).get(), bystander_total);
    EXPECT_EQ(guilty.where(), "cloud");
    EXPECT_EQ(bystander.where(), "cloud");
  }

  Ref<Guest> guilty = on_cloud({.restart_limit = 2});
  Ref<Guest> bystander = on_cloud({.restart_limit = 1});
  long guilty_total = guilty.call<&Guest::add>(5).get();
  long bystander_total = bystander.call<&Guest::add>(7).get();
};

TEST_F(Crashes, AMessageIsTriedAgainUpToItsLimitAndThenFailsWithABacktrace) {
  const auto crashed = guilty.call<&Guest::crash>();
  const auto next = guilty.call<&Guest::add>(1);
  EXPECT_FAILS(crashed.get(), crashed,
               "crashed on \"cloud\" 3 times: its worker was ended by SIGSEGV");
  EXPECT_FAILS(crashed.get(), crashed, "ferry::test::Guest::crash() const");
  EXPECT_EQ(next.get(), ++guilty_total);
  expect_both_to_go_on();
  EXPECT_EQ(crashes(), 3U);
}

TEST_F(Crashes, TheRetriesDoNotInterruptTheOthersAgain) {
  const auto crashed = guilty.call<&Guest::crash>();
  ASSERT_TRUE(eventually([&] { return crashes() > 0; }));
  const auto worker = bystander.call<&Guest::process>().get();
  EXPECT_FAILS(crashed.get(), crashed, "3 times");
  EXPECT_EQ(bystander.call<&Guest::process>().get(), worker);
  EXPECT_EQ(guilty.call<&Guest::process>().get(), worker);
}

TEST_F(Crashes, OneThatArrivesWithTheActorIsNotRunAtHome) {
  const auto guest = node->spawn<Guest>();
  guest.tell<&Guest::go_to>("cloud");
  EXPECT_FAILS(guest.call<&Guest::crash>().get(), crashed, "SIGSEGV");
  EXPECT_EQ(guest.where(), "cloud");
}

TEST_F(Crashes, WhatTheMessageHadSentIsNotSentAgain) {
  const auto at_home = node->spawn<Guest>();
  EXPECT_FAILS(guilty.call<&Guest::crash_after_asking>(at_home).get(), crashed, "3 times");
  EXPECT_EQ(at_home.call<&Guest::add>(0).get(), 1);
  expect_both_to_go_on();
}

TEST_F(Crashes, ATimerOrAnOwnMessageIsPassedOverToo) {
  guilty.call<&Guest::crash_in_timer>().get();
  ASSERT_TRUE(eventually([&] { return guilty.call<&Guest::add>(0).get() == 105; }));
  guilty.call<&Guest::crash_in_own_message>(3).get();
  guilty_total = 208;
  ASSERT_TRUE(eventually([&] { return guilty.call<&Guest::add>(0).get() == guilty_total; }));
  expect_both_to_go_on();
  guilty.move_to("home");
  EXPECT_EQ(guilty.call<&Guest::add>(0).get(), guilty_total);
}

TEST_F(Crashes, EachWayOfDyingIsNamed) {
  EXPECT_FAILS(guilty.call<&Guest::overflow_stack>().get(), crashed, "descend");
  EXPECT_FAILS(guilty.call<&Guest::leave>(3).get(), crashed, "exited with status 3");
  EXPECT_FAILS(guilty.call<&Guest::crash_outside_handlers>().get(), crashed, "SIGABRT");
  expect_both_to_go_on();
}

TEST_F(Crashes, PassingTheMemoryLimitIsACrash) {
  EXPECT_FAILS(guilty.call<&Guest::take_memory>(300).get(), crashed, "memory limit of 200.0 MiB");
  expect_both_to_go_on();
}

TEST_F(Crashes, AMessageThatHasCrashedIsNotRunAtHomeWhenTheServerIsLost) {
  const auto patient = on_cloud({.restart_limit = 1'000'000});
  const auto crashed = patient.call<&Guest::crash>();
  ASSERT_TRUE(eventually([&] { return crashes() >= 2; }));
  cloud.stop(SIGKILL);
  EXPECT_FAILS(crashed.get(), crashed, "SIGSEGV");
  EXPECT_EQ(patient.where(), "home");
}

TEST_F(Crashes, NorInTheNextRunOfItsApp) {
  on_cloud({.name = "patient", .restart_limit = 1'000'000}).tell<&Guest::crash>();
  ASSERT_TRUE(eventually([&] { return crashes() >= 2; }));
  cloud.stop(SIGKILL);
  start_device();
  EXPECT_EQ(node->find<Guest>("patient").call<&Guest::add>(1).get(), 1);
}

TEST_F(Crashes, KillEndsAStuckHandlerAndSparesTheOthers) {
  testing::internal::CaptureStdout();
  const auto worker = worker_process();
  const auto stuck = guilty.call<&Guest::hang>();
  const auto ended = guilty.monitor();
  // The other's answer comes after the stuck handler has been given its thread.
  bystander.call<&Guest::add_later>(0, 0).get();
  std::this_thread::sleep_for(100ms);
  guilty.kill();
  EXPECT_FAILS(stuck.get(), actor_gone, "was killed");
  EXPECT_FAILS(ended.get(), actor_gone, "was killed");
  EXPECT_TRUE(eventually([&] { return ::kill(worker, 0) != 0; }));
  EXPECT_EQ(bystander.call<&Guest::add>(0).get(), bystander_total);
  EXPECT_EQ(bystander.where(), "cloud");
  EXPECT_EQ(testing::internal::GetCapturedStdout(), "[cloud] hanging\n");
}

TEST_F(Crashes, KillLeavesAWorkerAloneIfNothingIsStuck) {
  const auto worker = bystander.call<&Guest::process>().get();
  guilty.kill();
  std::this_thread::sleep_for(400ms);
  EXPECT_EQ(bystander.call<&Guest::process>().get(), worker);
}

TEST_F(Crashes, StopForceWorksOnTheServerAndForAnActorAtHome) {
  const auto at_home = node->spawn<Guest>();
  const auto stuck_away = guilty.call<&Guest::hang>();
  const auto stuck_here = at_home.call<&Guest::hang>();
  EXPECT_EQ(cloud.ferry({"stop", "--force", guilty.id()}).status, 0);
  EXPECT_EQ(run({FERRY_PROGRAM, "stop", "--force", at_home.id(), "--data", node->data_directory()})
                .status,
            0);
  EXPECT_FAILS(stuck_away.get(), actor_gone, "was killed");
  EXPECT_FAILS(stuck_here.get(), actor_gone, at_home.id());
}

TEST_F(CodeServer, CallsAndWritesCountOnceWheneverTheWorkerIsKilled) {
  for_each_seed(2, [&](Dice& dice) {
    const auto path = scratch / std::to_string(dice.any());
    const auto guest = on_cloud({.checkpoint_interval = 5ms, .restart_limit = 100},
                                node->open(path, O_CREAT | O_WRONLY));
    std::deque<std::pair<Future<long>, long>> answers;
    std::string expected;
    long total = 0;
    for (int round = 0; round < 6; ++round) {
      std::ignore = guest.where();
      const auto workers = workers_of(cloud);
      const auto kill_at = dice.below(200);
      for (std::size_t call = 0; call < 200; ++call) {
        const auto amount = static_cast<int>(dice.below(10));
        answers.emplace_back(guest.call<&Guest::add>(amount), total += amount);
        expected += std::to_string(amount) + ' ';
        if (call == kill_at && !workers.empty() && workers[0]["pid"] != 0)
          ::kill(workers[0]["pid"], SIGKILL);
      }
    }
    for (const auto& [answer, expected_total] : answers) ASSERT_EQ(answer.get(), expected_total);
    guest.stop();
    EXPECT_EQ(read_file(path), expected);
  });
}

}  // namespace
}  // namespace ferry::test
