#include "fsapi/delegations/server/delegation_table.hpp"

#include <deque>

#include "tests/simulation/seeds.hpp"

namespace ferry::test {
namespace {

using namespace std::chrono_literals;
using namespace detail;

constexpr Duration lease = 5s;
constexpr InodeKey inode{1, 1};

TEST(DelegationTable, ASilentSharerIsPassedOverWhenItsLeaseEndsAndAnExclusiveOneIsNot) {
  for (const auto right : {Right::shared, Right::exclusive}) {
    DelegationTable table;
    const auto reading = table.begin(1);
    table.need(reading, {{inode, Mode::read}});
    ASSERT_TRUE(table.try_run(reading, Time()));
    ASSERT_EQ(table.grant(reading, inode, right), right);
    table.renew(1, Time(lease));
    table.end(reading);

    const auto writing = table.begin(2);
    table.need(writing, {{inode, Mode::write}});
    EXPECT_FALSE(table.try_run(writing, Time(lease - 1ns)));
    EXPECT_EQ(table.deadline(writing), right == Right::shared ? Time(lease) : never);
    table.renew(1, Time(9 * lease));  // The recall goes with it.
    EXPECT_EQ(table.try_run(writing, Time(lease)), right == Right::shared);
    table.remove(1);
    EXPECT_TRUE(table.try_run(writing, Time(lease)));
  }
}

/// Caches that ask at random and answer recalls late, and the home's own work among them.
class Crowd {
 public:
  explicit Crowd(Dice& dice) : dice_(dice) {}

  void step(bool asks) {
    const auto holder = dice_.below(caches_.size());
    auto& cache = caches_.at(holder);
    for (const auto& recall : table_.take_recalls(holder)) cache.recalls.push_back(recall);
    if (asks && dice_.percent(20)) turns_.push_back({table_.begin(holder), holder});
    if (!cache.recalls.empty() && dice_.percent(50)) {
      const auto [key, keep] = cache.recalls.front();
      cache.recalls.pop_front();
      cache.rights[key] = std::min(cache.rights[key], keep);
      table_.release(holder, key, keep);
    }
    if (!turns_.empty()) advance(dice_.one_of(turns_));
    turns_.remove_if([](const Turn& turn) { return turn.number == 0; });
  }

  [[nodiscard]] bool is_done() const { return turns_.empty(); }
  int exclusive_grants = 0;

 private:
  struct Cache {
    std::map<InodeKey, Right> rights;
    std::deque<std::pair<InodeKey, Right>> recalls;
  };
  struct Turn {
    DelegationTable::Turn number;
    DelegationTable::Holder holder;
    DelegationTable::Needs needs;
  };

  void advance(Turn& turn) {
    table_.renew(turn.holder, never);
    if (!table_.try_run(turn.number, Time())) return;
    if (turn.needs.empty() || dice_.percent(30)) {
      const InodeKey key{1, 1 + dice_.below(4)};
      turn.needs.emplace(key, dice_.percent(40) ? Mode::write : Mode::read);
      table_.need(turn.number, turn.needs);
      return;
    }
    if (dice_.percent(50)) return;
    for (const auto& [key, mode] : turn.needs) {
      const auto right = turn.holder == DelegationTable::native
                             ? Right::none
                             : table_.grant(turn.number, key, Right::exclusive);
      exclusive_grants += right == Right::exclusive ? 1 : 0;
      const auto most =
          mode == Mode::write || right == Right::exclusive ? Right::none : Right::shared;
      for (std::size_t other = 0; other < caches_.size(); ++other) {
        require(other == turn.holder || caches_.at(other).rights[key] <= most,
                "a turn ran against a right");
      }
      auto& own = caches_.at(turn.holder).rights[key];
      own = std::max(own, right);
    }
    table_.end(std::exchange(turn.number, 0));
  }

  Dice& dice_;
  DelegationTable table_;
  std::array<Cache, 4> caches_;
  std::list<Turn> turns_;
};

TEST(DelegationTable, NoTurnRunsAgainstARightAndEveryTurnEnds) {
  int exclusive_grants = 0;
  for_each_seed(200, [&](Dice& dice) {
    Crowd crowd(dice);
    for (int step = 0; step < 200; ++step) crowd.step(true);
    for (int step = 0; step < 100'000 && !crowd.is_done(); ++step) crowd.step(false);
    ASSERT_TRUE(crowd.is_done());
    exclusive_grants += crowd.exclusive_grants;
  });
  EXPECT_GT(exclusive_grants, 0);
}

}  // namespace
}  // namespace ferry::test
