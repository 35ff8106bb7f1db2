// Lockers of real processes in everyday use.
#include "bench/shaper.hpp"
#include "tests/locker/cloud.hpp"
#include "tests/remote/client.hpp"

namespace ferry::test {
namespace {

using namespace std::chrono_literals;
using testing::HasSubstr;
namespace fs = std::filesystem;

std::uint64_t bytes_below(const fs::path& top) {
  std::uint64_t bytes = 0;
  std::error_code ignored;
  for (const auto& each : fs::directory_iterator(top, ignored)) {
    struct stat status{};
    if (::stat(each.path().c_str(), &status) == 0) bytes += status.st_blocks * 512;
  }
  return bytes;
}

TEST(Locker, APhoneWith50MBBrowses500MB) {
  Cloud cloud({"--survive", "0"});
  auto& nas = cloud.add("nas", "nas", "2GB");
  auto& phone = cloud.add("phone", "phone", "50MB", {.listens = false});
  phone.stop();
  // One is larger than the phone.
  const auto contents = [all = noise(100'001'000)](int number) {
    return all.substr(number, number == 0 ? 100'000'000 : 5'000'000);
  };
  const Scratch here;
  for (int number = 0; number <= 80; ++number)
    write_file(here / std::to_string(number), contents(number));
  nas.must({"cp", "-r", here / ".", "locker://"});
  nas.sync();
  nas.stop();
  fs::remove_all(nas.data() / "remote/1");
  nas.start();

  Node node({.data = phone.data()});
  const auto locker = node.open_volume("locker://");
  ASSERT_EQ(locker.list().size(), 81);
  std::uint64_t most = 0;
  for (const auto& entry : locker.list()) {
    const auto expected = contents(std::stoi(entry.name));
    auto file = locker.open(entry.name);
    for (std::size_t at = 0; at < expected.size(); at += 2'000'000) {
      ASSERT_TRUE(file.read(2'000'000) == std::string_view(expected).substr(at, 2'000'000));
      most = std::max(
          most, bytes_below(phone.data() / "chunks") + bytes_below(phone.data() / "remote/1"));
    }
  }
  EXPECT_GT(most, 40'000'000);
  EXPECT_LT(most, 50'500'000) << "the disk rounds each file up to a block";
}

TEST(Locker, APhoneSendsMoreThanItHoldsAndAFullLockerRefuses) {
  Cloud cloud({"--survive", "0"});
  cloud.add("nas", "nas", "20MB");
  auto& phone = cloud.add("phone", "phone", "5MB");
  const Scratch here;
  for (int number = 0; number < 14; ++number)
    write_file(here / "roll" / std::to_string(number), noise(1'000'000, number));
  const auto copied = phone.ferry({"cp", "-r", here / "roll", "locker://"});
  EXPECT_EQ(copied.status, 0);
  EXPECT_THAT(copied.err, HasSubstr("the locker is 93% full"));
  const auto refused = phone.ferry({"cp", here / "roll/0", "locker://more"});
  EXPECT_EQ(refused.status, 1);
  EXPECT_THAT(refused.err, HasSubstr("the locker is full"));
  cloud.add("larger", "nas");
  phone.sync();
  phone.must({"cp", "-r", "locker://roll", here / "back"});
  EXPECT_TRUE(prints(run({"diff", "-r", here / "roll", here / "back"}), ""));
  EXPECT_EQ(phone.file("more")["state"], "safe");
}

TEST(Locker, ABatteryHoldsFilesBackUntilAChargerOrTheWindowOrAnOpen) {
  Cloud cloud;
  auto& nas = cloud.add("nas", "nas");
  cloud.add("other", "nas");
  auto& phone = cloud.add("phone", "phone");
  const auto becomes_safe = [&](const char* path) {
    return eventually([&] { return nas.file(path)["state"] == "safe"; });
  };
  phone.must({"locker", "power", "--no-charger", "--unmetered"});
  phone.write("a", noise(1'000'000));
  phone.write(".thumbnails/a", "small");
  EXPECT_TRUE(becomes_safe(".thumbnails/a"));
  EXPECT_EQ(nas.must({"ls", "-1", "locker://"}), ".thumbnails\na\n");
  EXPECT_EQ(nas.file("a")["state"], "held back");

  const auto sent = [&] {
    std::uint64_t bytes = 0;
    for (const auto peers = nlohmann::json::parse(phone.must({"peers", "--json"}));
         const auto& peer : peers["peers"]) {
      bytes += peer["bytes_sent"].get<std::uint64_t>();
    }
    return bytes;
  };
  EXPECT_LT(sent(), 100'000);
  phone.must({"locker", "power", "--charger", "--unmetered"});
  EXPECT_TRUE(becomes_safe("a"));
  EXPECT_LT(sent(), 1'100'000) << "it sends each byte once, and a powered device does the coding";

  phone.must({"locker", "power", "--no-charger", "--metered"});
  phone.write("b", "opened early");
  EXPECT_EQ(nas.read("b"), "opened early");
  EXPECT_TRUE(becomes_safe("b"));
  phone.write("c", "late");
  EXPECT_EQ(nas.file("c")["state"], "held back");
  EXPECT_THAT(cloud.hub.ferry({"locker", "init", "--window", "2s"}).err,
              HasSubstr("costs battery"));
  EXPECT_TRUE(becomes_safe("c"));
}

TEST(Locker, MetadataGoesEverywhereAndNewFilesAreAcquiredAheadSoBothOpenOffline) {
  Cloud cloud({"--survive", "0"});
  auto& nas = cloud.add("nas", "nas");
  auto& phone = cloud.add("phone", "phone");
  phone.must({"locker", "power", "--no-charger", "--unmetered"});
  nas.write("trip/new.jpg", noise(500'000));
  nas.write("trip/.thumbnails/new.jpg", "thumbnail");
  nas.sync();
  EXPECT_TRUE(eventually([&] { return phone.chunks().size() == 2; }));
  phone.must({"locker", "power", "--charger", "--unmetered"});
  EXPECT_TRUE(eventually([&] { return phone.chunks().size() == 4; }));
  phone.must({"locker", "power", "--no-charger", "--unmetered"});
  nas.write("trip/later.jpg", "not here");
  nas.write("note", "old");
  EXPECT_EQ(phone.read("note"), "old");

  phone.stop();
  nas.write("note", "from the nas");
  nas.stop();
  cloud.hub.stop();
  phone.start();
  EXPECT_EQ(phone.must({"ls", "-1", "locker://trip"}), ".thumbnails\nlater.jpg\nnew.jpg\n");
  phone.write("note", "from the phone");
  EXPECT_EQ(phone.read("trip/.thumbnails/new.jpg"), "thumbnail");
  EXPECT_TRUE(phone.read("trip/new.jpg") == noise(500'000));
  EXPECT_THAT(phone.ferry({"cp", "locker://trip/later.jpg", phone.data()}).err,
              HasSubstr("0 of the 2 chunks"));
  EXPECT_THAT(phone.ferry({"sync", "locker://"}).err,
              HasSubstr("orchestrator hub is not in reach"));

  cloud.hub.start();
  nas.start();
  ASSERT_TRUE(eventually(
      [&] { return nas.must({"ls", "-1", "locker://"}) == "note\nnote_conflict_01\ntrip\n"; }));
  EXPECT_EQ(nas.read("note_conflict_01"), "from the phone");
  EXPECT_EQ(phone.read("note"), "from the nas");
}

TEST(Locker, AnOpenTakesTheCheapestWay) {
  Cloud cloud({"--survive", "0"});
  const std::string lazy = "acquire_ahead = false\n";
  auto& hidden = cloud.add("hidden", "nas", "200MB", {.listens = false});
  for (const auto* path : {"a", "b", "c"}) hidden.write(path, noise(700'000));
  hidden.sync();
  hidden.stop();
  fs::remove_all(hidden.data() / "remote/1");
  hidden.start();
  const auto ways = [](const Box& box, const char* path) {
    const auto before = box.status()["here"]["reads"];
    EXPECT_TRUE(box.read(path) == noise(700'000));
    std::string taken;
    for (const auto after = box.status()["here"]["reads"];
         const auto& [way, count] : after.items()) {
      if (count != before[way]) taken += way + ' ';
    }
    return taken;
  };

  auto& phone = cloud.add("phone", "phone", "200MB", {false, true, lazy});
  phone.must({"locker", "power", "--no-charger"});
  EXPECT_EQ(ways(phone, "a"), "relay ");
  EXPECT_EQ(ways(phone, "a"), "");
  phone.stop();
  fs::remove_all(phone.data() / "remote/1");
  phone.start();
  phone.must({"locker", "power", "--no-charger"});
  EXPECT_EQ(ways(phone, "a"), "local ");

  auto& desktop = cloud.add("desktop", "desktop", "200MB", {true, true, lazy});
  ASSERT_TRUE(eventually([&] {
    return phone.path_to("desktop") == "lan" && desktop.path_to("hidden") == "reachable";
  }));
  EXPECT_EQ(ways(desktop, "a"), "lan whole ");
  EXPECT_EQ(ways(desktop, "b"), "reachable ");
  EXPECT_EQ(ways(phone, "b"), "lan whole ");
  EXPECT_EQ(ways(phone, "c"), "delegated lan ");
}

TEST(Locker, AnAppIsWarnedOfASlowOpen) {
  Cloud cloud({"--survive", "0"});
  auto& nas = cloud.add("nas", "nas", "200MB", {.listens = false});
  nas.write("small", "quick");
  nas.write("video", noise(20'000'000));
  const bench::Shaper link(cloud.hub.address(), {0ms, 4e6});
  auto& phone = cloud.add("phone", "phone", "200MB", {.listens = false}, link.address());
  phone.stop();
  std::atomic<int> warnings = 0;
  const auto warn = [&](const SlowOpen& open) {
    EXPECT_EQ(open.path, "video");
    EXPECT_GT(open.estimate, 10s);
    ++warnings;
  };
  Node node({.data = phone.data(), .locker = {.slow_open = 10s, .on_slow_open = warn}});
  const auto locker = node.open_volume("locker://");
  EXPECT_EQ(locker.open("small").read(10), "quick");
  EXPECT_EQ(locker.open("video").read(10), noise(20'000'000).substr(0, 10));
  EXPECT_EQ(warnings, 1);
}

TEST(Locker, DevicesFindEachOtherOnTheirOwnLanAlone) {
  need(Need::network_namespace);
  need(Need::pid_namespace);
  const Scratch here;
  EXPECT_TRUE(prints(run({"unshare", "-rnm", "--pid", "--fork", "--kill-child", "--mount-proc",
                          FERRY_LAN_SCRIPT, FERRY_PROGRAM, here.path()}),
                     "far reachable\nnear lan\nphone local\n"));
}

TEST(Locker, FerryPhotoWorksOnItsPhotos) {
  Cloud cloud({"--survive", "0"});
  auto& nas = cloud.add("nas", "nas");
  auto& phone = cloud.add("phone", "phone");
  phone.stop();
  const Scratch here;
  ASSERT_TRUE(prints(run({"convert", "-size", "320x200", "plasma:", here / "beach.jpg"}), ""));
  nas.write("roll/beach.jpg", read_file(here / "beach.jpg"));
  ASSERT_EQ(run({FERRY_PHOTO, "--on", "local", "--out", here / "done", here / "beach.jpg"}).status,
            0);
  const auto enhanced = run(
      {FERRY_PHOTO, "--data", phone.data(), "--out", "locker://done", "locker://roll/beach.jpg"});
  ASSERT_EQ(enhanced.status, 0) << enhanced.err;
  EXPECT_TRUE(nas.read("done/beach.jpg") == read_file(here / "done/beach.jpg"));
  EXPECT_EQ(nas.must({"ls", "-1", "locker://done"}), "beach.jpg\n");
}

TEST(Locker, MistakesAreNamed) {
  Box hub("hub", {});
  const auto refuses = [&](const Words& words, int status, const char* cause) {
    const auto finished = hub.ferry(words);
    EXPECT_EQ(finished.status, status) << finished.err;
    EXPECT_THAT(finished.err, HasSubstr(cause));
  };
  refuses({"ls", "locker://"}, 1, "not attached to a locker");
  refuses({"locker", "attach", "local", "--capacity", "1GB"}, 1,
          "has no locker (run ferry locker init");
  refuses({"locker", "attach", "nobody", "--capacity", "1GB"}, 1, "no peer is called");
  refuses({"locker", "attach", "local", "--capacity", "1GB", "--profile", "toaster"}, 2, "toaster");
  refuses({"locker", "attach", "local", "--capacity", "lots"}, 2, "lots");
  refuses({"locker", "init", "--survive", "9"}, 2, "--survive");
  hub.must({"locker", "init"});
  refuses({"ls", "locker://"}, 1, "holds no files");
  refuses({"locker", "attach", "local", "--capacity", "1kB"}, 1, "from 4MiB");
  refuses({"locker", "attach", "local", "--capacity", "1GB", "--profile", "nas"}, 0,
          "has 1 backup device, and needs 2");
  refuses({"locker", "fail", "nobody"}, 1, "the devices: hub");
  refuses({"ls", "locker://../x"}, 1, "leads out of it");
  refuses({"cp", hub.data() / "ferry.toml", "locker://"}, 1, "lower --survive");
  hub.must({"locker", "init", "--survive", "0"});
  hub.sync();
  EXPECT_EQ(hub.file("ferry.toml")["state"], "safe");
}

}  // namespace
}  // namespace ferry::test
