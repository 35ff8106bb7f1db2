#pragma once

#include "tests/programs/device.hpp"
#include "tests/support/failure.hpp"
#include "tests/support/pool.hpp"
#include "tests/support/runner.hpp"
#include "tests/support/survivors.hpp"

namespace ferry::test {

using namespace std::chrono_literals;
using testing::HasSubstr;
using testing::Not;

/// A real pool, and this process as a device that calls it "cloud".
class Farm : public testing::Test {
 protected:
  explicit Farm(const std::string& store = "disk", const std::string& settings = {})
      : Farm(RealPool::Plan{FERRY_TEST_ACTORS, store, "lease = '2s'\n" + settings}) {}

  explicit Farm(const RealPool::Plan& plan) : pool(plan) {
    start_device();
    node->join(pool.members[0].invite(), "cloud");
  }

  void TearDown() override {
    if (!HasFailure()) return;
    for (const auto& member : pool.members) std::cerr << member.process().err() << '\n';
  }

  void start_device() {
    node.emplace(NodeOptions{.data = scratch / "data", .name = "phone", .peer_timeout = 3s});
  }

  /// From then on the device reaches each member through one of `links`.
  void use_links() {
    for (const auto& member : pool.members)
      node->join(member.invite(), "cloud", links.emplace_back(member.address()).address());
    ASSERT_TRUE(eventually([&] {
      return std::ranges::all_of(links, [](const auto& link) { return link.bytes() > 0; }) &&
             std::ranges::all_of(node->peers(), &Peer::connected);
    }));
  }

  void set_offline(bool is_offline) {
    for (auto& link : links) link.set_silent(is_offline);
  }

  [[nodiscard]] Finished ferry(const Words& words) const {
    return run(Words{FERRY_PROGRAM, words.at(0), "--data", scratch / "data"} +
               Words(words.begin() + 1, words.end()));
  }

  Ref<Runner> runner_on(const std::string& place, const std::string& name, File result = {}) {
    auto runner = node->spawn_with<Runner>({name, 300ms}, scratch / name, std::move(result));
    runner.move_to(place);
    return runner;
  }

  [[nodiscard]] bool has_run_on(const std::string& name, std::size_t member) const {
    return exists(scratch / fmt::format("{}.on-{}", name, pool.members[member].process().id()));
  }
  [[nodiscard]] bool has_run_beside(const std::string& name, std::size_t member) const {
    return has_run_on(name, (member + 1) % 3) || has_run_on(name, (member + 2) % 3);
  }

  void open_gate(const std::string& name) const { write_file(scratch / (name + ".gate"), ""); }
  [[nodiscard]] std::string finishes_of(const std::string& name) const {
    return exists(scratch / name) ? read_file(scratch / name) : "";
  }
  void finish(const std::string& name) const {
    open_gate(name);
    ASSERT_TRUE(eventually([&] { return !finishes_of(name).empty(); })) << name;
  }

  /// All that the members have stored, one object after another.
  [[nodiscard]] std::string stored() const {
    if (!pool.store->is_s3())
      return run(shell(pool.store->files(), "cat vault/farm/* || true")).out;
    std::string all;
    const auto listing = pool.store->curl({}, "");
    for (auto at = listing.find("<Key>"); at != std::string::npos; at = listing.find("<Key>", at)) {
      at += std::string_view("<Key>").size();
      const auto key = listing.substr(at, listing.find('<', at) - at);
      all += run(pool.store->curl_words() +
                 Words{"http://" + pool.store->address() + "/bucket/" + key})
                 .out;
    }
    return all;
  }

  /// Members write behind their tasks.
  void wait_until_stored(const std::string& text) const {
    ASSERT_TRUE(eventually([&] { return stored().find(text) != std::string::npos; })) << text;
  }

  void wait_until_apart(std::size_t member) const {
    ASSERT_TRUE(eventually(
        [&] { return pool.members[member].ferry({"ps"}).out.find("apart") != std::string::npos; }));
  }

  void expect_nothing_left() const {
    EXPECT_TRUE(eventually([&] { return pool.etcd.count_keys("/ferry/farm/tasks/") == 0; }));
    EXPECT_TRUE(eventually([&] { return stored().empty(); }));
  }

  RealPool pool;
  Scratch scratch;
  std::deque<bench::Shaper> links;
  std::optional<Node> node;
};

}  // namespace ferry::test
