// What real nodes send each other when one of them has most of the bytes already.
#include "bench/noise.hpp"
#include "tests/programs/device.hpp"
#include "tests/support/two_nodes.hpp"

namespace ferry::test {
namespace {

namespace fs = std::filesystem;
using namespace std::chrono_literals;

constexpr std::size_t size = std::size_t{4} << 20U;
constexpr std::size_t little = size / 10;
/// Slow enough for hashing to pay, even on a busy machine.
constexpr bench::LinkShape slow_link{.round_trip = 2ms, .bits_per_second = 100e6};

/// A file has no version until the kernel's clock has passed its last change.
void write_settled(const fs::path& path, const std::string& bytes) {
  write_file(path, bytes);
  std::this_thread::sleep_for(20ms);
}

class Jobs : public testing::Test {
 protected:
  explicit Jobs(const std::string& config = {}) : cloud({"--allow-exec"}, config) {
    write_settled(here / "noise", noise);
  }

  /// The script must print the same there as here. Returns what has crossed the link.
  std::uint64_t bytes_for(const std::string& script) {
    const auto before = device.link.bytes();
    const auto there = run(Words{"env", "-C", here.path()} + device.ferry("exec") +
                           Words{"--on", "cloud", "--", "sh", "-c", script});
    const auto bytes = device.link.bytes() - before;
    EXPECT_TRUE(
        prints(there, script.starts_with("cksum") ? run(shell(here.path(), script)).out : ""));
    return bytes;
  }

  void restart_cloud() {
    cloud.stop();
    cloud.start();
  }

  std::string noise = bench::Noise(1).take(size);
  Scratch here;
  Served cloud;
  Device device{cloud, slow_link};
};

TEST_F(Jobs, ARestartARenameACopyAndAnInsertionCostOnlyWhatIsNew) {
  EXPECT_GT(bytes_for("cksum noise"), size);
  restart_cloud();
  EXPECT_LT(bytes_for("cksum noise"), size / 100);
  fs::rename(here / "noise", here / "renamed");
  write_settled(here / "copy", noise);
  EXPECT_LT(bytes_for("cksum renamed copy"), little);
  write_settled(here / "noise", noise.insert(size / 3, "something new"));
  EXPECT_LT(bytes_for("cksum noise"), little);
}

TEST_F(Jobs, WhatAJobWritesCostsOnlyWhatItsDeviceLacks) {
  EXPECT_LT(bytes_for("{ echo new; cat noise; } > edited"), size + little);
  EXPECT_TRUE(read_file(here / "edited") == "new\n" + noise);

  const Scratch there;
  const auto made = bench::Noise(2).take(size);
  write_file(there / "made", made);
  const auto copy = "cat " + (there / "made").string();
  EXPECT_GT(bytes_for(copy + " > result"), size);
  EXPECT_LT(bytes_for("{ echo new; " + copy + "; } > result"), little);
  EXPECT_TRUE(read_file(here / "result") == "new\n" + made);
}

TEST_F(Jobs, AChangeThatKeepsTheSizeAndTimeIsSeen) {
  bytes_for("cksum noise");
  restart_cloud();
  const auto time = fs::last_write_time(here / "noise");
  noise[size / 2] ^= 1;
  write_file(here / "noise", noise);
  fs::last_write_time(here / "noise", time);
  bytes_for("cksum noise");
}

TEST_F(Jobs, ForgettingADeviceRemovesItsFilesFromTheCache) {
  bytes_for("cksum noise");
  restart_cloud();
  EXPECT_EQ(names_in(cloud.data() / "content-1").size(), 1U);
  const auto peers = cloud.ferry({"peers", "--json"}).out;
  const auto name = peers.substr(peers.find("\"name\": \"") + 9);
  ASSERT_TRUE(ends_with(cloud.ferry({"forget", name.substr(0, name.find('"'))}), 0));
  EXPECT_THAT(names_in(cloud.data() / "content-1"), testing::IsEmpty());
}

class JobsWithoutACache : public Jobs {
 protected:
  JobsWithoutACache() : Jobs("content_cache_size = 0") {}
};

TEST_F(JobsWithoutACache, LeaveNothingOnTheServersDisk) {
  bytes_for("cksum noise");
  restart_cloud();
  EXPECT_FALSE(fs::exists(cloud.data() / "content-1"));
  EXPECT_GT(bytes_for("cksum noise"), size);
}

class Tasks : public testing::TestWithParam<bool> {
 protected:
  Tasks() { node.join(cloud.invite(), "cloud", link.address()); }

  static Words options() {
    if (GetParam()) need(Need::sandbox);
    return Words{"--load", FERRY_TEST_ACTORS} + (GetParam() ? Words{"--isolate"} : Words{});
  }

  /// By way of a File that has come with the task, or else of a Directory.
  std::uint64_t bytes_to_read(const std::string& expected, bool by_directory) {
    const auto before = link.bytes();
    const auto clerk = node.spawn<Clerk>(by_directory ? File() : node.open(here / "noise"),
                                         node.open_directory(here.path()));
    clerk.move_to("cloud");
    if (by_directory) clerk.call<&Clerk::open>("noise", O_RDONLY).get();
    EXPECT_EQ(clerk.call<&Clerk::hash_rest>().get(), std::hash<std::string>()(expected));
    clerk.stop();
    return link.bytes() - before;
  }

  void restart_cloud() {
    // A worker is ended without waiting for what it has queued for the cache.
    if (GetParam()) std::this_thread::sleep_for(500ms);
    cloud.stop();
    cloud.start();
    ASSERT_TRUE(eventually([&] { return node.peers().at(0).connected; }));
  }

  Scratch here;
  Served cloud{options()};
  bench::Shaper link{cloud.address(), slow_link};
  Node node{{.temporary = true}};
};

TEST_P(Tasks, FindTheirFilesInTheCacheAfterARestartAndAnEdit) {
  auto noise = bench::Noise(1).take(size);
  write_settled(here / "noise", noise);
  EXPECT_GT(bytes_to_read(noise, false), size);
  for (const bool by_directory : {false, true}) {
    restart_cloud();
    EXPECT_LT(bytes_to_read(noise, by_directory), size / 100);
    write_settled(here / "noise", noise.insert(size / 3, "something new"));
    EXPECT_LT(bytes_to_read(noise, by_directory), little);
  }
}

INSTANTIATE_TEST_SUITE_P(InTheServerOrAWorker, Tasks, testing::Bool());

TEST(Mounts, ACopyInsideAMountCrossesTheLinkOnce) {
  const Scratch shared;
  const auto noise = bench::Noise(1).take(size);
  write_settled(shared / "noise", noise);
  const Served cloud({"--share", "docs=" + shared.path().string()});
  const Device device(cloud, slow_link);
  const Mounted mount(device);
  EXPECT_TRUE(prints(mount.sh("cat noise > /dev/null; cp noise copy; sync copy"), ""));
  EXPECT_TRUE(read_file(shared / "copy") == noise);
  EXPECT_LT(device.link.bytes(), size + little);
}

}  // namespace
}  // namespace ferry::test
