// The store loses the old version of a file only after it has confirmed the new one.
#include "persistence/base/parallel.hpp"
#include "persistence/filters/layers.hpp"
#include "tests/remote/cache_user.hpp"

namespace ferry::test {
namespace {

using Kind = SimulatedStore::Kind;

/// Which versions took the place of which. Each has contents of its own, and stands for them.
class History {
 public:
  void supersedes(const std::string& newer, const std::optional<std::string>& older) {
    const std::lock_guard lock(mutex_);
    auto& ancestors = older_[newer];
    if (older && *older != newer) ancestors.insert(*older);
  }

  /// The user has removed the file, and with it all its earlier versions.
  void release(const std::string& version) {
    const std::lock_guard lock(mutex_);
    std::set<std::string> versions;
    add_with_ancestors(version, versions);
    released_.merge(versions);
  }

  void check(const Files& store) {
    const std::lock_guard lock(mutex_);
    steps_ += "  the store has " + testing::PrintToString(store) + "\n";
    std::set<std::string> covered;
    for (const auto& [path, bytes] : store) {
      if (!older_.contains(bytes)) continue;
      stored_.insert(bytes);
      add_with_ancestors(bytes, covered);
    }
    std::erase_if(stored_, [&](const std::string& version) {
      const bool is_lost = !covered.contains(version) && !released_.contains(version);
      if (is_lost && loss_.empty()) loss_ = version + " has gone, after:\n" + steps_;
      return is_lost;
    });
    ++checks;
  }

  void log(const std::string& step) {
    const std::lock_guard lock(mutex_);
    steps_ += step + "\n";
  }

  /// The first version that was lost, with the steps that led there, or "".
  std::string loss() {
    const std::lock_guard lock(mutex_);
    return loss_;
  }

  static inline std::atomic<std::size_t> checks = 0;

 private:
  void add_with_ancestors(const std::string& version, std::set<std::string>& found) {
    if (!found.insert(version).second || !older_.contains(version)) return;
    for (const auto& each : older_.at(version)) add_with_ancestors(each, found);
  }

  std::mutex mutex_;
  std::map<std::string, std::set<std::string>> older_;
  std::set<std::string> stored_;
  std::set<std::string> released_;
  std::string steps_;
  std::string loss_;
};

/// Does what programs do to files, and tells the history beforehand.
class RandomUser {
 public:
  RandomUser(Dice& dice, User& user, History& history)
      : dice_(dice), user_(user), history_(history) {}

  /// `is_alone` says that nothing is being sent, so a save in several calls counts as one step.
  void step(bool is_alone) {
    const auto path = any_path(dice_);
    const auto other = any_path(dice_);
    const auto mark = fmt::format("<{}>", ++marks_);
    errno_from([&] {
      const auto old = contents_of(path);
      const auto kind = dice_.below(is_alone ? 20 : 14);
      if (kind < 2) return user_.make_directory(path);
      if (kind < 4) return history_.supersedes(mark, old), user_.write(path, mark);
      if (kind < 6) {
        history_.supersedes(old.value_or("") + mark, old);
        return user_.append(path, mark, false);
      }
      if (kind < 12) {
        const auto replaced = contents_of(other);
        if (old) history_.supersedes(*old, replaced);
        return user_.rename(path, other);
      }
      if (kind < 13) return history_.release(old.value_or("")), user_.remove(path);
      if (kind < 14) return user_.fail_to_write(path, stump + mark);
      if (old) save(path, mark, *old);
    });
  }

 private:
  static inline const std::string stump = "stump";

  /// Nothing for a directory, or no file. A stump is left alone, by a throw.
  std::optional<std::string> contents_of(const std::string& path) {
    std::string bytes;
    const int failure = errno_from([&] { bytes = user_.read(path); });
    if (failure == ENOENT || failure == EISDIR) return std::nullopt;
    if (failure != 0 || bytes.empty() || bytes.starts_with(stump)) refuse(EAGAIN);
    return bytes;
  }

  /// After a removal, only a version that the store has under that very name waits for a new one.
  bool is_sent(const std::string& path) { return user_.offline_cache->report(path).changes == 0; }

  /// In one of the ways of editors and installers. The write may fail, and the program go on.
  void save(const std::string& path, const std::string& mark, const std::string& old) {
    const bool fails = dice_.percent(30);
    if (!fails) history_.supersedes(mark, old);
    const auto write = [&](const std::string& to) {
      fails ? user_.fail_to_write(to, stump + mark) : user_.write(to, mark);
    };
    const auto beside = path + mark;
    const auto way = dice_.below(4);
    if (way == 0) write(beside), user_.rename(beside, path);
    if (way == 1) user_.rename(path, beside), write(path), user_.remove(beside);
    if (way == 2 && is_sent(path)) user_.remove(path), write(path);
    if (way == 3) write(path), user_.rename(path, beside);
  }

