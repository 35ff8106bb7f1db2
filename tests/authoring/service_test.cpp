#include "ferry/test_cluster.hpp"
#include "persistence/base/result.hpp"
#include "tests/authoring/app_and_server.hpp"
#include "tests/support/pool.hpp"

namespace ferry::test {
namespace {

std::vector<std::string> add(const Ref<Index>& index, const std::string& word) {
  return index.call<&Index::add>(word).get();
}

class Service : public AppAndServer {
 protected:
  Service()
      : AppAndServer(Hosting::loaded,
                     {"--service", "index=test.index", "--service", "secret=test.index"}) {}
};

TEST_F(Service, StartsOnFirstUseAndIsTheSameForTwoDevices) {
  EXPECT_THAT(cloud.ferry({"ps"}).out, testing::Not(HasSubstr("test.index")));
  Node other({.temporary = true});
  other.join(cloud.invite(), "server");
  const auto index = node->find<Index>("cloud", "index");
  EXPECT_EQ(other.find<Index>("server", "index").id(), index.id());
  add(index, "one");
  EXPECT_THAT(add(other.find<Index>("server", "index"), "two"), ElementsAre("one", "two"));
  EXPECT_THAT(add(node->find<Index>("cloud", "secret"), "own"), ElementsAre("own"));
}

TEST_F(Service, KeepsWhatItHasAnsweredThroughAStopAndAKill) {
  std::vector<std::string> words{"first"};
  add(node->find<Index>("cloud", "index"), words.back());
  for (const int signal : {SIGTERM, SIGKILL}) {
    cloud.stop(signal);
    cloud.start();
    node.reset();
    start_device();
    words.push_back(std::to_string(signal));
    EXPECT_EQ(add(node->find<Index>("cloud", "index"), words.back()), words);
  }
}

TEST_F(Service, ItsRefOutlastsARestartButNotAStop) {
  const auto index = node->find<Index>("cloud", "index");
  add(index, "one");
  cloud.stop(SIGKILL);
  cloud.start();
  EXPECT_TRUE(eventually([&] { return detail::as_result([&] { return index.where(); }); }));
  EXPECT_THAT(add(index, "two"), ElementsAre("one", "two"));

  ASSERT_TRUE(ends_with(cloud.ferry({"stop", index.id()}), 0));
  EXPECT_FAILS(add(index, "three"), actor_gone, "");
  EXPECT_THAT(add(node->find<Index>("cloud", "index"), "new"), ElementsAre("new"));
}

TEST_F(Service, IsOnlyForPeersWithTheRightToIt) {
  Node guest({.temporary = true, .name = "guest"});
  guest.join(cloud.ferry({"invite", "--service", "index"}).out, "cloud");
  const auto index = guest.find<Index>("cloud", "index");
  EXPECT_THAT(add(index, "one"), ElementsAre("one"));
  EXPECT_FAILS(guest.find<Index>("cloud", "secret"), denied, "ferry allow guest --service secret");
  EXPECT_FAILS(guest.run<square>("cloud", 2).get(), denied, "");
  EXPECT_FAILS(index.stop(), denied, "");
  EXPECT_FAILS(index.kill(), denied, "");
  EXPECT_FAILS(index.move_to("home"), denied, "");

  ASSERT_EQ(cloud.ferry({"deny", "guest", "--service", "index"}).status, 0);
  EXPECT_FAILS(add(index, "two"), denied, "");
  ASSERT_EQ(cloud.ferry({"allow", "guest", "--service", "index"}).status, 0);
  EXPECT_THAT(add(index, "three"), ElementsAre("one", "three"));
}

TEST_F(Service, MistakesAreNamed) {
  EXPECT_FAILS(node->find<Index>("cloud", "indx"), not_found, "it has: index, secret");
  EXPECT_FAILS(node->find<Tally>("cloud", "index"), invalid_argument, "it is a test.index");
  EXPECT_FAILS(node->find<Index>("clod", "index"), not_found, "clod");
  const Scratch data;
  const auto serve = [&](const std::string& service) {
    return run({FERRY_PROGRAM, "serve", "--data", data.path(), "--service", service});
  };
  EXPECT_TRUE(ends_with(serve("index"), 2, "NAME=TYPE"));
  EXPECT_TRUE(ends_with(serve("index=no.such"), 1, "no actor type no.such"));
}

TEST(ServiceOfAnApp, IsMadeByItsFunctionOnce) {
  TestCluster cluster;
  const auto publish = [&] {
    cluster["cloud"].publish<Index>("index", [] { return Index{{"seed"}}; });
  };
  publish();
  EXPECT_FAILS(publish(), already_exists, "index");
  EXPECT_THAT(add(cluster["device"].find<Index>("cloud", "index"), "a"), ElementsAre("seed", "a"));
  cluster.lose("cloud");
  cluster.restart("cloud");
  publish();
  EXPECT_THAT(add(cluster["device"].find<Index>("cloud", "index"), "b"),
              ElementsAre("seed", "a", "b"));
}

TEST(InAPool, AllDevicesFindOneServiceAndFunctionsSpread) {
  RealPool pool({FERRY_AUTHORING_ACTORS, "disk", "lease = '2s'\n[services]\nindex = 'test.index'"});
  std::deque<Node> devices;
  std::vector<std::string> words;
  for (const auto& member : pool.members) {
    auto& device = devices.emplace_back(NodeOptions{.temporary = true});
    device.join(member.invite(), "cloud");
    words.push_back(member.address());
    EXPECT_EQ(add(device.find<Index>("cloud", "index"), words.back()), words);
  }

  auto& device = devices.front();
  EXPECT_EQ(device.run<square>("cloud", 4).get(), 16);
  const auto places = device.map<place_of>("cloud", numbers_below(300)).collect().get();
  EXPECT_THAT(std::set(places.begin(), places.end()),
              ElementsAre("cloud.m0", "cloud.m1", "cloud.m2"));

  for (auto& member : pool.members) {
    member.stop(SIGKILL);
    member.start();
  }
  words.emplace_back("last");
  Ref<Index> index;
  ASSERT_TRUE(eventually([&] {
    return detail::as_result([&] { index = device.find<Index>("cloud", "index"); }).has_value();
  }));
  EXPECT_EQ(add(index, "last"), words);

  const auto owner = std::ranges::find_if(pool.members, [&](const Served& member) {
    return member.ferry({"ps"}).out.find(index.id()) != std::string::npos;
  });
  ASSERT_NE(owner, pool.members.end());
  owner->stop();
  pool.etcd.control({"del", "/ferry/farm/services/index"});
  ASSERT_TRUE(eventually([&] {
    return detail::as_result([&] { index = device.find<Index>("cloud", "index"); }).has_value();
  }));
  EXPECT_THAT(add(index, "new"), ElementsAre("new"));
}

}  // namespace
}  // namespace ferry::test
