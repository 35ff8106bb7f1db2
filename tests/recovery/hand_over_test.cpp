// Something goes wrong in the middle of a move or a call.
#include <future>

#include "bench/noise.hpp"
#include "tests/support/survivors.hpp"
#include "tests/support/two_nodes.hpp"

namespace ferry::test {
namespace {

using namespace std::chrono_literals;
using testing::ElementsAre;

enum class Phase { packing, carrying, accepting };
enum class Fault { dies, stalls, partition };

/// A task moves from one server to another. The second is slow to reach, to make the phases long.
class FaultyMove : public ImpatientNodes,
                   public testing::WithParamInterface<std::tuple<Phase, Fault>> {
 protected:
  FaultyMove() { node.join(far.invite(), "far", far_link.address()); }

  void wait_for(Phase phase) {
    const auto before = far_link.bytes();
    if (phase == Phase::packing) {
      ASSERT_TRUE(
          eventually([&] { return ferry({"ps"}).out.find("moving") != std::string::npos; }));
      return;
    }
    write_file(scratch / "gate", "");
    ASSERT_TRUE(eventually([&] {
      return phase == Phase::carrying
                 ? far_link.bytes() > before + 100'000
                 : far.ferry({"ps"}).out.find("test.clerk") != std::string::npos;
    }));
  }

  void strike(Fault fault) {
    if (fault == Fault::dies) far.stop(SIGKILL);
    if (fault == Fault::stalls) far.process().signal(SIGSTOP);
    if (fault == Fault::partition) far_link.set_silent(true);
  }

  void heal(Fault fault) {
    if (fault == Fault::dies) far.start();
    if (fault == Fault::stalls) far.process().signal(SIGCONT);
    if (fault == Fault::partition) far_link.set_silent(false);
  }

  Served far = serve_test_actors("peer_timeout = 3");
  bench::Shaper far_link{far.address(), {200ms, 20e6}};
};

TEST_P(FaultyMove, CompletesOrRollsBackAndTheTaskKeepsAnsweringWithOneWriter) {
  const auto [phase, fault] = GetParam();
  write_file(scratch / "log", "");
  const auto clerk = on_cloud<Clerk>(node.open(scratch / "log", O_RDWR));
  const auto gate = (scratch / "gate").string();
  clerk.tell<&Clerk::wait_for_file>(gate);
  ASSERT_TRUE(eventually([&] { return std::filesystem::exists(gate + ".waiting"); }));
  const auto large = bench::Noise(1).take(300'000);
  const auto first = clerk.call<&Clerk::append>("first ");
  const auto second = clerk.call<&Clerk::append>(large);
  auto moved = std::async(std::launch::async, [&] { clerk.move_to("far"); });

  wait_for(Phase::packing);
  if (phase != Phase::packing) wait_for(phase);
  strike(fault);
  write_file(gate, "");
  try {
    moved.get();
  } catch (const Error& error) {
    EXPECT_EQ(error.code(), Errc::unreachable) << error.what();
  }
  EXPECT_EQ(first.get(), 0U);
  EXPECT_EQ(second.get(), 6U);
  EXPECT_EQ(clerk.call<&Clerk::append>(" last").get(), 6 + large.size());

  heal(fault);
  ASSERT_TRUE(
      eventually([&] { return node.peers().at(0).connected && node.peers().at(1).connected; }));
  clerk.move_to("far");
  clerk.stop();
  EXPECT_TRUE(read_file(scratch / "log") == "first " + large + " last");
}

std::string name_of(const testing::TestParamInfo<FaultyMove::ParamType>& info) {
  constexpr std::array phases{"Packing", "Carrying", "Accepting"};
  constexpr std::array faults{"DiesWhile", "StallsWhile", "IsCutOffWhile"};
  return std::string(faults.at(static_cast<std::size_t>(std::get<Fault>(info.param)))) +
         phases.at(static_cast<std::size_t>(std::get<Phase>(info.param)));
}

INSTANTIATE_TEST_SUITE_P(
    InEachPhase, FaultyMove,
    testing::Combine(testing::Values(Phase::packing, Phase::carrying, Phase::accepting),
                     testing::Values(Fault::dies, Fault::stalls, Fault::partition)),
    name_of);

using HandOver = TwoNodes;

TEST_F(HandOver, ALinkThatBreaksBetweenHandlingAndReplyingGivesOneEffectAndTheReply) {
  const auto probe = on_cloud<Probe>();
  const auto gate = (scratch / "gate").string();
  const auto done = (scratch / "done").string();
  probe.tell<&Probe::wait_for_file>(gate);
  const auto added = probe.call<&Probe::add>(5);
  probe.tell<&Probe::wait_for_file>(done);
  // It has all three by the time that a later exchange is over.
  on_cloud<Probe>().stop();
  link.set_silent(true);
  write_file(gate, "");
  ASSERT_TRUE(eventually([&] { return std::filesystem::exists(done + ".waiting"); }));
  EXPECT_FALSE(added.wait_for(0s));
  write_file(done, "");
  link.set_silent(false);
  EXPECT_EQ(added.get(), 1);
  EXPECT_THAT(probe.call<&Probe::all>().get(), ElementsAre(5));
}

TEST_F(HandOver, SendersOnBothNodesKeepTheirOrderFromSpawnThroughThereAndBack) {
  const auto counters = std::array{node.spawn<Probe>(), on_cloud<Probe>()};
  for (const auto& sender : counters) {
    const auto target = node.spawn<Probe>();
    sender.tell<&Probe::count_while_moving>(target, 0, 200, std::vector{sender.where()});
    for (const char* place : {"cloud", "home", "cloud", "home"}) target.move_to(place);
    EXPECT_TRUE(eventually([&] { return target.call<&Probe::counted>().get() == 200; }));
  }
  // Nothing is left to circle.
  EXPECT_TRUE(eventually([&] {
    const auto before = link.bytes();
    std::this_thread::sleep_for(100ms);
    return link.bytes() == before;
  }));
}

}  // namespace
}  // namespace ferry::test
