// An app that starts again, while the worker of its last run may still have a lease.
#include "actors/identity/node_ids.hpp"
#include "actors/protocol/router.hpp"
#include "persistence/state/data_directory.hpp"
#include "tests/simulation/frame_network.hpp"
#include "tests/workers/guest.hpp"

namespace ferry::test {
namespace {

using namespace detail;

class OldLease : public CodeServer {
 protected:
  OldLease() { start_again(); }

  /// With leases of the longest kind, which outlast the test.
  void start_again() {
    node.emplace(NodeOptions{.data = scratch / "data", .name = "device", .peer_timeout = 1min});
  }

  /// Ends the run, and counts the peers that the next one would wait for.
  std::size_t end_and_count_lessees() {
    node.reset();
    auto directory = value_or_throw(DataDirectory::open(scratch / "data", {}));
    return value_or_throw(directory.store().scan("lease/")).size();
  }
};

// A lease that is only waited out keeps its record until the run after.
TEST_F(OldLease, OfAWorkerThatHasEndedIsNotWaitedOut) {
  const auto log = scratch / "log";
  EXPECT_EQ(on_cloud({}, node->open(log, O_CREAT | O_WRONLY)).call<&Guest::add>(3).get(), 3);
  ASSERT_EQ(end_and_count_lessees(), 1U);
  start_again();
  EXPECT_EQ(node->open(log).read_at(0, 2), "3 ");
  EXPECT_EQ(end_and_count_lessees(), 0U);
}

template <class Kind>
Kind only(const Effects& effects) {
  if (effects.size() != 1) throw std::runtime_error("there is not exactly one effect");
  return std::get<Kind>(effects.front());
}

TEST(Supervisor, SaysThatAWorkerIsGoneOnlyOnceItsProcessHasEnded) {
  const SimulatedNames names(1, false);
  const auto home = id_of(0);
  const auto self = id_of(1);
  Router router(self, {1, 2}, names);
  router.workers().set(
      {.takes_code = true, .has_type = [](const auto&, const auto&) { return false; }});
  router.receive(home, LinkProbe{.type = "test.guest", .program = {3, 4}}, {});
  const auto worker = only<effect::StartWorker>(router.take({})).worker;
  const auto is_gone = [&] {
    const Message question{.to = {self, {5, 6}},
                           .handler = std::string(find_worker_handler),
                           .arguments = encode(worker)};
    router.receive(home, SendMessage{std::make_shared<Message>(question)}, {});
    const auto reply = std::get<Reply>(only<effect::Send>(router.take({})).frame);
    return reply.error && reply.error->code() == Errc::actor_gone;
  };
  EXPECT_FALSE(is_gone());
  router.peer_lost(worker, {Errc::unreachable, "it is silent"}, {});
  router.take({});
  EXPECT_FALSE(is_gone());
  router.workers().exited(worker, {});
  EXPECT_TRUE(is_gone());
}

TEST(Supervisor, IsKnownFromTheIdOfItsWorker) {
  const NodeId main_node{0x1234, 0xfedc'ba98'7654'3210};
  for (const std::uint32_t number : {0U, 1U, 65'535U, 70'000U}) {
    const auto supervisor = numbered_node(main_node, number);
    EXPECT_EQ(supervisor_of(supervisor, main_node), NodeId());
    for (const std::uint32_t serial : {0U, 1U, 16'384U, UINT32_MAX})
      EXPECT_EQ(supervisor_of(worker_of(supervisor, serial), main_node), supervisor);
  }
}

}  // namespace
}  // namespace ferry::test
