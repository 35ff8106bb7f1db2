#include "tests/authoring/app_and_server.hpp"

namespace ferry::test {
namespace {

using Streams = EitherHosting;
TEST_WITH_EITHER_HOSTING(Streams);

TEST_P(Streams, GiveValuesAsTheyCome) {
  const auto counted = node->stream<count_up>("cloud", 3, gate);
  EXPECT_EQ(counted.next().get(), 0);
  const auto withdrawn = counted.next();
  ASSERT_TRUE(has_reached(gate, 1));
  EXPECT_FALSE(withdrawn.wait_for({}));
  withdrawn.cancel();
  open_gate_to(3);
  EXPECT_THAT(counted.collect().get(), ElementsAre(1, 2));
  EXPECT_EQ(counted.result().get(), 3);

  const auto failing = on_cloud<Tally>().stream<&Tally::yield_then_fail>();
  EXPECT_EQ(failing.next().get(), 1);
  EXPECT_EQ(failing.next().get(), 2);
  EXPECT_FAILS(failing.next().get(), not_found, "no third");
}

TEST_P(Streams, GiveEachValueOnceThoughTheHandlerRunsAgain) {
  open_gate_to(4);
  const auto counted = node->stream<count_up>("cloud", 10, gate);
  for (int next = 0; next < 5; ++next) ASSERT_EQ(counted.next().get(), next);
  cloud.stop(SIGKILL);
  cloud.start();
  open_gate_to(10);
  EXPECT_THAT(counted.collect().get(), ElementsAre(5, 6, 7, 8, 9));
}

TEST_P(Streams, HoldAWriterBackUntilItsReaderReads) {
  constexpr int blocks = 5000;
  open_gate_to(blocks);
  const auto flood = on_cloud<Tally>().stream<&Tally::flood>(blocks, gate);
  ASSERT_TRUE(has_reached(gate, 100));
  int sent = 0;
  while (std::exchange(sent, gate.call<&Gate::reached>().get()) != sent)
    std::this_thread::sleep_for(200ms);
  EXPECT_LT(sent, blocks / 2);
  EXPECT_EQ(std::ranges::distance(flood.begin(), flood.end()), blocks);
}

TEST_P(Streams, ThatAreShortNeedNotBeReadEvenAfterAMove) {
  const auto tally = on_cloud<Tally>();
  const auto counted = tally.stream<&Tally::count>(0, 200, gate);
  const auto moved = tally.async_move_to("home");
  for (int point = 1; !moved.wait_for(20ms); ++point) open_gate_to(point);
  open_gate_to(200);
  EXPECT_EQ(counted.result().get(), 200);
  EXPECT_EQ(counted.collect().get(), numbers_below(200));
}

TEST_P(Streams, ThatAreDroppedCancelTheirCall) {
  open_gate_to(1'000'000);
  const auto tally = on_cloud<Tally>();
  EXPECT_TRUE(tally.stream<&Tally::flood>(1'000'000, gate).next().get());
  EXPECT_TRUE(tally.call<&Tally::route>().get().empty());
  EXPECT_LT(gate.call<&Gate::reached>().get(), 10'000);
}

using StreamOfAnApp = AppAndServer;

TEST_F(StreamOfAnApp, ThatIsNotReadDoesNotKeepTheAppFromEnding) {
  open_gate_to(1'000'000);
  const auto flood = on_cloud<Tally>().stream<&Tally::flood>(1'000'000, gate);
  ASSERT_TRUE(has_reached(gate, 100));
  node.reset();
  EXPECT_THROW(flood.collect().get(), Error);
}

}  // namespace
}  // namespace ferry::test
