// Links, migration, coherence and checkpoints together, under all faults at once.
#include "tests/simulation/world/callers.hpp"
#include "tests/simulation/world/file_users.hpp"
#include "tests/simulation/world/pool.hpp"

namespace ferry::test {
namespace {

class Story {
 public:
  Story(Dice& dice, SimulatedNode::Tally& tally, Pooling pooling = Pooling::none)
      : dice_(dice), world_(dice, tally, pooling) {
    if (pooling == Pooling::keeping) pool_.emplace(world_, dice, tally);
    world_.on_crash = [this](std::size_t node, bool cuts_power) {
      callers_.crashed(node, cuts_power);
      file_users_.crashed(node);
    };
  }

  void run() {
    for (std::size_t task = 0; task < task_count; ++task) order(task, checkpoint_handler);
    world_.set_calm(false);
    const auto faults_percent = 1 + dice_.below(8);
    const Duration longest_pause = dice_.percent(50) ? 500ms : 3s;
    for (int step = 0; step < 100; ++step) {
      if (dice_.percent(faults_percent)) world_.strike();
      act();
      const auto until =
          world_.timeline.now() + dice_.up_to(dice_.percent(50) ? 20ms : longest_pause);
      world_.timeline.at(until, [] {});
      wait_until([&] { return world_.timeline.now() >= until; });
    }
    world_.set_calm(true);
    check_after_healing();
  }

 private:
  void act() {
    const auto node = dice_.percent(70) ? device : dice_.below(node_count);
    const auto task = dice_.below(task_count);
    const auto share = dice_.below(100);
    if (share < 12) move(node, task);
    if (share == 12) callers_.order(node, task, checkpoint_handler);
    if (share > 50) callers_.call(node, task);
    if (dice_.percent(70)) file_users_.use(dice_.below(node_count));
  }

  void move(std::size_t node, std::size_t task) {
    if (!keeps_tasks_on_servers_)
      return callers_.order(node, task, move_handler, any_place(world_.hardware[node]));
    auto server = 1 + dice_.below(2);
    for (std::size_t each = 0; each < task_count; ++each) {
      callers_.order(device, each, move_handler, name_of(server));
      if (world_.is_pool() && dice_.percent(70)) server = node_count - server;
    }
  }

  void wait_until(const std::function<bool()>& is_done) {
    const auto deadline = world_.timeline.now() + 10min;
    world_.timeline.run_until([&] {
      check_one_owner();
      require(world_.timeline.now() < deadline, "there is no progress after healing");
      return is_done();
    });
  }

  /// A host that is cut off goes on for a while, but in an epoch that can change nothing.
  void check_one_owner() const {
    std::array<std::vector<Epoch>, task_count> epochs;
    for (const auto& node : world_.nodes) {
      if (!node) continue;
      for (const auto& [number, task] : node->tasks) {
        if (!task->runs() || task->is_cut_off()) continue;
        auto& taken = epochs.at(task_at(task->address()));
        require(std::ranges::count(taken, task->epoch) == 0, "two nodes run a task in one epoch");
        taken.push_back(task->epoch);
      }
    }
  }

  void order(std::size_t task, std::string_view handler, const std::string& argument = {}) {
    std::optional<bool> worked;
    callers_.order(device, task, handler, argument, [&](bool outcome) { worked = outcome; });
    wait_until([&] { return worked.has_value(); });
    require(*worked, "with no faults left, a task cannot be moved, saved or stopped");
  }

  [[nodiscard]] bool is_at_rest() const {
    if (!world_.is_whole() || !callers_.all_are_answered() || !file_users_.are_idle()) return false;
    for (const auto& node : world_.nodes) {
      for (const auto& [number, task] : node->tasks) {
        if (!task->is_idle()) return false;
      }
      for (const auto& placement : node->placements()) {
        if (placement.moving || placement.is_detached || placement.queued > 0) return false;
      }
    }
    return true;
  }

  /// For so long that nothing is under way, and that what was delayed has come.
  void come_to_rest() {
    auto since = world_.timeline.now();
    wait_until([&] {
      if (!is_at_rest()) since = world_.timeline.now();
      return world_.timeline.now() > since + 2 * peer_timeout;
    });
  }

  void check_after_healing() {
    come_to_rest();
    for (std::size_t task = 0; task < task_count; ++task) {
      order(task, move_handler, name_of(dice_.below(node_count)));
      callers_.call(device, task);
    }
    come_to_rest();

    std::array<Callers::Words, task_count> states;
    std::multiset<std::size_t> owners;
    for (const auto& node : world_.nodes) {
      for (const auto& [number, task] : node->tasks) {
        states.at(task_at(task->address())) = task->state->words;
        owners.insert(task_at(task->address()));
      }
    }
    require(owners == std::multiset<std::size_t>{0, 1}, "a task has no owner, or two");
    callers_.check(states);
    for (std::size_t task = 0; task < task_count; ++task) order(task, stop_handler);

    if (pool_) wait_until([&] { return pool_->is_empty(); });

    auto& hardware = world_.hardware[device];
    hardware.cut_power();
    for (std::size_t task = 0; task < task_count; ++task) {
      std::string expected;
      for (const auto& word : states.at(task)) expected += word.ends_with('~') ? "" : word + ";";
      EXPECT_EQ(hardware.files[task]->bytes(), expected) << "a task's file differs from its state";
    }
    require(hardware.store.keys("")->empty(), "a task that has stopped is still in the store");
    EXPECT_TRUE(file_users_.verdict()) << "the shared file is not linearizable";
  }

  Dice& dice_;
  World world_;
  std::optional<SimulatedPool> pool_;
  bool keeps_tasks_on_servers_ = dice_.percent(40);  ///< Where they can call each other directly.
  Callers callers_{world_, dice_};
  FileUsers file_users_{world_, dice_};
};

TEST(World, KeepsOneOwnerExactlyOnceLinearizabilityAndProgress) {
  SimulatedNode::Tally tally;
  for_each_seed(2000, [&](Dice& dice) { Story(dice, tally).run(); });
  fmt::print("{} checkpoints, {} of them deltas; {} rollbacks, {} with a replay\n",
             tally.checkpoints, tally.deltas, tally.rollbacks, tally.replays);
  fmt::print("{} direct messages, {} direct replies, {} orphans\n", tally.direct_messages,
             tally.direct_replies, tally.orphans);
  if (is_replay() || HasFailure()) return;
  for (const auto count :
       {tally.deltas, tally.replays, tally.direct_messages, tally.direct_replies})
    EXPECT_GT(count, 0U);
}

TEST(World, KeepsThemInAPoolThroughDirectMovesAndTakeovers) {
  SimulatedNode::Tally tally;
  for_each_seed(1000, [&](Dice& dice) {
    Story(dice, tally, dice.percent(20) ? Pooling::plain : Pooling::keeping).run();
  });
  fmt::print("{} direct moves, {} takeovers, {} adoptions\n", tally.passes, tally.takeovers,
             tally.adoptions);
  fmt::print("{} direct messages between members, {} orphans\n", tally.between_members,
             tally.orphans);
  if (is_replay() || HasFailure()) return;
  for (const auto count :
       {tally.passes, tally.takeovers, tally.adoptions, tally.between_members, tally.orphans})
    EXPECT_GT(count, 0U);
}

}  // namespace
}  // namespace ferry::test
