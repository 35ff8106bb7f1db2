#include "ferry/node.hpp"
#include "tests/offload/shared_folder.hpp"
#include "tests/support/failure.hpp"

namespace ferry::test {
namespace {

namespace fs = std::filesystem;
using testing::ContainsRegex;
using Shares = SharedFolder;

TEST_F(Shares, AreListedByLsAndStatus) {
  write_file(shared / "notes/a.txt", "hello");
  write_file(shared / "b.txt", "");
  fs::permissions(shared / "notes/a.txt", fs::perms(0640));
  EXPECT_EQ(ferry({"ls", "ferry://cloud/"}).out, "archive\ndocs\n");
  EXPECT_EQ(ferry({"ls", "ferry://cloud/docs"}).out, "b.txt\nnotes\n");
  EXPECT_THAT(ferry({"ls", "-l", "ferry://cloud/docs/notes/a.txt"}).out,
              ContainsRegex("^-rw-r----- +5 .* a.txt\n$"));
  EXPECT_TRUE(
      ends_with(cloud.ferry({"ls", "--json", "ferry://local/docs/notes/"}), 0, "\"size\": 5"));
  EXPECT_TRUE(ends_with(cloud.ferry({"status"}), 0,
                        "archive = " + shared.path().string() + " (read-only)"));
}

TEST_F(Shares, WhatIsMissingIsNamedWithTheNextStep) {
  start_device();
  EXPECT_TRUE(ends_with(ferry({"ls", "ferry://mars/docs"}), 1, "\"mars\" (the peers: cloud)"));
  EXPECT_TRUE(ends_with(ferry({"ls", "ferry://cloud/dogs"}), 1, "(the shares: archive, docs)"));
  EXPECT_TRUE(ends_with(ferry({"ls", "ferry://cloud/docs/x"}), 1,
                        "cannot list ferry://cloud/docs/x: No such file or directory (see ferry ls "
                        "ferry://cloud/docs/)"));
  EXPECT_TRUE(ends_with(ferry({"ls", "ferry://cloud/docs/a%20b"}), 1, "not percent-decoded"));
  EXPECT_TRUE(
      ends_with(ferry({"ls", "ferry://local/"}), 1, "has no shares (start it with --share"));
  EXPECT_TRUE(ends_with(ferry({"sync", "ferry://cloud/"}), 1, "names no share"));
  EXPECT_TRUE(ends_with(ferry({"sync", "photos"}), 1, "[volumes]"));
  EXPECT_TRUE(ends_with(ferry({"ls", "gopher://x/"}), 1, "the kinds: ferry, dav"));
  EXPECT_TRUE(ends_with(ferry({"ls", "cloud:docs"}), 1, "write ferry://cloud/SHARE"));
}

TEST_F(Shares, AStoppedPeerIsReportedAsUnreachable) {
  write_file(device / "ferry.toml", "peer_timeout = 1");
  cloud.stop();
  EXPECT_TRUE(ends_with(ferry({"sync", "ferry://cloud/docs"}), 1, "cannot reach \"cloud\""));
}

TEST_F(Shares, APeerCannotLeaveThemOrWriteToAReadOnlyOne) {
  write_file(here / "secret", "mine");
  fs::create_directory_symlink(here.path(), shared / "link");
  const Node node({.data = device.path()});
  for (const auto& way_out : {std::string("link"), "../" + here.path().filename().string()}) {
    const auto url = "ferry://cloud/docs/" + way_out;
    EXPECT_TRUE(ends_with(ferry({"ls", url}), 1, "outside"));
    EXPECT_TRUE(ends_with(ferry({"cp", url + "/secret", "stolen"}), 1, "outside"));
    EXPECT_TRUE(ends_with(ferry({"cp", "secret", url + "/planted"}), 1, "outside"));
  }
  EXPECT_TRUE(ends_with(ferry({"cp", "secret", "ferry://cloud/archive"}), 1, "read-only"));
  EXPECT_THAT(names_in(here.path()), testing::ElementsAre("secret"));
  EXPECT_THAT(names_in(shared.path()), testing::ElementsAre("link"));
}

TEST_F(Shares, AnAppOpensThemByUrlOrByName) {
  write_file(shared / "notes/a.txt", "hello");
  Node node({.data = device.path()});
  write_file(device / "ferry.toml", "[volumes]\nwork = 'ferry://cloud/docs'");
  for (const auto& volume : std::vector<std::string>{"ferry://cloud/archive/notes", "work/notes",
                                                     "file://" + (shared / "notes").string()}) {
    EXPECT_EQ(node.open_volume(volume).open("a.txt").read(100), "hello") << volume;
    EXPECT_FAILS(node.open_volume(volume).list(".."), denied, "outside");
  }
  EXPECT_FAILS(node.open_volume("play"), not_found, "(the volumes: work)");
  EXPECT_FAILS(node.open_volume("work/notes/a.txt"), io, "Not a directory");
}

TEST(Sharing, TheSecretKeyCannotBeShared) {
  const Scratch scratch;
  const auto share = [&](const fs::path& directory) {
    const Node node({.data = scratch / "state/data", .shares = {{"all", directory}}});
  };
  fs::create_directory_symlink(scratch / "state", scratch / "link");
  for (const char* directory : {".", "link", "state/data", "state/data/store"}) {
    EXPECT_FAILS(share(scratch / directory), denied, "secret key") << directory;
  }
  fs::create_directory(scratch / "state/data/inbox");
  EXPECT_NO_THROW(share(scratch / "state/data/inbox"));
}

TEST(Sharing, ServeSaysWhatIsWrongWithAShare) {
  const Scratch scratch;
  const auto serve = [&](std::vector<std::string> words) {
    words.insert(words.begin(), {FERRY_PROGRAM, "serve", "--data", scratch / "data"});
    return run(words);
  };
  EXPECT_TRUE(ends_with(serve({"--share", "/srv"}), 2, "NAME=DIR"));
  EXPECT_TRUE(ends_with(serve({"--share", "a/b=/srv"}), 2, "cannot name a share"));
  EXPECT_TRUE(ends_with(serve({"--share", "a=x", "--share-read-only", "a=y"}), 1, "two shares"));
  EXPECT_TRUE(ends_with(serve({"--share", "a=" + (scratch / "x").string()}), 1, "x as a: No such"));
}

TEST(FirstUse, AnInviteWaitsForTheNodeThatIsStarting) {
  const Scratch scratch;
  Process invite({FERRY_PROGRAM, "invite", "--json", "--data", scratch.path()});
  Process server({FERRY_PROGRAM, "serve", "--listen", "127.0.0.1:0", "--data", scratch.path()});
  const auto address = server.first_line().substr(std::string_view("ready ").size());
  EXPECT_TRUE(ends_with(invite.wait(), 0, address));
}

TEST(FirstUse, AMistypedCommandIsNamed) {
  EXPECT_TRUE(ends_with(run({FERRY_PROGRAM, "stats"}), 2, "there is no command \"stats\""));
  EXPECT_TRUE(ends_with(run({FERRY_PROGRAM, "cp", "a"}), 2, "see ferry cp --help"));
  EXPECT_TRUE(ends_with(run({FERRY_PROGRAM, "--json", "ps"}), 2, "before its options"));
}

}  // namespace
}  // namespace ferry::test
