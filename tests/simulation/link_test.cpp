#include <gmock/gmock.h>

#include "tests/simulation/link_pair.hpp"

namespace ferry::test {
namespace {

void send_something(LinkPair& pair, Dice& dice) {
  const auto size = dice.percent(3) ? dice.below(3 * limits::packet_fill_bytes) : dice.below(100);
  const auto side = dice.below(2);
  pair.send(side, dice.below(4), size,
            dice.percent(30) ? LinkPair::Filling::noise : LinkPair::Filling::text);
}

TEST(LinkSimulation, ShortOutagesLoseRepeatAndReorderNoFrameAndEndNoSession) {
  for_each_seed(40, [](Dice& dice) {
    LinkPair pair(dice, dice.percent(50) ? &LinkPair::stopped_watch : nullptr);
    pair.reconnect();
    pair.run_for(1s);
    for (int outage = 0; outage < 4; ++outage) {
      pair.set_weather({dice.below(101), dice.below(30), dice.up_to(500ms)});
      for (int step = 0; step < 30; ++step) {
        dice.percent(5) ? pair.reconnect() : send_something(pair, dice);
        pair.run_for(dice.up_to(300ms));
      }
      pair.set_weather({});
      pair.run_for(3 * limits::longest_ping_interval);
      ASSERT_TRUE(pair.has_converged());
    }
    EXPECT_EQ(pair.ends[0].losses + pair.ends[1].losses, 0U);
  });
}

void disturb(LinkPair& pair, Dice& dice) {
  const auto side = dice.below(2);
  auto& weather = pair.ends.at(side).outward;
  switch (dice.below(7)) {
    case 0:
      return pair.restart(side);
    case 1:
      return pair.shut_down_and_restart(side);
    case 2:
      return pair.abandon(side);
    case 3:
      return pair.reconnect();
    case 4: {
      const auto before = std::exchange(weather, {.loss_percent = 100});
      pair.run_for(dice.up_to(2 * LinkPair::timeout));
      weather = before;
      return;
    }
    default:
      weather = {dice.below(30), dice.below(40), dice.up_to(2s), dice.below(30)};
  }
}

TEST(LinkSimulation, SessionsNeverMixAndAllConvergesAfterRestartsAndSilences) {
  for_each_seed(100, [](Dice& dice) {
    LinkPair pair(dice, dice.percent(50) ? &LinkPair::stopped_watch : nullptr);
    for (int step = 0; step < 150; ++step) {
      dice.percent(20) ? disturb(pair, dice) : send_something(pair, dice);
      pair.run_for(dice.up_to(dice.percent(10) ? 5s : 200ms));
    }
    pair.set_weather({});
    pair.run_for(4 * LinkPair::timeout);
    ASSERT_TRUE(pair.has_converged());

    pair.send(0, 1, 10);
    pair.send(1, 1, 10);
    pair.run_for(1s);
    EXPECT_TRUE(pair.has_converged());
  });
}

TEST(Link, ALateSegmentDoesNotReviveASessionThatThePeerHasLeft) {
  Link link(10, LinkPair::timeout, {});
  const Segment first{.from_session = 1, .to_session = 10, .chunks = {{0, 1, "x"}}};
  link.receive(first, {});
  // The peer has restarted, and answers a late greeting from an earlier session of this end.
  link.receive({.from_session = 2, .to_session = 9}, {});
  ASSERT_TRUE(std::holds_alternative<Link::Lost>(link.take({}).events.back()));
  link.receive(first, {});
  EXPECT_EQ(link.take({}).events.size(), 0U);
}

class CalmLink : public testing::Test {
 protected:
  CalmLink() {
    pair.reconnect();
    pair.run_for(1s);
  }

