// The ferry command on a disk that is full.
#include "tests/disks/disks.hpp"

namespace ferry::test {
namespace {

class FullDataDisk : public testing::TestWithParam<std::string> {
 protected:
  void fill() const { GetParam() == "inodes" ? disk.use_up_inodes() : disk.fill(); }

  SmallDisk disk{16 * mib, 300};
  Scratch store;
  Client client{"[volumes.v]\nurl = 'file://" + store.path().string() + "'\nprefetch = false"};
  MovedOnto data{disk, client.data.path()};
};

TEST_P(FullDataDisk, LetsCommandsAndANodeStartAgainAndAgain) {
  write_file(store / "old", "old");
  write_file(client.here / "new", "new");
  client.must({"ls", "v"});
  client.must({"mode", "v", "disconnected"});
  client.must({"cp", "new", "v"});
  for (const Words& words : {Words{"ps"},
                             {"status"},
                             {"peers"},
                             {"ls", "."},
                             {"ls", "v"},
                             {"discard", "v/new"},
                             {"ls", "v"}}) {
    fill();
    EXPECT_TRUE(ends_with(client.ferry(words), 0)) << words.front();
  }
  fill();
  Process node(client.command({"serve", "--listen", "127.0.0.1:0"}));
  EXPECT_THAT(node.first_line(), HasSubstr("ready"));
  EXPECT_TRUE(prints(client.ferry({"ls", "-1", "v"}), "old\n"));

  disk.empty();
  client.must({"mode", "v", "auto"});
  client.must({"cp", "new", "v/later"});
  EXPECT_EQ(files_below(store.path()), (Files{{"later", "new"}, {"old", "old"}}));
}

INSTANTIATE_TEST_SUITE_P(OutOf, FullDataDisk, testing::Values("blocks", "inodes"),
                         [](const auto& each) { return each.param; });

TEST(FullDisk, KeepsTheOldFileWhenACopyDoesNotFit) {
  const SmallDisk disk(2 * mib);
  const Client client("");
  write_file(disk / "to/file", "old");
  write_file(client.here / "file", noise(3 * mib));
  EXPECT_TRUE(ends_with(client.ferry({"cp", "file", disk / "to"}), 1, "No space left on device"));
  EXPECT_EQ(files_below(disk / "to"), (Files{{"file", "old"}}));
}

TEST(FullDisk, DoesNotEndANodeThatLogsToIt) {
  const SmallDisk disk(mib);
  const Client client("");
  write_file(disk / "log", "");
  disk.fill();
  Process node(Words{"sh", "-c", R"(exec "$@" >>"$0" 2>&1)", disk / "log"} +
               client.command({"serve", "--http", "0"}));
  EXPECT_TRUE(eventually([&] { return exists(client.data / "control.sock"); }));
  EXPECT_THAT(client.must({"status"}), HasSubstr("running as process"));
  node.signal(SIGTERM);
  EXPECT_EQ(node.wait().status, 0);
}

}  // namespace
}  // namespace ferry::test
