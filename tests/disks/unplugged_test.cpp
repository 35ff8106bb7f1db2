// Each kind of directory that Ferry is given by path, while its disk is away or replaced.
#include "fsapi/cache/rescuer.hpp"
#include "persistence/state/data_directory.hpp"
#include "tests/disks/disks.hpp"

namespace ferry::test {
namespace {

const std::string not_mounted = "no disk is mounted at";

class UnpluggedStore : public testing::TestWithParam<std::string> {
 protected:
  UnpluggedStore() {
    write_file(disk / "pinned", "keep");
    write_file(client.here / "new", "work");
    client.must({"pin", top});
  }

  void expect_offline() {
    client.must({"cp", "new", top});
    EXPECT_EQ(client.ferry({"sync", top}).status, 1);
    client.must({"cp", top + "/pinned", "copy"});
    EXPECT_EQ(read_file(client.here / "copy"), "keep");
  }

  void expect_all_to_arrive() {
    disk.plug_in();
    client.must({"sync", top});
    EXPECT_EQ(files_below(disk.path()), (Files{{"new", "work"}, {"pinned", "keep"}}));
  }

  SmallDisk disk;
  std::string url = "'file://" + disk.path().string() + "'";
  std::string top = GetParam() == "alone" ? "v" : "v/usb";
  Client client{"[volumes.v]\n" + always_asks +
                (GetParam() == "alone" ? "url = " + url : "folders = { usb = " + url + " }")};
};

TEST_P(UnpluggedStore, IsOfflineAcrossRestarts) {
  disk.unplug();
  expect_offline();
  EXPECT_TRUE(ends_with(client.ferry({"sync", top}), 1, not_mounted));
  EXPECT_THAT(names_in(disk.path()), IsEmpty());
  expect_all_to_arrive();
}

TEST_P(UnpluggedStore, CanBeUnmountedUnderARunningNode) {
  Process node(client.command({"serve"}));
  node.first_line();
  client.must({"ls", top});
  // A call to the store that is under way holds the disk for a moment.
  ASSERT_TRUE(eventually([&] { return ::umount(disk.path().c_str()) == 0; }));
  expect_offline();
  EXPECT_THAT(names_in(disk.path()), IsEmpty());
  disk.plug_in();
  EXPECT_TRUE(eventually([&] { return exists(disk / "new"); }));
}

TEST_P(UnpluggedStore, IsNotMistakenForAnotherDiskInItsPlace) {
  const SmallDisk other;
  write_file(other / "theirs", "other");
  disk.unplug();
  other.plug_in_at(disk.path());
  expect_offline();
  EXPECT_THAT(names_in(other.path()), ElementsAre("theirs"));
  disk.unplug();
  expect_all_to_arrive();
}

TEST_P(UnpluggedStore, TakesANewDirectoryOnceItIsAccepted) {
  disk.unplug();
  expect_offline();
  EXPECT_TRUE(ends_with(client.ferry({"sync", top}), 1, "ferry accept " + disk.path().string()));
  client.must({"accept", disk.path()});
  client.must({"sync", top});
  EXPECT_EQ(files_below(disk.path()), (Files{{"new", "work"}}));
  EXPECT_TRUE(prints(client.ferry({"ls", "-1", top}), "new\n"));
  EXPECT_TRUE(ends_with(client.ferry({"accept", "nowhere"}), 1, "no such directory"));
}

TEST_P(UnpluggedStore, IsOfflineAtTheFirstUseAfterAReleaseThatKeptNoIdentity) {
  const auto forgets = detail::Store::erase_all("directory/");
  ASSERT_TRUE(detail::DataDirectory::open(client.data.path(), {})->store().commit({forgets}));
  fs::remove_all(client.data / "mounts");
  disk.unplug();
  expect_offline();
  EXPECT_THAT(names_in(disk.path()), IsEmpty());
  expect_all_to_arrive();
}

INSTANTIATE_TEST_SUITE_P(Disks, UnpluggedStore, testing::Values("alone", "in_a_mash_up"),
                         [](const auto& each) { return each.param; });

class Unplugged : public testing::Test {
 protected:
  Unplugged() { write_file(client.here / "file", "bytes"); }

