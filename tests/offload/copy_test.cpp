#include <sys/resource.h>
#include <sys/stat.h>

#include <random>

#include "tests/offload/shared_folder.hpp"

namespace ferry::test {
namespace {

namespace fs = std::filesystem;
using testing::ElementsAre;
using testing::IsEmpty;
using Copying = SharedFolder;

std::string noise(std::size_t size) {
  std::minstd_rand random(size);
  std::string bytes(size, '\0');
  for (auto& each : bytes) each = static_cast<char>(random() >> 8U);
  return bytes;
}

TEST_F(Copying, AFileGoesThereAndBackWithItsPermissions) {
  const auto content = noise((2U << 20U) + 5);
  write_file(here / "photo", content);
  fs::permissions(here / "photo", fs::perms(0567));
  write_file(shared / "photo", "an older one");
  EXPECT_TRUE(ends_with(ferry({"cp", "photo", "ferry://cloud/docs"}), 0));
  start_device();
  EXPECT_TRUE(ends_with(ferry({"cp", "ferry://cloud/archive/photo", "back"}), 0));
  EXPECT_TRUE(ends_with(ferry({"cp", "ferry://cloud/docs/photo", "ferry://cloud/docs/twin"}), 0));
  for (const auto& copy : {shared / "photo", shared / "twin", here / "back"}) {
    EXPECT_TRUE(read_file(copy) == content) << copy;
    EXPECT_EQ(fs::status(copy).permissions(), fs::perms(0567)) << copy;
  }
  EXPECT_THAT(names_in(shared.path()), ElementsAre("photo", "twin"));
}

TEST_F(Copying, OddNamesSurvive) {
  start_device();
  for (const auto& name : std::vector<std::string>{"a b#c?d%20e%", "größe 写真", "caf\xe9\xff",
                                                   "two\nlines", std::string(255, 'n')}) {
    write_file(here / name, name);
    EXPECT_TRUE(ends_with(ferry({"cp", name, "ferry://cloud/docs/"}), 0));
    EXPECT_EQ(ferry({"ls", "ferry://cloud/docs/" + name}).out, name + "\n");
    EXPECT_EQ(read_file(shared / name), name);
  }
  EXPECT_TRUE(ends_with(ferry({"ls", "--json", "ferry://cloud/docs"}), 0, "\"caf%E9%FF\""));
}

TEST_F(Copying, ATreeIsCopiedWithoutItsSymlinksAndSpecialFiles) {
  for (int i = 0; i < 40; ++i) write_file(here / "tree/many" / std::to_string(i), noise(i));
  fs::create_directory(here / "tree/empty");
  fs::permissions(here / "tree/empty", fs::perms(0550));
  fs::create_directory_symlink("..", here / "tree/loop");
  ::mkfifo((here / "tree/pipe").c_str(), 0600);
  fs::create_directory_symlink(here / "tree", here / "link");

  EXPECT_TRUE(ends_with(ferry({"cp", "tree", "ferry://cloud/docs"}), 1, "add -r"));
  EXPECT_TRUE(ends_with(ferry({"cp", "-r", "link", "ferry://cloud/docs"}), 0, "skipped link/loop"));
  EXPECT_THAT(names_in(shared / "link"), ElementsAre("empty", "many"));
  EXPECT_EQ(fs::status(shared / "link/empty").permissions(), fs::perms(0550));

  write_file(here / "back/many/kept", "");
  EXPECT_TRUE(ends_with(ferry({"cp", "-r", "--json", "ferry://cloud/docs/link/.", "back"}), 0,
                        "\"files\": 40"));
  EXPECT_EQ(names_in(here / "back/many").size(), 41U);
  for (int i = 0; i < 40; ++i)
    EXPECT_EQ(read_file(here / "back/many" / std::to_string(i)), noise(i));
}

TEST_F(Copying, OntoItselfLosesNothing) {
  write_file(shared / "tree/a", "precious");
  start_device();
  for (const auto& same : std::vector<std::string>{"ferry://cloud/docs/tree/a",
                                                   "ferry://cloud/docs/tree", shared / "tree/a"}) {
    EXPECT_TRUE(ends_with(ferry({"cp", "ferry://cloud/docs/tree/a", same}), 0));
    EXPECT_EQ(read_file(shared / "tree/a"), "precious");
  }
  const std::string inside = "ferry://cloud/docs/tree/inner";
  EXPECT_TRUE(ends_with(ferry({"cp", "-r", "ferry://cloud/docs/tree", inside}), 1, "is inside it"));
  EXPECT_TRUE(ends_with(ferry({"cp", "-r", "ferry://cloud/archive/tree", inside}), 0));
  EXPECT_THAT(names_in(shared / "tree/inner"), ElementsAre("a"));
}

TEST_F(Copying, AVolumeNameStandsForItsUrlUnlessThatIsAmbiguous) {
  write_file(device / "ferry.toml", "[volumes]\nwork = 'ferry://cloud/docs'");
  write_file(here / "a", "text");
  EXPECT_TRUE(ends_with(ferry({"cp", "a", "work/b"}), 0));
  EXPECT_EQ(read_file(shared / "b"), "text");
  EXPECT_TRUE(ends_with(ferry({"sync", "work"}), 0));
  fs::create_directory(here / "work");
  EXPECT_TRUE(ends_with(ferry({"cp", "a", "work/b"}), 1, "ferry://cloud/docs/b or ./work/b"));
  EXPECT_TRUE(ends_with(ferry({"cp", "work/b", "a"}), 1, "both a volume and a local path"));
}

TEST_F(Copying, ATargetThatCannotBeAFileIsLeftAlone) {
  write_file(here / "a", "text");
  ::mkfifo((here / "pipe").c_str(), 0600);
  start_device();
  EXPECT_TRUE(ends_with(ferry({"cp", "a", "pipe"}), 1, "pipe: it is not a regular file"));
  EXPECT_TRUE(ends_with(ferry({"cp", "a", "new/"}), 1, "new/: there is no such directory"));
  EXPECT_TRUE(ends_with(ferry({"cp", "a", "ferry://cloud/docs/new/a"}), 1,
                        "cannot write ferry://cloud/docs/new/a: No such file"));
  EXPECT_THAT(names_in(here.path()), ElementsAre("a", "pipe"));
}

TEST_F(Copying, AWriteThatFailsKeepsTheOldTargetAndLeavesNoPartFile) {
  write_file(here / "big", noise(2U << 20U));
  write_file(shared / "big", "old");
  const rlimit one_mib{1U << 20U, 1U << 20U};
  ASSERT_EQ(::prlimit(cloud.process().id(), RLIMIT_FSIZE, &one_mib, nullptr), 0);
  EXPECT_TRUE(ends_with(ferry({"cp", "big", "ferry://cloud/docs"}), 1, "File too large"));
  EXPECT_EQ(read_file(shared / "big"), "old");
  EXPECT_THAT(names_in(shared.path()), ElementsAre("big"));
}

class SlowCopying : public SharedFolder {
 protected:
  SlowCopying() : SharedFolder({.bits_per_second = 100e6}) {
    // Too long to finish before it is stopped.
    write_file(shared / "down", "");
    fs::resize_file(shared / "down", std::uint64_t{1} << 36U);
    fs::create_directory(shared / "inbox");
  }

