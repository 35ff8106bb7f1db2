#include "fsapi/backends/store/connectivity.hpp"
#include "tests/remote/client.hpp"

namespace ferry::test {
namespace {

namespace fs = std::filesystem;
using namespace std::chrono_literals;
using testing::HasSubstr;

constexpr std::size_t mib = 1U << 20U;

class RemoteCache : public testing::Test {
 protected:
  explicit RemoteCache(bench::LinkShape shape = {}) : link(server.address(), shape) {}

  [[nodiscard]] std::uint64_t bytes_on_disk() const {
    return std::stoull(run({"du", "-sB1", client.data / "remote"}).out);
  }

  StoreServer server{"webdav"};
  bench::Shaper link;
  std::string config = server.table("v", "", link.address());
  Bare store{server.table("v", "")};
  Client client{config};
};

TEST_F(RemoteCache, OpenFetchesNothingAndTagsFetchOnlyTheirEnds) {
  const auto song = noise(20 * mib);
  store.put("song.mp3", song);
  const auto file = client.volume().open("song.mp3");
  EXPECT_EQ(file.size(), song.size());
  EXPECT_EQ(client.state("song.mp3"), "remote");
  EXPECT_EQ(file.read_at(0, 10), song.substr(0, 10));
  EXPECT_EQ(file.read_at(9000, 1000), song.substr(9000, 1000));
  EXPECT_EQ(file.read_at(song.size() - 128, 999), song.substr(song.size() - 128));
  EXPECT_EQ(client.state("song.mp3"), "partial");
  EXPECT_LT(link.bytes(), 400'000);
  EXPECT_TRUE(client.read("song.mp3") == song);
  EXPECT_EQ(client.state("song.mp3"), "cached");
  EXPECT_LT(link.bytes(), song.size() + 50'000);
}

TEST_F(RemoteCache, PrefetchAndThresholdsAreSettings) {
  for (const auto* name : {"a.raw", "b.raw"}) store.put(name, noise(4 * mib));
  client.configure(config + "thresholds.raw = '4kB'");
  EXPECT_EQ(client.volume().open("a.raw").read(1).size(), 1);
  EXPECT_LT(link.bytes(), 20'000);
  client.stop();
  client.configure(config + "prefetch = true");
  client.volume().open("b.raw").close();
  EXPECT_TRUE(eventually([&] { return client.state("b.raw") == "cached"; }));
}

TEST_F(RemoteCache, WhatIsFreshCostsNothingAndWhatIsStaleIsRevalidated) {
  store.put("same", noise(mib));
  store.put("changed", "old");
  const auto before = client.files();
  store.put("changed", "new!");
  store.put("added", "");
  auto traffic = link.bytes();
  EXPECT_TRUE(client.files() == before);
  EXPECT_EQ(link.bytes(), traffic);
  client.stop();
  client.configure(config + always_asks);
  const auto held = client.volume().open("changed");
  EXPECT_TRUE(client.files() == store.files());
  EXPECT_LT(link.bytes(), traffic + 100'000);
  store.put("changed", "newest");
  EXPECT_EQ(client.read("changed"), "newest");
  EXPECT_EQ(held.read_at(0, 99), "new!");
}

TEST_F(RemoteCache, AReaderNeverGetsPartsOfTwoVersions) {
  store.put("file", noise(8 * mib, 1));
  const auto untouched = client.volume().open("file");
  store.put("file", noise(9 * mib, 2));
  EXPECT_EQ(untouched.read_at(0, 100), noise(100, 2));
  EXPECT_EQ(untouched.size(), 9 * mib);
  store.put("file", noise(9 * mib, 3));
  EXPECT_FAILS(untouched.read_at(7 * mib, 100), io, "changed in the store while it was being read");
  EXPECT_TRUE(client.read("file") == noise(9 * mib, 3));
}

TEST_F(RemoteCache, EvictsTheLeastWorthAndNeverWhatIsUnsentOrPinned) {
  for (const auto* name : {"pinned", "favourite", "1", "2", "3", "4"})
    store.put(name, noise(2 * mib));
  store.put("film", noise(40 * mib));
  client.configure("remote_cache_size = '11MiB'\n" + config);
  client.must({"pin", "v/pinned"});
  client.must({"mode", "v", "weak"});
  client.write("unsent", noise(2 * mib));
  client.read("favourite");
  std::this_thread::sleep_for(1100ms);
  for (const auto* name : {"favourite", "1", "2", "3", "4"}) client.read(name);
  EXPECT_EQ(client.must({"ls", "v"}),
            "remote   1\nremote   2\ncached   3\ncached   4\ncached   favourite\nremote   film\n"
            "pinned   pinned\nunsent   unsent\n");
  EXPECT_TRUE(client.read("film") == noise(40 * mib));
  EXPECT_LT(bytes_on_disk(), 12 * mib);
  EXPECT_FAILS(client.write("more", noise(8 * mib)), limit, "raise remote_cache_size");
  EXPECT_TRUE(ends_with(client.ferry({"pin", "v/film"}), 1, "raise remote_cache_size"));
  client.must({"mode", "v", "disconnected"});
  for (const auto* name : {"pinned", "unsent"}) EXPECT_TRUE(client.read(name) == noise(2 * mib));
}

TEST_F(RemoteCache, ACopyLargerThanTheCacheWaitsForTheLink) {
  client.configure("remote_cache_size = '8MiB'\n" + config);
  Files files;
  for (int each = 0; each < 60; ++each)
    files[std::to_string(each)] = noise(each % 6 == 0 ? 3 * mib : 700'000, each);
  for (const auto& [name, bytes] : files) write_file(client.here / "tree" / name, bytes);
  client.must({"cp", "-r", "tree/.", "v"});
  EXPECT_TRUE(store.files() == files);
  EXPECT_LT(bytes_on_disk(), 9 * mib);
}

TEST_F(RemoteCache, StartsWithNoNetworkOpensWhatIsCachedAndQueuesWrites) {
  store.put("album/pinned", "pinned");
  store.put("elsewhere", "elsewhere");
  client.configure(server.table("v", ""));
  client.must({"pin", "v/album"});
  client.must({"ls", "v"});
  server.stop();
  client.must({"cp", "v/album/pinned", "copy"});
  EXPECT_TRUE(
      ends_with(client.ferry({"cp", "v/elsewhere", "."}), 1, "it is not cached, and cannot reach"));
  EXPECT_TRUE(
      ends_with(client.ferry({"cp", "copy", "v/album/new"}), 0, "kept here until ferry sync"));
  EXPECT_TRUE(ends_with(client.ferry({"sync", "v"}), 1, "cannot reach"));
  EXPECT_THAT(client.must({"status"}), HasSubstr("1 unsent"));

  EXPECT_EQ(client.read("album/new"), "pinned");
  EXPECT_TRUE(eventually([&] { return client.must({"mode", "v"}).starts_with("disconnected"); }));
  server.restart();
  EXPECT_TRUE(eventually([&] { return exists(server.files() / "album/new"); }));
  store.put("album/later", "later");
  client.must({"sync", "v"});
  EXPECT_EQ(client.state("album/later"), "pinned");
  client.must({"unpin", "v/album"});
  EXPECT_EQ(client.state("album/later"), "cached");
}

TEST_F(RemoteCache, WhatWasSupersededIsNeverSent) {
  store.put("big", noise(4 * mib));
  client.must({"mode", "v", "weak"});
  auto& volume = client.volume();
  for (int round = 0; round < 5; ++round) client.write("draft", noise(mib, round));
  client.write("scratch", noise(mib));
  volume.remove("scratch");
  volume.rename("big", "a");
  volume.rename("a", "b");
  EXPECT_THAT(client.must({"mode", "v"}), HasSubstr("2 unsent"));
  client.must({"sync", "v"});
  EXPECT_LT(link.bytes(), mib + 50'000);
  EXPECT_TRUE(store.files() == (Files{{"b", noise(4 * mib)}, {"draft", noise(mib, 4)}}));
}

TEST_F(RemoteCache, DiscardBringsBackWhatTheStoreHas) {
  for (const auto* path : {"changed", "removed", "d/moved"}) store.put(path, "base");
  client.must({"mode", "v", "weak"});
  client.write("changed", "mine");
  client.write("new", "mine");
  client.volume().remove("removed");
  client.volume().rename("d", "e");
  EXPECT_TRUE(eventually([&] { return client.ferry({"discard", "v"}).status == 0; }));
  EXPECT_EQ(client.files(), (Files{{"changed", "base"}, {"d/moved", "base"}, {"removed", "base"}}));
}

TEST_F(RemoteCache, AFileThatIsOpenOutlivesItsNameAndIsSentAsOfOneMoment) {
  store.put("gone", noise(3 * mib));
  const auto gone = client.volume().open("gone");
  client.volume().remove("gone");
  auto busy = client.volume().open("busy", O_WRONLY | O_CREAT);
  busy.write(std::string(mib, 'a'));
  const std::jthread writer([&](const std::stop_token& stop) {
    for (char fill = 0; !stop.stop_requested(); ++fill) busy.write_at(0, std::string(mib, fill));
  });
  for (int round = 0; round < 5; ++round) {
    client.volume().sync_tree();
    const auto sent = read_file(server.files() / "busy");
    EXPECT_TRUE(sent == std::string(mib, sent.at(0)));
  }
  EXPECT_FALSE(exists(server.files() / "gone"));
  EXPECT_TRUE(gone.read_at(0, 4 * mib) == noise(3 * mib));
}

class SlowRemote : public RemoteCache {
 protected:
  SlowRemote() : RemoteCache({2ms, 80e6, true}) {}
};

TEST_F(SlowRemote, ADownloadGoesOnWhereItBrokeOff) {
  store.put("file", noise(6 * mib));
  Process copy(client.command({"cp", "v/file", "."}));
  for (const auto mark : {mib, 3 * mib}) {
    ASSERT_TRUE(eventually([&] { return link.bytes() > mark; }));
    link.cut();
  }
  EXPECT_TRUE(ends_with(copy.wait(), 0));
  EXPECT_TRUE(read_file(client.here / "file") == noise(6 * mib));
  EXPECT_LT(link.bytes(), 8 * mib);
}

TEST_F(SlowRemote, ReintegrationResumesAfterEachKill) {
  Files files;
  for (int each = 0; each < 20; ++each)
    files[fmt::format("{}/{}", each % 3, each)] = noise(std::size_t{50'000} * each, each);
  for (const auto& [name, bytes] : files) write_file(client.here / "tree" / name, bytes);
  store.put("1/1", "old");
  client.must({"mode", "v", "weak"});
  client.must({"cp", "-r", "tree/.", "v"});
  for (const std::uint64_t step : {3'000, 20'000, 400'000, 1'500'000, 3'000'000}) {
    const auto mark = link.bytes() + step;
    Process sync(client.command({"sync", "v"}));
    eventually([&] { return link.bytes() > mark || !sync.running(); });
  }
  const auto last = client.ferry({"sync", "v"});
  EXPECT_TRUE(ends_with(last, 0));
  EXPECT_TRUE(store.files() == files);
  EXPECT_EQ(client.must({"conflicts", "v"}), "");
}

TEST_F(SlowRemote, SyncShowsProgress) {
  client.must({"mode", "v", "weak"});
  write_file(client.here / "file", noise(10 * mib));
  client.must({"cp", "file", "v"});
  EXPECT_THAT(client.ferry({"sync", "v"}).err, testing::ContainsRegex("1 change and .* to send"));
}

TEST(Connectivity, BacksOffAndTellsAWeakLinkFromASharedOne) {
  using detail::LinkMode;
  detail::Connectivity link;
  detail::Time now(1h);
  for (const auto pause : {500ms, 1000ms, 2000ms}) {
    for (int together = 0; together < 3; ++together) link.failed({Errc::unreachable, ""}, now);
    EXPECT_EQ(link.mode(now, false), LinkMode::disconnected);
    EXPECT_FALSE(link.is_worth_a_call(now + pause - 1ms));
    EXPECT_EQ(link.sends_from(), now += pause);
  }
  link.reached();
  link.transferred(1000, 5s, 0, now);
  link.transferred(100'000, 10s, 7, now);
  EXPECT_EQ(link.mode(now, false), LinkMode::strong);
  EXPECT_EQ(link.mode(now, true), LinkMode::weak);
  link.transferred(100'000, 10s, 0, now);
  EXPECT_EQ(link.mode(now, false), LinkMode::weak);
  EXPECT_EQ(link.sends_from(), now + 5min);
  link.chosen = LinkMode::strong;
  EXPECT_LE(link.sends_from(), now);
}

}  // namespace
}  // namespace ferry::test
