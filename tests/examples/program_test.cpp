#include <set>

#include "tests/examples/photo_program.hpp"

namespace ferry::test {
namespace {

namespace fs = std::filesystem;
using nlohmann::json;
using testing::ContainsRegex;
using testing::ElementsAre;
using testing::HasSubstr;
using testing::IsEmpty;
using testing::Key;

TEST_F(PhotoProgram, PhotosAreIdenticalLocalOffloadedHoppingAndOnItsOwnSecondNode) {
  pair_with_cloud();
  shoot("base.ppm", "320x200");
  shell(
      "convert base.ppm -depth 16 -alpha set -channel A -evaluate set 70% png64:deep.png; "
      "convert base.ppm -colorspace Gray -orient RightTop turned.tif; convert base.ppm a.webp");
  const auto route = [&](const std::string& out, Words arguments) {
    arguments.insert(arguments.end(),
                     {"--ops", "denoise,auto-contrast,colour,noise,sharpen,watermark", "--out", out,
                      real_photo, "deep.png", "turned.tif", "a.webp"});
    return enhance(arguments).at(0).at("route").get<Words>();
  };
  EXPECT_EQ(route("local", {"--on", "local"}), Words(6, "local"));
  EXPECT_EQ(route("offloaded", {"--on", "cloud"}), Words(6, "cloud"));
  EXPECT_EQ(route("own", {}), Words(6, "cloud"));
  EXPECT_THAT(route("hopping", {"--on", "cloud", "--hop"}),
              ElementsAre("cloud", "local", "cloud", "local", "cloud", "local"));

  const auto expected = files_in("local");
  EXPECT_EQ(expected.size(), 4);
  for (const auto* out : {"offloaded", "own", "hopping"}) EXPECT_EQ(files_in(out), expected) << out;
  EXPECT_THAT(distance(real_photo, "hopping/GreenMeadow.jpg"),
              testing::AllOf(testing::Gt(0.01), testing::Lt(0.15)));
  EXPECT_TRUE(fs::is_empty(scratch / "tmp"));
}

TEST_F(PhotoProgram, APlainOffloadMovesOnlyThePhotoAndTheResult) {
  const auto moved = enhance({"--out", "out", real_photo}).at(0).at("bytes_moved").get<double>();
  const auto both = fs::file_size(real_photo) + fs::file_size(scratch / "out/GreenMeadow.jpg");
  EXPECT_NEAR(moved / static_cast<double>(both), 1, 0.1);
  EXPECT_EQ(enhance({"--on", "local", "--out", "out", real_photo}).at(0).at("bytes_moved"), 0);
}

TEST_F(PhotoProgram, BadPhotosAreNamedWithTheirCauseAndTheRestGoOn) {
  shoot("good.jpg");
  shell(
      "head -c 2000 good.jpg > cut.jpg; : > empty.jpg; echo hello > text.jpg; "
      "mkfifo pipe.jpg; cp good.jpg huge.jpg; truncate -s 257M huge.jpg");
  const auto finished = photo({"--out", "out", "cut.jpg", "empty.jpg", "text.jpg", "pipe.jpg",
                               "huge.jpg", "missing.jpg", "good.jpg"});
  EXPECT_EQ(finished.status, 1);
  for (const auto* line : {"cut.jpg: [^\n]*truncated", "empty.jpg: [^\n]*empty",
                           "text.jpg: [^\n]*not an image", "pipe.jpg: [^\n]*not a regular file",
                           "huge.jpg: [^\n]*256 MiB", "missing.jpg: [^\n]*No such file"}) {
    EXPECT_THAT(finished.err, ContainsRegex(line));
  }
  EXPECT_EQ(std::ranges::count(finished.err, '\n'), 7) << finished.err;
  EXPECT_THAT(finished.out, ContainsRegex("good.jpg +cloud +[0-9.]+ s +[0-9]+ kB +out/good.jpg"));
  EXPECT_THAT(files_in("out"), ElementsAre(Key("good.jpg")));
}

TEST_F(PhotoProgram, AFailedWriteLeavesNoFileAndDoesNotBlameThePhoto) {
  const auto limited = [&](Words arguments) {
    arguments.insert(arguments.begin(),
                     {"--fsize=200000", FERRY_PHOTO, "--out", "out", real_photo});
    const auto finished = run(command("prlimit", arguments));
    EXPECT_EQ(finished.status, 1);
    EXPECT_THAT(files_in("out"), IsEmpty());
    return finished.err;
  };
  EXPECT_THAT(limited({}), HasSubstr("File too large"));
  EXPECT_THAT(limited({"--hop"}), ContainsRegex("File too large|could not be stored"));
}

TEST_F(PhotoProgram, NoFileIsReplacedAndARepeatedRunAddsNone) {
  shell("mkdir in; echo precious > in/a-2.jpg; ln -s nowhere in/a-3.jpg");
  shoot("in/a.jpg");
  const auto original = read("in/a.jpg");
  const Words arguments{"--on", "local", "--out", "in", "in/a.jpg"};
  EXPECT_THAT(results_of(arguments), ElementsAre("in/a-4.jpg"));
  EXPECT_THAT(results_of(arguments), ElementsAre("in/a-4.jpg"));
  EXPECT_TRUE(read("in/a.jpg") == original);
  EXPECT_EQ(read("in/a-2.jpg"), "precious\n");
  EXPECT_EQ(shell("LC_ALL=C ls -A in"), "a-2.jpg\na-3.jpg\na-4.jpg\na.jpg\n");
}

TEST_F(PhotoProgram, NamesCannotForgeLinesOrDriveTheTerminal) {
  const std::string name = "a\nforged\x1b[2J\xc2\x9b.jpg";
  fs::copy_file(real_photo, scratch / name);
  for (const auto& arguments :
       {Words{"--on", "local", "--out", "done", name, "no" + name},
        Words{"--on", "local", "--out", "done", "--json", name},
        Words{"--on", name, "--out", "done", name}, Words{"--out", "done", "--ops", name, name}}) {
    const auto finished = photo(arguments);
    const auto all = finished.out + finished.err;
    EXPECT_THAT(all, HasSubstr(R"(a\nforged\x1b[2J\xc2\x9b.jpg)"));
    EXPECT_EQ(all.find_first_of("\x1b\x9b"), std::string::npos) << all;
  }
}

TEST_F(PhotoProgram, PhotosWithOneNameAreNumberedInArgumentOrder) {
  shell("mkdir slow quick; cp " + real_photo + " slow/a.jpg");
  shoot("quick/a.jpg");
  shoot("a-2.jpg");
  EXPECT_THAT(
      results_of({"--on", "local", "--out", "new/out", "slow/a.jpg", "quick/a.jpg", "quick/a.jpg",
                  "a-2.jpg"}),
      ElementsAre("new/out/a.jpg", "new/out/a-3.jpg", "new/out/a-4.jpg", "new/out/a-2.jpg"));
}

TEST_F(PhotoProgram, OddNamesWorkAndAPrivatePhotoStaysPrivate) {
  shoot("a.jpg");
  std::string stem = "x";
  while (stem.size() < 251) stem += "é";
  for (const std::string name : {"-dash.jpg", "by the 海.jpg", "bare"}) write(name, read("a.jpg"));
  write(stem + ".jpg", read("a.jpg"));
  shell("chmod 600 bare");
  EXPECT_THAT(results_of({"--on", "local", "--out", ".", "--", "-dash.jpg", "by the 海.jpg", "bare",
                          stem + ".jpg"}),
              ElementsAre("./-dash-2.jpg", "./by the 海-2.jpg", "./bare-2",
                          "./" + stem.substr(0, 249) + "-2.jpg"));
  EXPECT_EQ(shell("stat -c %a bare-2"), "600\n");
}

TEST_F(PhotoProgram, SeedWatermarkAndQualityEachChangeTheResult) {
  shoot("a.jpg");
  for (Words arguments :
       std::vector<Words>{{}, {"--seed", "2"}, {"--watermark", "© Me"}, {"--quality", "50"}}) {
    arguments.insert(arguments.end(), {"--on", "local", "--out", "out", "a.jpg"});
    enhance(arguments);
  }
  EXPECT_EQ(files_in("out").size(), 4);
}

TEST_F(PhotoProgram, BadUsageExitsWithTwoAndSaysWhatIsValid) {
  const auto complaint = [&](Words arguments) {
    arguments.insert(arguments.end(), {"--out", "out", real_photo});
    const auto finished = photo(arguments);
    EXPECT_EQ(finished.status, 2);
    return finished.err;
  };
  EXPECT_THAT(complaint({"--ops", "color,blur"}), ContainsRegex("\"blur\".*sharpen.*denoise"));
  EXPECT_THAT(complaint({"--favour", "data"}), HasSubstr("--on auto"));
  EXPECT_THAT(complaint({"--on", "auto", "--favour", "me"}), HasSubstr("battery"));
  EXPECT_THAT(complaint({"--on", "local", "--hop"}), HasSubstr("second node"));
  EXPECT_THAT(complaint({"--watermark", "海"}), HasSubstr("ASCII"));
  EXPECT_EQ(photo({real_photo}).status, 2);
  EXPECT_FALSE(fs::exists(scratch / "out"));
}

TEST_F(PhotoProgram, ANodeThatCannotDoTheWorkGivesOneErrorForTheBatch) {
  pair_with_cloud({});
  const auto on = [&](const std::string& node) {
    return photo({"--on", node, "--out", "out", real_photo, real_photo, real_photo});
  };
  expect_one_error(on("clown"), "no such peer, only cloud");
  expect_one_error(on("cloud"), "photo.enhancer");
  cloud.reset();
  expect_one_error(on("cloud"), "cannot reach \"cloud\"");
  EXPECT_THAT(files_in("out"), IsEmpty());
}

TEST_F(PhotoProgram, ALinkThatFlapsChangesNoByte) {
  pair_with_cloud();
  const auto finished = enhance_despite([&](Process& batch) {
    for (int flap = 0; flap < 6; ++flap) {
      const auto before = link->bytes();
      eventually([&] { return link->bytes() > before + 100'000 || !batch.running(); });
      link->set_silent(true);
      std::this_thread::sleep_for(std::chrono::milliseconds(100));
      link->set_silent(false);
    }
  });
  EXPECT_GT(link->connections(), 4U);
  EXPECT_THAT(finished.out, testing::Not(HasSubstr("\"local\"")));
}

TEST_F(PhotoProgram, ACloudThatDiesForGoodGivesAWarningAndTheSameBytes) {
  pair_with_cloud();
  const auto finished = enhance_despite([&](Process&) { cloud.reset(); });
  EXPECT_THAT(finished.err, HasSubstr("warning: \"cloud\" is lost"));
  EXPECT_THAT(finished.err, HasSubstr("silent for 14 s"));
  EXPECT_EQ(json::parse(finished.out)["photos"].back()["ran_on"], "local");
}

TEST_F(PhotoProgram, ABatchThatWasHandedOverIsCollectedLater) {
  pair_with_cloud();
  fs::copy_file(real_photo, scratch / "a.jpg");
  write_file(scratch / "cut.jpg", read_file(real_photo).substr(0, 30000));
  const Words operations{"--ops", "noise,watermark"};
  ASSERT_THAT(
      results_of({"--on", "local", operations[0], operations[1], "--out", "expected", "a.jpg"}),
      ElementsAre("expected/a.jpg"));
  EXPECT_EQ(photo({"--detach", "--out", "done", "a.jpg"}).status, 2);
  EXPECT_EQ(photo({"--collect", "a.jpg"}).status, 2);

  const auto handed = photo({"--on", "cloud", "--detach", operations[0], operations[1], "--out",
                             "done", "a.jpg", "missing.jpg", "cut.jpg"});
  EXPECT_EQ(handed.status, 1);
  EXPECT_THAT(handed.out, HasSubstr("\"cloud\" has 2 photos")) << handed.err;
  EXPECT_THAT(handed.err, HasSubstr("missing.jpg"));
  EXPECT_FALSE(fs::exists(scratch / "done/a.jpg"));

  const auto collected = photo({"--collect", "--json"});
  EXPECT_EQ(collected.status, 1);
  const auto photos = json::parse(collected.out).at("photos");
  EXPECT_EQ(photos.at(0).value("ran_on", ""), "cloud") << collected.err;
  EXPECT_TRUE(photos.at(1).contains("error"));
  EXPECT_EQ(files_in("done"), files_in("expected"));
  EXPECT_THAT(photo({"--collect"}).err, HasSubstr("no photos wait"));
}

TEST_F(PhotoProgram, AutoExplainsItselfAndWorksWithOrWithoutAPeer) {
  const auto alone = enhance({"--on", "auto", "--out", "alone", real_photo}).at(0);
  EXPECT_EQ(alone["ran_on"], "local");
  EXPECT_EQ(alone["reason"], "no other node that takes it is connected");

  pair_with_cloud();
  const auto thrifty =
      photo({"--on", "auto", "--favour", "data", "--explain", "--out", "thrifty", real_photo});
  EXPECT_THAT(thrifty.err, HasSubstr("goes to home: it is best for the data that it takes"));
  EXPECT_EQ(
      enhance({"--on", "auto", "--favour", "battery", "--out", "cool", real_photo}).at(0)["ran_on"],
      "cloud");
  EXPECT_EQ(files_in("cool"), files_in("alone"));
}

TEST_F(PhotoProgram, AutoSplitsABatchBetweenNodesThatAreAlike) {
  pair_with_cloud();
  Words arguments{"--on", "auto", "--out", "out"};
  arguments.insert(arguments.end(), 16, real_photo);
  std::set<std::string> places;
  for (const auto& entry : enhance(arguments)) places.insert(entry["ran_on"]);
  EXPECT_THAT(places, ElementsAre("cloud", "local"));
}

TEST_F(PhotoProgram, ARunAfterAKilledOneLeavesItsResultsAloneAndNoTaskBehind) {
  pair_with_cloud();
  start_long_batch({"--on", "cloud", "--out", "out"})->signal(SIGKILL);
  const auto left = files_in("out");
  enhance({"--on", "cloud", "--out", "next", real_photo});
  EXPECT_EQ(files_in("out"), left);
  EXPECT_THAT(run(command(FERRY_CLI, {"ps"})).out, testing::Not(HasSubstr("photo.enhancer")));
}

TEST_F(PhotoProgram, ItsOwnSecondNodeLeavesTheUsersPairingsAsTheyWere) {
  pair_with_cloud();
  shoot("a.jpg");
  EXPECT_EQ(enhance({"--data", "home", "--out", "out", "a.jpg"}).at(0).at("ran_on"), "cloud-2");
  const auto peers = run(command(FERRY_CLI, {"peers", "--data", "home"})).out;
  EXPECT_THAT(peers, HasSubstr("cloud"));
  EXPECT_THAT(peers, testing::Not(HasSubstr("cloud-2")));
}

TEST_F(PhotoProgram, ASignalEndsTheBatchWithOnlyWholeResultsLeft) {
  for (const int signal : {SIGINT, SIGTERM}) {
    const auto batch = start_long_batch({"--out", "out"});
    batch->signal(signal);
    const auto finished = batch->wait();
    EXPECT_EQ(finished.status, 1);
    EXPECT_THAT(finished.err, testing::EndsWith("interrupted\n"));
    const auto files = files_in("out");
    for (const auto& [name, digest] : files) {
      EXPECT_THAT(name, testing::StartsWith("GreenMeadow"));
      EXPECT_EQ(digest, files.at("GreenMeadow.jpg"));
    }
    EXPECT_TRUE(fs::is_empty(scratch / "tmp"));
  }
}

TEST_F(PhotoProgram, ItsOwnSecondNodeDiesWithItEvenIfItIsKilled) {
  const auto batch = start_long_batch({"--out", "out"});
  // A zombie has no command line, so this finds the second node only while it lives.
  const auto second_node_lives = [data = (scratch / "tmp").string()] {
    return std::ranges::any_of(fs::directory_iterator("/proc"), [&](const auto& process) {
      std::ostringstream words;
      words << std::ifstream(process.path() / "cmdline").rdbuf();
      return words.str().find(data) != std::string::npos;
    });
  };
  ASSERT_TRUE(second_node_lives());
  batch->signal(SIGKILL);
  EXPECT_TRUE(eventually([&] { return !second_node_lives(); }));
}

}  // namespace
}  // namespace ferry::test
