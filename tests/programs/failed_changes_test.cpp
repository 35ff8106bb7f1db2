// Changes that a share's home cannot make after the program has gone on.
#include "tests/programs/cached_share.hpp"
#include "tests/simulation/seeds.hpp"
#include "tests/support/failure.hpp"
#include "tests/support/needs.hpp"

namespace ferry::test {
namespace {

namespace fs = std::filesystem;
using detail::as_result;
using testing::ElementsAre;
using testing::HasSubstr;

constexpr rlim_t largest_file = 100'000;
const std::string too_large(largest_file + 1, 'x');

/// A home that can store no file past `largest_file`, which like a quota no cache can foresee.
class HomeWithQuota : public testing::Test {
 protected:
  HomeWithQuota() {
    for (const std::string name : {"a/old", "a/other", "b/old", "b/other"}) {
      write_file(home / name, name);
    }
    set_limit(cloud.process().id(), RLIMIT_FSIZE, largest_file);
    share.emplace(cloud.invite());
  }

  /// All of `changes` are on their way before the home makes the first. Returns their failure.
  std::string at_once(const std::function<void()>& changes) {
    for (const auto* directory : {"a", "b"}) share->tree->list(share->find(directory));
    cloud.process().signal(SIGSTOP);
    changes();
    cloud.process().signal(SIGCONT);
    return share->sync();
  }

  [[nodiscard]] fs::path rescued() const { return share->node.data_directory() / "rescued"; }

