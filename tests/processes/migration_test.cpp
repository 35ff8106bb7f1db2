#include <atomic>
#include <deque>
#include <set>

#include "tests/support/two_nodes.hpp"

namespace ferry::test {

/// Only this program has it.
struct Stranger {
  int secret = 0;
  [[nodiscard]] int get() const { return secret; }
  MSGPACK_DEFINE_MAP(secret);
};
FERRY_ACTOR(Stranger, "test.stranger", 1, get);

namespace {

using testing::ElementsAre;
using testing::HasSubstr;

class Migration : public TwoNodes {
 protected:
  struct Counted {
    int calls = 0;
    std::set<int> processes;
  };

  /// Keeps numbered calls in flight while `disturb` runs. One lost, repeated or reordered throws.
  static Counted count_during(const Ref<Probe>& probe, const std::function<void()>& disturb) {
    std::atomic<bool> done = false;
    const std::jthread disturber([&] {
      EXPECT_NO_THROW(disturb());
      done = true;
    });
    Counted counted;
    std::deque<Future<int>> in_flight;
    while (!done || !in_flight.empty()) {
      while (!done && in_flight.size() < 64) {
        in_flight.push_back(probe.call<&Probe::count>(counted.calls++));
      }
      if (in_flight.empty()) break;
      counted.processes.insert(in_flight.front().get());
      in_flight.pop_front();
    }
    EXPECT_EQ(probe.call<&Probe::counted>().get(), counted.calls);
    return counted;
  }
};

TEST_F(Migration, AThousandMovesLoseRepeatAndReorderNoCall) {
  const auto probe = node.spawn<Probe>();
  const auto counted = count_during(probe, [&] {
    for (int move = 0; move < 1000; ++move) probe.move_to(move % 2 == 0 ? "cloud" : "home");
  });
  EXPECT_EQ(counted.processes, (std::set<int>{::getpid(), cloud.process().id()}));
  EXPECT_THAT(ferry({"ps", "--json"}).out, HasSubstr("\"epoch\": 1001,"));
}

TEST_F(Migration, CutConnectionsOnlyDelayCallsAndMoves) {
  const auto probe = node.spawn<Probe>();
  count_during(probe, [&] {
    for (int round = 0; round < 8; ++round) {
      const auto before = link.bytes();
      const std::jthread cutter([&] {
        eventually([&] { return link.bytes() > before + 1000; });
        link.cut();
      });
      for (int move = 0; move < 11; ++move) probe.move_to(move % 2 == 0 ? "cloud" : "home");
    }
  });
  EXPECT_GE(link.connections(), 9U);
}

TEST_F(Migration, TenThousandQueuedMessagesMoveWithTheActor) {
  const auto probe = node.spawn<Probe>();
  probe.tell<&Probe::wait_for_file>((scratch / "go").string());
  probe.tell<&Probe::go>("cloud");
  std::vector<Future<int>> calls;
  calls.reserve(10'000);
  for (int i = 0; i < 10'000; ++i) calls.push_back(probe.call<&Probe::count>(i));
  write_file(scratch / "go", "");
  for (const auto& call : calls) ASSERT_EQ(call.get(), cloud.process().id());
}

TEST_F(Migration, ASenderThatMovesKeepsItsOrderAmongThreeNodes) {
  add_server("other");
  const auto target = node.spawn<Probe>();
  const std::vector<std::string> places{"home", "cloud", "other"};
  node.spawn<Probe>().tell<&Probe::count_while_moving>(target, 0, 1000, places);

  std::size_t moves = 0;
  EXPECT_TRUE(eventually([&] {
    target.move_to(places[++moves % places.size()]);
    return target.call<&Probe::counted>().get() == 1000;
  }));
}

TEST_F(Migration, AGuestReachesAnActorOfANodeThatOnlyItsHomeKnows) {
  add_server("other");
  const auto parent = on_cloud<Probe>();
  const auto child = parent.call<&Probe::spawn_child>().get();
  parent.move_to("other");
  EXPECT_EQ(parent.call<&Probe::pass_on>(std::vector{child}).get(), 1);
}

TEST_F(Migration, AnActorMovesItselfBeforeItsNextMessage) {
  const auto probe = node.spawn<Probe>();
  for (int round = 0; round < 20; ++round) {
    probe.tell<&Probe::go>("cloud");
    const auto away = probe.call<&Probe::process>();
    probe.tell<&Probe::go>("home");
    EXPECT_EQ(probe.call<&Probe::process>().get(), ::getpid());
    EXPECT_EQ(away.get(), cloud.process().id());
  }
}

TEST_F(Migration, AnUnknownTypeIsRefusedAndBothNodesGoOn) {
  const auto stranger = node.spawn<Stranger>(42);
  EXPECT_FAILS(stranger.move_to("cloud"), unknown_type,
               "cannot move " + stranger.id() +
                   " to \"cloud\": it has no actor type test.stranger (start it with --allow-code, "
                   "or with --load)");
  EXPECT_EQ(stranger.call<&Stranger::get>().get(), 42);
  EXPECT_EQ(on_cloud<Probe>().where(), "cloud");
}

TEST_F(Migration, AFailedMoveLeavesTheVerySameObjectWhereItWas) {
  const Served bare;
  node.join(bare.invite(), "bare");
  const auto probe = on_cloud<Probe>();
  probe.tell<&Probe::add>(5);
  probe.tell<&Probe::bump_transient>();

  EXPECT_FAILS(probe.move_to("bare"), unknown_type, "test.probe");
  EXPECT_FAILS(probe.move_to("nowhere"), not_found, "the peers: bare, cloud");
  probe.call<&Probe::go>("nowhere").get();
  probe.call<&Probe::refuse_to_leave>(true).get();
  EXPECT_FAILS(probe.move_to("home"), handler_failed, "it likes it here");
  probe.tell<&Probe::refuse_to_leave>(false);
  probe.call<&Probe::gain>(65 << 20).get();
  EXPECT_FAILS(probe.move_to("home"), limit, "64 MiB");

  EXPECT_EQ(probe.where(), "cloud");
  EXPECT_EQ(probe.call<&Probe::bump_transient>().get(), 2);
  EXPECT_THAT(probe.call<&Probe::all>().get(), ElementsAre(5));
}

TEST_F(Migration, ANodeThatStopsCleanlySendsItsGuestsHome) {
  const auto probe = on_cloud<Probe>();
  probe.call<&Probe::add>(5).get();
  EXPECT_EQ(cloud.stop().status, 0);
  EXPECT_EQ(probe.where(), "home");
  EXPECT_THAT(probe.call<&Probe::all>().get(), ElementsAre(5));
}

TEST_F(ImpatientNodes, AMoveIntoSilenceRollsBackAndWorksAfterHealing) {
  const auto probe = node.spawn<Probe>();
  probe.tell<&Probe::add>(5);
  link.set_silent(true);
  EXPECT_FAILS(probe.move_to("cloud"), unreachable, "silent");
  EXPECT_EQ(probe.call<&Probe::add>(6).get(), 2);
  link.set_silent(false);
  probe.move_to("cloud");
  EXPECT_THAT(probe.call<&Probe::all>().get(), ElementsAre(5, 6));
}

TEST_F(ImpatientNodes, AHandlerThatOutlastsTheTimeoutIsNotTakenForLost) {
  const auto call = on_cloud<Probe>().call<&Probe::wait_for_file>((scratch / "go").string());
  EXPECT_FALSE(call.wait_for(std::chrono::seconds(4)));
  write_file(scratch / "go", "");
  call.get();
}

}  // namespace
}  // namespace ferry::test
