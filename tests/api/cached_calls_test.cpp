// An actor on another node has its Directory calls answered from that node's cache.
#include <thread>

#include "tests/api/random_caller.hpp"
#include "tests/api/visited.hpp"
#include "tests/simulation/seeds.hpp"

namespace ferry::test {
namespace {

namespace fs = std::filesystem;
using namespace std::chrono_literals;
using testing::ElementsAre;
using testing::HasSubstr;
using testing::Not;

class CachedCalls : public Visited {
 protected:
  CachedCalls() : Visited({.round_trip = 10ms}) {}

  void expect_each_file_once(const fs::path& directory, int count) {
    for (int number = 0; number < count; ++number) {
      const auto name = std::to_string(number);
      EXPECT_EQ(read_file(directory / (number % 5 == 0 ? name + ".done" : name)), name);
    }
    EXPECT_EQ(std::distance(fs::directory_iterator(directory), {}), count);
  }
};

TEST_F(CachedCalls, AReplaySeesWhatTheFirstRunTookFromTheCache) {
  write_file(root / "a", "12");
  const auto visitor = visitor_on_cloud(node.open_directory(root));
  visitor.tell<&Visitor::look>("a");
  visitor.tell<&Visitor::look>("b");
  EXPECT_EQ(visitor.call<&Visitor::read_whole>("a").get(), "12");
  cloud.stop(SIGKILL);
  fs::remove(root / "a");
  write_file(root / "b", "123");
  cloud.start();

  visitor.tell<&Visitor::look>("b");
  EXPECT_THAT(visitor.call<&Visitor::all>().get(),
              ElementsAre("a:2", "a has 2", "a:2", HasSubstr("cannot stat b: No such file"), "b:3",
                          "b has 3"));
  EXPECT_EQ(visitor.where(), "home");
}

TEST_F(CachedCalls, EachChangeIsMadeOnceWheneverTheHostIsLost) {
  constexpr int files = 40;
  for_each_seed(6, [&](Dice& dice) {
    const auto directory = root / std::to_string(dice.any());
    fs::create_directory(directory);
    const auto visitor = visitor_on_cloud(node.open_directory(directory));
    const auto made = visitor.call<&Visitor::make_files>(files);
    const auto reached = directory / std::to_string(5 * dice.below(6) + 1 + dice.below(4));
    ASSERT_TRUE(eventually([&] { return fs::exists(reached); }));
    restart_cloud();
    made.get();
    expect_each_file_once(directory, files);
  });
}

TEST_F(CachedCalls, TheFilesThatAHandlerDropsAreAtHomeWhenItAnswers) {
  visitor_on_cloud(node.open_directory(root)).call<&Visitor::make_files>(20).get();
  expect_each_file_once(root, 20);
}

TEST_F(CachedCalls, TheNextMessageSeesWhatAProgramAtHomeHasJustDone) {
  const auto visitor = visitor_on_cloud(node.open_directory(root));
  for (int round = 0; round < 20; ++round) {
    const auto text = "version " + std::to_string(round);
    write_file(root / (round % 2 == 0 ? "new" : "file"), text);
    if (round % 2 == 0) fs::rename(root / "new", root / "file");
    ASSERT_EQ(visitor.call<&Visitor::read_whole>("file").get(), text);
  }
}

TEST_F(CachedCalls, AHandlerNeedNotAskAHomeWhoseDiskHasNotChanged) {
  write_file(root / "file", "12345");
  const auto visitor = visitor_on_cloud(node.open_directory(root));
  visitor.call<&Visitor::look>("file").get();
  const Scratch markers;
  const auto answer = visitor.call<&Visitor::stat_on_signal>("file", markers.path().string());
  ASSERT_TRUE(eventually([&] { return fs::exists(markers / "begun"); }));
  link.set_silent(true);
  write_file(markers / "go", "");
  EXPECT_TRUE(eventually([&] { return fs::exists(markers / "5"); }, 5s));
  link.set_silent(false);
  answer.get();
}

TEST_F(CachedCalls, AFileGetsRangeLeasesOnlyOnceItIsShared) {
  const auto visitor = visitor_on_cloud(node.open_directory(root));
  visitor.tell<&Visitor::open>("file", O_RDWR | O_CREAT);
  visitor.tell<&Visitor::write>("from the cloud");
  EXPECT_EQ(visitor.call<&Visitor::read>().get(), "from the cloud");
  EXPECT_THAT(cloud.ferry({"ps", "--json"}).out,
              testing::AllOf(HasSubstr("ferry.session"), Not(HasSubstr("ferry.blocks"))));

  auto own = node.open(root / "file", O_RDWR);
  EXPECT_EQ(own.read(100), "from the cloud");
  own.write(", and home");
  EXPECT_EQ(visitor.call<&Visitor::read>().get(), "from the cloud, and home");
  EXPECT_THAT(cloud.ferry({"ps", "--json"}).out, HasSubstr("ferry.blocks"));
}

TEST_F(CachedCalls, AFileThatAJournalNamesIsKeptWhenADirectoryAboveItIsRenamed) {
  fs::create_directories(root / "draft" / "pages");
  const auto directory = node.open_directory(root);
  const auto visitor = visitor_on_cloud(directory);
  visitor.call<&Visitor::open>("draft/pages/1", O_RDWR | O_CREAT).get();
  directory.rename("draft", "book");
  const fs::directory_iterator kept(node.data_directory() / "kept-1");
  ASSERT_NE(kept, fs::directory_iterator());
  EXPECT_TRUE(fs::equivalent(kept->path(), root / "book" / "pages" / "1"));
}

class RandomCalls : public Visited {
 protected:
  RandomCalls() : Visited({.round_trip = 1ms}) {}

