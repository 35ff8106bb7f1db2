#include <nlohmann/json.hpp>

#include "offload/control/client.hpp"
#include "persistence/base/unix_socket.hpp"
#include "tests/support/two_nodes.hpp"

namespace ferry::test {
namespace {

namespace fs = std::filesystem;
using nlohmann::json;
using testing::HasSubstr;
using Commands = TwoNodes;

testing::AssertionResult exits(const Finished& finished, int status, std::string_view words) {
  if (finished.status == status && (finished.out + finished.err).find(words) != std::string::npos) {
    return testing::AssertionSuccess();
  }
  return testing::AssertionFailure() << finished.status << ": " << finished.out << finished.err;
}

class Pairing : public testing::Test {
 protected:
  Finished join(const std::string& token, const std::string& name, const char* data = "device") {
    return run({FERRY_PROGRAM, "join", token, "--as", name, "--data", scratch / data});
  }
  Scratch scratch;
  Served cloud = serve_test_actors();
};

TEST_F(Pairing, ATokenWorksOnce) {
  const auto token = cloud.invite();
  EXPECT_TRUE(
      exits(join(" " + token + "\r\n", "cloud"), 0, "paired with cloud at " + cloud.address()));
  EXPECT_TRUE(exits(join(token, "cloud", "second"), 1, "already used"));
  cloud.stop(SIGKILL);
  cloud.start();
  EXPECT_TRUE(exits(join(token, "cloud", "second"), 1, "already used"));
  EXPECT_EQ(json::parse(cloud.ferry({"peers", "--json"}).out)["peers"].size(), 1U);
}

TEST_F(Pairing, ATokenExpires) {
  const auto token = cloud.ferry({"invite", "--expires", "1s"}).out;
  const auto expiry = std::chrono::system_clock::now() + std::chrono::seconds(2);
  ASSERT_TRUE(eventually([&] { return std::chrono::system_clock::now() > expiry; }));
  EXPECT_TRUE(exits(join(token, "cloud"), 1, "expired"));
}

TEST_F(Pairing, AMistakeDoesNotUseUpTheToken) {
  const Served other;
  ASSERT_EQ(join(other.invite(), "taken").status, 0);
  const auto token = cloud.invite();
  EXPECT_TRUE(exits(join(token.substr(0, token.size() - 3), "cloud"), 1, "damaged"));
  EXPECT_TRUE(exits(join("hello", "cloud"), 1, "not a token"));
  EXPECT_TRUE(exits(join(token, "home"), 1, "reserved"));
  EXPECT_TRUE(exits(join(token, "my cloud"), 1, "cannot name a node"));
  EXPECT_TRUE(exits(join(token, "taken"), 1, "already called"));
  EXPECT_TRUE(exits(cloud.ferry({"join", token, "--as", "me"}), 1, "this node's own"));
  EXPECT_EQ(join(token, "cloud").status, 0);
}

TEST_F(Pairing, OutlastsRestartsOfBothNodesAndWorksFromAStoppedOne) {
  cloud.stop();
  const auto token = cloud.invite();
  cloud.start();
  ASSERT_EQ(join(token, "cloud").status, 0);
  cloud.stop(SIGKILL);
  cloud.start();
  for (int run = 0; run < 2; ++run) {
    Node device({.data = scratch / "device"});
    const auto probe = device.spawn<Probe>();
    probe.move_to("cloud");
    EXPECT_EQ(probe.call<&Probe::process>().get(), cloud.process().id());
  }
}

TEST_F(Pairing, DevicesOfOneNameAreToldApart) {
  for (const char* data : {"a", "b"}) {
    write_file(scratch / data / "ferry.toml", "name = 'phone'");
    ASSERT_EQ(join(cloud.invite(), "cloud", data).status, 0);
  }
  const auto peers = json::parse(cloud.ferry({"peers", "--json"}).out)["peers"];
  EXPECT_EQ(peers.at(0)["name"], "phone");
  EXPECT_EQ(peers.at(1)["name"], "phone-2");
}

TEST_F(Commands, ForgettingAPeerCutsItOffAtOnce) {
  const auto probe = on_cloud<Probe>();
  EXPECT_TRUE(exits(cloud.ferry({"forget", "nobody"}), 1, "the peers: device"));
  EXPECT_TRUE(exits(cloud.ferry({"forget", "device"}), 0, "forgot device"));
  EXPECT_EQ(probe.call<&Probe::process>().get(), ::getpid());
  EXPECT_FAILS(on_cloud<Probe>(), denied, "pair");
  EXPECT_TRUE(exits(cloud.ferry({"peers"}), 0, "no peers"));
  EXPECT_THAT(cloud.ferry({"ps"}).out, testing::Not(HasSubstr("test.probe")));

  node.forget("cloud");
  node.join(cloud.invite(), "cloud");
  EXPECT_EQ(on_cloud<Probe>().where(), "cloud");
}

TEST_F(Commands, APeerThatStopsIsKnownToHaveStoppedWithoutATimeout) {
  for (int round = 0; round < 10; ++round) {
    on_cloud<Probe>().stop();
    cloud.stop();
    ASSERT_TRUE(eventually([&] { return !node.peers().at(0).connected; }));
    ASSERT_EQ(node.peers().at(0).problem, "it has shut down");
    cloud.start();
  }
}

TEST_F(Commands, PeersAndStatusDescribeARunningNode) {
  on_cloud<Probe>();
  const auto status = json::parse(cloud.ferry({"status", "--json"}).out);
  EXPECT_EQ(status["pid"], cloud.process().id());
  EXPECT_EQ(status["listen"], cloud.address());
  EXPECT_EQ(status["tasks"], 1);
  EXPECT_EQ(status["id"], node.peers().at(0).id);
  EXPECT_TRUE(exits(cloud.ferry({"status"}), 0, "test.clerk, test.copier, test.probe"));
  EXPECT_THAT(ferry({"peers"}).out,
              testing::ContainsRegex("cloud .*" + link.address() + ".*B +all +connected"));

  const Scratch data;
  Process dials_only({FERRY_PROGRAM, "serve", "--data", data.path()});
  dials_only.first_line();
  EXPECT_TRUE(exits(run({FERRY_PROGRAM, "invite", "--data", data.path()}), 1, "does not listen"));
}

TEST_F(Commands, MoveWorksFromEitherNode) {
  const auto probe = node.spawn<Probe>();
  EXPECT_TRUE(exits(ferry({"move", probe.id().substr(0, 4), "cloud"}), 0, "moved " + probe.id()));
  EXPECT_THAT(ferry({"ps"}).out, testing::ContainsRegex(probe.id() + " +test.probe +cloud +local"));
  EXPECT_THAT(cloud.ferry({"ps"}).out, testing::ContainsRegex("test.probe +local +device"));
  for (const char* name_on_cloud : {"device", "home"}) {
    probe.move_to("cloud");
    EXPECT_EQ(cloud.ferry({"move", "test.probe", name_on_cloud}).status, 0);
    EXPECT_EQ(probe.where(), "home");
  }
  EXPECT_TRUE(exits(ferry({"move", "zzzz", "cloud"}), 1, "no such actor"));
  EXPECT_TRUE(exits(ferry({"move", probe.id(), "mars"}), 1, "no peer is called \"mars\""));
  node.spawn<Probe>();
  EXPECT_TRUE(exits(ferry({"move", "test.probe", "cloud"}), 1, "2 actors match"));
}

TEST_F(Commands, ACheckpointOutlivesItsKilledHomeAndGoesWhenItsActorStops) {
  const auto parent = on_cloud<Probe>();
  const auto kept = parent.call<&Probe::spawn_child>().get();
  const auto stopped = parent.call<&Probe::spawn_child>().get();
  stopped.move_to("device");
  stopped.stop();
  kept.move_to("device");
  cloud.stop(SIGKILL);

  const auto actors = json::parse(cloud.ferry({"ps", "--json"}).out)["actors"];
  ASSERT_EQ(actors.size(), 1U);
  EXPECT_EQ(actors[0]["id"], kept.id());
  EXPECT_EQ(actors[0]["state"], "saved");
  EXPECT_EQ(actors[0]["node"], "device");
  EXPECT_EQ(actors[0]["epoch"], 2);
  node.forget("cloud");
}

TEST(Serve, SaysWhyItCannotStart) {
  const Scratch scratch;
  const Served first;
  const auto serve = [&](std::vector<std::string> words) {
    words.insert(words.begin(), {FERRY_PROGRAM, "serve", "--data", scratch / "data"});
    return run(words);
  };
  EXPECT_TRUE(exits(first.ferry({"serve"}), 1, "another node holds it"));
  EXPECT_TRUE(exits(serve({"--listen", first.address()}), 1, "Address already in use"));
  EXPECT_TRUE(exits(serve({"--load", "missing.so"}), 1, "missing.so"));
  EXPECT_TRUE(exits(serve({"--listen", "7420"}), 2, "HOST:PORT"));
  EXPECT_TRUE(exits(serve({"--no-such-flag"}), 2, "--no-such-flag"));
  EXPECT_TRUE(exits(run({FERRY_PROGRAM}), 2, "serve"));
  write_file(scratch / "data" / "ferry.toml", "# mine\nlisen = ':1'\n");
  EXPECT_TRUE(exits(serve({}), 1, "ferry.toml, line 2: lisen: there is no such setting"));
}

TEST(Serve, KeepsItsFilesPrivateEvenDeepInALongPath) {
  const Scratch scratch;
  const auto data = scratch / std::string(200, 'd');
  Process server({FERRY_PROGRAM, "serve", "--data", data});
  EXPECT_THAT(server.first_line(), testing::StartsWith("ready"));
  EXPECT_TRUE(exits(run({FERRY_PROGRAM, "status", "--data", data}), 0, "running as process"));
  for (const auto& path : {data, data / "control.sock", data / "store"}) {
    EXPECT_EQ(fs::status(path).permissions() & ~fs::perms::owner_all, fs::perms::none) << path;
  }
  server.signal(SIGINT);
  EXPECT_EQ(server.wait().status, 0);
  EXPECT_TRUE(exits(run({FERRY_PROGRAM, "status", "--data", data}), 0, "not running"));
}

/// A socket for the data directory `data`, which is bound or connected by `attach`.
template <class Attach>
detail::Descriptor control_socket(const fs::path& data, const Attach& attach) {
  const detail::Descriptor directory(::open(data.c_str(), O_PATH | O_CLOEXEC));
  const auto address = detail::control_address(directory);
  detail::Descriptor socket(::socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0));
  EXPECT_EQ(attach(socket.get(), reinterpret_cast<const sockaddr*>(&address), sizeof address), 0);
  return socket;
}

TEST(ControlProtocol, ACommandTellsItsUserToRestartAnOlderNode) {
  const Scratch data;
  const Scratch mount_point;
  const auto listener = control_socket(data.path(), ::bind);
  ASSERT_EQ(::listen(listener.get(), 1), 0);
  for (auto words : std::vector<std::vector<std::string>>{
           {"status"}, {"ls", "."}, {"mount", "file:///tmp", mount_point.path()}}) {
    words.insert(words.begin(), FERRY_PROGRAM);
    words.insert(words.end(), {"--data", data.path()});
    Process command(words);
    // Release 0.1 reads a line of JSON, and answers with an error unless its version is 2.
    ASSERT_TRUE(has_event(listener, POLLIN, 10'000));
    {
      detail::ControlChannel client(
          detail::Descriptor(::accept4(listener.get(), nullptr, nullptr, SOCK_CLOEXEC)));
      EXPECT_NE(json::parse(client.receive_greeting()).at("version"), 2);
      send_all(client.socket(), R"({"error":"no"})");
    }
    EXPECT_TRUE(exits(command.wait(), 1, "another version of Ferry (restart it"));
  }
}

TEST(ControlProtocol, ANodeAnswersAnOlderCommandWithAnErrorThatItCanPrint) {
  const Node node({.temporary = true});
  detail::ControlChannel command(control_socket(node.data_directory(), ::connect));
  send_all(command.socket(), "{\"version\":2,\"command\":\"status\"}\n");
  EXPECT_THAT(json::parse(command.receive_greeting()).at("error").get<std::string>(),
              HasSubstr("another version of Ferry (restart it"));
}

TEST(Example, TheTravelLogIsWhatTheReadmeShowsAndWorks) {
  const Scratch scratch;
  const auto finished = run({FERRY_TRAVEL_LOG, scratch / "log"});
  EXPECT_EQ(finished.out,
            "1. arrived at cloud\n2. arrived at home\n3. arrived at cloud\n4. arrived at home\n");
  EXPECT_THAT(read_file(FERRY_SOURCE_DIR "/README.md"),
              HasSubstr(read_file(FERRY_SOURCE_DIR "/examples/travel_log.cpp")));
}

}  // namespace
}  // namespace ferry::test
