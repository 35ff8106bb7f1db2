// Members die, drain and lose etcd, with the device there and away.
#include "tests/pool/farm.hpp"

namespace ferry::test {
namespace {

using testing::ElementsAre;

class OnSwift : public Farm {
 protected:
  OnSwift() : Farm("s3") {}
};

TEST_F(OnSwift, AKilledMembersTasksFinishOnceOnOthersWhileTheDeviceIsOffline) {
  use_links();
  const auto ticking = runner_on("cloud.m1", "ticking");
  const auto blocking = runner_on("cloud.m1", "blocking");
  ticking.call<&Runner::start>("").get();
  const auto answer = blocking.call<&Runner::run>();
  wait_until_stored("tick\x92");
  wait_until_stored("\xc4\x03run");
  set_offline(true);
  // Or the device might have a later checkpoint than the store, and go on from that.
  wait_until_apart(1);
  const auto killed = pool.members[1].process().id();
  pool.members[1].stop(SIGKILL);

  for (const auto* name : {"ticking", "blocking"}) {
    ASSERT_TRUE(eventually([&] { return has_run_beside(name, 1); }));
    finish(name);
  }
  set_offline(false);
  EXPECT_NE(pool.index_of(answer.get()), 1U);
  EXPECT_THAT(ticking.call<&Runner::route>().get(), ElementsAre(killed, testing::Ne(::getpid())));
  for (const auto& [name, runner] : {std::pair("ticking", ticking), {"blocking", blocking}}) {
    EXPECT_EQ(runner.call<&Runner::finished>().get(), 1);
    EXPECT_EQ(finishes_of(name), "finished\n");
    runner.stop();
  }
  expect_nothing_left();
}

TEST_F(OnSwift, ADrainFailsNoCallAndEachTaskFinishesOnce) {
  const auto runner = runner_on("cloud.m1", "runner");
  runner.call<&Runner::start>("").get();
  const auto scribe =
      node->spawn<Scribe>(node->open(scratch / "log", O_WRONLY | O_CREAT | O_APPEND));
  scribe.move_to("cloud.m1");

  Process drain({FERRY_PROGRAM, "drain", "--data", pool.members[1].data()});
  std::string expected;
  for (int number = 1; number < 50 || drain.running(); ++number) {
    ASSERT_EQ(scribe.call<&Scribe::next>().get(), number);
    expected += std::to_string(number) + "\n";
  }
  EXPECT_TRUE(prints(drain.wait(), "drained: 2 moved away, and it takes no work\n"));
  EXPECT_THAT(scribe.where(), testing::AnyOf("cloud.m0", "cloud.m2"));
  for (int number = 0; number < 6; ++number)
    EXPECT_NE(runner_on("cloud", std::to_string(number)).where(), "cloud.m1");
  EXPECT_FAILS(runner.move_to("cloud.m1"), unreachable, "drained");

  pool.members[1].stop(SIGKILL);
  finish("runner");
  EXPECT_EQ(runner.call<&Runner::route>().get().size(), 2U);
  EXPECT_EQ(finishes_of("runner"), "finished\n");
  scribe.stop();
  EXPECT_EQ(read_file(scratch / "log"), expected);
}

TEST_F(OnSwift, AMemberThatIsCutOffFromEtcdKeepsItsTasks) {
  const auto runner = runner_on("cloud.m1", "runner");
  runner.call<&Runner::start>("").get();
  wait_until_stored("tick\x92");
  pool.to_etcd[1].set_silent(true);
  ASSERT_TRUE(eventually([&] { return pool.etcd.count_keys("/ferry/farm/roster/members/") == 2; }));
  ASSERT_TRUE(eventually([&] {
    return pool.members[1].process().err().find("does not answer") != std::string::npos;
  }));
  std::this_thread::sleep_for(2s);  // A takeover would come within this.
  EXPECT_FALSE(has_run_beside("runner", 1));
  finish("runner");

  pool.to_etcd[1].set_silent(false);
  EXPECT_TRUE(eventually([&] { return pool.etcd.count_keys("/ferry/farm/roster/members/") == 3; }));
  EXPECT_THAT(runner.call<&Runner::route>().get(), ElementsAre(pool.members[1].process().id()));
  EXPECT_EQ(finishes_of("runner"), "finished\n");
  runner.stop();
  expect_nothing_left();
}

TEST_F(Farm, WhileEtcdIsDownTasksGoOnAndAreTakenOverOnceItIsBack) {
  const auto runner = runner_on("cloud.m1", "runner");
  runner.call<&Runner::start>("").get();
  wait_until_stored("tick\x92");
  pool.etcd.kill();
  ASSERT_TRUE(eventually([&] {
    return pool.members[1].ferry({"status"}).out.find("etcd at http") != std::string::npos;
  }));
  EXPECT_EQ(pool.index_of(runner.call<&Runner::process>().get()), 1U);
  EXPECT_THAT(runner_on("cloud", "new").where(), HasSubstr("cloud.m"));
  EXPECT_THAT(pool.members[0].ferry({"forget", "phone"}).err, HasSubstr("etcd at http"));
  pool.members[2].stop();
  pool.members[2].start();

  pool.members[1].stop(SIGKILL);
  pool.etcd.restart();
  ASSERT_TRUE(eventually([&] { return has_run_beside("runner", 1); }));
  finish("runner");
  // If the pool's copy lacks a turn that the home has seen, the home replays the task instead.
  EXPECT_TRUE(eventually([&] { return runner.call<&Runner::finished>().get() == 1; }));
}

class OnACluster : public Farm, public testing::WithParamInterface<int> {
 protected:
  OnACluster() : Farm(RealPool::Plan{.library = FERRY_TEST_ACTORS, .etcd_servers = 3}) {}
};

TEST_P(OnACluster, TakeoversAndRevocationsGoOnWithoutTheServerThatWasInUse) {
  const auto runner = runner_on("cloud.m1", "runner");
  runner.call<&Runner::start>("").get();
  wait_until_stored("tick\x92");
  pool.etcd.process(0).signal(GetParam());
  pool.members[1].stop(SIGKILL);
  // After 30 s a silent connection is given up anyway.
  ASSERT_TRUE(eventually([&] { return has_run_beside("runner", 1); }, 28s));
  finish("runner");
  EXPECT_EQ(runner.call<&Runner::finished>().get(), 1);
  runner.stop();
  expect_nothing_left();

  ASSERT_TRUE(eventually([&] { return pool.members[0].ferry({"forget", "phone"}).status == 0; }));
  EXPECT_TRUE(eventually(
      [&] { return pool.members[2].ferry({"peers"}).out.find("phone") == std::string::npos; }));
}

INSTANTIATE_TEST_SUITE_P(Whose, OnACluster, testing::Values(SIGKILL, SIGSTOP), [](auto& each) {
  return each.param == SIGKILL ? "ServerDies" : "ServerFreezes";
});

TEST_F(Farm, AFrozenMemberThatWakesAfterATakeoverChangesNothing) {
  const auto scribe =
      node->spawn<Scribe>(node->open(scratch / "log", O_WRONLY | O_CREAT | O_APPEND));
  scribe.move_to("cloud.m1");
  std::string expected;
  for (int number = 1; number <= 300; ++number) expected += std::to_string(number) + "\n";
  scribe.call<&Scribe::run_to>(300, 2000).get();
  wait_until_stored("test.scribe");
  pool.members[1].process().signal(SIGSTOP);
  scribe.call<&Scribe::count>().get();
  pool.members[1].process().signal(SIGCONT);

  ASSERT_TRUE(eventually([&] { return scribe.call<&Scribe::count>().get() == 300; }));
  EXPECT_THAT(scribe.where(), testing::AnyOf("cloud.m0", "cloud.m2"));
  scribe.stop();
  EXPECT_EQ(read_file(scratch / "log"), expected);
  EXPECT_TRUE(eventually(
      [&] { return pool.members[1].ferry({"ps"}).out.find("test.scribe") == std::string::npos; }));
  expect_nothing_left();
}

TEST_F(Farm, ANamedTaskOutlivesItsAppAndADrain) {
  runner_on("cloud.m1", "runner").call<&Runner::start>("home").get();
  node.reset();
  EXPECT_TRUE(
      prints(pool.members[1].ferry({"drain"}), "drained: 1 moved away, and it takes no work\n"));
  ASSERT_TRUE(eventually([&] { return has_run_beside("runner", 1); }));
  finish("runner");
  // A node that runs for one command must leave the task where it is.
  for (const auto* member : {"ferry://cloud.m0/", "ferry://cloud.m2/"})
    EXPECT_THAT(ferry({"ls", member}).err, HasSubstr("shares"));

  start_device();
  const auto runner = node->find<Runner>("runner");
  EXPECT_EQ(runner.where(), "home");
  EXPECT_EQ(runner.call<&Runner::route>().get().size(), 2U);
  EXPECT_EQ(finishes_of("runner"), "finished\n");
  expect_nothing_left();
}

TEST_F(Farm, ATaskThatEndsWhileItsDeviceIsOfflineEndsOnce) {
  use_links();
  const auto runner = runner_on("cloud.m1", "runner");
  runner.call<&Runner::start>("stop").get();
  const auto end = runner.monitor();
  set_offline(true);
  wait_until_apart(1);
  finish("runner");
  set_offline(false);
  end.get();
  EXPECT_EQ(finishes_of("runner"), "finished\n");
  expect_nothing_left();
}

TEST_F(Farm, ATaskThatNeedsAFileWaitsForItsDevice) {
  use_links();
  const auto runner =
      runner_on("cloud.m1", "runner", node->open(scratch / "result", O_WRONLY | O_CREAT));
  runner.call<&Runner::start>("").get();
  wait_until_stored("tick\x92");
  set_offline(true);
  pool.members[1].stop(SIGKILL);
  ASSERT_TRUE(eventually([&] { return has_run_beside("runner", 1); }));
  open_gate("runner");
  std::this_thread::sleep_for(300ms);
  EXPECT_EQ(finishes_of("runner"), "");

  set_offline(false);
  ASSERT_TRUE(eventually([&] { return runner.call<&Runner::finished>().get() == 1; }));
  runner.stop();
  EXPECT_EQ(read_file(scratch / "result"), "finished\n");
  EXPECT_EQ(finishes_of("runner"), "finished\n");
}

TEST_F(Farm, AnOfflineDeviceCanTakeATaskBackAndThePoolsCopyEnds) {
  use_links();
  const auto probe = node->spawn<Probe>();
  probe.move_to("cloud.m1");
  probe.call<&Probe::add>(1).get();
  set_offline(true);
  probe.move_to("home");
  EXPECT_EQ(probe.call<&Probe::add>(2).get(), 2);
  set_offline(false);
  expect_nothing_left();
  EXPECT_THAT(probe.call<&Probe::all>().get(), ElementsAre(1, 2));
}

TEST_F(Farm, AMemberThatRestartsGoesOnWithItsOwnTasks) {
  runner_on("cloud.m1", "runner").call<&Runner::start>("").get();
  wait_until_stored("tick\x92");
  node.reset();
  for (auto& member : pool.members) member.stop(SIGKILL);
  pool.members[1].start();
  EXPECT_TRUE(eventually([&] { return has_run_on("runner", 1); }));
}

class BriefFarm : public Farm {
 protected:
  BriefFarm() : Farm("disk", "absence = '1s'") {}
};

TEST_F(BriefFarm, PastTheAbsenceThePoolLetsGoAndTheDeviceGoesOn) {
  use_links();
  const auto probe = node->spawn<Probe>();
  probe.move_to("cloud");
  probe.call<&Probe::add>(1).get();
  wait_until_stored("test.probe");
  set_offline(true);
  EXPECT_EQ(probe.call<&Probe::process>().get(), ::getpid());
  EXPECT_THAT(probe.call<&Probe::all>().get(), ElementsAre(1));
  expect_nothing_left();
}

}  // namespace
}  // namespace ferry::test
