// Apps, mounts, commands and a server in one data directory.
#include <nlohmann/json.hpp>

#include "persistence/base/result.hpp"
#include "tests/programs/device.hpp"
#include "tests/simulation/seeds.hpp"
#include "tests/support/actors.hpp"
#include "tests/support/failure.hpp"

namespace ferry::test {

struct Diary {
  std::string text;
  File file;
  Ref<Diary> copy;

  std::string note(const std::string& word);
  MSGPACK_DEFINE_MAP(text, file, copy);
};
FERRY_ACTOR(Diary, "test.device.diary", 1, note);

std::string Diary::note(const std::string& word) {
  if (file.is_open()) file.write(word);
  if (copy) copy.call<&Diary::note>(word).get();
  return text += word;
}

namespace {

namespace fs = std::filesystem;
using Json = nlohmann::json;
using testing::HasSubstr;

class Apps : public testing::Test {
 protected:
  Apps() { write_file(docs / "file", "shared"); }

  [[nodiscard]] NodeOptions app(const std::string& name) const {
    return {.data = device.data(), .app = name};
  }

  Process& serve(const Words& options = {}) {
    server.emplace(device.ferry("serve") + options);
    server->first_line();
    return *server;
  }

  [[nodiscard]] Json ps() const {
    return Json::parse(run(device.ferry("ps") + Words{"--json"}).out);
  }

  [[nodiscard]] std::multiset<std::string> listed(const std::string& list) const {
    const auto all = ps();
    std::multiset<std::string> apps;
    for (const auto& each : all[list]) {
      if (!each.value("type", "").starts_with("ferry."))
        apps.insert(each["app"].get<std::string>());
    }
    return apps;
  }

  static std::string note(Node& node, const std::string& word) {
    auto diary = node.find<Diary>("diary");
    if (!diary) diary = node.spawn_with<Diary>({"diary"});
    return diary.call<&Diary::note>(word).get();
  }

