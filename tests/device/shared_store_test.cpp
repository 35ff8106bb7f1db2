#include "persistence/state/shared_store.hpp"

#include "tests/simulation/seeds.hpp"
#include "tests/support/failure.hpp"
#include "tests/support/scratch.hpp"

namespace ferry::test {
namespace {

using detail::SharedStore;

void put(SharedStore& store, const std::string& value) {
  const SharedStore::Lock lock(store);
  detail::value_or_throw(store.commit({{"key", value}}));
}

std::string value_in(const std::filesystem::path& path) {
  return SharedStore(path).get("key").value().value_or("");
}

TEST(SharedStore, ChangesUnderItsLockNeverOverwriteEachOther) {
  const Scratch scratch;
  std::vector<std::jthread> writers;
  writers.reserve(4);
  for (int writer = 0; writer < 4; ++writer) {
    writers.emplace_back([&] {
      SharedStore own(scratch / "store");
      for (int round = 0; round < 20; ++round) {
        const SharedStore::Lock lock(own);
        EXPECT_TRUE(own.commit({{"key", own.get("key").value().value_or("") + "x"}}));
      }
    });
  }
  writers.clear();
  EXPECT_EQ(value_in(scratch / "store"), std::string(80, 'x'));
}

TEST(SharedStore, ACommitThatIsCutShortAnywhereLeavesTheOldOrTheNewValue) {
  for_each_seed(30, [](Dice& dice) {
    const Scratch scratch;
    const std::array paths{scratch / "store", scratch / "store.copy"};
    const std::string old_value(dice.below(300), 'o');
    const std::string new_value(dice.below(300) + 1, 'n');
    SharedStore store(paths[0]);
    put(store, old_value);
    const auto before = read_file(paths[0]);
    put(store, new_value);
    const auto after = read_file(paths[0]);

    const auto torn = dice.below(2);
    const auto written = dice.below(500);
    write_file(paths.at(torn), after.substr(0, written) + before.substr(written));
    write_file(paths.at(1 - torn), dice.percent(50) ? before : after);
    const auto found = value_in(paths[0]);
    ASSERT_TRUE(found == old_value || found == new_value);
    SharedStore next(paths[0]);
    put(next, "next");
    EXPECT_EQ(value_in(paths[0]), "next");
  });
}

TEST(SharedStore, EitherFileMayBeLostButNotBothDamaged) {
  const Scratch scratch;
  SharedStore store(scratch / "store");
  put(store, "first");
  put(store, "value");
  std::filesystem::remove(scratch / "store");
  EXPECT_EQ(value_in(scratch / "store"), "value");

  auto bytes = read_file(scratch / "store.copy");
  write_file(scratch / "store.copy", bytes.replace(bytes.find("value"), 1, "V"));
  EXPECT_FAILS(value_in(scratch / "store"), corrupt, "both damaged");
  write_file(scratch / "store.copy", bytes.replace(bytes.find('1'), 1, "2"));
  EXPECT_FAILS(value_in(scratch / "store"), version_mismatch, "newer Ferry");
}

}  // namespace
}  // namespace ferry::test
