#include <future>

#include "actors/base/limits.hpp"
#include "tests/support/two_nodes.hpp"

namespace ferry::test {
namespace {

using Messaging = TwoNodes;
using testing::ElementsAre;

TEST_F(Messaging, ACallRunsInTheProcessThatHasTheActor) {
  const auto probe = node.spawn<Probe>();
  EXPECT_EQ(probe.call<&Probe::process>().get(), ::getpid());
  EXPECT_EQ(probe.where(), "home");
  probe.move_to("cloud");
  EXPECT_EQ(probe.call<&Probe::process>().get(), cloud.process().id());
  EXPECT_EQ(probe.where(), "cloud");
}

TEST_F(Messaging, AHandlersExceptionReachesItsCallerAndTheActorGoesOn) {
  for (const auto& probe : {node.spawn<Probe>(), on_cloud<Probe>()}) {
    EXPECT_FAILS(probe.call<&Probe::fail>(false).get(), handler_failed, "the probe gave up");
    EXPECT_FAILS(probe.call<&Probe::fail>(true).get(), io, "cannot go on: No space left");
    EXPECT_EQ(probe.call<&Probe::add>(7).get(), 1);
  }
}

TEST_F(Messaging, AHandlerSpawnsAnActorWhoseReferenceWorksElsewhere) {
  const auto child = on_cloud<Probe>().call<&Probe::spawn_child>().get();
  EXPECT_EQ(child.call<&Probe::process>().get(), cloud.process().id());
  child.move_to("device");
  EXPECT_EQ(child.call<&Probe::process>().get(), ::getpid());
  child.move_to("home");
  EXPECT_EQ(child.call<&Probe::process>().get(), cloud.process().id());
}

TEST_F(Messaging, AChainOfWaitingHandlersDoesNotRunOutOfThreads) {
  std::vector<Ref<Probe>> chain;
  chain.reserve(700);
  for (int i = 0; i < 700; ++i)
    chain.push_back(i % 50 == 0 ? on_cloud<Probe>() : node.spawn<Probe>());
  EXPECT_EQ(node.spawn<Probe>().call<&Probe::pass_on>(chain).get(), 700);
}

TEST_F(Messaging, HandlersThatBlockOutsideFerryHoldUpNobody) {
  std::vector<Future<void>> blocked;
  blocked.reserve(40);
  for (int i = 0; i < 40; ++i) {
    blocked.push_back(on_cloud<Probe>().call<&Probe::wait_for_file>((scratch / "go").string()));
  }
  EXPECT_EQ(on_cloud<Probe>().call<&Probe::echo>("free").get(), "free");
  EXPECT_FALSE(blocked.front().wait_for({}));
  write_file(scratch / "go", "");
  for (const auto& each : blocked) each.get();
}

TEST_F(Messaging, AHandlerThatWaitsForItsOwnActorGetsAnErrorAndNoDeadlock) {
  EXPECT_FAILS(node.spawn<Probe>().call<&Probe::wait_for_itself>().get(), invalid_argument,
               "its own actor");
}

TEST_F(Messaging, ALargeMessageCrossesAndOneOverTheLimitIsRefused) {
  const auto probe = on_cloud<Probe>();
  const std::string large(20 << 20, 'x');
  EXPECT_TRUE(probe.call<&Probe::echo>(large).get() == large);
  EXPECT_FAILS(probe.call<&Probe::echo>(std::string(64 << 20, 'x')), limit, "64 MiB");
  EXPECT_EQ(probe.call<&Probe::echo>("small").get(), "small");
}

TEST_F(Messaging, ASenderWaitsWhileTheMailboxIsFull) {
  constexpr int room = detail::limits::unanswered_messages - 1;
  const auto probe = node.spawn<Probe>();
  probe.tell<&Probe::wait_for_file>((scratch / "go").string());
  for (int i = 0; i < room; ++i) probe.tell<&Probe::count>(i);

  bool was_released = false;
  std::jthread sender([&] {
    probe.tell<&Probe::count>(room);
    was_released = std::filesystem::exists(scratch / "go");
  });
  EXPECT_THAT(ferry({"ps"}).out, testing::HasSubstr(std::to_string(room + 1)));
  write_file(scratch / "go", "");
  sender.join();
  EXPECT_TRUE(was_released);
  EXPECT_EQ(probe.call<&Probe::counted>().get(), room + 1);
}

TEST_F(Messaging, StopComesAfterEarlierMessagesAndFailsLaterOnes) {
  const auto probe = on_cloud<Probe>();
  const auto earlier = probe.call<&Probe::add>(1);
  probe.stop();
  EXPECT_EQ(earlier.get(), 1);
  EXPECT_FAILS(probe.call<&Probe::add>(2).get(), actor_gone, probe.id());
  EXPECT_FAILS(probe.move_to("home"), actor_gone, probe.id());
  probe.stop();
}

TEST_F(Messaging, AnActorEndsItself) {
  const auto probe = on_cloud<Probe>();
  probe.tell<&Probe::end>();
  EXPECT_FAILS(probe.call<&Probe::add>(2).get(), actor_gone, "has stopped");
}

TEST_F(Messaging, TimersFireOnceInOrderWhereverTheActorHasGone) {
  const auto probe = node.spawn<Probe>();
  const auto never = probe.call<&Probe::add_later>(3'600'000, 9).get();
  probe.tell<&Probe::add_later>(200, 1);
  probe.call<&Probe::add_later>(300, 2).get();
  for (const char* place : {"cloud", "home", "cloud"}) probe.move_to(place);

  ASSERT_TRUE(eventually([&] { return probe.call<&Probe::all>().get().size() >= 2; }));
  probe.move_to("home");
  EXPECT_TRUE(probe.call<&Probe::cancel>(never).get());
  EXPECT_FALSE(probe.call<&Probe::cancel>(never).get());
  EXPECT_THAT(probe.call<&Probe::all>().get(), ElementsAre(1, 2));
}

TEST(Misuse, GetsAnErrorThatSaysWhatIsWrong) {
  EXPECT_FAILS(Ref<Probe>().call<&Probe::process>(), invalid_argument, "Ref is empty");
  EXPECT_FAILS(Future<int>().get(), invalid_argument, "Future is empty");
  EXPECT_FAILS(this_actor::where(), invalid_argument, "handler");
  EXPECT_FAILS(File().size(), invalid_argument, "not open");
  EXPECT_FAILS(Directory().list(), invalid_argument, "not open");
}

TEST(Shutdown, HandlesWhatWasSentAndThenFailsWhatOutlivesTheNode) {
  const Scratch scratch;
  Ref<Clerk> clerk;
  File file;
  {
    const auto cloud = serve_test_actors();
    Node node({.temporary = true});
    node.join(cloud.invite(), "cloud");
    file = node.open(scratch / "log", O_RDWR | O_CREAT);
    clerk = node.spawn<Clerk>(file.duplicate());
    clerk.move_to("cloud");
    clerk.tell<&Clerk::write>("last words");
  }
  EXPECT_EQ(read_file(scratch / "log"), "last words");
  EXPECT_FAILS(clerk.call<&Clerk::size>(), shut_down, "shut down");
  EXPECT_FAILS(file.read(1), shut_down, "cannot read");
}

TEST(Shutdown, DoesNotWaitForAThreadThatHasUsedTheNode) {
  std::optional<Node> node(NodeOptions{.temporary = true});
  std::promise<int> answer;
  std::promise<void> node_is_gone;
  const std::jthread user([&] {
    answer.set_value(node->spawn<Probe>().call<&Probe::add>(2).get());
    node_is_gone.get_future().wait();
  });
  EXPECT_EQ(answer.get_future().get(), 1);
  node.reset();
  node_is_gone.set_value();
}

}  // namespace
}  // namespace ferry::test
