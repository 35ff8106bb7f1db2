// Finding out why a peer is out of reach, and mending that without a new token or a restart.
#include <nlohmann/json.hpp>

#include "tests/programs/device.hpp"
#include "tests/support/ports.hpp"

namespace ferry::test {
namespace {

using testing::AllOf;
using testing::ContainsRegex;
using testing::HasSubstr;
using testing::Not;

/// A real HTTP server: the status page of a node.
class WebServer {
 public:
  const std::string address = reserved_address();

 private:
  Served node_{{"--http", address}};
};

class Doctor : public testing::Test {
 protected:
  Doctor() { write_file(docs / "a", "a"); }

  [[nodiscard]] Finished ferry(const std::string& command, const Words& words = {}) const {
    return run(device.ferry(command) + words);
  }
  /// The check of the peer that has failed when it is dialled at `address`, with its findings.
  [[nodiscard]] std::string failure_at(const std::string& address) const {
    EXPECT_EQ(ferry("address", {"cloud", address}).status, 0);
    const auto examined = ferry("doctor", {"cloud", "--json"});
    EXPECT_EQ(examined.status, 1);
    const auto last = nlohmann::json::parse(examined.out)["peers"][0]["checks"].back();
    EXPECT_EQ(last["state"], "failed");
    return fmt::format("{}: {}; {}", last.value("check", ""), last.value("found", ""),
                       last.value("next_step", ""));
  }

