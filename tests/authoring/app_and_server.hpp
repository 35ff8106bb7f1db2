#pragma once

#include <numeric>

#include "tests/authoring/actors.hpp"
#include "tests/programs/device.hpp"
#include "tests/support/failure.hpp"

namespace ferry::test {

using namespace std::chrono_literals;
using testing::Each;
using testing::ElementsAre;
using testing::HasSubstr;

/// 0 to `end` - 1.
inline std::vector<int> numbers_below(int end) {
  std::vector<int> numbers(end);
  std::iota(numbers.begin(), numbers.end(), 0);
  return numbers;
}

inline testing::AssertionResult has_reached(const Ref<Gate>& gate, int point) {
  if (eventually([&] { return gate.call<&Gate::reached>().get() >= point; }))
    return testing::AssertionSuccess();
  return testing::AssertionFailure() << "nothing came to point " << point;
}

/// Where a server runs an app's code.
enum class Hosting : std::uint8_t { loaded, worker };

/// This process as a device, and `ferry serve` as "cloud", over a link that can break.
class AppAndServer : public testing::Test {
 protected:
  explicit AppAndServer(Hosting hosting = Hosting::loaded, const Words& options = {})
      : cloud(options_for(hosting) + options, "peer_timeout = 3") {
    start_device();
    node->join(cloud.invite(), "cloud", link.address());
    gate = node->spawn_with<Gate>({"gate"});
  }

  void TearDown() override {
    if (HasFailure()) std::cerr << cloud.process().err() << '\n';
  }

  void start_device() {
    node.emplace(NodeOptions{.data = scratch / "data", .name = "device", .peer_timeout = 3s});
    gate = node->find<Gate>("gate");
  }

  template <class Actor, class... Arguments>
  Ref<Actor> on_cloud(Arguments&&... arguments) {
    auto actor = node->spawn<Actor>(std::forward<Arguments>(arguments)...);
    actor.move_to("cloud");
    return actor;
  }

  void open_gate_to(int point) const { gate.call<&Gate::open_to>(point).get(); }

  Scratch scratch;
  Served cloud;
  bench::Shaper link{cloud.address()};
  std::optional<Node> node;
  Ref<Gate> gate;

 private:
  static Words options_for(Hosting hosting) {
    if (hosting == Hosting::loaded) return {"--load", FERRY_AUTHORING_ACTORS};
    need(Need::sandbox);
    return {"--allow-code"};
  }
};

/// Its tests run once with the code loaded in the server, and once with it sent to a worker.
class EitherHosting : public AppAndServer, public testing::WithParamInterface<Hosting> {
 protected:
  EitherHosting() : AppAndServer(GetParam()) {}
};

inline void PrintTo(Hosting hosting, std::ostream* out) {  // NOLINT(*-naming): GoogleTest's name
  *out << (hosting == Hosting::loaded ? "Loaded" : "Worker");
}

}  // namespace ferry::test

#define TEST_WITH_EITHER_HOSTING(suite)                                                \
  INSTANTIATE_TEST_SUITE_P(, suite, testing::Values(Hosting::loaded, Hosting::worker), \
                           testing::PrintToStringParamName())
