// What the actors without a name do to the end of an app, and to its next launch.
#include "tests/runtime/subjects.hpp"
#include "tests/support/two_nodes.hpp"

namespace ferry::test {
namespace {

using testing::HasSubstr;
using testing::IsEmpty;

constexpr int killed = 128 + SIGKILL;

class Launch : public testing::TestWithParam<std::string> {
 protected:
  Launch() {
    const auto joined =
        run({FERRY_PROGRAM, "join", cloud.invite(), "--as", "cloud", "--data", data});
    EXPECT_EQ(joined.status, 0) << joined.err;
  }

  [[nodiscard]] Finished launch(const std::string& plot) const {
    return run({FERRY_TEST_LAUNCH, data, trace, GetParam(), plot});
  }

  /// How many labourers `ferry ps` lists.
  [[nodiscard]] int labourers() const {
    std::istringstream listing(run({FERRY_PROGRAM, "ps", "--data", data}).out);
    int count = 0;
    for (std::string word; listing >> word;) count += word == "test.labourer" ? 1 : 0;
    return count;
  }

  void expect_a_clean_launch() const {
    const auto before = read_file(trace);
    std::optional<Node> node(NodeOptions{.data = data});
    EXPECT_EQ(labourers(), 0);
    node.reset();
    EXPECT_EQ(read_file(trace), before);
  }

  Scratch scratch;
  Served cloud{{"--load", FERRY_TEST_SUBJECTS}};
  std::string data = scratch / "data";
  std::string trace = scratch / "trace";
};

TEST_P(Launch, AnAppEndsDuringALongHandlerAndKeepsWhatThatHasWritten) {
  const auto ended = launch("one-long-message");
  EXPECT_EQ(ended.status, 0);
  EXPECT_THAT(ended.err, HasSubstr("was still at work when its node stopped"));
  EXPECT_EQ(labourers(), 0);
  expect_a_clean_launch();
  EXPECT_EQ(read_file(trace + ".out"), "step\nstep\n");
}

TEST_P(Launch, AnAppEndsWithoutWorkingOffALongMailbox) {
  const auto ended = launch("many-short-messages");
  EXPECT_EQ(ended.status, 0);
  EXPECT_THAT(ended.err, HasSubstr("was still at work when its node stopped"));
  EXPECT_EQ(labourers(), 0);
}

TEST_P(Launch, MessagesThatCanBeFinishedInTimeAre) {
  const auto ended = launch("little-work");
  EXPECT_THAT(ended.err, IsEmpty());
  EXPECT_EQ(std::ranges::count(read_file(trace + ".out"), '\n'), 21);
}

TEST_P(Launch, ACrashInAHandlerIsNotRepeatedByTheNextLaunch) {
  if (GetParam() == "cloud") {
    // It ends the server, and then the app, where it is replayed.
    Process app({FERRY_TEST_LAUNCH, data, trace, GetParam(), "crash"});
    cloud.process().wait();
    cloud.start();
    EXPECT_EQ(app.wait().status, killed);
  } else {
    EXPECT_EQ(launch("crash").status, killed);
  }
  expect_a_clean_launch();
}

INSTANTIATE_TEST_SUITE_P(, Launch, testing::Values("home", "checkpointed", "cloud"),
                         [](const auto& each) { return each.param; });

using LaunchAfterAKill = Launch;

TEST_P(LaunchAfterAKill, RecoversTheTasksThatANamedOneCanReachAndNoOthers) {
  ASSERT_EQ(launch("employ").status, killed);
  EXPECT_EQ(labourers(), 4);
  Node node({.data = data});
  EXPECT_EQ(labourers(), 3);
  const auto labourer = node.find<Labourer>("boss").call<&Labourer::get_helper>().get();
  EXPECT_EQ(labourer.call<&Labourer::work>(0).get(), 2);
  EXPECT_EQ(labourer.call<&Labourer::get_helper>().get().call<&Labourer::work>(0).get(), 2);
}

INSTANTIATE_TEST_SUITE_P(, LaunchAfterAKill, testing::Values("checkpointed", "cloud"),
                         [](const auto& each) { return each.param; });

TEST(ServerAfterAKill, RecoversATaskThatAGuestHasSpawned) {
  const Scratch scratch;
  Served cloud({"--load", FERRY_TEST_SUBJECTS});
  Node node({.temporary = true});
  node.join(cloud.invite(), "cloud");
  const auto guest = node.spawn<Labourer>(scratch / "trace");
  guest.move_to("cloud");
  const auto child = guest.call<&Labourer::spawn_helper>().get();
  child.checkpoint();
  child.call<&Labourer::work>(0).get();

  cloud.stop(SIGKILL);
  cloud.start();
  ASSERT_EQ(guest.where(), "home");
  EXPECT_EQ(child.call<&Labourer::work>(0).get(), 2);
}

}  // namespace
}  // namespace ferry::test
