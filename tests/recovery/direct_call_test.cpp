// Two tasks on one server call each other without waiting for their home.
#include <numeric>

#include "tests/support/survivors.hpp"
#include "tests/support/two_nodes.hpp"

namespace ferry::test {
namespace {

class DirectCalls : public TwoNodes {
 protected:
  static constexpr int calls = 50;

  /// Returns once the server has made all calls, of which the home has heard nothing.
  Future<void> call_behind_the_homes_back() {
    auto asking = caller.call<&Worker::ask_often>(callee, calls, gate);
    EXPECT_TRUE(eventually([&] { return std::filesystem::exists(gate + ".waiting"); }));
    link.set_silent(true);
    write_file(gate, "");
    EXPECT_TRUE(eventually([&] { return std::filesystem::exists(gate + ".done"); }));
    return asking;
  }

  void expect_each_call_once() {
    std::vector<int> numbers(calls);
    std::iota(numbers.begin(), numbers.end(), 0);
    EXPECT_EQ(callee.call<&Probe::all>().get(), numbers);
    std::vector<std::string> answers;
    answers.reserve(calls);
    for (const int number : numbers) answers.push_back(std::to_string(number + 1));
    EXPECT_EQ(caller.call<&Worker::all>().get(), answers);
  }

  std::string gate = scratch / "gate";
  Ref<Worker> caller = on_cloud<Worker>();
  Ref<Probe> callee = on_cloud<Probe>();
};

TEST_F(DirectCalls, GoOnWhileTheLinkIsDownAndTheHomeCanReplayThemAfterwards) {
  const auto asking = call_behind_the_homes_back();
  link.set_silent(false);
  asking.get();
  expect_each_call_once();

  cloud.stop(SIGKILL);
  expect_each_call_once();
  EXPECT_EQ(callee.where(), "home");
}

TEST_F(DirectCalls, ThatTheHomeNeverHearsOfAreMadeAgainAndCountOnce) {
  const auto asking = call_behind_the_homes_back();
  cloud.stop(SIGKILL);
  link.set_silent(false);
  cloud.start();
  asking.get();
  expect_each_call_once();
}

TEST_F(DirectCalls, FollowTheirReceiverWhenItMoves) {
  write_file(gate, "");
  const auto asking = caller.call<&Worker::ask_often>(callee, calls, gate);
  for (int move = 0; !asking.wait_for(std::chrono::milliseconds(1)); ++move)
    callee.move_to(move % 2 == 0 ? "home" : "cloud");
  asking.get();
  expect_each_call_once();
}

}  // namespace
}  // namespace ferry::test
