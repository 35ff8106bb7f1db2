// Pairing with a pool, the choice of a member, and what keeps devices apart.
#include "offload/pool/member/choice.hpp"
#include "tests/pool/farm.hpp"
#include "tests/support/survivors.hpp"

namespace ferry::test {
namespace {

class PlainFarm : public Farm {
 protected:
  PlainFarm() : Farm("") {}
};

TEST_F(PlainFarm, ADevicePairsOnceAndRevokingItHoldsEverywhere) {
  std::set<std::string> places;
  for (int number = 0; number < 9; ++number)
    places.insert(runner_on("cloud", std::to_string(number)).where());
  EXPECT_THAT(places, testing::ElementsAre("cloud.m0", "cloud.m1", "cloud.m2"));

  pool.members[2].stop();
  EXPECT_TRUE(prints(pool.members[1].ferry({"forget", "phone"}), "forgot phone\n"));
  pool.members[2].start();
  for (const auto& member : pool.members)
    EXPECT_TRUE(
        eventually([&] { return member.ferry({"peers"}).out.find("phone") == std::string::npos; }));
  EXPECT_EQ(node->find<Runner>("0").where(), "home");
  EXPECT_FAILS(node->spawn<Probe>().move_to("cloud"), denied, "pair them again");

  node->forget("cloud");
  EXPECT_THAT(node->peers(), testing::IsEmpty());
  node->join(pool.members[2].invite(), "cloud");
  EXPECT_EQ(runner_on("cloud.m1", "again").where(), "cloud.m1");
}

TEST_F(PlainFarm, AnActorMovesBetweenMembersWithoutCrossingTheDevicesLink) {
  use_links();
  const auto probe = node->spawn<Probe>();
  probe.move_to("cloud.m0");
  probe.call<&Probe::gain>(8U << 20U).get();
  const auto bytes = [&] { return links[0].bytes() + links[1].bytes() + links[2].bytes(); };
  const auto before = bytes();
  for (int number = 0; number < 60; ++number) {
    const auto answer = probe.call<&Probe::count>(number);
    if (number % 10 == 0) probe.move_to(fmt::format("cloud.m{}", (number / 10 + 1) % 3));
    answer.get();
  }
  EXPECT_LT(bytes() - before, 100'000U);

  // With no checkpoints in the pool, its home replays it.
  pool.members[pool.index_of(probe.call<&Probe::process>().get())].stop(SIGKILL);
  EXPECT_EQ(probe.call<&Probe::count>(60).get(), ::getpid());
  probe.move_to("cloud");
  EXPECT_EQ(probe.call<&Probe::counted>().get(), 61);
}

TEST_F(PlainFarm, WorkGoesWhereItsFilesAreWarm) {
  write_file(scratch / "data.bin", std::string(1U << 20U, 'x'));
  const auto first = node->spawn<Clerk>(node->open(scratch / "data.bin"));
  first.move_to("cloud.m2");
  first.call<&Clerk::hash_rest>().get();
  const auto second = node->spawn<Clerk>(node->open(scratch / "data.bin"));
  second.move_to("cloud");
  EXPECT_EQ(second.where(), "cloud.m2");

  const auto probe = node->spawn<Probe>();
  probe.call<&Probe::go>("cloud").get();
  EXPECT_THAT(probe.where(), testing::AnyOf("cloud.m0", "cloud.m1"));
}

TEST_F(PlainFarm, ExecRunsOnAMemberAndADrainWaitsForIt) {
  write_file(scratch / "work/in", "hello");
  const auto exec = fmt::format("{} exec --data ../data --on cloud -- ", FERRY_PROGRAM);
  EXPECT_TRUE(prints(run(shell(scratch / "work", exec + "cat in")), "hello"));

  Process program(
      shell(scratch / "work", exec + "sh -c 'echo up; until [ -e gate ]; do sleep 0.1; done'"));
  program.first_line();
  std::deque<Process> drains;
  for (const auto& member : pool.members)
    drains.emplace_back(Words{FERRY_PROGRAM, "drain", "--data", member.data()});
  const auto running = [&] { return std::ranges::count_if(drains, &Process::running); };
  ASSERT_TRUE(eventually([&] { return running() == 1; }));
  EXPECT_TRUE(eventually([&] {
    return run(shell(scratch / "work", exec + "true")).err.find("no member that takes work") !=
           std::string::npos;
  }));
  EXPECT_EQ(running(), 1);
  write_file(scratch / "work/gate", "");
  EXPECT_EQ(program.wait().status, 0);
  for (auto& drain : drains) EXPECT_EQ(drain.wait().status, 0);

  EXPECT_TRUE(prints(pool.members[1].ferry({"drain", "--undo"}), "it takes work again\n"));
  EXPECT_TRUE(eventually([&] { return run(shell(scratch / "work", exec + "true")).status == 0; }));
}

TEST_F(PlainFarm, ThePhotoEnhancerRunsOnIt) {
  node.reset();
  for (auto& member : pool.members) {
    member.stop();
    write_file(member.data() / "ferry.toml", "load = '" FERRY_PHOTO_LIBRARY "'");
    member.start();
  }
  const auto finished =
      run({FERRY_PHOTO, "--data", scratch / "data", "--on", "cloud", "--json", "--out",
           scratch / "out", "/usr/share/backgrounds/mate/nature/LadyBird.jpg"});
  EXPECT_EQ(finished.status, 0) << finished.err;
  EXPECT_THAT(finished.out, HasSubstr("cloud.m"));
}

/// As if the first device had let the second know a secret.
template <class Value>
Value leaked(const Value& value, detail::Runtime& from, detail::Runtime& to) {
  msgpack::sbuffer bytes;
  {
    const detail::Packing packing(from);
    msgpack::pack(bytes, value);
  }
  const detail::Packing packing(to);
  return msgpack::unpack(bytes.data(), bytes.size())->as<Value>();
}

TEST_F(PlainFarm, DevicesCannotSeeOrReachEachOthersActorsOrFiles) {
  write_file(scratch / "secret", "mine");
  const auto clerk = node->spawn<Clerk>(node->open(scratch / "secret"));
  const auto probe = node->spawn<Probe>();
  for (const auto& actor : {clerk.untyped(), probe.untyped()}) actor.move_to("cloud.m0");
  ASSERT_EQ(clerk.call<&Clerk::read_at>(0, 4).get(), "mine");
  const auto child = probe.call<&Probe::spawn_child>().get();

  Node other({.temporary = true, .name = "other"});
  other.join(pool.members[1].invite(), "cloud");
  const auto spy = other.spawn<Probe>();
  const auto thief = other.spawn<Clerk>();
  for (const auto& actor : {spy.untyped(), thief.untyped()}) actor.move_to("cloud.m0");
  const auto spys_child = spy.call<&Probe::spawn_child>().get();
  auto& here = probe.untyped().runtime();
  auto& there = spy.untyped().runtime();

  for (const auto& target : {leaked(probe, here, there), leaked(child, here, there)}) {
    EXPECT_THROW(target.call<&Probe::add>(1).get(), Error);
    for (const auto& caller : {spy, spys_child})
      EXPECT_FAILS(caller.call<&Probe::pass_on>(std::vector{target}).get(), unreachable,
                   "cannot reach");
  }
  EXPECT_EQ(spys_child.call<&Probe::pass_on>(std::vector{spy}).get(), 1);
  for (const auto* place : {"phone", "auto", "nowhere"})
    EXPECT_FAILS(spys_child.move_to(place), denied, "can go only to its device");
  for (const auto& peer : other.peers()) EXPECT_THAT(peer.name, testing::StartsWith("cloud"));
  EXPECT_THAT(run({FERRY_PROGRAM, "ps", "--data", other.data_directory()}).out,
              Not(HasSubstr("secret")));

  detail::Payload message;
  {
    const detail::Packing packing(here);
    msgpack::sbuffer bytes;
    const auto file = node->open(scratch / "secret");
    msgpack::pack(bytes, std::tie(file));
    message = {{bytes.data(), bytes.size()}, packing.remote_refs};
  }
  EXPECT_FAILS(thief.untyped().call("take", message).get(), denied, "another device");
}

class StrictFarm : public Farm {
 protected:
  StrictFarm() : Farm("", "device_actors = 5\ndevice_queue = '1MiB'\ndevice_cache = '16MiB'") {}
};

TEST_F(StrictFarm, EachDeviceHasItsOwnLimits) {
  Node other({.temporary = true});
  other.join(pool.members[0].invite(), "cloud");
  const auto neighbour = other.spawn<Probe>();
  neighbour.move_to("cloud.m0");

  write_file(scratch / "large", std::string(48U << 20U, 'x'));
  const auto clerk = node->spawn<Clerk>(node->open(scratch / "large"));
  clerk.move_to("cloud.m0");
  clerk.call<&Clerk::hash_rest>().get();
  const auto status = pool.members[0].ferry({"status", "--json"}).out;
  const auto cached = std::stoul(status.substr(status.rfind("\"cache_bytes\":") + 14));
  EXPECT_THAT(cached, testing::AllOf(testing::Gt(8U << 20U), testing::Le(16U << 20U)));

  const auto probe = node->spawn<Probe>();
  probe.move_to("cloud.m0");
  const auto child = probe.call<&Probe::spawn_child>().get();
  EXPECT_FAILS(probe.call<&Probe::spawn_child>().get(), limit, "device_actors");
  EXPECT_FAILS(node->spawn<Probe>().move_to("cloud.m0"), limit, "device_actors");
  EXPECT_TRUE(neighbour.call<&Probe::spawn_child>().get());
  child.stop();
  node->spawn<Probe>().move_to("cloud.m0");

  const std::string text(600'000, 'x');
  probe.tell<&Probe::wait_for_file>(scratch / "gate");
  const auto fits = probe.call<&Probe::echo>(text);
  const auto too_much = probe.call<&Probe::echo>(text);
  const auto small = probe.call<&Probe::add>(1);
  EXPECT_EQ(neighbour.call<&Probe::echo>(text).get(), text);
  ASSERT_TRUE(eventually([&] {
    return pool.members[0].ferry({"ps", "--json"}).out.find("\"queued\": 4") != std::string::npos;
  }));
  write_file(scratch / "gate", "");
  EXPECT_EQ(fits.get(), text);
  EXPECT_FAILS(too_much.get(), limit, "device_queue");
  EXPECT_EQ(small.get(), 1);
  EXPECT_EQ(probe.call<&Probe::echo>(text).get(), text);
  EXPECT_THAT(pool.members[0].ferry({"drain"}).err,
              HasSubstr("the home of 1 that were spawned on it"));
}

Finished serve(const Words& options, const std::string& config = {}) {
  const Scratch data;
  write_file(data / "ferry.toml", config);
  return run(Words{FERRY_PROGRAM, "serve", "--data", data.path()} + options);
}

TEST(Etcd, TlsAndCredentialsAreUsedAndEachMistakeIsNamed) {
  const EtcdServer etcd(true);
  for (const auto& words : std::vector<Words>{
           {"user", "add", "root:root-pw"},
           {"user", "grant-role", "root", "root"},
           {"user", "add", "ferry:ferry-pw"},
           {"role", "add", "farm"},
           {"role", "grant-permission", "--prefix", "farm", "readwrite", "/ferry/farm/"},
           {"user", "grant-role", "ferry", "farm"},
           {"auth", "enable"}}) {
    etcd.control(words);
  }
  const Scratch scratch;
  write_file(scratch / "password", "ferry-pw\n");
  const Words member{"--pool", "farm", "--etcd", "https://127.0.0.1:1," + etcd.url()};
  const Words listen{"--listen", "127.0.0.1:0"};
  const auto trust = fmt::format("[pool]\nca_file = '{}'\n", etcd.certificate());
  const auto tls =
      trust + fmt::format("cert_file = '{}'\nkey_file = '{}'\n", etcd.certificate(), etcd.key());
  const auto all =
      tls + fmt::format("user = 'ferry'\npassword_file = '{}/password'", scratch.path().string());

  EXPECT_THAT(serve(member + listen).err, HasSubstr("cannot be trusted"));
  EXPECT_THAT(serve(member + listen, trust).err, HasSubstr("cert_file"));
  EXPECT_THAT(serve(member + listen, tls).err, HasSubstr("password_file"));
  EXPECT_THAT(serve(member + listen, tls + "user = 'ferry'\npassword = 'wrong-pw'").err,
              testing::AllOf(HasSubstr("invalid user ID or password"), Not(HasSubstr("wrong-pw"))));
  EXPECT_THAT(serve(Words{"--pool", "other", "--etcd", etcd.url()} + listen, all).err,
              HasSubstr("permission denied"));

  const Served first(member, all);
  const Served second(member + Words{"--name", "second", "--load", FERRY_TEST_ACTORS}, all);
  Node device({.temporary = true});
  device.join(first.invite(), "cloud");
  ASSERT_TRUE(eventually(
      [&] { return first.ferry({"status"}).out.find("second at") != std::string::npos; }));
  const auto probe = device.spawn<Probe>();
  probe.move_to("cloud");
  EXPECT_EQ(probe.where(), "cloud.second");
}

TEST(Etcd, AMemberThatCannotWorkDoesNotStart) {
  const EtcdServer etcd;
  const Words listen{"--listen", "127.0.0.1:0"};
  const Words member{"--pool", "farm", "--etcd", etcd.url()};
  EXPECT_THAT(serve({"--pool", "farm"}).err, HasSubstr("--etcd"));
  EXPECT_THAT(serve({"--etcd", etcd.url()}).err, HasSubstr("--pool"));
  EXPECT_THAT(serve(member).err, HasSubstr("must listen"));
  EXPECT_EQ(serve({"--pool", "farm", "--etcd", "localhost:2379"}).status, 2);
  EXPECT_THAT(serve(listen + Words{"--pool", "farm", "--etcd", "http://127.0.0.1:1"}).err,
              HasSubstr("cannot reach etcd at http://127.0.0.1:1"));
  EXPECT_THAT(serve(member + listen, "[pool]\nleese = 3").err, HasSubstr("line 2: pool.leese"));
  EXPECT_THAT(serve(member + listen + Words{"--checkpoints", "locker://"}).err,
              HasSubstr("a store's URL"));
  EXPECT_THAT(serve(member + listen + Words{"--checkpoints", "file:///proc/none"}).err,
              HasSubstr("cannot keep checkpoints in"));
  etcd.control({"put", "/ferry/farm/format", "2"});
  EXPECT_THAT(serve(member + listen).err, HasSubstr("have version 2"));
  EXPECT_THAT(Served().ferry({"drain"}).err, HasSubstr("no member of a pool"));
}

TEST(Choice, ADeathMovesOnlyItsOwnTasksAndSpreadsThem) {
  detail::pool::Members members;
  for (std::uint64_t number = 1; number <= 10; ++number)
    members[{number, 0}] = {{.keeps_for = 1s}, {{"t", number == 10 ? 2 : 1}}};
  auto fewer = members;
  fewer.erase({1, 0});
  std::set<detail::NodeId> successors;
  for (int task = 0; task < 1000; ++task) {
    const auto before = successor_of(members, std::to_string(task), "t", 1);
    const auto after = successor_of(fewer, std::to_string(task), "t", 1);
    ASSERT_EQ(before != after, before.high == 1);
    if (before != after) successors.insert(after);
  }
  EXPECT_EQ(successors.size(), 8U);
  EXPECT_FALSE(successor_of(members, "task", "unknown", 1));
}

TEST_F(Farm, TasksOnTwoMembersCallEachOtherWhileTheDeviceIsSilent) {
  use_links();
  const auto caller = node->spawn<Worker>();
  const auto callee = node->spawn<Probe>();
  caller.move_to("cloud.m1");
  callee.move_to("cloud.m2");
  // The first calls go by way of the home, which then tells the caller's member the way.
  for (int number = 0; number < 20; ++number) {
    caller.call<&Worker::ask>(callee, number).get();
    std::this_thread::sleep_for(10ms);
  }
  const std::string gate = scratch / "gate";
  const auto asking = caller.call<&Worker::ask_often>(callee, 50, gate);
  ASSERT_TRUE(eventually([&] { return std::filesystem::exists(gate + ".waiting"); }));
  set_offline(true);
  write_file(gate, "");
  EXPECT_TRUE(eventually([&] { return std::filesystem::exists(gate + ".done"); }));
  set_offline(false);
  asking.get();
  EXPECT_EQ(callee.call<&Probe::all>().get().size(), 70U);
}

}  // namespace
}  // namespace ferry::test