  /// Gives the same calls to an actor that stays at home and to one that moves, and compares them.
  void compare(Dice& dice, bool loses_host) {
    const auto top = root / std::to_string(dice.any());
    const auto spawn_in = [&](const char* name) {
      fs::create_directories(top / name);
      return node.spawn_with<RandomCaller>({.checkpoint_interval = {}},
                                           node.open_directory(top / name));
    };
    const auto resident = spawn_in("resident");
    const auto mover = spawn_in("mover");
    for (int batch = 0; batch < 8; ++batch) {
      const bool is_away = dice.percent(85);
      mover.move_to(is_away ? "cloud" : "home");
      const auto seed = dice.any();
      const auto expected = resident.call<&RandomCaller::make_calls>(seed, 30).get();
      const auto answer = mover.call<&RandomCaller::make_calls>(seed, 30);
      if (loses_host && is_away && dice.percent(30)) {
        std::this_thread::sleep_for(std::chrono::milliseconds(dice.below(60)));
        restart_cloud();
        ASSERT_TRUE(eventually([&] { return mover.where() == "home"; }));
      }
      ASSERT_THAT(answer.get(), testing::ElementsAreArray(expected)) << "batch " << batch;
    }
    mover.stop();
    const auto compared = run({"diff", "-r", "--no-dereference", top / "resident", top / "mover"});
    EXPECT_EQ(compared.status, 0) << compared.out;
  }
};

TEST_F(RandomCalls, GetTheSameAnswersOnAnotherNodeAsAtHome) {
  for_each_seed(6, [&](Dice& dice) { compare(dice, false); });
}

TEST_F(RandomCalls, GetTheSameAnswersWheneverTheHostIsLost) {
  for_each_seed(2, [&](Dice& dice) { compare(dice, true); });
}

TEST_F(RandomCalls, GetTheSameAnswersAfterTheirHomeWasKilled) {
  for_each_seed(4, [&](Dice& dice) {
    const auto top = root / std::to_string(dice.any());
    const auto first_seed = dice.below(1'000'000);
    const auto answers_at = [&](const std::string& place, const char* ending) {
      const auto data = top / (place + "-data");
      fs::create_directories(top / place);
      write_file(data / "ferry.toml", "peer_timeout = 4");
      Node({.data = data}).join(cloud.invite(), "cloud");
      std::string answers;
      for (std::uint64_t life = 0; life < 3; ++life) {
        const auto seed = std::to_string(first_seed + 10 * life);
        const auto ended =
            run({FERRY_RANDOM_HOME, data, top / place, place, seed, life < 2 ? ending : "stop"});
        EXPECT_NE(ended.status, 1) << ended.err;
        answers += ended.out;
      }
      return answers;
    };
    EXPECT_EQ(answers_at("cloud", "kill"), answers_at("home", "stop"));
    const auto compared = run({"diff", "-r", "--no-dereference", top / "home", top / "cloud"});
    EXPECT_EQ(compared.status, 0) << compared.out;
  });
}

}  // namespace
}  // namespace ferry::test
