#include <sys/file.h>
#include <sys/mman.h>

#include "ferry/node.hpp"
#include "persistence/base/descriptor.hpp"
#include "tests/programs/device.hpp"

namespace ferry::test {
namespace {

namespace fs = std::filesystem;
using detail::Descriptor;
using testing::HasSubstr;

bool is_mounted(const fs::path& path) {
  return read_file("/proc/self/mounts").find(" " + path.string() + " ") != std::string::npos;
}

Descriptor open_file(const fs::path& path, int flags) {
  const int file = ::open(path.c_str(), flags | O_CLOEXEC, 0644);
  if (file < 0) throw Error::from_errno(errno, "cannot open " + path.string());
  return Descriptor(file);
}

std::string first_bytes(const Descriptor& file) {
  std::string bytes(100, '\0');
  bytes.resize(static_cast<std::size_t>(
      std::max<ssize_t>(0, ::pread(file.get(), bytes.data(), bytes.size(), 0))));
  return bytes;
}

class OneMount : public testing::Test {
 protected:
  explicit OneMount(const std::string& config = {}, bench::LinkShape shape = {})
      : cloud({"--share", "docs=" + home.path().string(), "--share-read-only",
               "archive=" + home.path().string()},
              config),
        device(cloud, shape, config) {}

  Scratch home;
  Served cloud;
  Device device;
  Mounted one{device};
};

class TwoMounts : public OneMount {
 protected:
  Device other_device{cloud};
  Mounted two{other_device};
};

class ImpatientMount : public OneMount {
 protected:
  ImpatientMount() : OneMount("peer_timeout = 2") {}
};

TEST_F(TwoMounts, NeverDisagreeOnBytesSizesOrNames) {
  write_file(one / "file", "");
  const std::array kept_open{open_file(one / "file", O_RDWR), open_file(two / "file", O_RDWR)};
  const auto time = fs::last_write_time(one / "file");
  for (int round = 10; round < 60; ++round) {
    const auto& [writer, reader] = round % 2 == 0 ? std::tie(one, two) : std::tie(two, one);
    const auto text = std::to_string(round);
    const auto content = text + std::string(round / 3 % 4, '.');
    ASSERT_EQ(::pwrite(kept_open.at(round % 2).get(), content.data(), content.size(), 0),
              content.size());
    ASSERT_EQ(::ftruncate(kept_open.at(round % 2).get(), std::ssize(content)), 0);
    // Not even a time that stays the same may hide it.
    fs::last_write_time(writer / "file", time);
    ASSERT_EQ(first_bytes(kept_open.at(1 - round % 2)), content);

    ASSERT_FALSE(fs::exists(reader / text));
    write_file(writer / "part", std::string(round, 'x'));
    fs::rename(writer / "part", writer / text);
    ASSERT_EQ(fs::file_size(reader / text), round);
    fs::permissions(writer / text, fs::perms::owner_read);
    ASSERT_EQ(fs::status(reader / text).permissions(), fs::perms::owner_read);
    fs::remove(writer / text);
    ASSERT_FALSE(fs::exists(reader / text));
    ASSERT_THAT(names_in(reader.path()), testing::ElementsAre("file"));
  }
}

TEST_F(TwoMounts, AReaderThatRacesAWriterSeesAllThatWasFinished) {
  constexpr std::uint32_t rounds = 300;
  const auto log = open_file(one / "log", O_WRONLY | O_CREAT | O_APPEND);
  const auto counter = open_file(one / "counter", O_RDWR | O_CREAT);
  const std::array readers{open_file(two / "log", O_RDONLY), open_file(two / "counter", O_RDONLY)};
  std::atomic<std::uint32_t> finished = 0;
  const std::jthread writer([&] {
    for (std::uint32_t round = 1; round <= rounds; finished = round++) {
      EXPECT_EQ(::write(log.get(), "x", 1), 1);
      EXPECT_EQ(::pwrite(counter.get(), &round, sizeof round, 0), sizeof round);
      std::this_thread::sleep_for(std::chrono::microseconds(round % 10 * 200));
    }
  });
  for (std::uint32_t least = 0; least < rounds;) {
    least = finished;
    std::array<char, rounds> bytes{};
    std::uint32_t count = 0;
    ASSERT_GE(::pread(readers[0].get(), bytes.data(), bytes.size(), 0), least);
    ASSERT_GE(::pread(readers[1].get(), &count, sizeof count, 0), 0);
    ASSERT_GE(count, least);
  }
}

TEST_F(TwoMounts, AppendsFromBothAtOnceAreAllWhole) {
  const std::string script =
      "for i in $(seq 150); do echo \"$0 $i $(printf %0300d 0)\" >>log; done";
  Process first(shell(one.path(), script));
  EXPECT_TRUE(prints(two.sh(script), ""));
  EXPECT_TRUE(prints(first.wait(), ""));
  EXPECT_TRUE(
      prints(one.sh("sort -u log | grep -cE '^/[^ ]+ [0-9]+ 0{300}$'; wc -l <log"), "300\n300\n"));
}

TEST_F(TwoMounts, BothCanWorkInOneDirectoryAndOneFileAtOnce) {
  write_file(one / "shared", std::string(20'000, 'x'));
  const std::string script = R"(for i in $(seq 40); do
    echo $i >$$.part; mv $$.part $$-$i; ls -l >/dev/null 2>&1 || true; cat shared >/dev/null; echo -n $i 1<>shared; done)";
  Process first(shell(one.path(), script));
  EXPECT_TRUE(prints(two.sh(script), ""));
  EXPECT_TRUE(prints(first.wait(), ""));
  EXPECT_TRUE(prints(one.sh("cat ./*-* | wc -l; head -c3 shared"), "80\n40x"));
}

TEST_F(TwoMounts, SqliteWritersOnBothAndAtHomeLeaveAWholeDatabase) {
  ASSERT_TRUE(prints(one.sh("sqlite3 db 'create table t(n)'; sync ."), ""));
  const std::string script =
      "(echo .timeout 60000; seq 30 | sed 's/.*/insert into t values(&);/') | sqlite3 -bail db";
  Process first(shell(one.path(), script));
  Process at_home(shell(home.path(), script));
  EXPECT_TRUE(prints(two.sh(script), ""));
  EXPECT_TRUE(prints(first.wait(), ""));
  EXPECT_TRUE(prints(at_home.wait(), ""));
  EXPECT_TRUE(
      prints(one.sh("sqlite3 db 'pragma integrity_check; select count(*) from t'"), "ok\n90\n"));
}

TEST_F(TwoMounts, LocksHoldAcrossNodesAndEndWithTheirHolder) {
  auto holder = open_file(one / "file", O_RDWR | O_CREAT);
  const auto rival = open_file(two / "file", O_RDWR);
  struct flock range{F_WRLCK, SEEK_SET, 10, 5};
  ASSERT_EQ(::flock(holder.get(), LOCK_EX), 0);
  ASSERT_EQ(::fcntl(holder.get(), F_OFD_SETLK, &range), 0);
  EXPECT_EQ(::flock(rival.get(), LOCK_SH | LOCK_NB), -1);
  EXPECT_EQ(::fcntl(rival.get(), F_SETLK, &range), -1);
  EXPECT_TRUE(ends_with(run({"flock", "-n", home / "file", "true"}), 1));
  EXPECT_TRUE(ends_with(run({"flock", "-w", "0.1", two / "file", "true"}), 1));
  Process waiter({"flock", two / "file", "true"});
  holder = {};
  EXPECT_TRUE(ends_with(waiter.wait(), 0));
  EXPECT_EQ(::fcntl(rival.get(), F_SETLKW, &range), 0);
}

TEST_F(TwoMounts, MappingsSeeTheOthersWrites) {
  ASSERT_TRUE(prints(one.sh(FERRY_TEST_CALLS " shared-mapping"), ""));
  const auto file = open_file(two / "file", O_RDWR);
  auto* bytes =
      static_cast<char*>(::mmap(nullptr, 3, PROT_READ | PROT_WRITE, MAP_SHARED, file.get(), 0));
  ASSERT_NE(bytes, MAP_FAILED);
  EXPECT_EQ(std::string(bytes, 3), "aXc");
  ASSERT_EQ(::pwrite(open_file(one / "file", O_WRONLY).get(), "new", 3, 0), 3);
  EXPECT_TRUE(eventually([&] { return std::string(bytes, 3) == "new"; }));
  bytes[0] = 'f';
  ASSERT_EQ(::msync(bytes, 3, MS_SYNC), 0);
  EXPECT_EQ(read_file(one / "file"), "few");
  ::munmap(bytes, 3);
}

TEST_F(TwoMounts, WhatOneHasOpenOutlivesTheOthersRenameAndUnlink) {
  write_file(one / "old/file", "kept");
  fs::create_directory(one / "old/below");
  const auto file = open_file(two / "old/file", O_RDONLY);
  const auto directory = open_file(two / "old/below", O_RDONLY);
  fs::remove(one / "old/file");
  fs::rename(one / "old", one / "new");
  write_file(one / "new/below/later", "");
  EXPECT_EQ(first_bytes(file), "kept");
  EXPECT_EQ(::faccessat(directory.get(), "later", F_OK, 0), 0);
}

/// The path that the kernel has for an open directory, as getcwd would give it.
fs::path path_of(const Descriptor& directory) { return fs::read_symlink(directory.proc_path()); }

TEST_F(TwoMounts, AnOpenDirectoryFollowsARenameOnTheOtherMountOrAtHome) {
  fs::create_directories(one / "first/moved");
  write_file(one / "second/beside", "");
  const auto directory = open_file(two / "first/moved", O_RDONLY);

  fs::rename(one / "first/moved", one / "second/renamed");
  EXPECT_TRUE(eventually([&] { return path_of(directory) == two / "second/renamed"; }));
  EXPECT_EQ(::faccessat(directory.get(), "../beside", F_OK, 0), 0);

  ASSERT_TRUE(eventually([&] { return fs::exists(home / "second/renamed"); }));
  fs::rename(home / "second", home / "first/third");
  EXPECT_TRUE(eventually([&] { return path_of(directory) == two / "first/third/renamed"; }));
}

TEST_F(OneMount, AnOpenDirectoryOfAMemoryOrStoreVolumeFollowsARenameOnAnotherMount) {
  const Scratch disk;
  const Scratch store;
  const Device owner(cloud, {},
                     "[volumes.v]\nprefetch = false\nurl = 'file://" + store.path().string() + "'");
  for (const auto& volume : Words{"memory://" + disk.path().string(), "v"}) {
    SCOPED_TRACE(volume);
    const Mounted renaming(owner, volume);
    const Mounted watching(owner, volume);
    fs::create_directories(renaming / "parent/child");
    const auto child = open_file(watching / "parent/child", O_RDONLY);

    fs::rename(renaming / "parent/child", renaming / "child");
    fs::rename(renaming / "parent", renaming / "child/parent");
    EXPECT_TRUE(eventually([&] { return path_of(child) == watching / "child"; }));
    EXPECT_EQ(::faccessat(child.get(), "parent", F_OK, 0), 0);
  }
}

TEST_F(OneMount, AgreesWithTheApiOnAnotherNode) {
  Node node({.temporary = true});
  node.join(cloud.invite(), "cloud");
  const auto volume = node.open_volume("ferry://cloud/docs");
  write_file(one / "made/file", "00");
  const auto mounted = open_file(one / "made/file", O_RDWR);
  auto file = volume.open("made/file", O_RDWR);
  for (int round = 10; round < 30; round += 2) {
    file.write_at(0, std::to_string(round));
    ASSERT_EQ(first_bytes(mounted), std::to_string(round));
    ASSERT_EQ(::pwrite(mounted.get(), std::to_string(round + 1).data(), 2, 0), 2);
    ASSERT_EQ(file.read_at(0, 9), std::to_string(round + 1));
  }
  volume.rename("made", "renamed");
  EXPECT_THAT(names_in(one.path()), testing::ElementsAre("renamed"));
}

TEST_F(OneMount, SeesWhatProgramsAtHomeDo) {
  write_file(home / "d/file", "old");
  ASSERT_TRUE(
      eventually([&] { return fs::exists(one / "d/file") && read_file(one / "d/file") == "old"; }));
  write_file(home / "d/file", "new");
  EXPECT_TRUE(eventually([&] { return read_file(one / "d/file") == "new"; }));
  fs::create_hard_link(home / "d/file", home / "link");
  fs::rename(home / "d", home / "e");
  EXPECT_TRUE(eventually([&] { return !fs::exists(one / "d") && fs::exists(one / "e/file"); }));
  write_file(home / "link", "3rd");
  EXPECT_TRUE(eventually([&] { return read_file(one / "e/file") == "3rd"; }));
}

TEST_F(OneMount, ReadsAgainWithNoDataOnTheLink) {
  ASSERT_TRUE(prints(one.sh("head -c 8000000 /dev/urandom >" + (home / "big").string() +
                            "; until test \"$(stat -c %s big 2>&1)\" = 8000000; do :; done; sync "
                            "big; cat big >/dev/null"),
                     ""));
  const auto before = device.link.bytes();
  EXPECT_TRUE(read_file(one / "big") == read_file(home / "big"));
  EXPECT_LT(device.link.bytes() - before, 5000U);
}

TEST_F(OneMount, WorksInADirectoryTooLargeToListAhead) {
  ASSERT_TRUE(prints(
      run(shell(home.path(), "mkdir .part; (cd .part; seq 3000 | xargs touch); mv .part many")),
      ""));
  ASSERT_TRUE(eventually([&] { return fs::exists(one / "many/2999"); }));
  EXPECT_LT(device.link.bytes(), 50'000U);
  EXPECT_TRUE(
      prints(one.sh("cd many; test ! -e new; echo x >new; rm 7; mv 8 9; ls | wc -l; cat new"),
             "2999\nx\n"));
}

TEST_F(OneMount, FerrySyncReturnsOnceOpenFilesAreAtHome) {
  const auto file = open_file(one / "file", O_WRONLY | O_CREAT);
  ASSERT_EQ(::write(file.get(), "unsent", 6), 6);
  ASSERT_TRUE(ends_with(run(device.ferry("sync") + Words{"ferry://cloud/docs"}), 0));
  EXPECT_EQ(read_file(home / "file"), "unsent");
}

TEST_F(OneMount, ASignalUnmountsItEvenWhileInUseAndLosesNothing) {
  const auto file = open_file(one / "file", O_WRONLY | O_CREAT);
  ASSERT_EQ(::write(file.get(), "unsent", 6), 6);
  EXPECT_TRUE(ends_with(one.stop(), 0));
  EXPECT_FALSE(is_mounted(one.path()));
  EXPECT_EQ(read_file(home / "file"), "unsent");
  EXPECT_EQ(::write(file.get(), "more", 4), -1);
}

TEST_F(OneMount, EndsWhenItIsUnmountedOrEitherOfItsProcessesIsKilled) {
  Mounted unmounted(device);
  Mounted killed(device);
  ASSERT_TRUE(ends_with(run({"fusermount3", "-u", unmounted.path()}), 0));
  EXPECT_TRUE(ends_with(unmounted.process.wait(), 0));
  killed.process.signal(SIGKILL);
  EXPECT_TRUE(eventually([&] { return ::access((killed / ".").c_str(), R_OK) != 0; }));
  EXPECT_TRUE(fs::is_empty(one.path()));
  ::kill(node_of(device), SIGKILL);
  EXPECT_TRUE(ends_with(one.process.wait(), 1, "its node has ended"));
}

TEST_F(OneMount, SetsOwnersAsItsHomeAllows) {
  const auto finished = one.sh("touch file; chown 1234:5678 file; stat -c %u:%g file");
  if (!can(Need::root, "giving a file away")) {
    EXPECT_EQ(finished.status, 1) << finished.err;
    return;
  }
  EXPECT_TRUE(prints(finished, "1234:5678\n"));
  EXPECT_TRUE(prints(run({"stat", "-c", "%u:%g", home / "file"}), "1234:5678\n"));
}

TEST_F(OneMount, RefusesWhatAShareDoesNotAllow) {
  const Scratch secret;
  write_file(secret / "key", "secret");
  const Mounted archive(device, "ferry://cloud/archive");
  EXPECT_TRUE(prints(
      one.sh("echo x >program; chmod 4755 program; sync program; stat -c %a program"), "755\n"));
  EXPECT_TRUE(ends_with(one.sh("mknod disk b 8 0"), 1, "not permitted"));
  EXPECT_TRUE(prints(archive.sh("cat program"), "x\n"));
  for (const auto* change : {"echo y >>program", "rm program", "mkdir d", "chmod 777 program"}) {
    EXPECT_TRUE(ends_with(archive.sh(change), 1, "Read-only file system")) << change;
  }
}

TEST_F(OneMount, SaysWhyItCannotMount) {
  const Scratch local;
  fs::create_directory(local / "inside");
  const auto mount = [&](const std::string& volume, const fs::path& point) {
    return run(device.ferry("mount") + Words{volume, point});
  };
  EXPECT_TRUE(ends_with(mount("ferry://cloud/none", local.path()), 1, "no share called \"none\""));
  EXPECT_TRUE(
      ends_with(mount("ferry://cloud/docs", local / "none"), 1, "No such file or directory"));
  EXPECT_TRUE(ends_with(mount("file://" + local.path().string(), local / "inside"), 1,
                        "inside the volume itself"));
  const Mounted mounted(device, "file://" + local.path().string());
  EXPECT_THAT(names_in(mounted.path()), testing::ElementsAre("inside"));
}

TEST_F(ImpatientMount, ALostHomeGetsTheUnsentBytesAndIsUsedAgainWhenItReturns) {
  write_file(one / "d/saved", "saved");
  const auto directory = open_file(one / "d", O_RDONLY);
  ASSERT_EQ(::fsync(directory.get()), 0);
  const auto file = open_file(one / "d/draft", O_WRONLY | O_CREAT);
  ASSERT_EQ(::fsync(file.get()), 0);
  device.link.set_silent(true);
  ASSERT_EQ(::write(file.get(), "only copy", 9), 9);
  EXPECT_EQ(::fsync(file.get()), -1);
  EXPECT_EQ(errno, EIO);
  EXPECT_THAT(run(device.ferry("status")).out, testing::HasSubstr("unsent"));

  device.link.set_silent(false);
  EXPECT_TRUE(eventually([&] { return ::faccessat(directory.get(), "saved", R_OK, 0) == 0; }));
  EXPECT_TRUE(eventually([&] { return read_file(home / "d/draft") == "only copy"; }));
  EXPECT_EQ(::pwrite(file.get(), "good", 4, 0), 4);
  EXPECT_TRUE(ends_with(one.stop(), 0));
  EXPECT_EQ(read_file(home / "d/draft"), "good copy");
  EXPECT_THAT(names_in(home / "d"), testing::UnorderedElementsAre("draft", "saved"));
}

TEST_F(ImpatientMount, OneThatIsCutOffStopsAnsweringBeforeAnotherGoesOn) {
  const Device other_device(cloud);
  const Mounted two(other_device);
  write_file(two / "file", "old");
  const auto file = open_file(one / "file", O_RDONLY);
  ASSERT_EQ(first_bytes(file), "old");
  device.link.set_silent(true);
  write_file(two / "file", "new");
  EXPECT_EQ(first_bytes(file), "");
}

TEST_F(OneMount, AProgramThatWaitsForASilentHomeCanBeKilled) {
  device.link.set_silent(true);
  Process waiting({"stat", "-f", one.path()});
  ASSERT_TRUE(eventually([&] {
    return read_file("/proc/" + std::to_string(waiting.id()) + "/wchan")
               .find("request_wait_answer") == 0;
  }));
  waiting.signal(SIGTERM);
  EXPECT_EQ(waiting.wait().status, 128 + SIGTERM);
  // So it was not the loss of the home that ended the wait.
  EXPECT_THAT(run(device.ferry("ps")).out, HasSubstr("ferry.tree-cache"));
  device.link.set_silent(false);
}

TEST(FullSource, ASaveGetsTheErrorAndTheOldFileStays) {
  need(Need::user_namespace);
  const Scratch home;
  const Scratch data;
  const std::string serve =
      "mount -t tmpfs -o size=1m none $1 && "
      "exec $0 serve --listen 127.0.0.1:0 --data $2 --share docs=$1";
  Process cloud({"unshare", "-Urm", "sh", "-c", serve, FERRY_PROGRAM, home.path(), data.path()});
  cloud.first_line();
  const Scratch device;
  const Scratch point;
  const auto ferry = std::string(FERRY_PROGRAM);
  ASSERT_TRUE(ends_with(
      run(shell("/", ferry + " join $(" + ferry + " invite --data " + data.path().string() +
                         ") --as cloud --data " + device.path().string())),
      0));
  const auto script = shell(
      point.path(),
      "echo old >photo; seq 999999 >photo.part && mv photo.part photo; rm photo.part; cat photo");
  const auto by_preload = run(Words{ferry, "run", "--data", device.path(), "--map",
                                    point.path().string() + "=ferry://cloud/docs", "--"} +
                              shell(point.path(),
                                    "echo old >photo; seq 999999 | cat >photo.part && mv "
                                    "photo.part photo; rm photo.part; cat photo"));
  EXPECT_TRUE(prints(by_preload, "old\n"));
  EXPECT_THAT(by_preload.err, HasSubstr("No space left on device"));

  if (!can(Need::fuse, "on a mount")) return;
  Process mount({ferry, "mount", "--data", device.path(), "ferry://cloud/docs", point.path()});
  mount.first_line();
  const auto by_mount = run(script);
  mount.signal(SIGTERM);
  EXPECT_TRUE(ends_with(mount.wait(), 0));
  EXPECT_TRUE(prints(by_mount, "old\n"));
  EXPECT_THAT(by_mount.err, HasSubstr("No space left on device"));
}

class SlowMount : public OneMount {
 protected:
  SlowMount() : OneMount({}, {std::chrono::milliseconds(100)}) {}
};

TEST_F(SlowMount, ARemovalAfterASyncWaitsForNoHome) {
  ASSERT_TRUE(
      prints(one.sh("mkdir -p tree/a/b; for n in {1..20}; do echo $n >tree/a/$n; done"), ""));
  ASSERT_TRUE(ends_with(run(device.ferry("sync") + Words{"ferry://cloud/docs"}), 0));
  device.link.set_silent(true);
  EXPECT_TRUE(prints(one.sh("rmdir tree/a/b; rm tree/a/*"), ""));
  EXPECT_THAT(run(device.ferry("status")).out, testing::Not(testing::HasSubstr("unsent")));
  device.link.set_silent(false);
  EXPECT_TRUE(eventually([&] { return fs::is_empty(home / "tree/a"); }));
}

TEST_F(SlowMount, ASaveThatFailsAfterItsCloseReplacesNothingAndCanStillBeHad) {
  ASSERT_TRUE(prints(one.sh("echo old >photo; sync photo"), ""));
  // As a quota would, which no look at the free space foresees.
  ASSERT_TRUE(ends_with(
      run({"prlimit", "--fsize=1000000", "--pid", std::to_string(cloud.process().id())}), 0));
  std::ignore = one.sh("seq 200000 >photo.part; mv photo.part photo");
  EXPECT_TRUE(
      ends_with(run(device.ferry("sync") + Words{"ferry://cloud/docs"}), 1, "File too large"));
  EXPECT_EQ(read_file(home / "photo"), "old\n");
  EXPECT_TRUE(prints(one.sh("cat photo"), "old\n"));
  EXPECT_TRUE(prints(run(shell(device.data(), "seq 200000 | cmp - rescued/*/docs/photo*")), ""));
  EXPECT_TRUE(ends_with(one.sh("mv photo.part photo"), 1, "File too large"));
  EXPECT_TRUE(ends_with(one.stop(), 1, "rescued/"));
}

}  // namespace
}  // namespace ferry::test
