// The orchestrator's decisions, under devices that are only simulated.
#include "fsapi/backends/locker/pinning.hpp"

#include <bit>

#include "fsapi/backends/locker/ledger_editor.hpp"
#include "tests/simulation/seeds.hpp"
#include "tests/support/failure.hpp"

namespace ferry::test {
namespace {

using namespace std::chrono_literals;
using namespace detail::locker;
using detail::ChunkIndex;
using detail::NodeId;
using detail::Result;
using detail::Secret;

class NoStore final : public detail::Store {
  Result<std::optional<std::string>> get(const std::string&) const override { return {}; }
  Result<std::vector<Entry>> scan(const std::string&) const override { return {}; }
  Result<std::vector<std::string>> keys(const std::string&) const override { return {}; }
  Result<> write(const std::vector<Change>&, Survives) override { return {}; }
};

constexpr std::uint64_t mb = 1'000'000;
constexpr Traits nas{100 * mb, true, true};
constexpr Traits phone{100 * mb, false, false, true, true};

/// Its devices do as the pins say, and drop every chunk the moment that they may.
class World {
 public:
  explicit World(std::uint8_t survive, std::uint8_t k = 2) { editor.change_rules({survive, k}); }

  NodeId attach(const Traits& traits) {
    const NodeId node{++last_, 1};
    editor.attach({node, std::to_string(node.high), {}, {}, traits});
    return node;
  }

  std::optional<Error> submit(const NodeId& node, ChangeRequest request) {
    return editor
        .check_in({.node = node, .since = ledger.position(), .request = std::move(request)})
        .refusal;
  }

  std::optional<Error> create(const NodeId& node, const std::string& path, std::uint64_t size) {
    Version version{.id = {++last_, 2},
                    .path = path,
                    .size = size,
                    .k = ledger.membership().rules.k,
                    .creator = node,
                    .urgency = Urgency::usual};
    for (const auto index : detail::data_indices(version.k)) {
      version.copies.push_back({node, index, PinReason::passing, true, true});
      disks[version.id][node].insert(index);
    }
    return submit(node, Create{version});
  }

  /// Returns whether the ledger has changed.
  bool work(const NodeId& node) {
    const auto before = ledger.position();
    CheckIn check_in{node, before};
    for (const auto& [id, version] : ledger.versions()) {
      const bool can_fetch = chunks_on(id, everyone, true) >= version.k;
      const auto had = std::exchange(disks[id][node], {});
      auto& holding = check_in.holdings.emplace_back(Holding{id});
      for (const auto& copy : version.copies) {
        if (copy.node != node || !copy.is_pinned() || !(can_fetch || had.contains(copy.index)))
          continue;
        disks[id][node].insert(copy.index);
        holding.held.push_back(copy.index);
      }
      holding.kept = holding.held;
    }
    editor.check_in(check_in);
    return ledger.position() != before;
  }

  void settle() {
    for (int quiet = 0, rounds = 0; quiet < 2; ++rounds) {
      require(rounds < 30, "the pins never come to rest");
      ++quiet;
      for (const auto& member : std::vector(ledger.membership().members)) {
        if (member.is_active() && work(member.node)) quiet = 0;
      }
    }
  }

  /// On the active members whose bits are set.
  std::size_t chunks_on(const Secret& id, std::uint64_t members, bool only_online = false) {
    std::set<ChunkIndex> indices;
    for (const auto& member : ledger.membership().members) {
      if ((members & 1U) != 0 && member.is_active() && (member.is_online || !only_online)) {
        indices.insert(disks[id][member.node].begin(), disks[id][member.node].end());
      }
      members >>= 1U;
    }
    return indices.size();
  }

  std::uint64_t those_that(bool Traits::* trait) const {
    std::uint64_t bits = 0;
    for (std::uint64_t bit = 1; const auto& member : ledger.membership().members) {
      bits |= member.is_active() && member.traits.*trait ? bit : 0;
      bit <<= 1U;
    }
    return bits;
  }

