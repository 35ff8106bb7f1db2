// A task's host is killed, or is silent for too long.
#include <random>

#include "tests/support/survivors.hpp"
#include "tests/support/two_nodes.hpp"

namespace ferry::test {
namespace {

using namespace std::chrono_literals;
using testing::ElementsAre;
using testing::HasSubstr;

class LostHost : public ImpatientNodes {
 protected:
  LostHost() { write_file(path, ""); }

  void restart_cloud() {
    cloud.stop(SIGKILL);
    cloud.start();
  }

  Ref<Scribe> scribe_on_cloud(std::chrono::milliseconds checkpoint_interval = 0s) {
    auto scribe = node.spawn_with<Scribe>({.checkpoint_interval = checkpoint_interval},
                                          node.open(path, O_RDWR));
    scribe.move_to("cloud");
    return scribe;
  }

  int epoch_of_task() {
    const auto listing = ferry({"ps", "--json"}).out;
    return std::stoi(listing.substr(listing.find("\"epoch\":") + 8));
  }

  std::filesystem::path path = scratch / "files" / "file";
};

TEST_F(LostHost, CallersGetTheirAnswersAndNothingIsDoneTwice) {
  const auto probe = on_cloud<Probe>();
  EXPECT_EQ(probe.call<&Probe::add>(1).get(), 1);
  probe.call<&Probe::add_later>(0, 2).get();
  ASSERT_TRUE(eventually([&] { return probe.call<&Probe::all>().get().size() == 2; }));
  cloud.stop(SIGKILL);
  const auto call = probe.call<&Probe::add>(3);
  EXPECT_EQ(call.get(), 3);
  EXPECT_THAT(probe.call<&Probe::all>().get(), ElementsAre(1, 2, 3));
  EXPECT_EQ(probe.where(), "home");

  cloud.start();
  probe.move_to("cloud");
  EXPECT_EQ(probe.call<&Probe::process>().get(), cloud.process().id());
}

TEST_F(LostHost, WritesAreThereOnceWhetherOrNotTheyHadComeHome) {
  auto own_session = node.open(path, O_RDWR);
  const auto scribe = scribe_on_cloud();
  scribe.call<&Scribe::next_and_checkpoint>().get();
  scribe.call<&Scribe::next>().get();
  scribe.call<&Scribe::sync>().get();
  scribe.call<&Scribe::next>().get();
  restart_cloud();
  EXPECT_EQ(scribe.call<&Scribe::next>().get(), 4);
  EXPECT_EQ(read_file(path), "1\n2\n3\n4\n");
  EXPECT_NO_THROW(own_session.sync());
}

TEST_F(LostHost, OffsetsOverwritesAndTruncationsGoBackTogether) {
  write_file(path, "0123456789");
  const auto clerk = on_cloud<Clerk>(node.open(path, O_RDWR));
  const auto before = clerk.call<&Clerk::read>(2);
  clerk.tell<&Clerk::write_at>(0, "xx");
  clerk.tell<&Clerk::truncate>(4);
  clerk.tell<&Clerk::append>("end");
  clerk.call<&Clerk::sync>().get();
  restart_cloud();
  EXPECT_EQ(before.get(), "01");
  EXPECT_EQ(clerk.call<&Clerk::read>(100).get(), "23end");
  EXPECT_EQ(read_file(path), "xx23end");
}

TEST_F(LostHost, AppendsThatOthersHaveFollowedAreNotRepeated) {
  auto log = node.open(path, O_RDWR);
  const auto scribe = scribe_on_cloud();
  for (int round = 0; round < 3; ++round) {
    scribe.call<&Scribe::next>().get();
    log.append("app\n");
  }
  scribe.call<&Scribe::next>().get();
  restart_cloud();
  scribe.call<&Scribe::next>().get();
  EXPECT_EQ(read_file(path), "1\napp\n2\napp\n3\napp\n4\n5\n");
}

TEST_F(LostHost, ATasksCallsToOthersAreNotRepeated) {
  const auto here = node.spawn<Probe>();
  const auto beside_it = on_cloud<Probe>();
  const auto worker = on_cloud<Worker>();
  for (const auto& other : {here, beside_it, here}) worker.call<&Worker::ask>(other, 7).get();
  restart_cloud();
  EXPECT_THAT(worker.call<&Worker::all>().get(), ElementsAre("1", "1", "2"));
  EXPECT_THAT(here.call<&Probe::all>().get(), ElementsAre(7, 7));
  EXPECT_THAT(beside_it.call<&Probe::all>().get(), ElementsAre(7));
}

TEST_F(LostHost, AHandlerThatCreatedRenamedAndRemovedFilesIsReplayedToTheSameEnd) {
  write_file(path, "only copy");
  const auto worker = on_cloud<Worker>(node.open_directory(path.parent_path()));
  const auto shouted = worker.call<&Worker::shout>("file", "loud", (scratch / "gate").string());
  ASSERT_TRUE(eventually([&] { return std::filesystem::exists(scratch / "gate.waiting"); }));
  restart_cloud();
  write_file(scratch / "gate", "");
  shouted.get();
  EXPECT_THAT(worker.call<&Worker::all>().get(), ElementsAre("shouted"));
  EXPECT_EQ(read_file(path.parent_path() / "loud"), "ONLY COPY");
  EXPECT_EQ(node.open_directory(path.parent_path()).list().size(), 1U);
  EXPECT_TRUE(
      eventually([&] { return std::filesystem::is_empty(node.data_directory() / "kept-1"); }));
}

TEST_F(LostHost, AHostThatWakesUpAfterItWasGivenUpChangesNothing) {
  const auto scribe = scribe_on_cloud(50ms);
  scribe.tell<&Scribe::run_to>(400, 500);
  ASSERT_TRUE(eventually([&] { return scribe.call<&Scribe::count>().get() > 20; }));
  cloud.process().signal(SIGSTOP);
  EXPECT_EQ(scribe.where(), "home");
  cloud.process().signal(SIGCONT);
  ASSERT_TRUE(eventually([&] { return scribe.call<&Scribe::count>().get() == 400; }));
  ASSERT_TRUE(
      eventually([&] { return cloud.ferry({"ps"}).out.find("test.scribe") == std::string::npos; }));
  scribe.stop();

  std::string expected;
  for (int number = 1; number <= 400; ++number) expected += std::to_string(number) + "\n";
  EXPECT_EQ(read_file(path), expected);
}

TEST_F(LostHost, WhatATaskWroteIsCommittedEvenIfItGaveTheFileAway) {
  const auto clerk = on_cloud<Clerk>(node.open(path, O_RDWR));
  clerk.tell<&Clerk::write>("first");
  const auto heir = clerk.call<&Clerk::hire>().get();
  heir.call<&Clerk::size>().get();
  clerk.stop();
  EXPECT_EQ(read_file(path), "first");
  heir.call<&Clerk::write>(" second").get();
  heir.stop();
  EXPECT_EQ(read_file(path), "first second");
}

TEST_F(LostHost, AShortOutageOnlyDelays) {
  const auto probe = on_cloud<Probe>();
  probe.call<&Probe::bump_transient>().get();
  link.set_silent(true);
  const auto call = probe.call<&Probe::process>();
  EXPECT_FALSE(call.wait_for(300ms));
  link.set_silent(false);
  EXPECT_EQ(call.get(), cloud.process().id());
  EXPECT_EQ(epoch_of_task(), 2);
}

TEST_F(LostHost, CheckpointsAreTakenOnRequestAndPeriodicallyButNotWhileIdle) {
  const auto scribe = scribe_on_cloud(20ms);
  scribe.checkpoint();
  EXPECT_EQ(epoch_of_task(), 3);
  scribe.call<&Scribe::next>().get();
  ASSERT_TRUE(eventually([&] { return epoch_of_task() == 4; }));
  EXPECT_EQ(read_file(path), "1\n");
  std::this_thread::sleep_for(300ms);
  EXPECT_EQ(epoch_of_task(), 4);
}

TEST_F(LostHost, ALargeStateThatChangesLittleIsSavedAsADelta) {
  const auto probe = node.spawn<Probe>();
  // NOLINTNEXTLINE(*-random-generator-seed): each run does the same
  std::mt19937 noise(1);
  for (int i = 0; i < 30'000; ++i) probe.tell<&Probe::add>(static_cast<int>(noise() >> 1U));
  const auto numbers = probe.call<&Probe::all>().get();
  probe.move_to("cloud");
  const auto before = link.bytes();
  ASSERT_GT(before, 120'000U);
  for (int round = 0; round < 5; ++round) {
    probe.call<&Probe::add>(round).get();
    probe.checkpoint();
  }
  EXPECT_LT(link.bytes() - before, 20'000U);

  restart_cloud();
  auto expected = numbers;
  expected.insert(expected.end(), {0, 1, 2, 3, 4});
  EXPECT_EQ(probe.call<&Probe::all>().get(), expected);
}

TEST_F(LostHost, AFullJournalForcesACheckpoint) {
  const auto probe = node.spawn_with<Probe>({.checkpoint_interval = 0s});
  probe.checkpoint();
  for (int i = 0; i < 5; ++i) probe.call<&Probe::echo>(std::string(8 << 20, 'x')).get();
  EXPECT_TRUE(eventually([&] { return epoch_of_task() == 3; }));
}

TEST_F(LostHost, ForgettingAPeerBringsItsGuestsHome) {
  const auto probe = on_cloud<Probe>();
  probe.call<&Probe::add>(1).get();
  node.forget("cloud");
  EXPECT_THAT(probe.call<&Probe::all>().get(), ElementsAre(1));
  EXPECT_THAT(ferry({"ps"}).out, HasSubstr("running"));
}

}  // namespace
}  // namespace ferry::test
