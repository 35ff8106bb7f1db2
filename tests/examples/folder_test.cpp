// ferry-photo on folders: once, again, and with --watch.
#include "tests/examples/photo_program.hpp"

namespace ferry::test {
namespace {

using namespace std::chrono_literals;
using testing::HasSubstr;
using testing::IsEmpty;
using testing::SizeIs;

class PhotoFolder : public PhotoProgram {
 protected:
  void SetUp() override {
    PhotoProgram::SetUp();
    shell("mkdir -p in/2026/may in/.thumbnails in/texts; echo hello >in/texts/note.txt");
    shoot("in/a.jpg", "96x64");
    shell(
        "cd in; convert a.jpg -flip 2026/may/b.png; cp a.jpg .thumbnails/a.jpg; convert a.jpg "
        "c.gif");
  }

  /// The visible files below `folder`, each followed by a space.
  std::string tree(const std::string& folder) {
    return shell("cd " + folder +
                 "; find . -type f ! -path '*/.*' -printf '%P\\n' | LC_ALL=C sort | tr '\\n' ' '");
  }

  std::unique_ptr<Process> start_watching(const std::string& out = "out") {
    return std::make_unique<Process>(
        command(FERRY_PHOTO, {"--on", "local", "--watch", "--out", out, "in"}));
  }
  bool appears(const std::string& path) {
    return eventually([&] { return exists(scratch / path); });
  }
};

TEST_F(PhotoFolder, KeepsItsStructureAndPassesOverOtherFiles) {
  shell("cd in; heif-enc -o a.heic 2026/may/b.png; cp a.jpg 2026/unnamed; ln -s .. 2026/loop");
  shoot_raw("in/2026/d.DNG", "shot.ppm", 96, 64);
  const auto finished = photo({"--out", "out", "in"});
  EXPECT_EQ(finished.status, 0) << finished.err;
  EXPECT_THAT(finished.err, HasSubstr("photos to enhance: 5; other files passed over: 3"));
  EXPECT_EQ(tree("out"), "2026/d.jpg 2026/may/b.png 2026/unnamed a-2.jpg a.jpg ");
  EXPECT_LT(distance("in/a.jpg", "out/a.jpg"), distance("in/a.jpg", "out/a-2.jpg"));
}

TEST_F(PhotoFolder, ASecondRunDoesOnlyWhatIsNewChangedOrMissing) {
  const Words arguments{"--on", "local", "--out", "out", "in"};
  EXPECT_THAT(results_of(arguments), SizeIs(2));
  EXPECT_THAT(results_of(arguments), IsEmpty());
  EXPECT_THAT(photo(arguments).err, HasSubstr("skipped as done: 2"));
  shell(
      "mogrify -flop in/a.jpg; rm out/2026/may/b.png; cp in/a.jpg 'in/line\nbreak.jpg'; printf '1 "
      "cut' >>out/.ferry-photo-done");
  EXPECT_EQ(results_of(arguments),
            (Words{"out/2026/may/b.png", "out/a-2.jpg", "out/line\nbreak.jpg"}));
  EXPECT_THAT(results_of(arguments), IsEmpty());
  EXPECT_THAT(results_of({"--on", "local", "--preset", "--out", "out", "in"}), SizeIs(3));

  const auto before = tree("out");
  shell("rm out/.ferry-photo-done");
  EXPECT_THAT(results_of(arguments), SizeIs(3));
  EXPECT_EQ(tree("out"), before);
}

TEST_F(PhotoFolder, ResultsInsideTheFolderAreNotTakenForPhotos) {
  for (const auto* out : {"in", "in/2026/done"}) {
    EXPECT_THAT(results_of({"--on", "local", "--out", out, "in"}), testing::Not(IsEmpty()));
    EXPECT_THAT(results_of({"--on", "local", "--out", out, "in"}), IsEmpty());
  }
}

TEST_F(PhotoFolder, ABrokenPhotoInItIsAnError) {
  shell("echo hello >in/2026/text.jpg");
  const auto finished = photo({"--on", "local", "--out", "out", "in"});
  EXPECT_EQ(finished.status, 1);
  EXPECT_THAT(finished.err, HasSubstr("in/2026/text.jpg: it is not an image"));
  EXPECT_EQ(tree("out"), "2026/may/b.png a.jpg ");
}

TEST_F(PhotoFolder, MayBeInAVolumeOrBeHandedOver) {
  pair_with_cloud();
  const auto url = "file://" + scratch.path().string();
  shell("mkdir out; cd in; heif-enc -o 2026/e.heic 2026/may/b.png");
  const Words in_volumes{"--on", "local", "--out", url + "/out", url + "/in"};
  EXPECT_THAT(results_of(in_volumes), SizeIs(3));
  EXPECT_THAT(results_of(in_volumes), IsEmpty());

  EXPECT_EQ(photo({"--on", "cloud", "--detach", "--out", "later", "in"}).status, 0);
  EXPECT_THAT(results_of({"--collect"}), SizeIs(3));
  EXPECT_EQ(tree("later"), "2026/e.jpg 2026/may/b.png a.jpg ");
  EXPECT_EQ(shell("diff -r -x '.*' out later"), "");
  EXPECT_THAT(results_of({"--on", "local", "--out", "later", "in"}), IsEmpty());
}

TEST_F(PhotoFolder, WatchTakesEachPhotoOnceItHasArrivedWhole) {
  const auto watcher = start_watching();
  ASSERT_TRUE(appears("out/a.jpg"));
  const auto bytes = read("in/a.jpg");
  std::ofstream slow(scratch / "in/slow.jpg");
  slow << bytes.substr(0, 1000) << std::flush;
  shell("mkdir -p in/2027/new; cp in/a.jpg in/2027/new/f.jpg; rm out/a.jpg");
  ASSERT_TRUE(appears("out/2027/new/f.jpg"));
  EXPECT_FALSE(eventually([&] { return watcher->err().find("slow") != std::string::npos; }, 1s));
  slow << bytes.substr(1000);
  slow.close();
  ASSERT_TRUE(appears("out/slow.jpg"));
  watcher->signal(SIGTERM);
  EXPECT_EQ(watcher->wait().status, 0) << watcher->err();
  EXPECT_EQ(tree("out"), "2026/may/b.png 2027/new/f.jpg slow.jpg ");
}

TEST_F(PhotoFolder, WatchReportsABadPhotoOnceAndTakesItWhenItIsMended) {
  shell("head -c 1000 in/a.jpg >in/cut.jpg");
  const auto watcher = start_watching("in");
  ASSERT_TRUE(eventually([&] { return watcher->err().find("truncated") != std::string::npos; }));
  shell("cp in/a.jpg in/g.jpg");
  ASSERT_TRUE(appears("in/g-2.jpg"));
  shell("cp in/a.jpg in/cut.jpg");
  ASSERT_TRUE(appears("in/cut-2.jpg"));
  watcher->signal(SIGINT);
  const auto finished = watcher->wait();
  EXPECT_EQ(finished.status, 0);
  EXPECT_EQ(finished.err.find("truncated"), finished.err.rfind("truncated"));
  EXPECT_FALSE(exists(scratch / "in/a-2-2.jpg"));
  expect_one_error(photo({"--on", "local", "--watch", "--out", "out", "in/a.jpg"}), "not a folder");
}

TEST_F(PhotoProgram, ThePresetBringsADullPhotoCloserToTheGoodOneAndWarningsReachTheUser) {
  shoot("good.png", "320x200");
  shell(
      "convert good.png -modulate 100,75 +level 12%,60% -seed 1 -attenuate 0.3 +noise gaussian "
      "-quality 95 dull.jpg; printf trailer >>dull.jpg");
  const auto finished = photo({"--json", "--preset", "--out", "out", "dull.jpg"});
  EXPECT_LT(distance("good.png", "out/dull.jpg"), distance("good.png", "dull.jpg") * 0.7);
  const std::string warning = "dropped from the result: the 7 bytes after the picture";
  EXPECT_THAT(finished.err, HasSubstr("warning: dull.jpg: " + warning));
  EXPECT_EQ(nlohmann::json::parse(finished.out)["photos"][0]["warnings"][0], warning);
  EXPECT_EQ(photo({"--preset", "--ops", "noise", "--out", "out", "dull.jpg"}).status, 2);
}

}  // namespace
}  // namespace ferry::test