  /// By trying every loss.
  int really_survives(const Version& version) {
    const auto backups = those_that(&Traits::is_backup);
    int fatal = std::popcount(backups);
    for (auto lost = backups; lost != 0;) {
      lost = (lost - 1) & backups;
      if (chunks_on(version.id, backups & ~lost) < version.k)
        fatal = std::min(fatal, std::popcount(lost));
    }
    return fatal - 1;
  }

  static constexpr std::uint64_t everyone = UINT64_MAX;
  NoStore store;
  Ledger ledger{store, ""};
  LedgerEditor editor{ledger};
  std::map<Secret, std::map<NodeId, std::set<ChunkIndex>>> disks;

 private:
  std::uint64_t last_ = 0;
};

Traits any_traits(Dice& dice) {
  return {(20 + dice.below(200)) * mb, dice.percent(75), dice.percent(40), true, dice.percent(30)};
}

void expect_requirements_met(World& world) {
  const auto& membership = world.ledger.membership();
  const auto available = world.those_that(&Traits::is_available);
  for (const auto* file : world.ledger.files_below("")) {
    auto loads = world.ledger.loads();
    count_pins(*file, -1, loads);
    auto again = *file;
    const auto shortfall = plan_pins(again, membership, loads);
    if (shortfall || world.chunks_on(file->id, World::everyone) < file->k) continue;
    EXPECT_GE(world.really_survives(*file), membership.rules.survive) << file->path;
    EXPECT_TRUE(is_safe(*file, membership));
    EXPECT_TRUE(available == 0 || world.chunks_on(file->id, available) >= file->k);
    EXPECT_EQ(std::ranges::count(file->copies, PinReason::passing, &Copy::reason), 0);
  }
  for (const auto& [node, load] : world.ledger.loads())
    EXPECT_LE(load.lasting, membership.find(node)->traits.pinnable());
}

TEST(Pinning, MeetsBothRequirementsAndNeverOverstatesOrGivesUpAMargin) {
  int safe_files = 0;
  for_each_seed(120, [&](Dice& dice) {
    World world(static_cast<std::uint8_t>(dice.below(3)),
                static_cast<std::uint8_t>(1 + dice.below(4)));
    for (auto count = 2 + dice.below(5); count > 0; --count) world.attach(any_traits(dice));
    std::set<Secret> safe;
    const auto& membership = world.ledger.membership();
    for (int step = 0; step < 60; ++step) {
      const auto member = dice.one_of(membership.members);
      const auto path = "f" + std::to_string(dice.below(8));
      const auto roll_of_dice = dice.below(100);
      if (!member.is_active()) continue;
      if (roll_of_dice < 20) {
        world.create(member.node, path, 1 + dice.below(30 * mb));
      } else if (roll_of_dice < 24) {
        world.submit(member.node, Remove{path});
      } else if (roll_of_dice < 34) {
        world.editor.went_offline(member.node);
      } else if (roll_of_dice < 36 && membership.members.size() < 8) {
        world.attach(any_traits(dice));
      } else if (roll_of_dice < 38) {
        world.editor.give_up(member.name);
        safe.clear();
      } else {
        world.work(member.node);
      }
      for (const auto* file : world.ledger.files_below("")) {
        const int really = world.really_survives(*file);
        require(losses_survived(*file, membership) <= really, "it overstates a margin");
        require(!safe.contains(file->id) || really >= membership.rules.survive,
                "a safe file has lost its margin");
        if (is_safe(*file, membership)) safe.insert(file->id);
      }
    }
    world.settle();
    expect_requirements_met(world);
    safe_files += static_cast<int>(safe.size());
  });
  EXPECT_TRUE(is_replay() || safe_files > 100);
}

TEST(Pinning, StoresNOverKAndFillsTheEstimatedCapacity) {
  World world(2);
  const auto writer = world.attach(phone);
  for (int each = 0; each < 4; ++each) world.attach(nas);
  const auto capacity = capacity_of(world.ledger.membership()).least();
  EXPECT_EQ(capacity, 150 * mb);
  std::optional<Error> refusal;
  for (int number = 0; !refusal; ++number)
    refusal = world.create(writer, std::to_string(number), 5 * mb);
  EXPECT_FAILS(throw Error(*refusal), io, "the locker is full");
  EXPECT_EQ(world.ledger.used(), capacity - 5 * mb);
  EXPECT_EQ(warnings_of(world.ledger).at(0).substr(0, 22), "the locker is 96% full");
  world.settle();
  for (const auto* file : world.ledger.files_below("")) EXPECT_EQ(file->copies.size(), 4);
  EXPECT_FALSE(world.create(writer, "0", 5 * mb)) << "a file can still be replaced";
}

TEST(Pinning, ASmallAvailableDeviceLimitsTheCapacityAndGetsAStack) {
  World world(1);
  const auto small = world.attach({8 * mb, false, true});
  for (int each = 0; each < 3; ++each) world.attach({100 * mb, true});
  EXPECT_EQ(capacity_of(world.ledger.membership()).least(), 6 * mb);
  EXPECT_FALSE(world.create(small, "a", 4 * mb));
  EXPECT_FAILS(throw Error(world.create(small, "b", 4 * mb).value()), io,
               "available devices have no room");
  world.settle();
  EXPECT_EQ(world.disks[world.ledger.at("a")->id][small].size(), 2);
}

TEST(Pinning, AReplacedVersionStaysUntilTheNewOneIsSafe) {
  World world(1);
  const auto writer = world.attach(phone);
  const std::array backups{world.attach(nas), world.attach(nas), world.attach(nas)};
  world.create(writer, "a", mb);
  world.settle();
  const auto first = world.ledger.at("a")->id;
  world.create(writer, "a", mb);
  world.create(writer, "a", mb);
  world.work(backups[0]);
  EXPECT_EQ(world.really_survives(*world.ledger.get(first)), 1);
  world.settle();
  EXPECT_EQ(world.chunks_on(first, World::everyone), 0);
}

TEST(Pinning, ADeviceThatIsAwayTooLongIsReplacedAndMayComeBack) {
  World world(1);
  const std::array backups{world.attach(nas), world.attach(nas), world.attach(nas)};
  world.create(backups[0], "a", mb);
  world.settle();
  world.editor.went_offline(backups[1]);
  for (const auto days : {13, 15}) {
    world.editor.set_time(std::chrono::days(days));
    world.editor.time_out();
    EXPECT_EQ(is_safe(*world.ledger.at("a"), world.ledger.membership()), days == 13);
  }
  world.settle();
  EXPECT_EQ(world.really_survives(*world.ledger.at("a")), 1);
  world.work(backups[1]);
  world.settle();
  EXPECT_EQ(world.ledger.at("a")->copies.size(), 3);
}

TEST(Rebuilding, KeepsWhatBothTheOldAndTheNewOrchestratorHaveSeen) {
  World old(0);
  const auto node = old.attach(nas);
  const auto excerpt = [&] {
    return LedgerExcerpt{old.ledger.membership(), old.ledger.since(0, 100)};
  };
  for (const auto* path : {"same", "changed", "removed", "both"}) old.create(node, path, 1);
  const auto stale = excerpt();
  old.create(node, "changed", 2);
  old.create(node, "both", 2);
  old.create(node, "clash/inner", 2);
  old.submit(node, Remove{"removed"});

  World rebuilt(2);
  rebuilt.editor.set_time(1h);
  rebuilt.editor.merge(stale);
  rebuilt.editor.attach({node, "1", {}, {}, nas});
  for (std::uint64_t id = 100; const auto* path : {"both", "clash"}) {
    EXPECT_FALSE(rebuilt.submit(node, Create{{.id = {++id, 3}, .path = path, .size = 3}}));
  }
  rebuilt.editor.merge(excerpt());
  rebuilt.editor.attach({node, "1", {}, {}, nas});
  std::map<std::string, std::uint64_t> sizes;
  for (const auto* file : rebuilt.ledger.files_below("")) sizes[file->path] = file->size;
  EXPECT_EQ(sizes, (decltype(sizes){{"same", 1},
                                    {"changed", 2},
                                    {"both", 3},
                                    {"both_conflict_01", 2},
                                    {"clash/inner", 2},
                                    {"clash_conflict_01", 3}}));
  EXPECT_FAILS(rebuilt.editor.merge({World(0).ledger.membership()}), already_exists,
               "another locker");
}

}  // namespace
}  // namespace ferry::test
