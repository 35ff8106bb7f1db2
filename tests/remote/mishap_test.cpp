// Remote volumes on real servers and disks, when room runs out or a program is cut off.
#include "tests/remote/client.hpp"
#include "tests/support/disks/small_disk.hpp"

namespace ferry::test {
namespace {

namespace fs = std::filesystem;
using testing::HasSubstr;

constexpr std::size_t mib = 1U << 20U;

/// The file `backup` of a WebDAV server, under each front end.
class Mishaps : public testing::Test {
 protected:
  Mishaps() { store.put("backup", "old"); }

  Finished under_run(const std::string& script) const {
    return run(client.command({"run", "--map", point.path().string() + "=v", "--"}) +
               shell(point.path(), script));
  }

  StoreServer server{"webdav"};
  std::string config = server.table("v", "");
  Bare store{config};
  Client client{config};
  Scratch point;
};

TEST_F(Mishaps, AFileThatOutgrowsTheCacheNeverReplacesTheOldVersion) {
  client.configure("remote_cache_size = '2MiB'\n" + config);
  write_file(client.here / "large", noise(3 * mib));
  const std::string large = client.here / "large";
  const auto check = [&](const std::string& way) {
    client.must({"sync", "v"});
    EXPECT_TRUE(store.get("backup") == "old") << way;
  };
  for (const auto& script : {"cp " + large + " backup", "rm backup; cp " + large + " backup",
                             "dd if=" + large + " of=backup bs=64k conv=notrunc,fsync",
                             "cp " + large + " new || mv new backup; false"}) {
    EXPECT_THAT(under_run(script).err, HasSubstr("No space left")) << script;
    check(script);
  }
  EXPECT_FAILS(client.write("backup", noise(3 * mib)), limit, "raise remote_cache_size");
  check("the API");
  EXPECT_TRUE(ends_with(client.ferry({"cp", "large", "v/backup"}), 1, "raise remote_cache_size"));
  check("ferry cp");
}

TEST_F(Mishaps, AWriterThatAnUnmountCutsOffReplacesNothing) {
  need(Need::fuse);
  Process mount(client.command({"mount", "v", point.path()}));
  mount.first_line();
  std::ofstream half(point / "backup");
  half << "ne" << std::flush;
  mount.signal(SIGTERM);
  mount.wait();
  half.close();
  client.must({"sync", "v"});
  EXPECT_EQ(store.files(), (Files{{"backup", "old"}, {"backup_conflict_01", "ne"}}));
}

TEST_F(Mishaps, AWriterWhoseRunLosesItsNodeReplacesNothing) {
  Process node(client.command({"serve"}));
  node.first_line();
  Process writer(client.command({"run", "--map", "/v=v", "--", "bash", "-c",
                                 "exec 3>/v/backup; printf ne >&3; echo half; exec sleep 100"}));
  writer.first_line();
  node.signal(SIGTERM);
  node.wait();
  client.must({"sync", "v"});
  EXPECT_EQ(store.files(), (Files{{"backup", "old"}, {"backup_conflict_01", "ne"}}));
}

TEST_F(Mishaps, ManyPrefetchesShareAFewThreads) {
  const auto threads = [] { return names_in("/proc/self/task").size(); };
  for (int each = 0; each < 300; ++each) write_file(server.files() / std::to_string(each), "x");
  client.configure(config + "prefetch = true");
  ASSERT_EQ(client.volume().list().size(), 301);
  client.read("backup");
  client.must({"mode", "v", "strong"});
  const auto before = threads();
  std::size_t most = 0;
  for (int each = 0; each < 300; ++each) {
    client.volume().open(std::to_string(each)).close();
    most = std::max(most, threads());
  }
  EXPECT_LT(most, before + 64);
  EXPECT_TRUE(eventually([&] { return client.state("299") == "cached"; }));
}

/// A node whose data directory is on a disk of 24 MiB.
class SmallCacheDisk : public testing::Test {
 protected:
  SmallCacheDisk() {
    fs::create_directory(disk / "data");
    write_file(disk / "data/ferry.toml", config);
  }

  Directory& volume() {
    if (!node) opened = node.emplace(NodeOptions{.data = disk / "data"}).open_volume("v");
    return opened;
  }
  std::string read(const std::string& path) { return volume().open(path).read(64 * mib); }
  void write(const std::string& path, const std::string& bytes) {
    auto file = volume().open(path, O_WRONLY | O_CREAT | O_TRUNC);
    file.write(bytes);
    file.close();
  }