  Dice dice{1};
  LinkPair pair{dice};
  LinkPair::End& near = pair.ends[0];
  LinkPair::End& far = pair.ends[1];
};

TEST_F(CalmLink, ASenderThatHearsNothingStopsAtTheWindow) {
  far.outward.loss_percent = 100;
  const auto expect_unacknowledged = [&](std::size_t window) {
    pair.run_for(LinkPair::timeout / 4);
    std::size_t unacknowledged = 0;
    for (const auto& [number, cost] : near.cost_by_number) unacknowledged += cost;
    EXPECT_GE(unacknowledged, window);
    EXPECT_LE(unacknowledged, window + limits::packet_bytes);
  };
  for (std::uint64_t channel = 0; channel < 8; ++channel) pair.send(0, channel, limits::mib);
  expect_unacknowledged(limits::first_window_bytes);
  for (int frame = 0; frame < 1000; ++frame) pair.send(0, 8, 3000);
  expect_unacknowledged(limits::unacknowledged_bytes);

  far.outward = {};
  pair.run_for(LinkPair::timeout);
  EXPECT_TRUE(pair.has_converged());
  EXPECT_EQ(near.losses, 0U);
}

TEST_F(CalmLink, ASmallFrameOvertakesAHugeOneOnlyOnAnotherChannel) {
  pair.send(0, 1, 4 * limits::unacknowledged_bytes);
  pair.send(0, 1, 10);
  pair.send(0, 2, 10);
  pair.run_for(1s);
  EXPECT_THAT(far.channels_in_order_of_arrival, testing::ElementsAre(2, 1, 1));
  EXPECT_TRUE(pair.has_converged());
}

/// What one end puts on the wire for 8 MiB, once it knows the link's rate.
LinkPair::End sender_of_bulk(LinkPair::Filling filling, Stopwatch stopwatch) {
  Dice dice(1);
  LinkPair pair(dice, stopwatch);
  pair.reconnect();
  pair.send(0, 1, 8 * limits::mib, LinkPair::Filling::noise);
  pair.run_for(10s);
  auto& sender = pair.ends[0];
  sender.chunk_bytes = sender.compressed_bytes = 0;
  pair.send(0, 1, 8 * limits::mib, filling);
  pair.run_for(10s);
  EXPECT_TRUE(pair.has_converged());
  return std::move(sender);
}

TEST(LinkCompression, TextShrinksAndNoiseIsHardlyTried) {
  const auto text = sender_of_bulk(LinkPair::Filling::text, &LinkPair::stopped_watch);
  EXPECT_LT(text.chunk_bytes + text.compressed_bytes, 2 * limits::mib);
  const auto noise = sender_of_bulk(LinkPair::Filling::noise, &LinkPair::stopped_watch);
  EXPECT_LT(noise.compressed_bytes, limits::mib);
  EXPECT_LT(noise.chunk_bytes + noise.compressed_bytes, 8 * limits::mib * 101 / 100);
}

TEST(LinkCompression, ACpuThatIsSlowerThanTheLinkLeavesTextAsItIs) {
  const auto slow_watch = [] {
    static Time now;
    return now += 1s;
  };
  EXPECT_GT(sender_of_bulk(LinkPair::Filling::text, slow_watch).chunk_bytes, 6 * limits::mib);
}

TEST(LinkCompression, DamagedOrHugePiecesAreRefused) {
  EXPECT_FALSE(Decompressor().expand("not zstd"));
  const std::vector<Chunk> huge{{0, 1, std::string(4 * limits::packet_bytes, 'x')}};
  EXPECT_FALSE(Decompressor().expand(Compressor().compress(huge, 0, &LinkPair::stopped_watch)));
}

/// Bulk data one way through a queue that is never full, on a simulated clock.
struct Bottleneck {
  double bytes_per_second;
  Duration delay;  ///< There and back.
  Duration jitter{};
  Pacer pacer;
  Dice dice{1};
  Time now{1h};
  Time wire_free_at;
  Duration longest_wait{};
  std::deque<std::tuple<Time, Time, std::size_t>> flights;

  /// Returns the share of the rate that was used.
  double run_for(Duration duration) {
    constexpr auto bytes = limits::packet_fill_bytes;
    const auto on_wire = std::chrono::duration_cast<Duration>(1s * (bytes / bytes_per_second));
    longest_wait = {};
    Duration used{};
    for (const auto until = now + duration; now < until; used += on_wire) {
      while (flights.size() * bytes < pacer.window()) {
        const auto leaves_at = std::max(now, pacer.next_turn());
        pacer.sent(delay, leaves_at);
        longest_wait = std::max(longest_wait, wire_free_at - leaves_at);
        wire_free_at = std::max(wire_free_at, leaves_at) + on_wire;
        flights.emplace_back(leaves_at, wire_free_at + delay + dice.up_to(jitter),
                             flights.size() * bytes);
      }
      const auto [left_at, acknowledged_at, ahead] = flights.front();
      flights.pop_front();
      now = std::max(now, acknowledged_at);
      pacer.acknowledged(bytes, ahead, now - left_at, now);
    }
    return 1.0 * used / duration;
  }
};

TEST(Pacer, FillsThePathAndKeepsItsQueueShort) {
  for (const double megabits : {20, 50, 200}) {
    for (const Duration delay : {2ms, 40ms, 60ms}) {
      SCOPED_TRACE(testing::Message() << megabits << " Mbit/s, " << delay.count() << " ns");
      Bottleneck path{megabits * 1e6 / 8, delay};
      path.run_for(2s);
      EXPECT_GT(path.run_for(60s), 0.98);
      const auto one_segment = 1s * (limits::packet_fill_bytes / path.bytes_per_second);
      EXPECT_LT(path.longest_wait, std::max<Duration>(delay, 10ms) + one_segment);
    }
  }
}

TEST(Pacer, RecoversWhenThePathGetsLongerAndBearsJitter) {
  Bottleneck path{50e6 / 8, 10ms};
  path.run_for(5s);
  path.delay = 150ms;
  path.run_for(15s);
  EXPECT_GT(path.run_for(30s), 0.95);
  path.jitter = 40ms;
  EXPECT_GT(path.run_for(30s), 0.9);
}

TEST_F(CalmLink, AnIdleLinkOnlyPings) {
  pair.send(0, 1, 10);
  pair.run_for(1s);
  const auto segments = near.segments + far.segments;
  const auto chunk_bytes = near.chunk_bytes + far.chunk_bytes;
  const auto redials = near.redials + far.redials;

  constexpr std::size_t intervals = 1000;
  pair.run_for(intervals * limits::longest_ping_interval);
  EXPECT_LE(near.segments + far.segments - segments, 4 * intervals);
  EXPECT_EQ(near.chunk_bytes + far.chunk_bytes, chunk_bytes);
  EXPECT_EQ(near.redials + far.redials, redials);
  EXPECT_EQ(near.losses + far.losses, 0U);
}

TEST_F(CalmLink, ASilentPeerIsRedialledAndThenLostAtTheTimeout) {
  pair.send(1, 1, 10);
  pair.run_for(100ms);
  pair.set_weather({.loss_percent = 100});
  pair.run_for(LinkPair::timeout - 1s);
  EXPECT_GT(near.redials, 0U);
  EXPECT_EQ(near.losses, 0U);
  pair.run_for(1s);
  EXPECT_EQ(near.losses, 1U);
}

TEST_F(CalmLink, AGoodbyeEndsTheSessionWithoutAWait) {
  pair.shut_down_and_restart(1);
  pair.run_for(100ms);
  EXPECT_EQ(near.losses, 1U);
}

}  // namespace
}  // namespace ferry::test
