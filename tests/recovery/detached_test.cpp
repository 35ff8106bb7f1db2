// Tasks that were spawned as detached, on one plain server.
#include "tests/support/actors.hpp"
#include "tests/support/copier.hpp"
#include "tests/support/two_nodes.hpp"

namespace ferry::test {
namespace {

using testing::HasSubstr;

class Detached : public testing::Test {
 protected:
  Detached() {
    write_file(scratch / "in", "abcdef");
    start_device();
    node->join(cloud.invite(), "cloud", link.address());
  }

  void TearDown() override {
    if (HasFailure()) std::cerr << cloud.process().err() << cloud.ferry({"ps"}).out;
  }

  void start_device() {
    node.emplace(NodeOptions{
        .data = scratch / "data", .name = "device", .peer_timeout = std::chrono::seconds(2)});
  }
  Ref<Copier> hand_over(int output_flags = 0) {
    auto copier = node->spawn_with<Copier>(
        {.name = "copier", .is_detached = true}, node->open(scratch / "in", O_RDONLY),
        node->open(scratch / "out", O_CREAT | O_WRONLY | output_flags), gates.path().string());
    copier.move_to("cloud");
    return copier;
  }
  /// Lets the copier take its step with that number, and waits until it has.
  [[nodiscard]] bool let_it_pass(int step) const {
    write_file(gates / std::to_string(step), "");
    return eventually(
        [&] { return std::filesystem::exists(gates / ("passed " + std::to_string(step))); });
  }
  [[nodiscard]] bool runs_apart() const {
    return eventually([&] { return cloud.ferry({"ps"}).out.find("apart") != std::string::npos; });
  }
  /// Where each step ran that counts.
  std::string route() { return node->find<Copier>("copier").call<&Copier::route>().get(); }
  [[nodiscard]] std::size_t runs_of(int step) const {
    return read_file(gates / ("passed " + std::to_string(step))).size();
  }

