// An actor that only the test program has, so that a server must be sent its code.
#pragma once

#include <nlohmann/json.hpp>

#include "tests/programs/device.hpp"
#include "tests/support/failure.hpp"

namespace ferry::test {

using namespace std::chrono_literals;
using testing::HasSubstr;
using testing::Not;

/// If one of the handlers that crash were to run at home, that would end the test.
struct Guest {
  long total = 0;
  File log;

  long add(int amount);
  /// Differs from process to process.
  [[nodiscard]] std::uint64_t process() const;
  [[nodiscard]] Ref<Guest> spawn_child() const;
  long add_to(const Ref<Guest>& other, int amount) const;
  void go_to(const std::string& node) const { this_actor::move_to(node); }
  void add_later(int amount, int delay_ms) const;

  void crash() const;
  void crash_after_asking(const Ref<Guest>& other) const;
  void crash_in_timer() const;
  /// Tells itself `steps` times to add 1, and then to crash and to add 100.
  void crash_in_own_message(int steps);
  void crash_outside_handlers() const;
  void overflow_stack() const;
  void leave(int status) const;
  void take_memory(int mebibytes) const;
  void hang() const;

  // Each of these returns an errno, or 0.
  [[nodiscard]] int try_open(const std::string& path, int flags) const;
  [[nodiscard]] int try_connect(int loopback_port) const;
  [[nodiscard]] int try_abstract_socket(const std::string& name) const;
  [[nodiscard]] int try_signal(int process_id) const;
  [[nodiscard]] int try_new_namespace() const;

  MSGPACK_DEFINE_MAP(total, log);
};
FERRY_ACTOR(Guest, "test.guest", 1, add, process, spawn_child, add_to, go_to, add_later, crash,
            crash_after_asking, crash_in_timer, crash_in_own_message, crash_outside_handlers,
            overflow_stack, leave, take_memory, hang, try_open, try_connect, try_abstract_socket,
            try_signal, try_new_namespace);

inline nlohmann::json workers_of(const Served& server) {
  return nlohmann::json::parse(server.ferry({"ps", "--json"}).out)["workers"];
}

/// This process as a device, and a server "cloud" that has none of its types.
class CodeServer : public testing::Test {
 protected:
  explicit CodeServer(const Words& options = {}, const std::string& config = {})
      : cloud(with_sandbox(Words{"--allow-code"} + options), "peer_timeout = 3\n" + config) {
    start_device();
    node->join(cloud.invite(), "cloud", link.address());
  }

  void TearDown() override {
    if (HasFailure()) std::cerr << cloud.process().err() << '\n';
  }

  void start_device() {
    node.emplace(NodeOptions{.data = scratch / "data", .name = "device", .peer_timeout = 3s});
  }

  Ref<Guest> on_cloud(const SpawnOptions& options = {}, File log = {}) {
    auto guest = node->spawn_with<Guest>(options, 0, std::move(log));
    guest.move_to("cloud");
    return guest;
  }

  [[nodiscard]] pid_t worker_process() const { return workers_of(cloud).at(0)["pid"]; }

  static Words with_sandbox(Words options) {
    need(Need::sandbox);
    return options;
  }

  Scratch scratch;
  Served cloud;
  bench::Shaper link{cloud.address()};
  std::optional<Node> node;
};

}  // namespace ferry::test