  SmallDisk disk;
  Client client{""};
};

TEST_F(Unplugged, DestinationsAreRefusedUntilTheDiskIsBack) {
  client.must({"cp", "file", disk / "first"});
  disk.unplug();
  const auto path = disk.path().string();
  for (const auto& place : {path, path + "/name", "file://" + path, "memory://" + path}) {
    EXPECT_TRUE(ends_with(client.ferry({"cp", "file", place}), 1, not_mounted)) << place;
  }
  EXPECT_TRUE(
      ends_with(client.ferry({"run", "--map", "/v=file://" + path, "true"}), 1, not_mounted));
  EXPECT_THAT(names_in(path), IsEmpty());
  disk.plug_in();
  client.must({"cp", "file", path});
  EXPECT_THAT(names_in(path), ElementsAre("file", "first"));
}

TEST_F(Unplugged, ACopyStopsWhenItsDiskIsDetached) {
  for (int each = 0; each < 1500; ++each)
    write_file(client.here / "tree" / std::to_string(each), "");
  Process copy(client.command({"cp", "-r", "tree/.", disk.path()}));
  ASSERT_TRUE(eventually([&] { return !fs::is_empty(disk.path()); }));
  disk.pull_out();
  EXPECT_EQ(copy.wait().status, 1);
  EXPECT_THAT(names_in(disk.path()), IsEmpty());
}

TEST_F(Unplugged, AShareIsRefusedAndComesBackWithItsDisk) {
  write_file(disk / "shared", "shared");
  client.configure("shares.docs = '" + disk.path().string() + "'");
  client.must({"ls", "ferry://local/docs"});
  disk.unplug();
  Process node(client.command({"serve"}));
  node.first_line();
  for (int round = 0; round < 2; ++round) {
    EXPECT_TRUE(ends_with(client.ferry({"cp", "file", "ferry://local/docs"}), 1, not_mounted));
    EXPECT_TRUE(ends_with(client.ferry({"ls", "ferry://local/docs"}), 1, not_mounted));
    EXPECT_THAT(names_in(disk.path()), IsEmpty());
    disk.plug_in();
    EXPECT_TRUE(prints(client.ferry({"ls", "ferry://local/docs"}), "shared\n"));
    disk.pull_out();
  }
}

TEST_F(Unplugged, NoNewNodeAppearsInTheMountPointOfADataDirectory) {
  const auto status = [&] { return run({FERRY_PROGRAM, "status", "--data", disk / "data"}); };
  const auto before = status();
  disk.unplug();
  EXPECT_TRUE(ends_with(status(), 1, not_mounted));
  EXPECT_THAT(names_in(disk.path()), IsEmpty());
  disk.plug_in();
  EXPECT_TRUE(prints(status(), before.out));

  disk.unplug();
  EXPECT_TRUE(ends_with(run({FERRY_PROGRAM, "accept", disk.path(), "--data", disk / "data"}), 0));
  EXPECT_TRUE(ends_with(status(), 0));
}

TEST_F(Unplugged, ASourceIsRefusedAndNotCopiedAsAnEmptyDirectory) {
  client.must({"cp", "file", disk / "first"});
  disk.unplug();
  EXPECT_TRUE(ends_with(client.ferry({"cp", "-r", disk.path(), "backup"}), 1, not_mounted));
  EXPECT_FALSE(fs::exists(client.here / "backup"));
}

TEST_F(Unplugged, ACreateThatTheCacheCannotHoldDoesNotReachTheStore) {
  const Scratch store;
  client.configure("[volumes.v]\nurl = 'file://" + store.path().string() + "'\nprefetch = false");
  const MovedOnto data(disk, client.data.path());
  client.write("before", "bytes");
  data.unplug();
  EXPECT_THROW(client.write("meanwhile", "bytes"), Error);
  EXPECT_THAT(names_in(client.data.path()), IsEmpty());
  disk.plug_in_at(client.data.path());
  client.volume().sync_tree();
  EXPECT_EQ(files_below(store.path()), (Files{{"before", "bytes"}}));
  client.stop();
}

TEST_F(Unplugged, RescuedBytesGoToTheDetachedDiskOfTheDataDirectory) {
  detail::Rescuer rescuer(std::make_shared<detail::CacheMemory>(mib), disk / "rescued");
  disk.pull_out();
  const std::string outcome = rescuer.rescue_now({Errc::io, "lost"}, "draft", {0, "bytes"}).what();
  EXPECT_THAT(names_in(disk.path()), IsEmpty());
  disk.plug_in();
  EXPECT_EQ(read_file(outcome.substr(outcome.find(disk.path()))), "bytes");
}

TEST_F(Unplugged, ThePhotoEnhancerPutsNothingIntoTheMountPoint) {
  ASSERT_TRUE(ends_with(run({"convert", "-size", "16x16", "xc:gray", client.here / "a.png"}), 0));
  const Words enhance{FERRY_PHOTO,           "--on",  "local",      "--ops", "sharpen",
                      client.here / "a.png", "--out", disk / "done"};
  ASSERT_TRUE(ends_with(run(enhance), 0));
  disk.unplug();
  for (const Words& more : {Words(), {"--report", client.here / "report.html"}}) {
    const auto finished = run(enhance + more);
    EXPECT_EQ(finished.status, 1);
    EXPECT_THAT(finished.err, HasSubstr(not_mounted));
  }
  EXPECT_THAT(names_in(disk.path()), IsEmpty());
}

}  // namespace
}  // namespace ferry::test