  Dice& dice_;
  User& user_;
  History& history_;
  int marks_ = 0;
};

TEST(OldVersion, OutlivesEachRequestUntilTheNewOneIsStored) {
  for_each_seed(60, [](Dice& dice) {
    History history;
    const auto store = std::make_shared<SimulatedStore>(dice);
    store->after_each_change = [&](const Files& files) { history.check(files); };
    User user(store);
    user.offline_cache->set_mode(LinkMode::weak);
    user.files();
    user.log = [&](const std::string& step) { history.log(step); };
    RandomUser random(dice, user, history);
    const auto sync = [&](const std::string& top) {
      history.log("sync " + top);
      errno_from([&] { user.offline_cache->sync(top); });
    };
    for (int round = 0; round < 10; ++round) {
      store->failure_percent = dice.percent(70) ? 0 : 15;
      store->full_percent = std::array{0, 0, 50, 100}.at(dice.below(4));
      for (auto step = dice.below(20); step > 0; --step) random.step(true);
      if (dice.percent(20)) history.log("restart"), user.restart();
      if (dice.percent(20)) user.offline_cache->expire();
      if (const auto top = any_path(dice); dice.percent(15)) {
        history.log("discard " + top);
        user.offline_cache->discard(top);
      }
      if (dice.percent(30)) sync(any_path(dice));
      const std::jthread sender(sync, "");
      for (auto step = dice.percent(40) ? 15 : 0; step > 0; --step) random.step(false);
    }
    store->failure_percent = store->full_percent = 0;
    user.offline_cache->sync("");
    user.offline_cache->expire();
    EXPECT_TRUE(history.loss().empty()) << history.loss();
    EXPECT_EQ(user.files(), store->files());
  });
  EXPECT_TRUE(History::checks > 500 || is_replay());
}

class OldVersions : public testing::TestWithParam<Kind> {
 protected:
  OldVersions() {
    store->put("doc", upload_of("old"), {});
    user.offline_cache->set_mode(LinkMode::weak);
    user.files();
  }

  Files synced() {
    user.offline_cache->sync("");
    return store->files();
  }

