// Lockers of real processes that lose devices, chunks and their orchestrator.
#include "tests/locker/cloud.hpp"
#include "tests/remote/client.hpp"
#include "tests/simulation/seeds.hpp"

namespace ferry::test {
namespace {

using testing::HasSubstr;
namespace fs = std::filesystem;

/// An orchestrator, four backup devices and a phone.
class SixProcesses : public testing::Test {
 protected:
  SixProcesses() {
    for (const auto* profile : {"nas", "nas", "desktop", "laptop"}) {
      backups.push_back(&cloud.add("b" + std::to_string(backups.size()), profile, "200MB",
                                   {.locker = "acquire_ahead = false"}));
    }
  }

  void fill() {
    files = {{"empty", ""},
             {"one", "1"},
             {"a/stripe", noise(128 << 10, 2)},
             {"a/b/photo.jpg", noise(2'345'678, 3)}};
    for (const auto& [path, bytes] : files) phone.write(path, bytes);
    phone.sync();
  }

  /// With nothing of its own to go by.
  void expect_all_whole() {
    phone.stop();
    phone.wipe();
    phone.start();
    for (const auto& [path, bytes] : files) EXPECT_TRUE(phone.read(path) == bytes) << path;
  }

  [[nodiscard]] bool all_survive(int losses, const char* key = "survives") const {
    return std::ranges::all_of(cloud.hub.status()["files"], [&](const auto& file) {
      return file["size"] == 0 || file[key] == losses;
    });
  }