  Scratch scratch;
  Scratch gates;
  Served cloud{serve_test_actors("peer_timeout = 2")};
  bench::Shaper link{cloud.address()};
  std::optional<Node> node;
};

TEST_F(Detached, ItsWritesAreSeenAtOnceWhileItsDeviceIsThere) {
  const auto copier = hand_over();
  write_file(gates / "0", "");
  node->open(scratch / "in", O_WRONLY).write("uvwxyz");
  copier.call<&Copier::copy>(2).get();
  EXPECT_EQ(node->open(scratch / "out", O_RDONLY).read(9), "uv");
}

TEST_F(Detached, ItGoesOnWithItsFilesAfterItsAppHasEnded) {
  const auto copier = hand_over(O_APPEND);
  for (int step = 0; step < 3; ++step) copier.tell<&Copier::copy>(2);
  ASSERT_TRUE(let_it_pass(0));
  node.reset();
  ASSERT_TRUE(let_it_pass(1) && let_it_pass(2));
  start_device();
  EXPECT_EQ(route(), "cloud cloud cloud ");
  EXPECT_EQ(read_file(scratch / "out"), "abcdef");
  EXPECT_EQ(runs_of(0) + runs_of(1) + runs_of(2), 3);
}

TEST_F(Detached, ACallWaitsOutAnOutageInWhichTheTaskGoesOn) {
  const auto copier = hand_over();
  const auto first = copier.call<&Copier::copy>(3);
  const auto second = copier.call<&Copier::copy>(9);
  ASSERT_TRUE(let_it_pass(0));
  ASSERT_EQ(copier.where(), "cloud");
  link.set_silent(true);
  ASSERT_TRUE(let_it_pass(1));
  ASSERT_TRUE(runs_apart());
  link.set_silent(false);
  second.get();
  EXPECT_EQ(node->open(scratch / "out", O_RDONLY).read(9), "abcdef");
  EXPECT_EQ(route(), "cloud cloud ");
  EXPECT_EQ(runs_of(0) + runs_of(1), 2);
}

TEST_F(Detached, ItsDirtyBlocksSurviveItsServersRestart) {
  const auto copier = hand_over();
  for (int step = 0; step < 2; ++step) copier.tell<&Copier::copy>(3);
  node.reset();
  ASSERT_TRUE(let_it_pass(0) && let_it_pass(1));
  cloud.stop();
  cloud.start();
  cloud.stop(SIGKILL);
  cloud.start();
  EXPECT_EQ(read_file(scratch / "out"), "");
  start_device();
  EXPECT_EQ(route(), "cloud cloud ");
  EXPECT_EQ(read_file(scratch / "out"), "abcdef");
  EXPECT_EQ(runs_of(0) + runs_of(1), 2);
}

TEST_F(Detached, ItWorksOnAfterItsServersRestartWithNoDevice) {
  std::string text;
  for (int number = 0; number < 100'000; ++number) text += std::to_string(number);
  write_file(scratch / "in", text);
  hand_over().call<&Copier::trickle>().get();
  node.reset();
  const auto offset = [&] {
    const auto listing = cloud.ferry({"ps"}).out;
    const auto at = listing.find("read, at ");
    return at == std::string::npos ? 0 : std::stoul(listing.substr(at + 9));
  };
  std::size_t reached = 0;
  for (const int signal : {SIGTERM, SIGKILL}) {
    cloud.stop(signal);
    cloud.start();
    reached = offset() + 20;
    ASSERT_TRUE(eventually([&] { return offset() > reached; }));
  }
  start_device();
  node->find<Copier>("copier").stop();
  const auto copied = read_file(scratch / "out");
  EXPECT_GT(copied.size(), reached);
  EXPECT_EQ(copied, text.substr(0, copied.size()));
}

TEST_F(Detached, ItIsReplayedIfAFileThatItReadHasChangedMeanwhile) {
  hand_over().tell<&Copier::copy>(6);
  node.reset();
  ASSERT_TRUE(runs_apart());
  ASSERT_TRUE(let_it_pass(0));
  write_file(scratch / "in", "uvwxyz");
  start_device();
  EXPECT_EQ(route(), "cloud ");
  EXPECT_EQ(node->open(scratch / "out", O_RDONLY).read(9), "uvwxyz");
}

TEST_F(Detached, ItsAppendsOverwriteNobodyElses) {
  hand_over(O_APPEND).tell<&Copier::copy>(6);
  node.reset();
  ASSERT_TRUE(runs_apart());
  ASSERT_TRUE(let_it_pass(0));
  write_file(scratch / "out", "other ");
  start_device();
  EXPECT_EQ(route(), "cloud ");
  EXPECT_EQ(node->open(scratch / "out", O_RDONLY).read(99), "other abcdef");
}

TEST_F(Detached, ItWaitsForItsDeviceToReadWhatItLacks) {
  std::filesystem::resize_file(scratch / "in", 1U << 30U);
  hand_over().tell<&Copier::copy>(6);
  node.reset();
  ASSERT_TRUE(runs_apart());
  write_file(gates / "0", "");
  start_device();
  EXPECT_EQ(route(), "cloud ");
  EXPECT_EQ(node->open(scratch / "out", O_RDONLY).read(9), "abcdef");
}

TEST_F(Detached, ItsDeviceHasItsOwnCheckpointIfTheServerHasLostIt) {
  hand_over().tell<&Copier::copy>(6);
  node.reset();
  ASSERT_TRUE(runs_apart());
  ASSERT_TRUE(let_it_pass(0));
  write_file(cloud.data() / "ferry.toml", "absence = '1s'");
  cloud.stop();
  cloud.start();
  ASSERT_TRUE(
      eventually([&] { return cloud.ferry({"ps"}).out.find("copier") == std::string::npos; }));
  start_device();
  EXPECT_EQ(route(), "cloud ");
  EXPECT_EQ(node->open(scratch / "out", O_RDONLY).read(9), "abcdef");
}

TEST_F(Detached, AStopLeavesNothingOnTheServer) {
  const auto copier = hand_over();
  write_file(gates / "0", "");
  copier.tell<&Copier::copy>(6);
  copier.stop();
  EXPECT_EQ(read_file(scratch / "out"), "abcdef");
  node.reset();
  cloud.stop();
  cloud.start();
  EXPECT_THAT(cloud.ferry({"ps"}).out, testing::Not(HasSubstr("copier")));
}

}  // namespace
}  // namespace ferry::test