  Scratch home;
  Served cloud{{"--share", "docs=" + home.path().string()}, "peer_timeout = 20"};
  std::optional<CachedShare> share;
};

TEST_F(HomeWithQuota, ChangesThatDoNotDependOnAFailedOneAreMade) {
  const auto still_open = share->create("a/log");
  const auto failure = at_once([&] {
    still_open->write(0, std::as_bytes(std::span("line", 4)));
    share->write("a/large", too_large);
    share->write("a/new", "new");
    share->write("a/old", "overwritten");
    share->write("a/other.tmp", "saved");
    share->rename("a/other.tmp", "a/other");
    share->make_directory("a/below");
    share->rename("b/old", "a/below/moved");
    share->remove("b/other");
  });
  EXPECT_THAT(failure, HasSubstr("File too large"));
  EXPECT_TRUE(prints(run(shell(home.path(), "cat a/{log,new,old,other,below/moved}; ls b")),
                     "linenewoverwrittensavedb/old"));
  EXPECT_EQ(names_in(rescued()).size(), 1);
  EXPECT_THAT(rescued_as(rescued(), "large"), ElementsAre(too_large));
  EXPECT_NO_THROW(still_open->sync());
}

TEST_F(HomeWithQuota, WhatIsMadeInADirectoryThatWasNotMadeIsRescued) {
  const auto failure = at_once([&] {
    share->write("a/large", too_large);
    share->rename("a/large", "a/name");
    share->make_directory("a/large");
    share->write("a/large/inside", "inside");
  });
  EXPECT_THAT(failure, HasSubstr("making large"));
  EXPECT_THAT(rescued_as(rescued(), "inside"), ElementsAre("inside"));
}

struct Save {
  const char* name;
  void (*steps)(const CachedShare&);
  friend std::ostream& operator<<(std::ostream& out, const Save& save) { return out << save.name; }
};

class FailedSave : public HomeWithQuota, public testing::WithParamInterface<Save> {};

TEST_P(FailedSave, LeavesTheOldVersionAtHomeAndTheNewOneRescued) {
  EXPECT_EQ(share->read("a/other"), "a/other");
  const auto failure = at_once([&] { GetParam().steps(*share); });
  EXPECT_THAT(failure, HasSubstr("is in " + rescued().string()));
  EXPECT_TRUE(
      prints(run(shell(home.path(), "grep -rhx 'a/old\\|a/other' . | sort")), "a/old\na/other\n"));
  EXPECT_THAT(rescued_as(rescued(), "old").size() + rescued_as(rescued(), "new").size(), 1);
}

INSTANTIATE_TEST_SUITE_P(Ways, FailedSave,
                         testing::Values(Save{"RenameOver",
                                              [](const CachedShare& share) {
                                                share.write("b/new", too_large);
                                                share.rename("b/new", "a/old");
                                              }},
                                         Save{"RemoveThenRename",
                                              [](const CachedShare& share) {
                                                share.write("a/new", too_large);
                                                share.remove("a/old");
                                                share.rename("a/new", "a/old");
                                              }},
                                         Save{"MoveAsideThenRemove",
                                              [](const CachedShare& share) {
                                                share.rename("a/old", "b/backup");
                                                share.write("a/old", too_large);
                                                share.remove("b/backup");
                                              }},
                                         Save{"CopyThenRemove",
                                              [](const CachedShare& share) {
                                                share.write("b/new", too_large);
                                                share.remove("a/other");
                                              }},
                                         Save{"CopyThenOverwrite",
                                              [](const CachedShare& share) {
                                                share.write("a/new", too_large);
                                                share.write("a/other", "");
                                              }},
                                         Save{"SwapDirectories",
                                              [](const CachedShare& share) {
                                                share.write("b/new", too_large);
                                                share.rename("a", "aside");
                                                share.rename("b", "a");
                                                share.remove("aside/old");
                                              }}),
                         [](const auto& info) { return info.param.name; });

TEST_F(HomeWithQuota, UntilAFailureIsReportedTheOldVersionCannotBeRemoved) {
  share->write("a/new", too_large);
  ASSERT_TRUE(eventually([&] { return !rescued_as(rescued(), "new").empty(); }));
  EXPECT_FAILS(share->remove("a/old"), io, "File too large");
  EXPECT_FAILS(share->rename("a", "c"), io, "File too large");
  share->remove("b/old");
  EXPECT_THAT(share->sync(), HasSubstr("File too large"));
  share->remove("a/old");
  EXPECT_THAT(names_in(home / "a"), ElementsAre("new", "other"));
}

TEST_F(HomeWithQuota, UntilAFailureIsReportedTheSourceOfACopyCannotBeOverwritten) {
  EXPECT_EQ(share->read("a/old"), "a/old");
  share->write("a/backup", too_large);
  ASSERT_TRUE(eventually([&] { return !rescued_as(rescued(), "backup").empty(); }));
  EXPECT_FAILS(share->write("a/old", "new"), io, "File too large");
  EXPECT_FAILS(share->rename("b/old", "a/old"), io, "File too large");
  share->write("a/other", "never read");
  EXPECT_THAT(share->sync(), HasSubstr("File too large"));
  EXPECT_EQ(read_file(home / "a/old"), "a/old");
  EXPECT_EQ(read_file(home / "a/other"), "never read");
}

TEST_F(HomeWithQuota, AFailedLinkKeepsItsSourceAndLetsItBeWritten) {
  const auto log = share->create("a/log");
  log->write(0, std::as_bytes(std::span("one", 3)));
  log->sync();
  const auto failure = at_once([&] {
    write_file(home / "b/snapshot", "taken at home");
    share->tree->link(share->find("a/log"), share->find("b"), "snapshot");
    log->write(3, std::as_bytes(std::span("two", 3)));
    share->remove("a/log");
  });
  EXPECT_THAT(failure, HasSubstr("File exists"));
  EXPECT_EQ(read_file(home / "a/log"), "onetwo");
}

TEST_F(HomeWithQuota, NobodyElseCanRenameAnIncompleteFileOverAGoodOne) {
  ASSERT_NE(at_once([&] { share->write("a/new", too_large); }), "");
  const CachedShare other(cloud.invite());
  EXPECT_FAILS(other.directory.rename("a/new", "a/old"), io, "new lacks a write");
  std::ignore = as_result([&] { other.rename("a/new", "a/old"); });
  std::ignore = other.sync();
  EXPECT_EQ(read_file(home / "a/old"), "a/old");
}

TEST_F(HomeWithQuota, AnErrorNamesOnlyAFewOfManyRescuedFiles) {
  const auto failure = at_once([&] {
    for (int number = 0; number < 20; ++number)
      share->write("a/" + std::to_string(number), too_large);
  });
  EXPECT_THAT(failure, HasSubstr("the node's log says where 12 more are"));
  EXPECT_EQ(std::distance(fs::directory_iterator(rescued() / "docs/a"), {}), 20);
}

TEST_F(HomeWithQuota, TheApiRenamesAFileOverAnotherOnlyOnceItsBytesAreStored) {
  const auto& directory = share->directory;
  directory.open("a/dropped", O_WRONLY | O_CREAT).write(too_large);
  EXPECT_FAILS(directory.rename("a/dropped", "a/old"), io, "File too large");
  auto file = directory.open("a/open", O_WRONLY | O_CREAT);
  file.write(too_large);
  EXPECT_FAILS(directory.rename("a/open", "a/old"), io, "File too large");
  EXPECT_EQ(read_file(home / "a/old"), "a/old");

  set_limit(cloud.process().id(), RLIMIT_FSIZE, RLIM_INFINITY);
  EXPECT_THROW(file.sync(), Error);
  file.write_at(0, too_large);
  directory.rename("a/open", "a/old");
  EXPECT_TRUE(read_file(home / "a/old") == too_large);
}

TEST_F(HomeWithQuota, OutputThatFailsPastThePreloadLibraryReplacesNothing) {
  const Device device(cloud);
  // A full disk would do the same: the home is waited for, and the error reaches only the node.
  // Without -w, newer versions of seq call write() themselves, and so get the error.
  const auto finished =
      run(device.ferry("run") + Words{"--map", "/mapped=ferry://cloud/docs", "--"} +
          shell("/mapped/a", R"(seq -w 30000 >first || true; sync . || true
                                seq -w 30000 >new || true; mv new old || echo kept; rm other || echo kept)"));
  EXPECT_EQ(finished.out, "kept\nkept\n");
  EXPECT_TRUE(ends_with(finished, 1, "rescued/"));
  EXPECT_EQ(read_file(home / "a/old"), "a/old");
  EXPECT_EQ(rescued_as(device.data() / "rescued", "new").size(), 1);
}

TEST_F(HomeWithQuota, RandomSavesEndWithTheLastOneThatFitsAndLoseNoOther) {
  for_each_seed(6, [&](Dice& dice) {
    share.emplace(cloud.invite());
    const auto prefix = "a/" + std::to_string(dice.any());
    std::map<std::string, std::string> expected;
    std::set<std::string> blocked;
    std::vector<std::string> unstored;
    const auto failure = at_once([&] {
      for (int step = 0; step < 30; ++step) {
        const auto name = prefix + "-" + std::to_string(dice.below(8));
        const auto text = std::to_string(step) + (dice.percent(10) ? too_large : "");
        share->write(name + ".tmp", text);
        share->rename(name + ".tmp", name);
        // A later save uses the name that the failed one has left taken.
        if (text.size() > largest_file) blocked.insert(name);
        blocked.contains(name) ? unstored.push_back(text) : void(expected[name] = text);
      }
    });
    EXPECT_EQ(failure.empty(), unstored.empty()) << failure;
    for (const auto& [name, text] : expected) EXPECT_EQ(read_file(home / name), text) << name;
    std::set<std::string> kept;
    std::error_code none;
    for (const auto& entry : fs::directory_iterator(rescued() / "docs/a", none))
      kept.insert(read_file(entry));
    EXPECT_TRUE(kept == std::set(unstored.begin(), unstored.end()));
  });
}

TEST_F(HomeWithQuota, BytesThatCannotBeRescuedStayInMemoryUntilTheyCan) {
  write_file(rescued(), "not a directory");
  EXPECT_THAT(at_once([&] { share->write("a/new", too_large); }), HasSubstr("only in memory"));
  fs::remove(rescued());
  EXPECT_TRUE(eventually([&] { return rescued_as(rescued(), "new") == std::vector{too_large}; }));
}

TEST_F(HomeWithQuota, AtTheEndTheyGoToTheTemporaryDirectory) {
  write_file(rescued(), "not a directory");
  ASSERT_NE(at_once([&] { share->write("a/new", too_large); }), "");
  const std::string message = as_result([&] { share->tree->close(); }).error().what();
  const fs::path kept = message.substr(message.rfind(" is in ") + 7);
  ASSERT_EQ(kept.parent_path(), fs::temp_directory_path()) << message;
  EXPECT_TRUE(read_file(kept) == too_large);
  fs::remove(kept);
}

TEST_F(HomeWithQuota, ARescueThatWaitsForItsDiskHoldsUpNeitherTheNetworkNorTheCache) {
  need(Need::fuse);
  const Scratch slow;
  const Served disk({"--share", "docs=" + slow.path().string()}, "peer_timeout = 600");
  const Device device(disk, {}, "peer_timeout = 600");
  const Mounted stalling(device);
  fs::create_directory_symlink(stalling.path(), rescued());
  disk.process().signal(SIGSTOP);

  const auto file = share->create("a/draft");
  file->write(0, std::as_bytes(std::span("unsent", 6)));
  cloud.process().signal(SIGSTOP);
  share->node.forget("cloud");
  const Scratch third;
  write_file(third / "file", "served");
  Node other({.temporary = true, .listen = "127.0.0.1:0", .shares = {{"docs", third.path()}}});
  share->node.join(other.invite(), "other");
  EXPECT_EQ(share->node.open_volume("ferry://other/docs").open("file").read(99), "served");

  disk.process().signal(SIGCONT);
  EXPECT_FAILS(file->flush(0), denied, "is in " + rescued().string());
  EXPECT_THAT(rescued_as(slow.path(), "draft"), ElementsAre("unsent"));
}

class HomeResources : public testing::Test {
 protected:
  [[nodiscard]] rlim_t descriptors_in_use() const {
    return names_in("/proc/" + std::to_string(cloud.process().id()) + "/fd").size();
  }

  Scratch home;
  Served cloud{{"--share", "docs=" + home.path().string()}};
  CachedShare share{cloud.invite()};
};

TEST_F(HomeResources, PathsPastPathMaxWork) {
  const std::string name(200, 'd');
  fs::path path;
  for (int depth = 0; depth < 45; ++depth) share.make_directory(path /= name);
  share.write(path / "file", "deep");
  share.rename(path / "file", path / "renamed");
  EXPECT_EQ(share.sync(), "");
  EXPECT_EQ(CachedShare(cloud.invite()).read(path / "renamed"), "deep");
  EXPECT_TRUE(ends_with(run({"rm", "-r", home / name}), 0));
}

TEST_F(HomeResources, MoreFilesCanBeOpenThanTheHomeHasDescriptors) {
  set_limit(cloud.process().id(), RLIMIT_NOFILE, 256);
  std::vector<std::unique_ptr<detail::FileHandle>> files;
  files.reserve(600);
  for (int each = 0; each < 600; ++each) files.push_back(share.create(std::to_string(each)));
  for (const auto& file : files) file->write(0, std::as_bytes(std::span("x", 1)));
  // It could not be found by its name any more, so this call is the one to fail.
  EXPECT_FAILS(share.remove("599"), io, "Too many open files");
  files.clear();
  EXPECT_EQ(share.sync(), "");
  EXPECT_TRUE(prints(run(shell(home.path(), "cat * | wc -c")), "600\n"));
}

TEST_F(HomeResources, ChangesAreMadeWhenTheHomeHasNoDescriptorLeft) {
  set_limit(cloud.process().id(), RLIMIT_NOFILE, descriptors_in_use());
  for (int each = 0; each < 20; ++each) {
    const auto directory = std::to_string(each);
    share.make_directory(directory);
    share.write(directory + "/part", "x");
    share.rename(directory + "/part", directory + "/file");
  }
  EXPECT_EQ(share.sync(), "");
  EXPECT_TRUE(prints(run(shell(home.path(), "cat */file | wc -c")), "20\n"));
}

TEST(FilledDisk, AnIdleCacheHearsThatAnotherProgramHasFilledIt) {
  need(Need::user_namespace);
  const ConfinedHome home("mount -t tmpfs -o size=100m,nr_inodes=100k none \"$0\"");
  const CachedShare share(home.invite());
  share.write("kept", "cached");
  ASSERT_EQ(share.sync(), "");
  // It has no name in the share, so inotify says nothing.
  const detail::Descriptor filler(
      ::open(home.inside().c_str(), O_TMPFILE | O_RDWR | O_CLOEXEC, 0600));
  ASSERT_EQ(::fallocate(filler.get(), 0, 0, (100 << 20) - (64 << 10)), 0);
  ASSERT_TRUE(eventually([&] { return share.tree->cached_in("").empty(); }));
  EXPECT_FAILS(share.write("file", too_large), io, "No space left");
  EXPECT_EQ(share.sync(), "");
}

TEST(Overlay, ChangesToWhatIsInALowerLayerDoNotFailBehindTheProgram) {
  need(Need::overlay);
  const Scratch layers;
  write_file(layers / "lower/below/file", "old");
  write_file(layers / "lower/moved/file", "");
  const ConfinedHome home("cd " + layers.path().string() + R"(; mkdir top; mount -t tmpfs none top
    mkdir top/upper top/work
    mount -t overlay -o lowerdir=lower,upperdir=top/upper,workdir=top/work none "$0")");
  const CachedShare share(home.invite());
  share.tree->list(share.find("moved"));
  for (const std::string name : {"one", "two", "file"}) share.write("below/" + name, name);
  std::ignore = as_result([&] { share.rename("moved", "renamed"); });
  EXPECT_EQ(share.sync(), "");
  EXPECT_TRUE(prints(run(shell(home.inside(), "cat below/*")), "fileonetwo"));
}

TEST(NestedDisk, TheProgramItselfHearsThatADiskBelowTheShareIsFull) {
  need(Need::user_namespace);
  const ConfinedHome home(R"(mkdir bytes inodes; mount -t tmpfs -o size=64k none bytes
                             mount -t tmpfs -o nr_inodes=2 none inodes)");
  const CachedShare share(home.invite());
  EXPECT_FAILS(share.write("bytes/file", too_large), io, "No space left");
  share.write("inodes/first", "");
  EXPECT_FAILS(share.write("inodes/second", ""), io, "No space left");
  EXPECT_EQ(share.sync(), "");
}

}  // namespace
}  // namespace ferry::test