  SmallDisk disk{24 * mib};
  StoreServer server{"disk"};
  std::string config = server.table("v", "");
  Bare store{config};
  std::optional<Node> node;
  Directory opened;
};

TEST_F(SmallCacheDisk, TheCacheMakesRoomByTheDisksFreeSpace) {
  for (int each = 0; each < 5; ++each) store.put(std::to_string(each), noise(7 * mib, each));
  store.put("film", noise(40 * mib));
  for (int each = 0; each < 5; ++each) {
    EXPECT_TRUE(read(std::to_string(each)) == noise(7 * mib, each));
  }
  EXPECT_TRUE(read("film") == noise(40 * mib));
  for (int each = 0; each < 5; ++each) write("new" + std::to_string(each), noise(7 * mib, each));
  volume().sync_tree();
  EXPECT_TRUE(store.get("new4") == noise(7 * mib, 4));
}

TEST_F(SmallCacheDisk, ReadingAheadOfAReaderThatPausesDoesNotFillTheDisk) {
  const auto film = noise(40 * mib);
  store.put("film", film);
  auto file = volume().open("film");
  const auto bytes = file.read(6 * mib);
  const auto is_full = [&] { return std::filesystem::space(disk.path()).available < mib; };
  EXPECT_FALSE(eventually(is_full, std::chrono::seconds(1)));
  EXPECT_TRUE(bytes + file.read(64 * mib) == film);
}

TEST_F(SmallCacheDisk, AFullDiskRefusesChangesServesWhatItCanAndRecovers) {
  store.put("doc", "old");
  store.put("other", "other");
  volume();
  ASSERT_EQ(run({FERRY_PROGRAM, "pin", "--data", disk / "data", "v/doc"}).status, 0);
  // Each new name takes some of the store's reserve, until none is left.
  std::set<std::string> made{"doc", "other"};
  int failure = 0;
  for (int each = 0; failure == 0 && each < 50'000; ++each) {
    disk.fill();
    const auto name = std::string(200, 'd') + std::to_string(each);
    failure = errno_from([&] { volume().make_directory(name); });
    if (failure == 0) made.insert(name);
  }
  EXPECT_EQ(failure, ENOSPC);
  EXPECT_EQ(read("doc"), "old");
  EXPECT_EQ(volume().list().size(), made.size());
  EXPECT_EQ(errno_from([&] { write("doc", noise(mib)); }), ENOSPC);

  disk.empty();
  EXPECT_TRUE(eventually([&] { return errno_from([&] { write("late", "late"); }) == 0; }));
  volume().sync_tree();
  EXPECT_EQ(store.get("doc"), "old");
  EXPECT_EQ(store.get("late"), "late");
  EXPECT_EQ(read("other"), "other");
}

TEST(DirectoryRenames, TakeAlongWhatNginxLeavesOutOfListings) {
  const StoreServer server("nginx");
  const Bare store(server.table("v", ""));
  Client client(server.table("v", ""));
  for (const auto* path : {"project/main.c", "project/.env", "project/.git/HEAD"}) {
    store.put(path, "old");
  }
  client.write("project/main.c", "new");
  client.volume().rename("project", "renamed");
  client.must({"sync", "v"});
  EXPECT_FALSE(exists(server.files() / "project"));
  EXPECT_EQ(read_file(server.files() / "renamed/main.c"), "new");
  EXPECT_EQ(read_file(server.files() / "renamed/.env"), "old");
  EXPECT_EQ(read_file(server.files() / "renamed/.git/HEAD"), "old");
}

TEST(WebDavUploads, ThatBreakOffLeaveTheOldVersionOnAServerThatWritesInPlace) {
  const Scratch files;
  const int port = reserved_port();
  const auto address = fmt::format("127.0.0.1:{}", port);
  const Process server({"rclone", "serve", "webdav", "--addr", address, files.path()});
  ASSERT_TRUE(eventually([&] { return is_listening(port); }));
  const Bare store("[volumes.v]\nurl = 'dav://" + address + "'\nlocks = false\n");
  const auto version = store.put("doc", "old");
  const Upload breaks_off{8 * mib, [](std::uint64_t at, std::span<char>) {
                            if (at > 4 * mib) throw store_error(EIO, "the disk has failed");
                          }};
  EXPECT_EQ(errno_from([&] { store->put("doc", breaks_off, version); }), EIO);
  EXPECT_EQ(read_file(files / "doc").substr(0, 10), "old");
  store.put("doc", "newer", version);
  EXPECT_EQ(store.files(), (Files{{"doc", "newer"}}));
}

}  // namespace
}  // namespace ferry::test
