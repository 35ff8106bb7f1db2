// A share whose home is away: changes that were on their way, pins, and conflicts.
#include <ferry/ferry.hpp>

#include "tests/programs/device.hpp"

namespace ferry::test {
namespace {

namespace fs = std::filesystem;
using testing::HasSubstr;
using testing::Not;

/// With the parameter set, `ferry serve` runs on the device too, and so has its offline caches.
class OfflineShare : public testing::TestWithParam<bool> {
 protected:
  OfflineShare() {
    write_file(home / "doc", "old\n");
    write_file(home / "trip/a", "a\n");
    write_file(home / "trip/deep/b", "b\n");
    fs::create_symlink("deep/b", home / "trip/link");
    write_file(home / "other/c", "c\n");
    if (!GetParam()) return;
    holder = std::make_unique<Process>(device.ferry("serve"));
    holder->first_line();
  }

  [[nodiscard]] Finished ferry(const std::string& command, const Words& words = {}) const {
    return run(device.ferry(command) + words);
  }
  [[nodiscard]] bool has_logged() const {
    return ferry("status").out.find("unsent") != std::string::npos;
  }
  [[nodiscard]] Finished sync() const {
    Finished synced;
    eventually([&] { return (synced = ferry("sync", {"ferry://cloud/docs"})).status == 0; });
    return synced;
  }
  /// Kills the mount's node, which is the command's child, and then waits for the command.
  static void kill_node(Mounted& mount) {
    const auto id = std::to_string(mount.process.id());
    ::kill(std::stoi(read_file("/proc/" + id + "/task/" + id + "/children")), SIGKILL);
    mount.process.wait();
  }

