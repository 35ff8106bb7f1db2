// The node's store on a real disk that fills up.
#include <gmock/gmock.h>

#include <atomic>
#include <random>

#include "persistence/base/disk_space.hpp"
#include "persistence/state/store.hpp"
#include "tests/support/disks/small_disk.hpp"

namespace ferry::detail {
namespace {

using testing::HasSubstr;
using Survives = Store::Survives;
using Model = std::map<std::string, std::string>;
namespace fs = std::filesystem;

constexpr std::size_t kib = 1024;
constexpr std::size_t mib = kib * kib;

/// Bytes that do not compress.
std::string noise(std::size_t size, std::uint64_t seed = 1) {
  std::mt19937_64 random(seed);
  std::vector<std::uint64_t> words(size / 8 + 1);
  std::ranges::generate(words, std::ref(random));
  return {reinterpret_cast<const char*>(words.data()), size};
}

class StoreOnAFullDisk : public testing::Test {
 protected:
  StoreOnAFullDisk() { reopen(); }

  void reopen() {
    store.reset();
    store = value_or_throw(open_rocks_store(disk / "store"));
  }

  /// Commits values of `size` below `prefix` until one is refused, and returns how many were not.
  std::size_t commit_until_refused(const std::string& prefix, std::size_t size) {
    for (std::size_t count = 0;; ++count) {
      const auto done =
          store->commit({{prefix + std::to_string(count), noise(size, count)}}, Survives::kill);
      if (done) continue;
      EXPECT_EQ(done.error().os_error(), ENOSPC) << done.error().what();
      EXPECT_THAT(done.error().what(), HasSubstr((disk / "store").string()));
      return count;
    }
  }

  [[nodiscard]] Model contents() const {
    const auto entries = value_or_throw(store->scan("k/"));
    return {entries.begin(), entries.end()};
  }

