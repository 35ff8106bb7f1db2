// Runs the programs in frozen/, which were written against a release and are never edited.
#include "tests/released/stored.hpp"
#include "tests/support/needs.hpp"
#include "tests/support/servers/etcd_server.hpp"

namespace ferry::test {
namespace {

TEST(ReleasedApi, AProgramThatUsesAllOfVersion01Works) {
  const Scratch scratch;
  const EtcdServer etcd;
  EXPECT_TRUE(prints(run({FERRY_API_0_1, scratch.path(), FERRY_PROGRAM, etcd.url(),
                          FERRY_API_0_1_LIBRARY, FERRY_API_0_1_EARLIER}),
                     "all of the API works\n"));
}

class ReleasedCommands : public testing::Test {
 protected:
  [[nodiscard]] testing::AssertionResult works(const Words& part) const {
    return works_in(scratch.path(), part);
  }
  static testing::AssertionResult works_in(const std::string& directory, const Words& part) {
    const Words script{"python3", FERRY_SOURCE_DIR "/tests/released/frozen/commands_0_1.py",
                       std::filesystem::path(FERRY_PROGRAM).parent_path(), directory};
    return prints(run(script + part), "it works\n");
  }

  Scratch scratch;
};

TEST_F(ReleasedCommands, ServeAndPair) { EXPECT_TRUE(works({"nodes"})); }
TEST_F(ReleasedCommands, ListAndCopy) { EXPECT_TRUE(works({"files"})); }
TEST_F(ReleasedCommands, RunPrograms) { EXPECT_TRUE(works({"programs"})); }
TEST_F(ReleasedCommands, WorkOnRemoteVolumes) { EXPECT_TRUE(works({"remote_volumes"})); }
TEST_F(ReleasedCommands, WorkOnALocker) { EXPECT_TRUE(works({"a_locker"})); }
TEST_F(ReleasedCommands, ServeTheStatusPageAndMetrics) { EXPECT_TRUE(works({"http"})); }

TEST_F(ReleasedCommands, Mount) {
  need(Need::fuse);
  EXPECT_TRUE(works({"mounts"}));
}

TEST_F(ReleasedCommands, JoinAndDrainAPool) {
  const EtcdServer etcd;
  EXPECT_TRUE(works({"a_pool", etcd.url()}));
}

TEST_F(ReleasedCommands, MoveAndStopTasks) {
  Stored stored("0.1.0", "tasks-stopped");
  for (const auto* node : {"cloud", "phone"}) stored.start(stored.app("serve", node));
  EXPECT_TRUE(works_in(stored / ".", {"tasks"}));
}

TEST_F(ReleasedCommands, EnhancePhotos) {
  ASSERT_EQ(run({"convert", "rose:", scratch / "rose.jpg"}).status, 0);
  EXPECT_TRUE(works({"photos", "rose.jpg"}));
}

}  // namespace
}  // namespace ferry::test
