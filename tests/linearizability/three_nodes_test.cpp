// A seed fixes the calls and the moves here, but not how the threads interleave them.
#include <sys/stat.h>

#include <future>

#include "tests/linearizability/clients.hpp"
#include "tests/linearizability/policies.hpp"
#include "tests/linearizability/system_moves.hpp"
#include "tests/simulation/seeds.hpp"
#include "tests/support/process.hpp"

namespace ferry::test {
namespace {

enum class Topology : bool { star, all_pairs };
constexpr std::array topologies{Topology::star, Topology::all_pairs};

std::string topology_name(Topology topology) {
  return topology == Topology::star ? "Star" : "AllPairs";
}

constexpr std::array places{"home", "left", "right"};
constexpr std::size_t client_count = 4;
constexpr int rounds = 20;
constexpr int calls_per_round = 8;

/// The files' home and two peers, over loopback TCP.
struct ThreeNodes {
  explicit ThreeNodes(Topology topology) {
    home.join(left.invite(), "left");
    home.join(right.invite(), "right");
    if (topology == Topology::all_pairs) left.join(right.invite(), "right");
  }

  [[nodiscard]] NodeOptions options(const std::string& name) const {
    return {.data = scratch / name, .listen = "127.0.0.1:0", .name = name};
  }

  Scratch scratch;
  Node left{options("left")};
  Node right{options("right")};
  Node home{options("hub")};
};

/// Each client works and moves at its own pace, so that moves meet the calls of the others.
template <class Client>
void work_and_move(const std::vector<Ref<Client>>& clients, Dice& dice) {
  std::vector<std::future<void>> drivers;
  for (std::size_t number = 0; number < clients.size(); ++number) {
    clients[number].move_to(places.at(number % places.size()));
  }
  drivers.reserve(clients.size());
  for (const auto& client : clients) {
    drivers.push_back(std::async(std::launch::async, [&client, own = Dice(dice.any())]() mutable {
      for (int round = 0; round < rounds; ++round) {
        const auto worked = client.template call<&Client::work>(own.any(), calls_per_round);
        if (own.percent(30)) client.move_to(own.one_of(places));
        worked.get();
      }
    }));
  }
  for (auto& driver : drivers) driver.get();
  for (const auto& client : clients) client.stop();
}

void check_a_file(ThreeNodes& nodes, Policy policy, Scale scale, Dice& dice) {
  const Scratch files;
  write_file(files / "shared", scale.enlarge("start"));
  auto file = nodes.home.open(files / "shared", O_RDWR);
  file.set_policy(policy);
  std::vector<Ref<FileClient>> clients;
  while (clients.size() < client_count) {
    clients.push_back(nodes.home.spawn<FileClient>(clients.size(), file.duplicate(), scale.run));
  }
  work_and_move(clients, dice);

  // The home's disk must end in a state that the history allows, too.
  auto& journal = Journal<FileCall>::shared();
  journal.record(client_count, {FileCall::Kind::read_at, 0, std::string::npos},
                 [&](FileCall& call) {
                   file.sync();
                   call.bytes = scale.reduce(read_file(files / "shared"));
                 });
  const auto history = journal.take();
  ASSERT_EQ(history.size(), client_count * rounds * calls_per_round + 1);
  ASSERT_TRUE(is_linearizable(history, "start"));
}

class FileHistories : public testing::TestWithParam<std::tuple<Topology, Policy>> {};

TEST_P(FileHistories, AreLinearizableWhileUsersCachesAndTheAuthorityMove) {
  const auto policy = std::get<Policy>(GetParam());
  ThreeNodes nodes(std::get<Topology>(GetParam()));
  for_each_seed(1, [&](Dice& dice) {
    // Moves keep ending caches and what they have learnt, so one history goes without.
    check_a_file(nodes, policy, {1}, dice);
    const SystemMoves moves({&nodes.home, &nodes.left, &nodes.right}, dice.any());
    ASSERT_TRUE(eventually([&] {
      check_a_file(nodes, policy, {dice.percent(50) ? 1U : 20'000U}, dice);
      return moves.has_moved_both_kinds() || HasFailure();
    }));
  });
}

INSTANTIATE_TEST_SUITE_P(ThreeNodes, FileHistories,
                         testing::Combine(testing::ValuesIn(topologies),
                                          testing::ValuesIn(policies)),
                         [](const auto& info) {
                           return topology_name(std::get<Topology>(info.param)) +
                                  policy_name(std::get<Policy>(info.param));
                         });

class DirectoryHistories : public testing::TestWithParam<Topology> {};

TEST_P(DirectoryHistories, AreLinearizableWhileUsersMove) {
  // The model tells files apart by their permissions.
  const auto mask = ::umask(0);
  ThreeNodes nodes(GetParam());
  for_each_seed(4, [&](Dice& dice) {
    const Scratch files;
    const auto directory = nodes.home.open_directory(files.path());
    std::vector<Ref<DirectoryClient>> clients;
    while (clients.size() < client_count) {
      clients.push_back(nodes.home.spawn<DirectoryClient>(clients.size(), directory));
    }
    work_and_move(clients, dice);
    const auto history = Journal<DirectoryCall>::shared().take();
    ASSERT_EQ(history.size(), client_count * rounds * calls_per_round);
    ASSERT_TRUE(is_linearizable(history));
  });
  ::umask(mask);
}

INSTANTIATE_TEST_SUITE_P(ThreeNodes, DirectoryHistories, testing::ValuesIn(topologies),
                         [](const auto& info) { return topology_name(info.param); });

}  // namespace
}  // namespace ferry::test
