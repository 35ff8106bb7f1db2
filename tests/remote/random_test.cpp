// Random work on offline caches, over a store that fails before and after it acts, with restarts.
#include "tests/remote/cache_user.hpp"

namespace ferry::test {
namespace {

namespace fs = std::filesystem;

Files files_on_disk(const fs::path& top) {
  Files all;
  for (const auto& entry : fs::recursive_directory_iterator(top)) {
    const std::string path = entry.path().lexically_relative(top);
    all[entry.is_directory() ? path + '/' : path] =
        entry.is_directory() ? "" : read_file(entry.path());
  }
  return all;
}

/// Does one thing to both, and expects both to take it or both to refuse it.
void step_with_disk(Dice& dice, User& user, const fs::path& disk, const std::string& mark) {
  const auto path = any_path(dice);
  const auto other = any_path(dice);
  const auto same = [&](bool has_worked, const std::function<void()>& operation) {
    ASSERT_EQ(errno_from(operation) == 0, has_worked) << path << " " << other;
  };
  const auto kind = dice.below(10);
  if (kind < 3) {
    std::ofstream file(disk / path, kind == 0 ? std::ios::app : std::ios::trunc);
    same((file << mark).good(), [&] { user.append(path, mark, kind != 0); });
  } else if (kind < 5) {
    same(::mkdir((disk / path).c_str(), 0755) == 0, [&] { user.make_directory(path); });
  } else if (kind < 6) {
    same(std::remove((disk / path).c_str()) == 0, [&] { user.remove(path); });
  } else {
    same(::rename((disk / path).c_str(), (disk / other).c_str()) == 0,
         [&] { user.rename(path, other); });
  }
}

TEST(RandomRemote, OneClientsStoreEndsAsADiskWouldWithNoConflict) {
  for_each_seed(40, [](Dice& dice) {
    const auto store = std::make_shared<SimulatedStore>(dice);
    const Scratch disk;
    User user(store);
    user.files();
    bool has_listed_all = true;
    for (int round = 0; round < 8; ++round) {
      // Offline, a name that was never listed counts as missing, which a disk would not say.
      store->failure_percent = dice.percent(50) || !has_listed_all ? 0 : 15;
      for (auto step = dice.below(30); step > 0; --step) {
        step_with_disk(dice, user, disk.path(), fmt::format("{}.{} ", round, step));
      }
      if (dice.percent(30)) user.restart();
      if (dice.percent(15) && errno_from([&] { user.offline_cache->sync(""); }) == 0) {
        user.forget_all();
        has_listed_all = false;
        // A new device has no digests. If the answer to a rename were lost and the version changed,
        // nothing would prove that the file is the same, and Ferry would keep it as a conflict.
        store->renames_keep_versions = true;
      }
      const int failure = errno_from([&] { user.offline_cache->sync(""); });
      ASSERT_THAT(failure, testing::AnyOf(0, EHOSTUNREACH));
      if (failure == 0) {
        ASSERT_EQ(store->files(), files_on_disk(disk.path()));
      }
      if (dice.percent(30)) user.offline_cache->expire();
      if (dice.percent(50)) {
        ASSERT_EQ(user.files(), files_on_disk(disk.path()));
        has_listed_all = true;
      }
    }
    store->failure_percent = 0;
    user.offline_cache->sync("");
    EXPECT_EQ(store->files(), files_on_disk(disk.path()));
    EXPECT_TRUE(user.offline_cache->conflicts("").empty());
  });
}

/// Each write is a new mark. One may vanish only if somebody who had read it removed or replaced
/// it.
void step_with_marks(Dice& dice, User& user, std::set<std::string>& marks,
                     const std::string& mark) {
  const auto path = any_path(dice);
  const auto other = any_path(dice);
  const auto destroy = [&](const std::string& victim, const std::function<void()>& operation) {
    std::string seen;
    const int failure = errno_from([&] { seen = user.read(victim); });
    if (failure == ESTALE) return;
    operation();
    std::erase_if(marks, [&](const auto& each) { return seen.find(each) != std::string::npos; });
  };
  errno_from([&, kind = dice.below(10)] {
    if (kind < 4) {
      kind < 2 ? user.append(path, mark, false)
               : destroy(path, [&] { user.append(path, mark, true); });
      if (user.read(path).ends_with(mark)) marks.insert(mark);
    } else if (kind < 6) {
      user.make_directory(path);
    } else if (kind < 7) {
      destroy(path, [&] { user.remove(path); });
    } else if (path != other) {
      user.offline_cache->resolve(path);  // That may bring a listing, with another `other` in it.
      destroy(other, [&] { user.rename(path, other); });
    }
  });
}

TEST(RandomRemote, TwoClientsLoseNoUpdateAndAgreeInTheEnd) {
  std::size_t conflicts = 0;
  for_each_seed(60, [&](Dice& dice) {
    const auto store = std::make_shared<SimulatedStore>(dice);
    std::array users{User(store, Winner::server), User(store, static_cast<Winner>(dice.below(3)))};
    for (auto& user : users) user.offline_cache->set_mode(LinkMode::weak), user.files();
    std::set<std::string> marks;
    store->failure_percent = dice.percent(50) ? 0 : 10;
    for (int step = 0; step < 150; ++step) {
      auto& user = dice.one_of(users);
      step_with_marks(dice, user, marks, fmt::format("<{}>", step));
      if (dice.percent(12)) errno_from([&] { user.offline_cache->sync(""); });
      if (dice.percent(5)) user.offline_cache->expire();
      if (dice.percent(2)) user.restart();
    }
    store->failure_percent = 0;
    for (int round = 0; round < 2; ++round) {
      for (auto& user : users) user.offline_cache->sync(""), user.offline_cache->expire();
    }
    std::string all;
    for (const auto& [path, bytes] : store->files()) all += bytes;
    for (const auto& mark : marks) EXPECT_THAT(all, testing::HasSubstr(mark));
    for (auto& user : users) {
      EXPECT_EQ(user.files(), store->files());
      conflicts += user.offline_cache->conflicts("").size();
    }
  });
  EXPECT_TRUE(conflicts > 50 || is_replay());
}

}  // namespace
}  // namespace ferry::test