  Scratch docs;
  Served cloud{{"--share", "docs=" + docs.path().string()}};
  Device device{cloud, {}, "name = 'phone'"};
};

TEST_F(Doctor, ChecksThisMachineAndAPeerThatIsWell) {
  ASSERT_EQ(cloud.ferry({"deny", "phone", "exec"}).status, 0);
  const auto examined = ferry("doctor");
  EXPECT_EQ(examined.status, 0) << examined.out << examined.err;
  for (const std::string check : {"space", "name", "port", "key", "version", "round trip"})
    EXPECT_THAT(examined.out, ContainsRegex("ok +" + check));
  EXPECT_THAT(examined.out, AllOf(HasSubstr("FUSE"), HasSubstr("namespaces"),
                                  ContainsRegex("rate .*B/s to it, .*B/s from it"),
                                  ContainsRegex("rights .*code.*no programs")));
  EXPECT_TRUE(ends_with(ferry("doctor", {"nobody"}), 1, "nobody"));
}

TEST_F(Doctor, FindsAClosedPort) {
  EXPECT_THAT(failure_at(reserved_address()),
              AllOf(HasSubstr("port: nothing listens"), HasSubstr("ferry address cloud")));
}

TEST_F(Doctor, FindsAnotherProgram) {
  EXPECT_THAT(failure_at(WebServer().address),
              HasSubstr("port: the program on that port does not speak Ferry"));
}

TEST_F(Doctor, FindsAnotherNodeAndANewAddressNeedsNoToken) {
  EXPECT_THAT(failure_at(Served().address()),
              HasSubstr("key: the Ferry node on that port has another key"));
  EXPECT_TRUE(ends_with(ferry("address", {"cloud", "no port"}), 2));
  EXPECT_TRUE(ends_with(ferry("address", {"nobody", cloud.address()}), 1, "nobody"));
  EXPECT_EQ(ferry("address", {"cloud", cloud.address()}).status, 0);
  EXPECT_TRUE(prints(ferry("ls", {"ferry://cloud/docs"}), "a\n"));
}

TEST_F(Doctor, FindsThatThePeerHasForgottenThisNode) {
  ASSERT_EQ(cloud.ferry({"forget", "phone"}).status, 0);
  EXPECT_THAT(failure_at(cloud.address()), AllOf(HasSubstr("key: "), HasSubstr("ferry invite")));
}

TEST_F(Doctor, AJoinSaysWhatIsAtTheWrongAddress) {
  const WebServer web;
  const Served other;
  const std::map<std::string, std::string> causes{{reserved_address(), "nothing listens"},
                                                  {web.address, "does not speak Ferry"},
                                                  {other.address(), "has another key"}};
  const Scratch data;
  std::map<std::string, Process> joins;
  for (const auto& [address, cause] : causes) {
    joins.try_emplace(cause, Words{FERRY_PROGRAM, "join", cloud.invite(), "--as", "cloud",
                                   "--address", address, "--data", data / cause});
  }
  for (auto& [cause, join] : joins) EXPECT_TRUE(ends_with(join.wait(), 1, cause));
}

TEST_F(Doctor, SharesChangeWithoutARestart) {
  const Scratch music;
  write_file(music / "song", "song");
  const auto reload = [&](const std::string& shares) {
    write_file(cloud.data() / "ferry.toml", "[shares]\n" + shares);
    return cloud.ferry({"reload"});
  };
  const auto path = "'" + music.path().string() + "'";
  EXPECT_THAT(reload("music = " + path).out, AllOf(HasSubstr("docs = "), HasSubstr("music = ")));
  const Mounted mount(device, "ferry://cloud/music");
  EXPECT_TRUE(prints(mount.sh("cat song"), "song"));

  EXPECT_TRUE(ends_with(reload("films = '/no/such/directory'"), 1, "No such file"));
  EXPECT_TRUE(prints(ferry("ls", {"ferry://cloud/"}), "docs\nmusic\n"));
  EXPECT_THAT(reload("").out, Not(HasSubstr("music")));
  EXPECT_TRUE(eventually([&] { return mount.sh("cat song").status != 0; }));
  EXPECT_TRUE(prints(ferry("ls", {"ferry://cloud/"}), "docs\n"));
  EXPECT_TRUE(ends_with(ferry("reload"), 1, "no ferry serve runs"));
}

TEST(SameLan, APeerIsFoundAfterItsAddressHasChanged) {
  need(Need::network_namespace);
  const Scratch scratch;
  write_file(scratch / "docs/a", "a");
  const auto script = std::string("ferry=") + FERRY_PROGRAM + R"sh(
    trap 'kill $(jobs -p); wait' EXIT
    unshare -n sleep 600 & server=$!
    while [ /proc/$server/ns/net -ef /proc/$$/ns/net ]; do sleep 0.01; done
    there="nsenter -t $server -n"
    ip link add here type veth peer name there netns $server
    ip address add 192.168.7.2/24 brd + dev here; ip link set here up; ip link set lo up
    $there ip address add 192.168.7.10/24 brd + dev there; $there ip link set there up
    $there $ferry serve --data s --listen :7420 --share docs=docs >/dev/null &
    $ferry join $($ferry invite --data s) --as cloud --address 192.168.7.10:7420 --data d
    $there ip address flush dev there; $there ip address add 192.168.7.11/24 brd + dev there
    $ferry ls ferry://cloud/docs --data d; $ferry peers --data d)sh";
  const auto finished = run(Words{"unshare", "-Urnm"} + shell(scratch.path(), script));
  EXPECT_THAT(finished.out, AllOf(HasSubstr("\na\n"), HasSubstr("192.168.7.11:7420")))
      << finished.err;
}

TEST_F(Doctor, AllowOtherLetsOtherUsersInAsFarAsPermissionsDo) {
  need(Need::root);
  need(Need::fuse);
  write_file(docs / "private", "private");
  const Scratch top;
  std::filesystem::create_directory(top / "mount");
  ASSERT_EQ(run({"chmod", "755", top.path(), docs.path(), docs / "a"}).status, 0);
  ASSERT_EQ(run({"chmod", "600", docs / "private"}).status, 0);
  const auto as_nobody = [&](const std::string& script) {
    return run(Words{"setpriv", "--reuid=65534", "--regid=65534", "--clear-groups"} +
               shell(top.path(), script));
  };
  for (const bool allows : {false, true}) {
    Process mount(device.ferry("mount") + (allows ? Words{"--allow-other"} : Words{}) +
                  Words{"ferry://cloud/docs", top / "mount"});
    mount.first_line();
    EXPECT_EQ(as_nobody("cat mount/a").out, allows ? "a" : "");
    EXPECT_TRUE(ends_with(as_nobody("cat mount/private"), 1, "Permission denied"));
    EXPECT_TRUE(ends_with(as_nobody("touch mount/new"), 1, "Permission denied"));
    mount.signal(SIGTERM);
    EXPECT_EQ(mount.wait().status, 0);
  }
}

}  // namespace
}  // namespace ferry::test
