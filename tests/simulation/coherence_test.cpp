#include "fsapi/vfs/limits.hpp"
#include "tests/linearizability/policies.hpp"
#include "tests/simulation/shared_file.hpp"

namespace ferry::test {
namespace {

using Kind = FileCall::Kind;
using Sabotage = SharedFile::Sabotage;

/// Clients that call in bursts, so that they both take turns and get in each other's way.
class Workload {
 public:
  Workload(SharedFile& file, Dice& dice) : file_(file), dice_(dice) {}

  void start() {
    // One node has two clients, as its sessions share a replica.
    for (std::size_t node = 0; node < SharedFile::node_count; ++node) add_client(node);
    add_client(dice_.below(SharedFile::node_count));
  }

  void add_client(std::size_t node) {
    constexpr std::size_t calls = 40;
    calls_left_ += calls;
    call_later(node, calls);
  }

  /// Runs until `calls` more calls have returned, or all have.
  void run_for(std::size_t calls) {
    const auto before = calls_left_;
    file_.timeline.run_until([&] { return is_done() || calls_left_ + calls <= before; });
  }

  [[nodiscard]] bool is_done() const { return calls_left_ == 0; }

 private:
  void call_later(std::size_t node, std::size_t calls) {
    if (calls == 0) return;
    const auto pause = dice_.up_to(dice_.percent(70) ? 100us : longest_pause_);
    file_.timeline.at(file_.timeline.now() + pause, [=, this] {
      if (dice_.below(200) == 0) file_.timeline.cut_off(node, dice_.up_to(3 * SharedFile::lease));
      file_.start(node, next_call(node), [=, this] {
        --calls_left_;
        call_later(node, calls - 1);
      });
    });
  }

  FileCall next_call(std::size_t node) {
    for (;;) {
      auto call = FileCall::random(dice_);
      if (node == SharedFile::mount) {
        if (call.kind == Kind::read_at || call.kind == Kind::write_at) return call;
        continue;
      }
      if (call.kind == Kind::read_at || call.kind == Kind::size) return call;
      // These two end all that a policy has learnt, so some runs have none.
      const bool is_command = call.kind == Kind::truncate || call.kind == Kind::stat;
      if (node != SharedFile::reader && (has_commands_ || !is_command)) return call;
    }
  }

