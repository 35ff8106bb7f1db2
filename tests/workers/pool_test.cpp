// A pool whose members have loaded nothing.
#include "tests/pool/farm.hpp"
#include "tests/workers/guest.hpp"

namespace ferry::test {
namespace {

class CodeFarm : public Farm {
 protected:
  CodeFarm() : Farm(plan()) {}

  static RealPool::Plan plan() {
    need(Need::sandbox);
    return {};
  }

  /// The member that has the actor, or 3.
  [[nodiscard]] std::size_t host_of(const std::string& id) {
    std::size_t index = 0;
    for (; index < pool.members.size(); ++index) {
      auto& member = pool.members[index];
      if (member.process().running() && member.ferry({"ps"}).out.find(id) != std::string::npos)
        break;
    }
    return index;
  }
};

TEST_F(CodeFarm, ATaskOutlivesACrashAndADrain) {
  const auto guest = node->spawn<Guest>(0, node->open(scratch / "log", O_CREAT | O_WRONLY));
  guest.move_to("cloud");
  EXPECT_EQ(guest.call<&Guest::add>(1).get(), 1);
  EXPECT_FAILS(guest.call<&Guest::crash>().get(), crashed, "4 times");
  EXPECT_EQ(guest.call<&Guest::add>(2).get(), 3);

  const auto first = host_of(guest.id());
  ASSERT_EQ(pool.members.at(first).ferry({"drain"}).status, 0);
  EXPECT_EQ(guest.call<&Guest::add>(3).get(), 6);
  EXPECT_THAT(host_of(guest.id()), testing::AllOf(testing::Ne(first), testing::Lt(3U)));
  guest.stop();
  EXPECT_EQ(read_file(scratch / "log"), "1 2 3 ");
}

TEST_F(CodeFarm, AnotherMemberGetsTheCodeFromThePoolWhileTheDeviceIsOff) {
  const auto guest = node->spawn_with<Guest>({"job"});
  guest.move_to("cloud");
  guest.call<&Guest::add_later>(5, 0).get();
  const auto id = guest.id();
  const auto first = host_of(id);
  wait_until_stored("add_later");
  // The manifest is stored last, and is the only small one of these objects.
  ASSERT_TRUE(eventually([&] {
    return run(shell(pool.store->files(), "find vault/farm -name 'code1-*' -size -4k | grep -q ."))
               .status == 0;
  }));
  node.reset();
  pool.members.at(first).stop(SIGKILL);

  ASSERT_TRUE(eventually([&] {
    const auto second = host_of(id);
    const auto workers = second < 3 ? workers_of(pool.members[second]) : nlohmann::json::array();
    return !workers.empty() && workers[0]["state"] == "running";
  }));
  start_device();
  EXPECT_TRUE(eventually([&] { return node->find<Guest>("job").call<&Guest::add>(0).get() == 5; }));
  EXPECT_THAT(node->find<Guest>("job").where(), testing::StartsWith("cloud."));
}

TEST_F(CodeFarm, RightsHoldOnEveryMember) {
  const auto is_everywhere = [&](const std::string& rights) {
    return eventually([&] {
      return std::ranges::all_of(pool.members, [&](const Served& member) {
        const auto peers = nlohmann::json::parse(member.ferry({"peers", "--json"}).out)["peers"];
        return std::ranges::any_of(peers, [&](const auto& peer) {
          return peer["name"] == "limited" && peer["rights"] == rights;
        });
      });
    });
  };
  Node limited({.temporary = true, .name = "limited"});
  limited.join(pool.members[0].ferry({"invite", "--allow", "exec"}).out, "cloud");
  ASSERT_TRUE(is_everywhere("exec"));
  const auto guest = limited.spawn<Guest>();
  EXPECT_FAILS(guest.move_to("cloud"), denied, "may not run actors");

  ASSERT_EQ(pool.members[1].ferry({"allow", "limited", "code"}).status, 0);
  ASSERT_TRUE(is_everywhere("code, exec"));
  guest.move_to("cloud");
  ASSERT_EQ(pool.members[2].ferry({"deny", "limited", "code"}).status, 0);
  ASSERT_TRUE(is_everywhere("exec"));
  EXPECT_TRUE(eventually([&] { return guest.where() == "home"; }));
}

}  // namespace
}  // namespace ferry::test