  Scratch home;
  Served cloud{{"--share", "docs=" + home.path().string()}, "peer_timeout = 2"};
  Device device{cloud, {}, "peer_timeout = 2\nname = 'phone'"};
  std::unique_ptr<Process> holder;
};

TEST_P(OfflineShare, KeepsASaveThatTheHomeNeverGot) {
  Mounted mount(device);
  ASSERT_TRUE(prints(mount.sh("cat doc"), "old\n"));
  device.link.set_silent(true);
  ASSERT_TRUE(prints(mount.sh("echo new >doc.tmp; mv doc.tmp doc"), ""));
  ASSERT_TRUE(eventually([&] { return has_logged(); }));
  EXPECT_EQ(read_file(home / "doc"), "old\n");

  device.link.set_silent(false);
  EXPECT_TRUE(eventually([&] { return read_file(home / "doc") == "new\n"; }));
  EXPECT_TRUE(prints(mount.sh("cat doc; ls -A"), "new\ndoc\nother\ntrip\n"));
  EXPECT_THAT(ferry("conflicts", {"ferry://cloud/docs"}).err, HasSubstr("no conflicts"));
  EXPECT_EQ(mount.stop().status, 0);
}

TEST_P(OfflineShare, KeepsEveryKindOfChangeThroughAKill) {
  write_file(home / "large", std::string(3 << 20, 'x'));
  Mounted mount(device);
  ASSERT_EQ(mount.sh("ls -lR").status, 0);
  device.link.set_silent(true);
  ASSERT_TRUE(
      prints(mount.sh(R"(echo tail >>large; mkdir made; echo new >made/run; chmod 750 made/run
                                 touch -d @1000 made/run; ln -s run made/link; mv trip journey
                                 rm other/c; mv doc doc.bak; echo newer >doc)"),
             ""));
  ASSERT_TRUE(eventually([&] { return has_logged(); }));
  kill_node(mount);

  device.link.set_silent(false);
  EXPECT_EQ(sync().status, 0);
  EXPECT_TRUE(read_file(home / "large") == std::string(3 << 20, 'x') + "tail\n");
  EXPECT_TRUE(prints(run(shell(home.path(),
                               "stat -c '%a %Y' made/run; readlink made/link; "
                               "cat doc doc.bak; find . -type f | sort")),
                     "750 1000\nrun\nnewer\nold\n./doc\n./doc.bak\n./journey/a\n./journey/deep/b\n"
                     "./large\n./made/run\n"));
}

TEST_P(OfflineShare, KeepsBothVersionsOfAFileThatChangedMeanwhile) {
  Mounted mount(device);
  ASSERT_TRUE(prints(mount.sh("cat doc trip/a"), "old\na\n"));
  device.link.set_silent(true);
  ASSERT_TRUE(prints(mount.sh("echo ours >doc; echo ours >>trip/a"), ""));
  EXPECT_TRUE(ends_with(mount.stop(), 0, "kept here until its home is back"));
  ASSERT_EQ(run(shell(home.path(), "echo theirs >doc; echo theirs >>trip/a")).status, 0);

  device.link.set_silent(false);
  EXPECT_EQ(sync().status, 0);
  EXPECT_TRUE(prints(run(shell(home.path(), "cat doc doc_conflict_01 trip/a trip/a_conflict_01")),
                     "theirs\nours\na\ntheirs\na\nours\n"));
  EXPECT_THAT(ferry("conflicts", {"ferry://cloud/docs"}).out, HasSubstr("trip/a_conflict_01"));
}

TEST_P(OfflineShare, ShowsAndRescuesWhatTheHomeThenRefuses) {
  Mounted mount(device);
  ASSERT_TRUE(prints(mount.sh("cat trip/a"), "a\n"));
  device.link.set_silent(true);
  ASSERT_TRUE(prints(mount.sh("echo only >trip/new"), ""));
  ASSERT_EQ(mount.stop().status, 0);
  ASSERT_EQ(cloud.ferry({"deny", "phone", "all"}).status, 0);
  ASSERT_EQ(cloud.ferry({"allow", "phone", "--share-read-only", "docs"}).status, 0);

  device.link.set_silent(false);
  const auto copy = device.data() / "rescued/cloud/docs/trip/new";
  EXPECT_TRUE(eventually([&] {
    return ends_with(ferry("sync", {"ferry://cloud/docs"}), 1, "a copy is in " + copy.string());
  }));
  EXPECT_EQ(read_file(copy), "only\n");
  EXPECT_THAT(ferry("status").out, testing::AllOf(HasSubstr("1 unsent"), HasSubstr(copy.string())));

  ASSERT_EQ(cloud.ferry({"allow", "phone", "--share", "docs"}).status, 0);
  EXPECT_EQ(sync().status, 0);
  EXPECT_EQ(read_file(home / "trip/new"), "only\n");
}

TEST_P(OfflineShare, WorksOfflineWherePinnedAlsoAfterARestart) {
  ASSERT_EQ(ferry("pin", {"ferry://cloud/docs/trip"}).status, 0);
  cloud.stop();
  EXPECT_THAT(ferry("ls", {"-1", "ferry://cloud/docs/trip"}).out, "a\ndeep\nlink\n");
  {
    Mounted mount(device);
    EXPECT_TRUE(prints(mount.sh("cat trip/a trip/link; echo more >>trip/a; echo n >trip/n; ls"),
                       "a\nb\ntrip\n"));
    EXPECT_THAT(mount.sh("cat doc").err, HasSubstr("Input/output error"));
  }
  const Mounted again(device);
  EXPECT_TRUE(prints(again.sh("cat trip/a trip/n"), "a\nmore\nn\n"));

  cloud.start();
  EXPECT_EQ(sync().status, 0);
  EXPECT_EQ(read_file(home / "trip/a") + read_file(home / "trip/n"), "a\nmore\nn\n");
  EXPECT_TRUE(prints(again.sh("cat doc"), "old\n"));
}

TEST_P(OfflineShare, KeepsFilesOpenAndReadsItsOwnWritesAcrossAnOutage) {
  ASSERT_EQ(ferry("pin", {"ferry://cloud/docs/trip"}).status, 0);
  const Mounted mount(device);
  const Scratch gates;
  Process program(shell(mount / "trip", R"(
    gate() { echo $1; until [ -e )" + gates.path().string() +
                                            R"(/$1 ]; do sleep 0.02; done; }
    exec 3>>a 4>log; echo 1 >&3; echo saved >deep/b; sync a deep/b; gate leave
    echo 2 >&3; echo 2 >&4; sync a; cat a deep/b; mv log deep/log; gate return
    echo 3 >&3; echo 3 >&4; sync a deep/log)"));
  program.first_line();
  ASSERT_EQ(sync().status, 0);  // The pinned copies are then up to date.
  device.link.set_silent(true);
  write_file(gates / "leave", "");
  eventually([&] { return program.out().ends_with("return\n") || !program.running(); });
  ASSERT_THAT(program.out(), testing::EndsWith("return\n")) << program.err();
  device.link.set_silent(false);
  EXPECT_EQ(sync().status, 0);
  write_file(gates / "return", "");
  EXPECT_TRUE(prints(program.wait(), "leave\na\n1\n2\nsaved\nreturn\n"));
  EXPECT_EQ(read_file(home / "trip/a") + read_file(home / "trip/deep/log"), "a\n1\n2\n3\n2\n3\n");
  EXPECT_THAT(ferry("conflicts", {"ferry://cloud/docs"}).err, HasSubstr("no conflicts"));
}

TEST_P(OfflineShare, ReadsAPinnedFileFromItsHomeWhileConnected) {
  ASSERT_EQ(ferry("pin", {"ferry://cloud/docs/trip"}).status, 0);
  const Mounted one(device);
  const Device other(cloud);
  const Mounted two(other);
  for (int round = 0; round < 20; ++round) {
    write_file(two / "trip/a", std::to_string(round));
    ASSERT_EQ(read_file(one / "trip/a"), std::to_string(round));
  }
  EXPECT_EQ(ferry("unpin", {"ferry://cloud/docs/trip"}).status, 0);
  cloud.stop();
  EXPECT_THAT(one.sh("cat trip/a").out, Not(HasSubstr("19")));
}

TEST(LostShare, TheWritesOfAFileUnderRangeLeasesAreRescued) {
  const Scratch home;
  const Served cloud({"--share", "docs=" + home.path().string()});
  bench::Shaper link(cloud.address());
  const Scratch data;
  Node node({.data = data.path(), .peer_timeout = std::chrono::seconds(2)});
  node.join(cloud.invite(), "cloud", link.address());
  auto file = node.open_volume("ferry://cloud/docs").open("draft", O_RDWR | O_CREAT);
  file.set_policy(Policy::write_invalidate);
  file.write("old words");
  file.sync();
  link.set_silent(true);
  file.write_at(0, "only copy");
  EXPECT_THROW(file.sync(), Error);
  EXPECT_TRUE(
      eventually([&] { return run({"grep", "-rqx", "only copy", data / "rescued"}).status == 0; }));
  EXPECT_THAT(run({FERRY_PROGRAM, "status", "--data", data.path()}).out, HasSubstr("draft"));
}

INSTANTIATE_TEST_SUITE_P(, OfflineShare, testing::Bool(),
                         [](const auto& each) { return each.param ? "BesideServe" : "Alone"; });

}  // namespace
}  // namespace ferry::test