  /// Returns once a part file is in `directory`.
  Process& begin(const std::string& from, const std::string& to, const fs::path& directory) {
    copying.emplace(command({"cp", from, to}));
    EXPECT_TRUE(eventually([&] { return !names_in(directory).empty() || !copying->running(); }));
    return *copying;
  }

  std::optional<Process> copying;
};

TEST_F(SlowCopying, AnInterruptedOneLeavesNothingBehind) {
  for (const bool through_socket : {false, true}) {
    if (through_socket) start_device();
    begin("ferry://cloud/docs/down", ".", here.path()).signal(SIGINT);
    EXPECT_TRUE(ends_with(copying->wait(), 128 + SIGINT));
    EXPECT_THAT(names_in(here.path()), IsEmpty());
    begin(shared / "down", "ferry://cloud/docs/inbox", shared / "inbox").signal(SIGTERM);
    EXPECT_TRUE(ends_with(copying->wait(), 128 + SIGTERM));
    EXPECT_THAT(names_in(shared / "inbox"), IsEmpty());
  }
}

TEST_F(SlowCopying, TheNodeTidiesUpAfterAKilledCommandAndWhenItStops) {
  auto& node = start_device();
  begin("ferry://cloud/docs/down", ".", here.path()).signal(SIGKILL);
  EXPECT_TRUE(eventually([&] { return names_in(here.path()).empty(); }));
  begin(shared / "down", "ferry://cloud/docs/inbox", shared / "inbox");
  node.signal(SIGTERM);
  EXPECT_TRUE(ends_with(copying->wait(), 1, "interrupted"));
  EXPECT_THAT(names_in(shared / "inbox"), IsEmpty());
}

TEST_F(SlowCopying, OtherCommandsWorkMeanwhileAndASourceThatGoesInAnOutageLeavesNothingBehind) {
  begin("ferry://cloud/docs/down", ".", here.path());
  EXPECT_EQ(ferry({"ls", "ferry://cloud/docs"}).out, "down\ninbox\n");
  cloud.stop(SIGKILL);
  fs::remove(shared / "down");
  cloud.start();
  EXPECT_TRUE(ends_with(copying->wait(), 1, "cannot read ferry://cloud/docs/down"));
  EXPECT_THAT(names_in(here.path()), IsEmpty());
}

}  // namespace
}  // namespace ferry::test
