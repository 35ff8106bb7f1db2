#include <gtest/gtest.h>

#include "tests/simulation/seeds.hpp"
#include "tests/support/disks/simulated_store.hpp"
#include "tests/support/disks/volatile_file.hpp"

namespace ferry::test {
namespace {

using namespace detail;

class Undo : public testing::Test {
 protected:
  static constexpr Author task{7, Epoch{2}};

  void start(std::string content) {
    file = std::make_shared<VolatileFile>("file", std::move(content));
    store = SimulatedStore();
    restart();
    log->fence(task);
  }

  void restart() {
    file->undo_log = &log.emplace(store);
    file->appender = 0;
    value_or_throw(log->load(task.task, [&](const std::string&) { return file; }));
  }

  Result<std::uint64_t> write(const std::optional<Author>& author, std::uint64_t offset,
                              std::string_view text) {
    return file->write_as(author, offset, std::as_bytes(std::span(text)), offset == file->size());
  }

  void change_at_random(Dice& dice) {
    const auto offset = dice.percent(40) ? file->size() : dice.below(12'000);
    if (dice.percent(30)) log->begin_appends(task, file);
    if (dice.percent(20)) return value_or_throw(log->resize(task, file, dice.below(12'000)));
    const std::string text(1 + dice.below(dice.percent(50) ? 10 : 9000),
                           static_cast<char>('a' + dice.below(26)));
    value_or_throw(write(task, offset, text));
  }

  void roll_back() {
    for (const auto& each : log->fence({task.task, next(task.epoch)}))
      value_or_throw(log->undo(task.task, *each));
  }

  SimulatedStore store;
  std::optional<UndoLog> log;
  std::shared_ptr<VolatileFile> file;
};

TEST_F(Undo, AnyChangesAreTakenBackToTheLastCommitAfterALossAKillOrAPowerCut) {
  for_each_seed(300, [&](Dice& dice) {
    start(std::string(dice.below(9000), '.'));
    for (auto changes = dice.below(4); changes > 0; --changes) change_at_random(dice);
    value_or_throw(store.commit({value_or_throw(log->prepare(task.task))}));
    log->committed(task.task, false);
    const auto committed = file->bytes();
    for (auto changes = dice.below(12); changes > 0; --changes) change_at_random(dice);

    const auto crash = dice.below(3);
    if (crash == 2) {
      store.cut_power(dice.below(store.unsynced() + 1));
      file->cut_power(dice.below(file->versions()));
    }
    if (crash > 0) restart();
    roll_back();
    EXPECT_TRUE(file->bytes() == committed);
    restart();
    roll_back();
    EXPECT_TRUE(file->bytes() == committed);
  });
}

TEST_F(Undo, APieceThatAnotherHasOverwrittenStaysAndTheRestGoesBack) {
  const std::string page(undo_piece_bytes, '.');
  start(page + page);
  value_or_throw(write(task, page.size() - 2, "task"));
  value_or_throw(write({}, page.size() + 1, "O"));
  roll_back();
  EXPECT_EQ(file->bytes().substr(page.size() - 2, 4), "..sO");
}

TEST_F(Undo, APowerCutTakesNothingThatAnotherHasAppended) {
  start("");
  value_or_throw(write(task, 0, "task "));
  value_or_throw(write({}, 5, "other"));
  store.cut_power(0);
  file->cut_power(file->versions() - 1);
  restart();
  roll_back();
  EXPECT_EQ(file->bytes(), "task other");
  EXPECT_EQ(write(Author{task.task, next(task.epoch)}, 10, "task "), 0U);
  EXPECT_EQ(file->bytes(), "task other");
}

TEST_F(Undo, AnOlderEpochOrAnEndedTaskChangesNothing) {
  start("kept");
  roll_back();
  EXPECT_EQ(write(task, 0, "late").error().code(), Errc::actor_gone);
  EXPECT_EQ(log->resize(task, file, 0).error().code(), Errc::actor_gone);
  log->committed(task.task, true);
  EXPECT_FALSE(write(Author{task.task, Epoch{9}}, 0, "late"));
  EXPECT_EQ(file->bytes(), "kept");
}

TEST_F(Undo, AWriteThatCannotBeRecordedFailsAndChangesNothing) {
  start("kept");
  store.is_full = true;
  EXPECT_FALSE(write(task, 0, "lost"));
  EXPECT_FALSE(log->resize(task, file, 0));
  EXPECT_EQ(file->bytes(), "kept");
}

TEST_F(Undo, ARunOfAppendsTakesOneSync) {
  start("");
  for (int i = 0; i < 100; ++i) value_or_throw(write(task, file->size(), "line\n"));
  EXPECT_EQ(store.syncs(), 1U);
}

TEST_F(Undo, FilesThatAreBegunTogetherShareOneSyncAndAreEmptyAfterAPowerCut) {
  start("");
  std::map<std::string, std::shared_ptr<VolatileFile>> files;
  for (const std::string name : {"a", "b", "c"}) {
    const auto& each = files[name] = std::make_shared<VolatileFile>(name, "");
    each->undo_log = &*log;
    ASSERT_TRUE(log->begin_appends(task, each));
  }
  for (const auto& [name, each] : files) {
    value_or_throw(each->write_as(task, 0, std::as_bytes(std::span(name)), false));
  }
  EXPECT_EQ(store.syncs(), 1U);

  store.cut_power(0);
  log.emplace(store);
  for (const auto& [name, each] : files) each->cut_power(each->versions() - 1);
  value_or_throw(log->load(task.task, [&](const std::string& name) { return files.at(name); }));
  roll_back();
  for (const auto& [name, each] : files) EXPECT_EQ(each->bytes(), "") << name;
}

}  // namespace
}  // namespace ferry::test