  test::SmallDisk disk{16 * mib, 200};
  std::unique_ptr<Store> store;
};

TEST_F(StoreOnAFullDisk, RefusesCommitsKeepsReadingAndRecovers) {
  disk.fill();
  const auto accepted = commit_until_refused("k/", 1000);
  EXPECT_EQ(contents().size(), accepted);
  disk.empty();
  EXPECT_TRUE(store->commit({{"later", noise(mib)}}));
  reopen();
  EXPECT_EQ(contents().size(), accepted);
  EXPECT_EQ(store->get("later")->value(), noise(mib));
}

TEST_F(StoreOnAFullDisk, StartsAndErasesAgainAndAgainWhileAnotherProgramTakesAllRoom) {
  ASSERT_TRUE(store->commit({{"large", noise(3 * mib)}}));  // Too much for the reserve to flush.
  disk.fill();
  const auto accepted = commit_until_refused("k/", 1000);
  for (std::size_t start = 1; start <= 25; ++start) {
    store.reset();
    disk.fill();
    reopen();
    ASSERT_TRUE(store->commit({{"starts", std::to_string(start)}})) << start;
    ASSERT_TRUE(store->commit({{"k/" + std::to_string(start)}})) << start;
    EXPECT_EQ(contents().size(), accepted - start);
  }
}

TEST_F(StoreOnAFullDisk, OpensForReadingWithNoRoomAndNoReserve) {
  ASSERT_TRUE(store->commit({{"k/1", "one"}}));
  store.reset();
  fs::remove_all(disk / "store/reserve");
  disk.fill();
  reopen();
  EXPECT_EQ(store->commit({{"k/2", "two"}}).error().os_error(), ENOSPC);
  EXPECT_EQ(contents(), (Model{{"k/1", "one"}}));
  disk.empty();
  EXPECT_TRUE(store->commit({{"k/3", "three"}}));
  EXPECT_EQ(contents(), (Model{{"k/1", "one"}, {"k/3", "three"}}));
}

TEST_F(StoreOnAFullDisk, GivesTheRoomOfErasedValuesBackWhenItFilledTheDiskItself) {
  ASSERT_GT(commit_until_refused("k/", 100 * kib), 50U);
  ASSERT_TRUE(store->commit({Store::erase_all("k/")}));
  EXPECT_TRUE(test::eventually([&] { return store->commit({{"next", noise(8 * mib)}}); }));
  EXPECT_TRUE(contents().empty());
}

TEST_F(StoreOnAFullDisk, GoesOnWithNoInodes) {
  disk.fill(14 * mib);
  disk.use_up_inodes();
  reopen();
  const auto accepted = commit_until_refused("k/", 100 * kib);
  EXPECT_GT(accepted, 0U);
  disk.use_up_inodes();
  reopen();
  EXPECT_EQ(contents().size(), accepted);
  EXPECT_TRUE(store->commit({{"k/0"}}));
}

TEST_F(StoreOnAFullDisk, SaysSoIfThereIsNoRoomForANewStore) {
  disk.fill();
  EXPECT_EQ(open_rocks_store(disk / "other").error().os_error(), ENOSPC);
  disk.empty();
  EXPECT_TRUE(open_rocks_store(disk / "other"));
}

TEST_F(StoreOnAFullDisk, StaysOnItsDiskWhenThatIsDetached) {
  disk.pull_out();
  for (int each = 0; each < 6; ++each) {
    ASSERT_TRUE(store->commit({{"k/" + std::to_string(each), noise(mib)}}));
  }
  EXPECT_TRUE(fs::is_empty(disk.path()));
  disk.plug_in();
  reopen();
  EXPECT_EQ(contents().size(), 6U);
}

TEST_F(StoreOnAFullDisk, HoldsExactlyTheAcceptedCommitsWhateverTheDiskDoes) {
  std::mt19937 random(14);  // NOLINT(*-random-generator-seed): each run does the same
  Model model;
  std::size_t refused = 0;
  for (int step = 0; step < 700; ++step) {
    const auto key = "k/" + std::to_string(random() % 40);
    const auto choice = random() % 100;
    if (choice < 6) disk.fill(random() % 2 * (random() % mib));
    if (choice == 6) disk.use_up_inodes();
    if (choice == 7 || choice == 8) disk.empty(), disk.fill(16 * mib);
    if (choice == 9) reopen();
    // With no reserve, failures reach the log, the tables and the manifest.
    while (choice == 10 && store->release_reserve()) disk.fill();
    if (choice == 11) {
      ASSERT_TRUE(contents() == model) << "at step " << step;
    }
    Store::Change change{key};
    if (choice % 4 != 0) change.value = noise(random() % (choice % 3 == 0 ? 600 * kib : kib), step);
    const auto done = store->commit({change}, choice % 2 ? Survives::kill : Survives::power_cut);
    if (!done) {
      ASSERT_EQ(done.error().os_error(), ENOSPC) << done.error().what();
      ++refused;
    } else if (change.value) {
      model[key] = *change.value;
    } else {
      model.erase(key);
    }
  }
  EXPECT_GT(refused, 20U);
  disk.empty();
  reopen();
  EXPECT_TRUE(contents() == model);
}

TEST_F(StoreOnAFullDisk, NeverShowsARefusedCommitToConcurrentReaders) {
  std::atomic<int> writing = 3;
  std::array<std::set<std::string>, 3> accepted;
  std::vector<std::jthread> writers;
  writers.reserve(accepted.size());
  for (auto& own : accepted) {
    writers.emplace_back([&, name = "k/" + std::to_string(writers.size()) + "/"] {
      for (int each = 0; each < 1500; ++each) {
        const auto key = name + std::to_string(each);
        if (store->commit({{key, noise(2000, each)}})) own.insert(key);
      }
      --writing;
    });
  }
  std::set<std::string> seen;
  for (int round = 0; writing > 0; ++round) {
    if (round % 3 == 0) disk.empty();
    do {
      disk.fill();
    } while (store->release_reserve());
    for (const auto& key : value_or_throw(store->keys("k/"))) seen.insert(key);
  }
  writers.clear();
  accepted[0].merge(accepted[1]);
  accepted[0].merge(accepted[2]);
  EXPECT_TRUE(std::ranges::includes(accepted[0], seen));
  disk.empty();
  reopen();
  EXPECT_TRUE(std::ranges::equal(value_or_throw(store->keys("k/")), accepted[0]));
}

TEST(StoreOnANearlyFullDisk, DoesNotKeepTryingACompactionThatDoesNotFit) {
  const test::SmallDisk disk(96 * mib);
  std::unique_ptr<Store> store;
  // Each opening makes a table of the last one's commits, and the fourth brings on a compaction.
  for (int opening = 0; opening < 5; ++opening) {
    store.reset();
    if (opening == 4) disk.fill(4 * mib);
    store = value_or_throw(open_rocks_store(disk / "store"));
    for (int each = 0; each < 3 && opening < 4; ++each) {
      const auto key = std::to_string(10 * each + opening);
      ASSERT_TRUE(store->commit({{key, noise(mib, 10 * each + opening)}}));
    }
  }
  std::set<std::string> manifests;
  for (int each = 0; each < 500; ++each) {
    manifests.insert(test::read_file(disk / "store/CURRENT"));
    ASSERT_TRUE(test::eventually([&] { return store->commit({{"count", "1"}}).has_value(); }));
    std::this_thread::sleep_for(std::chrono::milliseconds(2));  // For the compaction's thread.
  }
  EXPECT_LT(manifests.size(), 20U) << "each opening writes a new one";
}

TEST(DiskSpace, FollowsBlocksAndInodes) {
  const test::SmallDisk disk(4 * mib, 50);
  disk.fill(mib);
  disk.use_up_inodes();
  const auto space = disk_space(disk.path()).value();
  EXPECT_EQ(space.capacity_bytes, 4 * mib);
  EXPECT_EQ(space.free_bytes, mib);
  EXPECT_EQ(space.free_inodes, 0U);
  EXPECT_FALSE(disk_space(disk / "missing"));
}

}  // namespace
}  // namespace ferry::detail