  Cloud cloud{{"--survive", "2"}};
  Box& phone = cloud.add("phone", "phone", "50MB", {.listens = false});
  std::vector<Box*> backups;
  Files files;
};

TEST_F(SixProcesses, EveryPairOfBackupDevicesCanBeLost) {
  fill();
  EXPECT_TRUE(all_survive(2));
  EXPECT_THAT(phone.must({"locker", "status"}),
              testing::ContainsRegex("photo.jpg .* safe +2 losses"));
  EXPECT_TRUE(eventually([&] { return cloud.hub.file("one")["pins"].size() == 4; }));
  EXPECT_FALSE(fs::exists(cloud.hub.data() / "chunks"));
  // Only what is pinned may count.
  for (auto* box : backups) {
    box->stop();
    const auto files = cloud.hub.status()["files"];
    for (const auto& file : files) {
      for (int chunk = 0; chunk < 4; ++chunk) {
        const nlohmann::json pin{
            {"device", "b" + std::to_string(std::ranges::find(backups, box) - backups.begin())},
            {"chunk", chunk},
            {"kept", true}};
        if (std::ranges::count(file["pins"], pin) > 0) continue;
        fs::remove(box->data() / "chunks" /
                   (file["version"].get<std::string>() + '.' += std::to_string(chunk)));
      }
    }
    EXPECT_EQ(box->chunks().size(), 3);
    box->start();
  }
  for (std::size_t first = 0; first < backups.size(); ++first) {
    for (auto second = first + 1; second < backups.size(); ++second) {
      for (const auto lost : {first, second}) backups[lost]->kill();
      expect_all_whole();
      for (const auto lost : {first, second}) backups[lost]->start();
    }
  }
  for (const auto lost : {0, 1, 2}) backups[lost]->stop();
  phone.stop();
  phone.wipe();
  EXPECT_THAT(phone.ferry({"cp", "locker://one", phone.data() / "one"}).err,
              HasSubstr("have 1 of the 2 chunks"));
}

TEST_F(SixProcesses, RepairRestoresTheMargin) {
  fill();
  backups[0]->kill();
  EXPECT_TRUE(eventually([&] { return all_survive(1); }));
  EXPECT_TRUE(all_survive(2, "survives_with_offline"));
  phone.must({"locker", "fail", "b0"});
  phone.sync();
  EXPECT_TRUE(all_survive(2)) << "three devices do it with two chunks each";

  backups[1]->kill();
  cloud.hub.must({"locker", "fail", "b1"});
  EXPECT_THAT(phone.ferry({"sync", "locker://"}).err,
              HasSubstr("has 2 backup devices, and needs 3"));
  EXPECT_THAT(phone.must({"peers"}), testing::Not(HasSubstr("\nb1 ")));
  EXPECT_THAT(backups[1]->ferry({"sync", "locker://"}).err,
              HasSubstr("counts this device as failed"));
  cloud.add("new0", "nas");
  cloud.add("new1", "nas");
  phone.sync();
  EXPECT_TRUE(all_survive(2));
  for (const auto lost : {2, 3}) backups[lost]->kill();
  expect_all_whole();
}

TEST_F(SixProcesses, AKillInAnyStepLosesNothingThatWasReportedSafe) {
  for_each_seed(1, [&](Dice& dice) {
    const Scratch here;
    std::vector<Box*> all{&cloud.hub, &cloud.hub, &phone, &phone};
    all.insert(all.end(), backups.begin(), backups.end());
    for (int round = 0; round < 16; ++round) {
      const auto path = std::to_string(dice.any());
      const auto bytes = noise(dice.below(3'000'000), dice.any());
      write_file(here / "new", bytes);
      // A command whose node is killed under it must not start one of its own.
      const auto step = [&](const Words& words, bool kills) {
        Process command(phone.command(words));
        if (!kills) return command.wait().status == 0;
        std::this_thread::sleep_for(dice.up_to(std::chrono::milliseconds(120)));
        auto* victim = dice.one_of(all);
        victim->kill();
        if (victim == &phone) command.signal(SIGKILL), command.wait();
        victim->start();
        return command.wait().status == 0;
      };
      const bool kills_the_copy = dice.percent(40);
      if (!step({"cp", here / "new", "locker://" + path}, kills_the_copy)) continue;
      files[path] = bytes;
      if (!step({"sync", "locker://"}, !kills_the_copy)) continue;
      EXPECT_EQ(cloud.hub.file(path)["survives_with_offline"], 2);
    }
  });
  ASSERT_TRUE(eventually([&] { return phone.ferry({"sync", "locker://"}).status == 0; }));
  EXPECT_GT(files.size(), 8);
  EXPECT_EQ(phone.ferry({"conflicts", "locker://"}).out, "");
  for (const auto lost : {0, 3}) backups[lost]->kill();
  expect_all_whole();
}

TEST(Locker, DamagedChunksAreSkippedAndRepaired) {
  Cloud cloud;
  const std::array boxes{&cloud.add("a", "nas"), &cloud.add("b", "nas"), &cloud.add("c", "nas")};
  auto& phone = cloud.add("phone", "phone");
  const auto bytes = noise(1'000'000);
  phone.write("photo", bytes);
  phone.sync();
  ASSERT_TRUE(eventually([&] {
    return std::ranges::all_of(boxes, [](auto* box) { return box->chunks().size() == 1; });
  }));
  std::map<fs::path, std::string> sound;
  for (const auto* box : boxes) sound[box->chunks()[0]] = read_file(box->chunks()[0]);
  const auto are_sound = [&] {
    return std::ranges::all_of(sound, [](const auto& each) {
      return fs::exists(each.first) && read_file(each.first) == each.second;
    });
  };
  // No chunk is whole, but each stripe has two frames that are.
  for (std::size_t at = 100; auto [path, chunk] : sound) {
    chunk[at += 70'000] ^= 1;
    write_file(path, chunk);
  }
  phone.stop();
  phone.wipe();
  EXPECT_TRUE(phone.read("photo") == bytes);
  EXPECT_TRUE(eventually(are_sound));

  // The repair may have made chunks for a while, and a suspicion may still be under way.
  ASSERT_TRUE(eventually([&] { return boxes[0]->chunks().size() == 1; }));
  phone.stop();
  for (auto* box : boxes) box->kill();
  fs::resize_file(boxes[0]->chunks()[0], 1000);
  for (auto* box : boxes) box->start();
  EXPECT_EQ(boxes[0]->must({"locker", "check"}), "1 chunks, 1 damaged\n");
  EXPECT_TRUE(eventually(are_sound));
  boxes[1]->kill();
  boxes[1]->wipe();
  boxes[1]->start();
  EXPECT_TRUE(eventually(are_sound));
}

TEST(Locker, IsRebuiltFromItsDevicesWhenTheOrchestratorIsLost) {
  Cloud lost;
  auto& first = lost.add("first", "nas");
  auto& second = lost.add("second", "desktop");
  first.write("old/photo", noise(200'000));
  first.sync();
  first.stop();
  lost.hub.must({"locker", "init", "--survive", "0"});
  second.write("later", "text");
  second.sync();
  lost.hub.kill();

  Cloud rebuilt;
  first.start();
  for (const auto* box : {&first, &second}) box->must({"forget", "hub"});
  rebuilt.attach(first, "nas");
  auto& phone = rebuilt.add("phone", "phone");
  EXPECT_TRUE(phone.read("old/photo") == noise(200'000));
  rebuilt.attach(second, "desktop");
  EXPECT_TRUE(eventually([&] { return phone.must({"ls", "-1", "locker://"}) == "later\nold\n"; }));
  EXPECT_EQ(phone.read("later"), "text");
  phone.sync();
  EXPECT_EQ(phone.file("later")["survives"], 1);
}

TEST(Locker, RemovedAndReplacedFilesComeBackWhileTheirChunksLast) {
  Cloud cloud({"--survive", "0"});
  auto& nas = cloud.add("nas", "nas", "8MiB");
  const auto remove = [&](const std::string& path) {
    const Words command{FERRY_PROGRAM,       "run", "--data", nas.data(),       "--map",
                        "/locker=locker://", "--",  "rm",     "/locker/" + path};
    ASSERT_TRUE(prints(run(command), ""));
  };
  for (const auto* text : {"first", "second", "third"}) nas.write("note", text);
  const auto versions =
      nlohmann::json::parse(nas.must({"locker", "versions", "--json"}))["versions"];
  ASSERT_EQ(versions.size(), 3);
  nas.must({"locker", "restore", "locker://note"});
  EXPECT_EQ(nas.read("note"), "second");
  nas.must({"locker", "restore", "note", versions[0]["version"]});
  EXPECT_EQ(nas.read("note"), "first");
  remove("note");
  nas.must({"locker", "restore", "note"});
  EXPECT_EQ(nas.read("note"), "first");

  remove("note");
  for (int round = 0; round < 7; ++round) nas.write("large", noise(1'500'000, round));
  nas.sync();
  EXPECT_TRUE(eventually([&] {
    return nas.must({"locker", "versions", "note"}).find("removed, chunks gone") !=
           std::string::npos;
  }));
  EXPECT_THAT(nas.ferry({"locker", "restore", "note"}).err, HasSubstr("0 of the 2 chunks"));
  EXPECT_THAT(nas.ferry({"locker", "restore", "never"}).err, HasSubstr("no older version"));
}

}  // namespace
}  // namespace ferry::test