  Scratch docs;
  Served cloud{{"--load", FERRY_TEST_ACTORS, "--share", "docs=" + docs.path().string()}};
  Device device{cloud, {}, "name = 'phone'"};
  std::optional<Process> server;
};

TEST_F(Apps, EachKeepsItsOwnTasksAndUsesThePairingInAnyOrder) {
  std::map<std::string, std::string> expected;
  for_each_seed(3, [&](Dice& dice) {
    std::map<std::string, std::optional<Node>> nodes;
    for (int step = 0; step < 12; ++step) {
      if (dice.percent(20)) server ? server.reset() : void(serve());
      const auto name = std::string(1, static_cast<char>('a' + dice.below(3)));
      auto& node = nodes[name];
      if (node && dice.percent(60)) {
        node.reset();
        continue;
      }
      if (!node) node.emplace(app(name));
      ASSERT_EQ(note(*node, name), expected[name] += name);
      const auto probe = node->spawn<Probe>();
      probe.move_to("cloud");
      ASSERT_EQ(probe.call<&Probe::process>().get(), cloud.process().id());
    }
  });
  EXPECT_EQ(Json::parse(cloud.ferry({"peers", "--json"}).out)["peers"].size(), 1U);
}

TEST_F(Apps, PsShowsThemAllAndMoveAndStopFindTheirActors) {
  {
    Node stopped(app("stopped"));
    stopped.spawn_with<Diary>({"old"});
  }
  Node one(app("one"));
  serve();
  Node two(app("two"));
  note(one, "x");
  const auto probe = two.spawn_with<Probe>({"probe"});
  EXPECT_THAT(listed("processes"), testing::ElementsAre("ferry serve", "one", "two"));
  EXPECT_THAT(listed("actors"), testing::ElementsAre("one", "stopped", "two"));

  EXPECT_EQ(run(device.ferry("move") + Words{"probe", "cloud"}).status, 0);
  EXPECT_EQ(probe.where(), "cloud");
  EXPECT_THAT(run(device.ferry("move") + Words{"old", "cloud"}).err,
              HasSubstr("its app is not running"));
  for (const auto* name : {"diary", "old"})
    EXPECT_EQ(run(device.ferry("stop") + Words{name}).status, 0);
  EXPECT_THAT(listed("actors"), testing::ElementsAre("two"));
}

TEST_F(Apps, ASecondNodeForOneAppInOneProcessIsBusy) {
  const Node first({.data = device.data()});
  EXPECT_FAILS(Node({.data = device.data()}), busy, "in this process");
}

TEST_F(Apps, OnlyOneCanListen) {
  auto options = app("listener");
  options.listen = "127.0.0.1:0";
  const Node listener(options);
  EXPECT_THAT(run(device.ferry("serve")).err, HasSubstr("as its main node: listener"));
}

TEST_F(Apps, APairingMadeOrEndedByOneHoldsForAll) {
  Node one(app("one"));
  Node two(app("two"));
  const Served other({"--load", FERRY_TEST_ACTORS});
  one.join(other.invite(), "other");
  const auto probe = two.spawn<Probe>();
  probe.move_to("other");
  ASSERT_EQ(run(device.ferry("forget") + Words{"other"}).status, 0);
  EXPECT_EQ(two.peers().size(), 1U);
  EXPECT_EQ(probe.call<&Probe::process>().get(), ::getpid());
}

TEST_F(Apps, ASuspendedOneHoldsUpNoOther) {
  serve().signal(SIGSTOP);
  const Served other;
  EXPECT_EQ(run(device.ferry("join") + Words{other.invite(), "--as", "other"}).status, 0);
  EXPECT_THAT(run(device.ferry("ps")).out, HasSubstr("may be suspended"));
  server->signal(SIGCONT);
  EXPECT_TRUE(eventually([&] {
    return Json::parse(other.ferry({"peers", "--json"}).out)["peers"].at(0)["connected"] == true;
  }));
}

TEST_F(Apps, OneThatStopsListeningKeepsItsTasksWithTheirFilesAndRefs) {
  auto listening = app("app");
  listening.listen = "127.0.0.1:0";
  {
    Node node(listening);
    const auto copy = node.spawn_with<Diary>({"copy"});
    node.spawn_with<Diary>({"diary"}, "", node.open(docs / "diary", O_CREAT | O_WRONLY), copy);
    note(node, "a");
  }
  serve();
  {
    Node stranger(app("stranger"));
    EXPECT_FALSE(stranger.find<Diary>("diary"));
    Node node(app("app"));
    EXPECT_EQ(note(node, "b"), "ab");
  }
  server.reset();
  Node node(listening);
  EXPECT_EQ(note(node, "c"), "abc");
  EXPECT_EQ(node.find<Diary>("copy").call<&Diary::note>("").get(), "abc");
  EXPECT_EQ(read_file(docs / "diary"), "abc");
}

TEST_F(Apps, OneOnAServerReachesThePeersThatDialIn) {
  const Scratch photos;
  write_file(photos / "photo", "pixels");
  auto options = app("gallery");
  options.shares = {{"photos", photos.path()}};
  const Node phone(options);
  ASSERT_TRUE(eventually([&] { return phone.peers().at(0).connected; }));

  Node beside_server({.data = cloud.data()});
  EXPECT_TRUE(eventually([&] {
    return detail::as_result([&] {
             return beside_server.open_volume("ferry://phone/photos").open("photo").read(9);
           }).value_or("") == "pixels";
  }));
  const auto probe = beside_server.spawn<Probe>();
  probe.move_to("phone");
  EXPECT_EQ(probe.where(), "phone");
  cloud.stop(SIGKILL);
  EXPECT_TRUE(eventually([&] { return probe.where() == "home"; }));
}

TEST_F(Apps, TheyShareAMemoryVolumeWhicheverEndsFirst) {
  const Scratch disk;
  const auto volume = "memory://" + disk.path().string();
  std::optional<Node> first(std::in_place, app("first"));
  Node second(app("second"));
  const auto directory = second.open_volume(volume);
  first->open_volume(volume).open("one", O_CREAT | O_WRONLY).write("1");
  EXPECT_EQ(directory.open("one").read(9), "1");
  auto file = directory.open("two", O_CREAT | O_WRONLY);
  file.write("2");
  file.close();

  first.reset();
  EXPECT_TRUE(eventually(
      [&] { return detail::as_result([&] { return directory.exists("two"); }).value_or(false); }));
  directory.open("three", O_CREAT | O_WRONLY).write("3");
  EXPECT_EQ(run(device.ferry("sync") + Words{volume}).status, 0);
  EXPECT_EQ(read_file(disk / "two") + read_file(disk / "three"), "23");
}

TEST_F(Apps, AMountOutlastsTheAppsAndTheServer) {
  std::optional<Node> node(std::in_place, app("app"));
  serve();
  const Mounted mount(device);
  std::ifstream open_file(mount / "file");
  EXPECT_THAT(run(device.ferry("ps")).out,
              HasSubstr("mount ferry://cloud/docs at " + mount.path().string()));
  node.reset();
  server->signal(SIGTERM);
  server->wait();
  EXPECT_EQ(std::string(std::istreambuf_iterator(open_file), {}), "shared");
  serve();
  EXPECT_TRUE(prints(mount.sh("echo new >made; cat made"), "new\n"));
}

TEST_F(Apps, LostPairingsAreNotReplacedInSilence) {
  ASSERT_EQ(run(device.ferry("status")).status, 0);
  for (const auto* name : {"pairings", "pairings.copy"}) fs::remove(device.data() / name);
  EXPECT_THAT(run(device.ferry("status")).err, HasSubstr("restore them from a backup"));
}

}  // namespace
}  // namespace ferry::test
