// The API has the same locks, symlinks, permissions and times on each kind of volume.
#include <sys/file.h>

#include "actors/runtime/runtime.hpp"
#include "fsapi/service/directories.hpp"
#include "persistence/base/descriptor.hpp"
#include "tests/api/visited.hpp"

namespace ferry::test {
namespace {

using namespace std::chrono_literals;

class Backends : public Visited, public testing::WithParamInterface<std::string> {
 protected:
  Directory open_volume() {
    if (GetParam() == "disk") return node.open_directory(root);
    if (GetParam() == "memory") return node.open_volume("memory://" + root.string());
    write_file(node.data_directory() / "ferry.toml",
               "[volumes.store]\nurl = \"file://" + root.string() + "\"\ncompress = true\n");
    return node.open_volume("store");
  }

  Directory volume = open_volume();
};

TEST_P(Backends, SymlinksPermissionsAndTimesWorkFromAnotherNode) {
  volume.make_directory("sub");
  volume.open("sub/file", O_WRONLY | O_CREAT).write("text");
  const bool has_symlinks = GetParam() != "store";
  const auto visitor = visitor_on_cloud(volume);
  EXPECT_EQ(visitor.call<&Visitor::decorate>("sub/file", has_symlinks).get(),
            std::string(has_symlinks ? "link to sub/file, " : "") + "640, 1000000000");
  EXPECT_EQ(volume.stat("sub/file").permissions, 0640U);
  EXPECT_EQ(visitor.call<&Visitor::read_whole>(has_symlinks ? "link" : "sub/file").get(), "text");
  EXPECT_FAILS(volume.read_symlink("sub"), invalid_argument, "not a symlink");
  if (!has_symlinks) {
    EXPECT_FAILS(volume.make_symlink("sub", "link"), denied, "cannot make symlink link");
  }
}

TEST_P(Backends, ALockMovesWithItsActorAndEndsWhenItsFileIsClosed) {
  auto own = volume.open("file", O_RDWR | O_CREAT);
  const auto visitor = visitor_on_cloud(volume);
  visitor.tell<&Visitor::open>("file", O_RDWR);
  visitor.tell<&Visitor::lock>();
  EXPECT_TRUE(visitor.call<&Visitor::try_lock_range>(10, 10).get());
  visitor.move_to("home");
  visitor.move_to("cloud");
  EXPECT_FALSE(own.try_lock(LockMode::shared));
  EXPECT_FALSE(own.try_lock_range(19, 0, LockMode::shared));
  EXPECT_TRUE(own.try_lock_range(20, 0));
  EXPECT_FALSE(visitor.call<&Visitor::try_lock_range>(0, 21).get());

  visitor.tell<&Visitor::write>("under the lock");
  visitor.tell<&Visitor::close>();
  own.lock();
  EXPECT_EQ(own.read(100), "under the lock");
  EXPECT_TRUE(own.try_lock_range(0, 0));
}

TEST_P(Backends, WhoeverGetsOneLockOfAClosedFileFindsTheOthersFree) {
  const auto visitor = visitor_on_cloud(volume);
  for (int round = 0; round < 20; ++round) {
    auto own = volume.open("file", O_RDWR | O_CREAT);
    visitor.tell<&Visitor::open>("file", O_RDWR);
    visitor.tell<&Visitor::lock>();
    ASSERT_TRUE(visitor.call<&Visitor::try_lock_range>(10, 10).get());
    const auto try_lock = [&](bool whole) {
      return whole ? own.try_lock() : own.try_lock_range(10, 1);
    };

    const bool whole_first = round % 2 == 0;
    auto closed = visitor.call<&Visitor::close>();
    // It does not sleep between tries, so as to get the first lock as soon as that has ended.
    const auto deadline = std::chrono::steady_clock::now() + 20s;
    while (!try_lock(whole_first)) ASSERT_LT(std::chrono::steady_clock::now(), deadline);
    ASSERT_TRUE(try_lock(!whole_first)) << "in round " << round;
    closed.get();
    own.close();
  }
}

TEST_P(Backends, AReplayDoesNotWaitForTheLocksOfTheLostRun) {
  auto own = volume.open("file", O_RDWR | O_CREAT);
  const auto visitor = visitor_on_cloud(volume);
  visitor.tell<&Visitor::append_locked>("file");
  visitor.tell<&Visitor::open>("file", O_RDWR);
  visitor.tell<&Visitor::lock>();
  EXPECT_TRUE(visitor.call<&Visitor::try_lock_range>(10, 10).get());
  restart_cloud();

  EXPECT_EQ(visitor.within(20s).call<&Visitor::read>().get(), "+");
  EXPECT_EQ(visitor.where(), "home");
  EXPECT_FALSE(own.try_lock());
  EXPECT_FALSE(own.try_lock_range(19, 1));
  visitor.call<&Visitor::close>().get();
  EXPECT_TRUE(own.try_lock());
  EXPECT_TRUE(own.try_lock_range(0, 0));
}

TEST_P(Backends, ALockFromBeforeTheCheckpointOutlastsTheReplay) {
  auto own = volume.open("file", O_RDWR | O_CREAT);
  volume.open("other", O_RDWR | O_CREAT).close();
  const auto visitor = visitor_on_cloud(volume);
  visitor.tell<&Visitor::open>("file", O_RDWR);
  visitor.tell<&Visitor::lock>();
  visitor.checkpoint();
  visitor.call<&Visitor::append_locked>("other").get();
  restart_cloud();

  EXPECT_EQ(visitor.call<&Visitor::read_whole>("other").get(), "+");
  EXPECT_EQ(visitor.where(), "home");
  EXPECT_FALSE(own.try_lock());
}

TEST_P(Backends, AFileThatATaskMakesElsewhereSurvivesTheLossOfItsHostOnce) {
  const auto visitor = visitor_on_cloud(volume);
  visitor.call<&Visitor::make_files>(3).get();
  restart_cloud();
  EXPECT_EQ(visitor.call<&Visitor::read_whole>("0.done").get(), "0");
  EXPECT_EQ(visitor.where(), "home");
  EXPECT_EQ(volume.open("2").read(100), "2");
  EXPECT_EQ(volume.list().size(), 3U);
}

INSTANTIATE_TEST_SUITE_P(Api, Backends, testing::Values("disk", "memory", "store"),
                         [](const auto& each) { return each.param; });

using Locks = Visited;

TEST_F(Locks, AProgramAtHomeAndAnActorElsewhereExcludeEachOther) {
  write_file(root / "file", "old");
  const detail::Descriptor program(::open((root / "file").c_str(), O_RDWR | O_CLOEXEC));
  const auto visitor = visitor_on_cloud(node.open_directory(root));
  visitor.tell<&Visitor::open>("file", O_RDWR);
  EXPECT_EQ(visitor.call<&Visitor::read>().get(), "old");

  ASSERT_EQ(::flock(program.get(), LOCK_EX), 0);
  auto cancelled = visitor.call<&Visitor::lock>();
  cancelled.cancel();
  const auto locked = visitor.call<&Visitor::lock>();
  ASSERT_EQ(::pwrite(program.get(), "new", 3, 0), 3);
  ASSERT_EQ(::flock(program.get(), LOCK_UN), 0);
  locked.get();
  EXPECT_EQ(visitor.call<&Visitor::read>().get(), "new");
  EXPECT_EQ(::flock(program.get(), LOCK_SH | LOCK_NB), -1);
  visitor.call<&Visitor::close>().get();
  EXPECT_EQ(::flock(program.get(), LOCK_EX | LOCK_NB), 0);
}

TEST_F(Locks, ARangeLockNeedsTheAccessThatItProtects) {
  write_file(root / "file", "");
  auto reader = node.open(root / "file");
  EXPECT_FAILS(reader.try_lock_range(0, 1), denied, "open only to read");
  EXPECT_TRUE(reader.try_lock_range(0, 1, LockMode::shared));
  EXPECT_TRUE(reader.try_lock());
  EXPECT_FAILS(reader.lock_range(1, UINT64_MAX), invalid_argument, "past the largest size");
}

using CachedTree = Visited;

TEST_F(CachedTree, AnOpenFileLeavesItItsDelegationAndItsFallocate) {
  auto own = node.open(root / "file", O_RDWR | O_CREAT);
  own.write("first");
  const auto subtree = detail::subtree_of(node.open_directory(root));
  auto& directories = subtree->runtime().extension<detail::DirectoriesOwner>().directories();
  const auto cache = directories.open_cache("files", [subtree] { return subtree->connect(); });
  const auto ino = cache->find(detail::root_ino, "file").ino;
  ASSERT_TRUE(eventually([&] { return cache->status(ino).until > detail::Clock::now(); }));

  const auto handle = cache->open(ino, O_RDWR);
  handle->allocate(0, {0, 8192});
  handle->write(0, std::as_bytes(std::span("F", 1)));
  EXPECT_EQ(own.size(), 8192U);
  EXPECT_EQ(own.read_at(0, 5), "First");
  own.write_at(1, "IRST");
  std::string seen(5, ' ');
  handle->read(0, std::as_writable_bytes(std::span(seen)));
  EXPECT_EQ(seen, "FIRST");
}

}  // namespace
}  // namespace ferry::test
