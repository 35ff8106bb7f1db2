// A node whose disk stalls stays connected, serves what needs no disk, and goes on afterwards.
#include <future>

#include "actors/runtime/runtime.hpp"
#include "fsapi/service/file_service.hpp"
#include "fsapi/service/subtree.hpp"
#include "tests/runtime/stalls.hpp"
#include "tests/support/survivors.hpp"
#include "tests/support/two_nodes.hpp"

namespace ferry::test {
namespace {

using namespace std::chrono_literals;

std::string numbers_up_to(int last) {
  std::string lines;
  for (int number = 1; number <= last; ++number) lines += std::to_string(number) + "\n";
  return lines;
}

template <class Work>
auto in_background(Work work) {
  return std::async(std::launch::async, std::move(work));
}

class StalledDisk : protected Preloading, public TwoNodes {};

TEST_F(StalledDisk, AHomeAndAHostThatStallFor30SecondsLoseNoPeerAndNoMessage) {
  const auto guest = on_cloud<Probe>();
  guest.call<&Probe::bump_transient>().get();
  const auto recorded_on_cloud = guest.call<&Probe::spawn_child>().get();
  recorded_on_cloud.checkpoint();
  const auto unrecorded_on_cloud = guest.call<&Probe::spawn_child>().get();
  const auto unrecorded_here = node.spawn<Probe>();
  const auto token = cloud.invite();
  const auto scribe = on_cloud<Scribe>(node.open(scratch / "numbers", O_WRONLY | O_CREAT));
  const auto running = guest.call<&Probe::wait_for_file>(scratch / "gate");

  std::future<int> written;
  std::future<Finished> joined;
  Future<int> added;
  {
    const Stall home(node.data_directory());
    const Stall host(cloud.data());
    write_file(scratch / "gate", "");
    ASSERT_TRUE(home.has_caught_a_write());
    added = recorded_on_cloud.call<&Probe::add>(1);
    ASSERT_TRUE(host.has_caught_a_write());
    written = in_background([&] { return scribe.call<&Scribe::next>().get(); });
    joined = in_background(
        [&] { return run({FERRY_PROGRAM, "join", token, "--data", scratch / "newcomer"}); });

    EXPECT_TRUE(stays_connected(node, "cloud", 30s));
    EXPECT_EQ(unrecorded_here.within(30s).call<&Probe::add>(1).get(), 1);
    EXPECT_EQ(unrecorded_on_cloud.within(30s).call<&Probe::add>(1).get(), 1);
    EXPECT_FAILS(guest.within(50ms).call<&Probe::process>().get(), timed_out, "no answer");
    // An answer waits until a kill could not undo it.
    EXPECT_FALSE(running.wait_for(0s));
    EXPECT_FALSE(added.wait_for(0s));
  }
  running.get();
  EXPECT_EQ(added.get(), 1);
  EXPECT_EQ(written.get(), 1);
  EXPECT_EQ(guest.call<&Probe::bump_transient>().get(), 2) << "it was recovered";
  EXPECT_EQ(scribe.where(), "cloud");
  scribe.stop();
  EXPECT_EQ(read_file(scratch / "numbers"), "1\n");
}

TEST(StalledHome, ThatIsKilledHandlesEachMessageOnce) {
  const Preloading preloading;
  const Scratch scratch;
  const auto cloud = serve_test_actors();
  const std::string data = scratch / "data";
  const std::string path = scratch / "numbers";
  ASSERT_EQ(run({FERRY_PROGRAM, "join", cloud.invite(), "--as", "cloud", "--data", data}).status,
            0);
  const std::vector<std::string> command{FERRY_TEST_APP, data,        "scribe", path,
                                         "100",          "write-all", "400"};
  for (const std::uintmax_t bytes : {200, 900}) {
    Process app(command);
    ASSERT_TRUE(eventually(
        [&] { return std::filesystem::exists(path) && std::filesystem::file_size(path) > bytes; }));
    const Stall stall(data);
    ASSERT_TRUE(stall.has_caught_a_write());
    app.signal(SIGKILL);
    app.wait();
  }
  const auto last = run(command);
  EXPECT_EQ(last.out, "done\n") << last.err;
  EXPECT_EQ(read_file(path), numbers_up_to(400));
}

/// This process, and a server with a share. Leases last for a second.
class StalledShare : protected Preloading, public testing::Test {
 protected:
  static constexpr auto peer_timeout = 2s;

  StalledShare() { node.join(origin.invite(), "origin"); }

  [[nodiscard]] std::vector<std::string> share() const {
    write_file(scratch / "shared" / "file", "old");
    return {"--share", "files=" + (scratch / "shared").string()};
  }

  Scratch scratch;
  Served origin{share(), "peer_timeout = 2"};
  Node node{{.data = scratch / "data", .peer_timeout = peer_timeout}};
};

TEST_F(StalledShare, AReaderWhoseLeaseEndsDuringTheStallWaitsAndNeverSeesOldBytes) {
  Node writer({.temporary = true, .peer_timeout = peer_timeout});
  writer.join(origin.invite(), "origin");
  const auto cached = node.open_volume("ferry://origin/files").open("file");
  auto written = writer.open_volume("ferry://origin/files").open("file", O_WRONLY);
  EXPECT_EQ(cached.read_at(0, 3), "old");

  std::atomic<bool> has_stalled = false;
  std::future<std::string> read_after_write;
  {
    const Stall stall(origin.data());
    read_after_write = in_background([&] {
      // The home notes on its disk that it gives leases, but only once in a while.
      do {
        written.write_at(0, "old");
        std::ignore = cached.read_at(0, 3);
      } while (!has_stalled);
      written.write_at(0, "new");
      return cached.read_at(0, 3);
    });
    EXPECT_TRUE(stall.has_caught_a_write());
    has_stalled = true;
    EXPECT_TRUE(stays_connected(node, "origin", 3 * peer_timeout));
  }
  EXPECT_EQ(read_after_write.get(), "new");
  written.close();
  EXPECT_EQ(read_file(scratch / "shared" / "file"), "new");
}

TEST_F(StalledShare, ANodeThatRescuesTheWritesForALostPeerKeepsItsOtherPeers) {
  const Served bystander({}, "peer_timeout = 2");
  node.join(bystander.invite(), "bystander");
  const auto share = detail::subtree_of(node.open_volume("ferry://origin/files"));
  auto& directories = share->runtime().extension<detail::FileService>().directories();
  const auto tree = directories.open_cache("files", [&] { return share->connect(); });
  const auto file = tree->create(detail::root_ino, "new", O_WRONLY, 0600);
  file->sync();
  {
    const Stall stall(node.data_directory());
    origin.process().signal(SIGSTOP);
    file->write(0, std::as_bytes(std::span(std::string_view("only copy"))));
    ASSERT_TRUE(stall.has_caught_a_write());
    EXPECT_TRUE(stays_connected(node, "bystander", 3 * peer_timeout));
    EXPECT_THAT(bystander.process().err(), testing::Not(testing::HasSubstr("lost")));
  }
  EXPECT_TRUE(eventually(
      [&] { return read_file(node.data_directory() / "rescued/files/new") == "only copy"; }));
}

}  // namespace
}  // namespace ferry::test
