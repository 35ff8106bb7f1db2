// A task's home is killed, or stops, and starts again.
#include <gmock/gmock.h>

#include "tests/simulation/seeds.hpp"
#include "tests/support/ordeal.hpp"
#include "tests/support/survivors.hpp"
#include "tests/support/two_nodes.hpp"

namespace ferry::test {
namespace {

namespace fs = std::filesystem;
using testing::ContainsRegex;
using testing::HasSubstr;
using Words = std::vector<std::string>;

constexpr int killed = 128 + SIGKILL;

class Restart : public testing::Test {
 protected:
  [[nodiscard]] Words app(Words words) const {
    words.insert(words.begin(), {FERRY_TEST_APP, data});
    return words;
  }

  [[nodiscard]] Finished ferry(Words words) const {
    words.insert(words.begin(), FERRY_PROGRAM);
    words.insert(words.end(), {"--data", data});
    return run(words);
  }

  [[nodiscard]] Finished version(int number) const {
    return run({FERRY_VERSIONED_APP + std::to_string(number), data});
  }

  Scratch scratch;
  fs::path data = scratch / "data";
  fs::path path = scratch / "numbers";
};

TEST_F(Restart, ANamedTaskGoesOnFromItsLastAnswerAfterAKillOrAStop) {
  EXPECT_EQ(run(app({"scribe", path, "0", "next", "next", "die"})).out, "1\n2\n");
  EXPECT_THAT(ferry({"ps"}).out, ContainsRegex("test.scribe .*saved .*scribe"));
  EXPECT_EQ(run(app({"next"})).out, "3\n");
  EXPECT_EQ(run(app({"next", "die"})).out, "4\n");
  EXPECT_EQ(run(app({"next"})).out, "5\n");
  EXPECT_EQ(read_file(path), "1\n2\n3\n4\n5\n");
}

TEST_F(Restart, EveryCallThatWasMadeSurvivesAKillAlthoughTheJournalIsWrittenInGroups) {
  int made = 0;
  for (const int calls : {2, 50, 3000}) {
    ASSERT_EQ(run(app({"scribe", path, "0", "pipeline", std::to_string(calls), "die"})).status,
              killed);
    made += calls + 1;
    EXPECT_EQ(run(app({"next", "die"})).out, std::to_string(made) + "\n");
  }
}

TEST_F(Restart, ATaskThatWasAwayIsTakenFromItsHostAndSentBackThere) {
  const auto cloud = serve_test_actors();
  ASSERT_EQ(ferry({"join", cloud.invite(), "--as", "cloud"}).status, 0);
  ASSERT_EQ(
      run(app({"scribe", path, "0", "move-scribe", "cloud", "next", "sync", "next", "die"})).status,
      killed);
  EXPECT_THAT(ferry({"ps"}).out, ContainsRegex("test.scribe +cloud"));

  Node node({.data = data});
  const auto scribe = node.find<Scribe>("scribe");
  EXPECT_EQ(scribe.call<&Scribe::next>().get(), 3);
  EXPECT_TRUE(eventually([&] { return scribe.where() == "cloud"; }));
  EXPECT_EQ(scribe.call<&Scribe::next>().get(), 4);
  scribe.stop();
  EXPECT_EQ(read_file(path), "1\n2\n3\n4\n");
  EXPECT_FALSE(node.find<Scribe>("scribe"));
}

TEST_F(Restart, ARenamedFileIsFoundAndWhatOthersWroteMeanwhileStays) {
  ASSERT_EQ(run(app({"scribe", path, "0", "next", "next", "die"})).status, killed);
  fs::rename(path, scratch / "renamed");
  write_file(path, "another file");
  std::ofstream(scratch / "renamed", std::ios::app) << "by hand\n";
  EXPECT_EQ(run(app({"next"})).out, "3\n");
  EXPECT_EQ(read_file(scratch / "renamed"), "1\n2\nby hand\n3\n");
  EXPECT_EQ(read_file(path), "another file");
}

TEST_F(Restart, ATaskWhoseFileIsGoneWaitsUntouchedUntilItIsBackOrIsStopped) {
  ASSERT_EQ(run(app({"scribe", path, "0", "next", "die"})).status, killed);
  fs::create_directory(scratch / "elsewhere");
  fs::rename(path, scratch / "elsewhere" / "numbers");
  EXPECT_THAT(run(app({"next"})).err,
              HasSubstr(path.string() + " has been removed, moved or replaced"));
  fs::rename(scratch / "elsewhere" / "numbers", path);
  EXPECT_EQ(run(app({"next"})).out, "2\n");
  EXPECT_EQ(read_file(path), "1\n2\n");

  fs::remove(path);
  Node node({.data = data});
  EXPECT_FAILS(node.spawn_with<Scribe>({"scribe"}), already_exists, "an actor has that name");
  EXPECT_FAILS(node.find<Probe>("scribe"), invalid_argument, "is a test.scribe, not a test.probe");
  EXPECT_THAT(ferry({"ps"}).out, ContainsRegex("saved .*has been removed"));
  EXPECT_EQ(ferry({"stop", "scribe"}).status, 0);
  EXPECT_EQ(node.spawn_with<Scribe>({"scribe"}).call<&Scribe::count>().get(), 0);
}

TEST_F(Restart, AHandlerThatHadRemovedItsInputIsReplayedToTheSameEnd) {
  write_file(scratch / "files" / "in", "only copy");
  {
    const Process first(app({"worker", scratch / "files", "shout", scratch / "gate", "wait"}));
    ASSERT_TRUE(eventually([&] { return fs::exists(scratch / "gate.waiting"); }));
  }
  write_file(scratch / "gate", "");
  const auto second = run(app({"notes"}));
  EXPECT_EQ(second.out, "shouted\n") << second.err;
  EXPECT_EQ(read_file(scratch / "files" / "out"), "ONLY COPY");
  EXPECT_EQ(run(app({"notes"})).out, "shouted\n");
  EXPECT_TRUE(fs::is_empty(data / "kept-1"));
}

TEST_F(Restart, AMessageThatEndsTheProcessIsGivenUpAtTheLimitAndTheRestIsKept) {
  const auto crashes = scratch / "crashes";
  ASSERT_EQ(run(app({"worker", scratch.path(), "note", "before", "crash", crashes})).status,
            killed);
  for (int attempt = 0; attempt < 3; ++attempt) ASSERT_EQ(run(app({"notes"})).status, killed);
  EXPECT_EQ(run(app({"note", "after", "notes"})).out, "before\nafter\n");
  EXPECT_EQ(read_file(crashes), "crash\ncrash\ncrash\ncrash\n");
}

TEST_F(Restart, AnUpgradeHookReadsAnOlderStateAndWithoutOneItStaysSaved) {
  EXPECT_EQ(version(1).out, "20 C");
  EXPECT_THAT(version(3).out,
              HasSubstr("saved by version 1 of test.thermometer, and version 3 has no upgrade()"));
  EXPECT_EQ(version(2).out, "293 K");
  EXPECT_THAT(version(1).out, HasSubstr("the actor is version 2"));
  EXPECT_EQ(run(app({})).err, "") << "it is another app";
  const auto name = fs::path(FERRY_VERSIONED_APP).filename().string() + '1';
  EXPECT_THAT(run({"env", "FERRY_APP=" + name, FERRY_TEST_APP, data}).err,
              HasSubstr("this program does not have that type"));
  EXPECT_EQ(run({"env", "FERRY_APP=" + name, FERRY_VERSIONED_APP "2", data}).out, "293 K");
}

TEST_F(Restart, ACleanStopEndsTheTasksThatHaveNoName) {
  {
    Node node({.data = data});
    node.spawn<Probe>().checkpoint();
    node.spawn_with<Probe>({"kept"}).tell<&Probe::add_later>(200, 7);
    EXPECT_FAILS(node.spawn_with<Probe>({std::string(256, 'n')}), limit, "255 bytes");
    EXPECT_FAILS(node.spawn_with<Probe>({.restart_limit = 0}), invalid_argument, "at least 1");
  }
  EXPECT_EQ(std::ranges::count(ferry({"ps"}).out, '\n'), 2);
  Node node({.data = data});
  EXPECT_TRUE(eventually(
      [&] { return node.find<Probe>("kept").call<&Probe::all>().get() == std::vector{7}; }));
}

TEST_F(Restart, AHomeWritesNothingWhileACutOffReaderHasALeaseFromBefore) {
  write_file(scratch / "shared" / "file", "old");
  Served home({"--share", "files=" + (scratch / "shared").string()}, "peer_timeout = 4");
  bench::Shaper link(home.address());
  Node reader({.temporary = true, .peer_timeout = std::chrono::minutes(5)});
  reader.join(home.invite(), "origin", link.address());
  const auto cached = reader.open_volume("ferry://origin/files").open("file");
  EXPECT_EQ(cached.read_at(0, 3), "old");

  link.set_silent(true);
  home.stop(SIGKILL);
  home.start();
  Node writer({.temporary = true});
  writer.join(home.invite(), "origin");
  writer.open_volume("ferry://origin/files").open("file", O_WRONLY).write("new");
  const std::jthread healer([&] {
    std::this_thread::sleep_for(std::chrono::milliseconds(200));
    link.set_silent(false);
  });
  EXPECT_FAILS(cached.read_at(0, 3), unreachable, "restarted");
}

TEST(Ordeal, EachNumberIsWrittenOnceWhicheverSideIsKilledOrCutOff) {
  Ordeal::Faults faults;
  for_each_seed(6, [&](Dice& dice) { EXPECT_EQ(Ordeal(faults).play(dice), ""); });
}

}  // namespace
}  // namespace ferry::test
