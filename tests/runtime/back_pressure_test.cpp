// A link whose receiver is behind holds the sender back, and stays up.
#include <gmock/gmock.h>

#include <future>

#include "actors/net/transport.hpp"
#include "bench/noise.hpp"
#include "tests/simulation/link_pair.hpp"
#include "tests/support/disks/simulated_store.hpp"
#include "tests/support/process.hpp"

namespace ferry::test {
namespace {

TEST(PausedLinks, EndNoSessionAndLoseNoFrameHoweverLongThePause) {
  for_each_seed(40, [](Dice& dice) {
    LinkPair pair(dice);
    pair.reconnect();
    pair.run_for(1s);
    pair.set_weather({dice.below(5), dice.below(20), dice.up_to(100ms)});
    for (int step = 0; step < 60; ++step) {
      const auto side = dice.below(2);
      if (dice.percent(20)) pair.ends.at(side).link->set_paused(dice.percent(50));
      pair.send(side, dice.below(4), dice.below(dice.percent(10) ? 200'000 : 100));
      pair.run_for(dice.up_to(dice.percent(5) ? 3 * LinkPair::timeout : 300ms));
    }
    pair.set_weather({});
    for (auto& end : pair.ends) end.link->set_paused(false);
    pair.run_for(4 * limits::longest_ping_interval);
    EXPECT_TRUE(pair.has_converged());
    EXPECT_EQ(pair.ends[0].losses + pair.ends[1].losses, 0U);
  });
}

/// A real Transport, whose listener takes no frame until `gate` opens.
struct End final : Transport::Listener {
  static constexpr auto peer_timeout = 2s;

  explicit End(const std::string& listen) : transport(roster, listen, peer_timeout, *this) {}

  void on_up(const NodeId& /*peer*/) override {}
  void after_events() override {}
  void on_lost(const NodeId& peer, const Error& /*cause*/) override {
    ++losses;
    transport.unmute(peer);
  }
  Result<> on_frames(const NodeId& /*peer*/, const std::vector<std::string>& frames) override {
    opened.wait();
    for (const auto& frame : frames) EXPECT_EQ(std::stoul(frame.substr(0, 10)), taken++);
    return {};
  }

  std::promise<void> gate;
  std::shared_future<void> opened = gate.get_future();
  std::atomic<std::size_t> taken = 0;
  std::atomic<int> losses = 0;
  SimulatedStore store;
  Roster roster{store};
  Transport transport;
};

TEST(Transports, TryAPoolsMemberAgainThatHasNotHeardOfThisDeviceYet) {
  End member("127.0.0.1:0");
  End device("");
  member.gate.set_value();
  device.roster.add({"member",
                     member.roster.keys().public_key,
                     member.transport.address(),
                     {Affiliation{Affiliation::Kind::member, "pool"}}});
  member.transport.start();
  // Only a link that something waits for is tried again, so the frame must precede the first dial.
  device.transport.send(member.roster.id(), 1, "0");
  device.transport.start();
  device.transport.dispatch();
  std::this_thread::sleep_for(300ms);  // A rejection leaves no trace to wait for.
  member.roster.add({"device", device.roster.keys().public_key});
  EXPECT_TRUE(eventually([&] { return member.taken == 1; }));
  EXPECT_EQ(device.losses, 0);
}

TEST(Transports, QueueOnlySoMuchForAListenerThatBlocksAndThenDeliverAllInOrder) {
  End receiver("127.0.0.1:0");
  End sender("");
  receiver.roster.add({"sender", sender.roster.keys().public_key});
  sender.roster.add({"receiver", receiver.roster.keys().public_key, receiver.transport.address()});
  receiver.transport.start();
  sender.transport.start();

  constexpr std::size_t frame_bytes = 64 * limits::kib;
  constexpr auto frames = 4 * limits::undelivered_bytes / frame_bytes;
  bench::Noise noise(1);
  for (std::size_t number = 0; number < frames; ++number) {
    auto frame = std::to_string(number);
    frame += ' ' + noise.take(frame_bytes - frame.size() - 1);
    sender.transport.send(receiver.roster.id(), 1, std::move(frame));
  }
  sender.transport.dispatch();
  const auto status = [&] { return receiver.transport.status(sender.roster.id()); };
  EXPECT_TRUE(eventually([&] { return status().bytes_received > limits::undelivered_bytes; }));
  EXPECT_FALSE(eventually([&] { return !status().up; }, 2 * End::peer_timeout));
  EXPECT_TRUE(sender.transport.is_carrying(receiver.roster.id(), 1));

  receiver.gate.set_value();
  EXPECT_TRUE(eventually([&] { return receiver.taken == frames; }));
  EXPECT_EQ(receiver.losses + sender.losses, 0);
}

}  // namespace
}  // namespace ferry::test
