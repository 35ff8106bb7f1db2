// SpawnOptions::on_host_loss.
#include "tests/workers/guest.hpp"

namespace ferry::test {
namespace {

class HostLoss : public CodeServer {
 protected:
  [[nodiscard]] bool is_waiting() const {
    return run({FERRY_PROGRAM, "ps", "--data", scratch / "data"}).out.find("waiting") !=
           std::string::npos;
  }

  Ref<Guest> waiter(const std::string& name = {}) {
    auto guest = on_cloud({.name = name, .on_host_loss = OnHostLoss::wait});
    EXPECT_EQ(guest.call<&Guest::add>(5).get(), 5);
    return guest;
  }
};

TEST_F(HostLoss, ATaskThatWaitsGoesOnWhenItsHostIsBack) {
  const auto guest = waiter();
  long total = 5;
  for (const int signal : {SIGKILL, SIGTERM}) {
    cloud.stop(signal);
    const auto process = guest.call<&Guest::process>();
    const auto added = guest.call<&Guest::add>(1);
    ASSERT_TRUE(eventually([&] { return is_waiting(); }));
    EXPECT_FALSE(process.wait_for(0s));
    cloud.start();
    EXPECT_NE(process.get(), Guest().process());
    EXPECT_EQ(added.get(), ++total);
  }
}

TEST_F(HostLoss, ATaskThatWaitsCanBeMovedOrStopped) {
  const auto moved = waiter();
  const auto stopped = waiter();
  cloud.stop();
  ASSERT_TRUE(eventually([&] { return is_waiting(); }));
  moved.move_to("home");
  EXPECT_EQ(moved.call<&Guest::add>(1).get(), 6);
  stopped.stop();
  EXPECT_FALSE(is_waiting());
}

TEST_F(HostLoss, ANamedTaskStillWaitsInTheNextRun) {
  waiter("job");
  node.reset();
  cloud.stop();
  start_device();
  const auto process = node->find<Guest>("job").call<&Guest::process>();
  ASSERT_TRUE(eventually([&] { return is_waiting(); }));
  cloud.start();
  EXPECT_NE(process.get(), Guest().process());
  EXPECT_EQ(node->find<Guest>("job").call<&Guest::add>(1).get(), 6);
}

TEST_F(HostLoss, ATaskThatWaitsFailsOnceItsHostIsForgotten) {
  const auto guest = waiter();
  node->forget("cloud");
  EXPECT_FAILS(guest.call<&Guest::add>(1).get(), denied, "no longer paired");
}

TEST_F(HostLoss, ATaskThatMustFailDoesButOutlivesItsWorker) {
  const auto guest = on_cloud({.name = "job", .on_host_loss = OnHostLoss::fail});
  EXPECT_EQ(guest.call<&Guest::add>(5).get(), 5);
  ::kill(worker_process(), SIGKILL);
  EXPECT_EQ(guest.call<&Guest::add>(1).get(), 6);

  cloud.stop();
  EXPECT_FAILS(guest.call<&Guest::add>(0).get(), unreachable, "it was lost with \"cloud\"");
  cloud.start();
  start_device();
  EXPECT_EQ(node->find<Guest>("job").call<&Guest::add>(1).get(), 7);
  EXPECT_EQ(node->find<Guest>("job").where(), "cloud");
}

}  // namespace
}  // namespace ferry::test