  SharedFile& file_;
  Dice& dice_;
  Duration longest_pause_ = 10ms * (1U << dice_.below(11));
  bool has_commands_ = dice_.percent(70);
  std::size_t calls_left_ = 0;
};

SharedFile::Setup random_setup(Dice& dice) {
  constexpr std::array<std::size_t, 4> runs{1, 1, 1500, 20'000};
  constexpr std::array<std::size_t, 4> cached_blocks{0, 2, 1000, 1000};
  return {{dice.one_of(runs)},
          dice.one_of(cached_blocks) * limits::block_bytes,
          dice.percent(50) ? 0 : dice.below(SharedFile::node_count)};
}

testing::AssertionResult simulate(Dice& dice, Policy policy, const SharedFile::Setup& setup) {
  SharedFile file(dice, setup);
  file.set_policy(policy);
  Workload workload(file, dice);
  workload.start();
  file.timeline.run_until([&] { return workload.is_done(); });
  return file.verdict();
}

/// Sessions and a mount use the file while its authority is lost again and again.
testing::AssertionResult simulate_losses(Dice& dice, Policy policy, SharedFile::Setup setup) {
  setup.authority_node = SharedFile::spare_host;
  SharedFile file(dice, setup);
  file.set_policy(policy);
  Workload workload(file, dice);
  workload.start();
  workload.add_client(SharedFile::mount);
  while (!workload.is_done()) {
    workload.run_for(1 + dice.below(30));
    // A successor may be lost in its grace period.
    for (const auto delay : {dice.up_to(50ms), dice.up_to(3 * SharedFile::lease)}) {
      if (dice.percent(70)) {
        file.timeline.at(file.timeline.now() + delay, [&] {
          if (!workload.is_done()) file.lose_authority();
        });
      }
    }
  }
  return file.verdict();
}

class CoherenceSimulation : public testing::TestWithParam<Policy> {
 protected:
  static bool is_caught(Sabotage sabotage) {
    for (std::uint64_t seed = 1; seed <= 20; ++seed) {
      Dice dice(seed);
      if (!simulate(dice, GetParam(), {.sabotage = sabotage})) return true;
    }
    return false;
  }
};

TEST_P(CoherenceSimulation, HistoriesAreLinearizableUnderDelaysEvictionsAndCutOffs) {
  for_each_seed(30,
                [](Dice& dice) { EXPECT_TRUE(simulate(dice, GetParam(), random_setup(dice))); });
}

TEST_P(CoherenceSimulation, ADelegationOnAFileThatSessionsUseKeepsHistoriesLinearizable) {
  std::size_t calls_under_delegation = 0;
  for_each_seed(30, [&](Dice& dice) {
    SharedFile file(dice, random_setup(dice));
    file.set_policy(GetParam());
    Workload workload(file, dice);
    workload.add_client(SharedFile::mount);
    workload.add_client(dice.below(SharedFile::node_count));
    workload.add_client(dice.below(SharedFile::node_count));
    file.timeline.run_until([&] { return workload.is_done(); });
    EXPECT_TRUE(file.verdict());
    calls_under_delegation += file.calls_under_delegation();
  });
  EXPECT_TRUE(calls_under_delegation > 0 || is_replay());
}

TEST_P(CoherenceSimulation, NoWriteIsLostOrReorderedWhenTheAuthorityIsLost) {
  for_each_seed(
      30, [](Dice& dice) { EXPECT_TRUE(simulate_losses(dice, GetParam(), random_setup(dice))); });
}

TEST_P(CoherenceSimulation, TheCheckerCatchesAReclaimThatLosesWrites) {
  bool is_caught = false;
  for (std::uint64_t seed = 1; seed <= 20 && !is_caught; ++seed) {
    Dice dice(seed);
    is_caught = !simulate_losses(dice, GetParam(), {.sabotage = Sabotage::drop_reclaimed_writes});
  }
  EXPECT_TRUE(is_caught);
}

TEST_P(CoherenceSimulation, AReaderThatIsCutOffStopsReadingBeforeAWriterGoesOn) {
  for_each_seed(5, [](Dice& dice) {
    SharedFile file(dice, {});
    file.set_policy(GetParam());
    const FileCall read{Kind::read_at, 0, 5};
    file.perform(SharedFile::reader, read);
    const auto heals_at = file.timeline.now() + 3 * SharedFile::lease;
    file.timeline.cut_off(SharedFile::reader, 3 * SharedFile::lease);

    EXPECT_EQ(file.perform(SharedFile::reader, read).bytes, "start");
    file.perform(dice.below(SharedFile::reader), {Kind::write_at, 0, 0, "later"});
    EXPECT_LT(file.timeline.now(), heals_at);
    EXPECT_EQ(file.perform(SharedFile::reader, read).bytes, "later");
    EXPECT_TRUE(file.verdict());
  });
}

TEST_P(CoherenceSimulation, NobodySeesAFileGrowWhileAReaderThatIsCutOffSeesItsOldSize) {
  for_each_seed(20, [](Dice& dice) {
    SharedFile file(dice, {});
    file.set_policy(GetParam());
    const auto pause = [&](Duration time) {
      bool is_over = false;
      file.timeline.at(file.timeline.now() + time, [&] { is_over = true; });
      file.timeline.run_until([&] { return is_over; });
    };
    // Node 0 is the home, whose disk gets the bytes of an update before the reader does.
    const auto observer = dice.below(2);
    const FileCall read_all{Kind::read_at, 0, 20};
    // A node learns the policy from its first grant, and the authority what a node has read when
    // that node gives rights up.
    file.perform(2, read_all);
    file.perform(SharedFile::reader, read_all);
    file.perform(2, {Kind::truncate, 0, 5});
    file.perform(observer, read_all);
    pause(SharedFile::lease / 2);
    file.perform(SharedFile::reader, read_all);
    file.timeline.cut_off(SharedFile::reader, SharedFile::lease / 2);

    int running = 4;
    for (const auto& [node, call] :
         {std::pair<std::size_t, FileCall>{2, {Kind::write_at, 8, 0, "end"}},
          {observer, {Kind::read_at, 0, 2}},
          {observer, {Kind::size}},
          {SharedFile::reader, {Kind::size}}}) {
      file.start(node, call, [&] { --running; });
      pause(SharedFile::lease / 20);
    }
    file.timeline.run_until([&] { return running == 0; });
    EXPECT_TRUE(file.verdict());
  });
}

TEST_P(CoherenceSimulation, AStatSeesNoPartOfTheWritesThatItsNodeMakesMeanwhile) {
  for_each_seed(10, [](Dice& dice) {
    SharedFile file(dice, {.scale = {1500}});
    file.set_policy(GetParam());
    for (std::size_t round = 0, size = 5; round < 10; ++round, size += 4) {
      file.perform(1, {Kind::append, 0, 0, "a"});
      // The writes of node 1 then come home in pieces, as the others ask for them.
      int running = 4;
      const auto count = [&] { --running; };
      file.start(2, {Kind::write_at, size + 1, 0, "b"}, count);
      file.start(0, {Kind::write_at, size + 2, 0, "c"}, count);
      file.start(1, {Kind::stat}, count);
      file.start(1, {Kind::append, 0, 0, "ddd"}, count);
      file.timeline.run_until([&] { return running == 0; });
      file.perform(0, {Kind::truncate, 0, size + 4});
    }
    EXPECT_TRUE(file.verdict());
  });
}

TEST_P(CoherenceSimulation, TheCheckerCatchesADroppedInvalidation) {
  EXPECT_TRUE(is_caught(Sabotage::drop_revokes));
}

TEST_P(CoherenceSimulation, TheCheckerCatchesAGrantThatHidesWhatIsStale) {
  EXPECT_TRUE(is_caught(Sabotage::hide_stale_ranges));
}

INSTANTIATE_TEST_SUITE_P(EachPolicy, CoherenceSimulation, testing::ValuesIn(policies),
                         [](const auto& info) { return policy_name(info.param); });

TEST(ChangingThePolicy, KeepsTheCallsThatAreUnderWayLinearizable) {
  for_each_seed(30, [](Dice& dice) {
    SharedFile file(dice, random_setup(dice));
    Workload workload(file, dice);
    workload.start();
    while (!workload.is_done()) {
      workload.run_for(21);
      file.set_policy(dice.one_of(policies));
    }
    EXPECT_TRUE(file.verdict());
  });
}

}  // namespace
}  // namespace ferry::test