  std::shared_ptr<SimulatedStore> store = std::make_shared<SimulatedStore>(GetParam());
  User user{store};
  const Files old_and_stump{{"doc", "old"}, {"doc_conflict_01", "ne"}};
};

TEST_P(OldVersions, ARenameOverAFileNeverLeavesItsNameEmpty) {
  user.write("draft", "new");
  synced();
  user.rename("draft", "doc");
  store->after_each_change = [](const Files& files) { EXPECT_TRUE(files.contains("doc")); };
  EXPECT_EQ(synced(), (Files{{"doc", "new"}}));
}

TEST_P(OldVersions, AFullStoreHoldsBackOnlyWhatDependsOnTheRefusedFile) {
  for (const auto* path : {"removed", "renamed"}) user.write(path, path);
  synced();
  store->full_percent = 100;
  user.append("doc", "er", false);
  user.rename("doc", "doc2");
  user.remove("removed");
  user.rename("renamed", "moved");
  EXPECT_EQ(errno_from([&] { synced(); }), ENOSPC);
  EXPECT_EQ(store->files(), (Files{{"doc", "old"}, {"moved", "renamed"}}));
  user.offline_cache->discard("doc2");
  EXPECT_EQ(user.files(), synced());
  EXPECT_EQ(user.read("doc"), "old");
}

TEST_P(OldVersions, AFailedWriteGoesBesideTheOldVersionEvenAfterARestart) {
  user.fail_to_write("doc", "ne");
  user.restart();
  EXPECT_EQ(synced(), old_and_stump);
}

TEST_P(OldVersions, RemovingWhatAFailedWriteLeftBringsTheOldVersionBack) {
  user.fail_to_write("doc", "ne");
  user.remove("doc");
  EXPECT_EQ(synced(), (Files{{"doc", "old"}}));
  EXPECT_EQ(user.read("doc"), "old");
}

TEST_P(OldVersions, AFailedWriteThatIsTriedAgainOrRolledBackIsNoStump) {
  {
    const User::Writer writer(*user.offline_cache, "doc", true);
    writer.append("ne");
    writer.fail_to_append(1);
    writer.append("w");
  }
  EXPECT_EQ(synced(), (Files{{"doc", "new"}}));
  {
    const User::Writer database(*user.offline_cache, "doc", false);
    database.write(0, "N");
    database.fail_to_append(10);
    database.truncate(3);
  }
  EXPECT_EQ(synced(), (Files{{"doc", "New"}}));
  {
    const User::Writer log(*user.offline_cache, "doc", false);
    log.append("s");
    log.fail_to_append(10);
  }
  EXPECT_EQ(synced(), (Files{{"doc", "News"}}));
}

TEST_P(OldVersions, ASyncLeavesOutAFileThatIsHalfRewritten) {
  const User::Writer bystander(*user.offline_cache, "doc", false);
  const User::Writer writer(*user.offline_cache, "doc", true);
  writer.append("ne");
  bystander.close();
  EXPECT_EQ(synced(), (Files{{"doc", "old"}}));
  EXPECT_THAT(user.offline_cache->advice(""),
              testing::Contains(testing::HasSubstr("still being written")));
  writer.append("w");
  writer.close();
  EXPECT_EQ(synced(), (Files{{"doc", "new"}}));
}

TEST_P(OldVersions, AFileThatIsHalfWrittenInPlaceOfARemovedOneIsAStumpAfterAKill) {
  user.remove("doc");
  const User::Writer writer(*user.offline_cache, "doc", false);
  writer.append("ne");
  user.restart();
  EXPECT_EQ(synced(), old_and_stump);
}

TEST_P(OldVersions, ADirectoryThatWasNeverListedIsRenamedOfflineAndReadBeforeItIsSent) {
  for (const auto* path : {"d/sub/deep/f", "d/sub/g"}) store->put(path, upload_of(path), {});
  user.offline_cache->expire();
  user.offline_cache->resolve("d");
  user.offline_cache->set_mode(LinkMode::disconnected);
  user.rename("d", "e");
  user.restart();
  user.offline_cache->set_mode(LinkMode::weak);
  EXPECT_EQ(user.read("e/sub/g"), "d/sub/g");
  EXPECT_EQ(synced(), (Files{{"doc", "old"},
                             {"e/", ""},
                             {"e/sub/", ""},
                             {"e/sub/deep/", ""},
                             {"e/sub/deep/f", "d/sub/deep/f"},
                             {"e/sub/g", "d/sub/g"}}));
}

TEST_P(OldVersions, ADirectoryOutlivesItsLastFile) {
  for (const auto* path : {"in/box/f", "out/f"}) store->put(path, upload_of("x"), {});
  user.offline_cache->expire();
  user.remove("in/box/f");
  user.rename("out/f", "f");
  EXPECT_EQ(synced(),
            (Files{{"doc", "old"}, {"f", "x"}, {"in/", ""}, {"in/box/", ""}, {"out/", ""}}));
}

TEST_P(OldVersions, AChangedFileSurvivesItsDirectoryBecomingAFile) {
  store->put("d/f", upload_of("base"), {});
  user.offline_cache->expire();
  user.append("d/f", "+", false);
  for (const auto* path : {"d/f", "d/"}) store->remove(path, {});
  store->put("d", upload_of("file"), {});
  EXPECT_THAT(synced(), testing::AllOf(testing::Contains(testing::Pair("d", "file")),
                                       testing::Contains(testing::Pair(testing::_, "base+"))));
}

std::string name_of_kind(const testing::TestParamInfo<Kind>& each) {
  return std::array{"Flat", "MovesFiles", "MovesDirectories"}.at(each.index);
}

INSTANTIATE_TEST_SUITE_P(, OldVersions,
                         testing::Values(Kind::flat, Kind::moves_files, Kind::moves_directories),
                         name_of_kind);

TEST(OldVersion, OutlivesAnEmptyingThatCrossesAnotherWritersClose) {
  const auto store = std::make_shared<SimulatedStore>(Kind::flat);
  store->put("doc", upload_of("old"), {});
  User user(store);
  user.offline_cache->set_mode(LinkMode::weak);
  for (int round = 0; round < 30; ++round) {
    const User::Writer first(*user.offline_cache, "doc", true);
    first.append(noise(500'000));
    // The close syncs half a megabyte with no lock held, and the emptying mostly lands meanwhile.
    std::jthread closer([&] { first.close(); });
    std::this_thread::sleep_for(std::chrono::microseconds(300));
    const User::Writer second(*user.offline_cache, "doc", true);
    closer.join();
    EXPECT_THAT(user.offline_cache->advice(""), testing::SizeIs(1)) << "in round " << round;
  }
}

/// As FAT, IIS and OneDrive: a path in any case finds the one file.
class IgnoresCase final : public StoreLayer {
 public:
  using StoreLayer::StoreLayer;

 private:
  std::string inner_path(const std::string& path) override { return lower_case(path); }
};

TEST_P(OldVersions, ARenameThatChangesOnlyCaseLosesNothingOnAStoreThatIgnoresIt) {
  for (const auto* path : {"dir/f", "saved", "edited"}) store->put(path, upload_of(path), {});
  store->put("empty", {}, {});
  auto expected = store->files();
  User other(std::make_shared<IgnoresCase>(store));
  other.offline_cache->set_mode(LinkMode::weak);
  other.files();
  other.write("saved", "saved");
  other.write("edited", expected["edited"] = "new");
  for (const auto& [from, to] : {std::pair{"doc", "DOC"},
                                 {"empty", "Empty"},
                                 {"dir", "Dir"},
                                 {"saved", "Saved"},
                                 {"edited", "Edited"}}) {
    other.rename(from, to);
  }
  other.offline_cache->sync("");
  EXPECT_EQ(store->files(), expected);
}

TEST(RemoteCreation, OfRacersWhoOpenOneNewNameNoneFails) {
  User user(std::make_shared<SimulatedStore>(Kind::flat));
  std::atomic<int> made = 0;
  in_parallel(8, 8, [&](std::size_t) {
    for (int name = 0; name < 200; ++name) {
      made += user.offline_cache->find_or_make(root_ino, std::to_string(name), 0644).second ? 1 : 0;
    }
  });
  EXPECT_EQ(made, 200);
}

}  // namespace
}  // namespace ferry::test
