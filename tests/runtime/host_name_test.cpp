// Nodes that are dialled, or that listen, by a host name.
#include <gmock/gmock.h>

#include "actors/identity/roster.hpp"
#include "persistence/state/data_directory.hpp"
#include "tests/runtime/stalls.hpp"
#include "tests/support/needs.hpp"
#include "tests/support/served.hpp"

namespace ferry::test {
namespace {

using namespace std::chrono_literals;
using testing::HasSubstr;
using Words = std::vector<std::string>;

/// Runs ferry with an /etc/hosts of the test's own, and no name server.
class HostNames : public testing::Test {
 protected:
  HostNames() {
    need(Need::user_namespace);
    need(Need::ipv6);
    write_file(scratch / "hosts", "::1 only6 both\n127.0.0.1 both\n");
    write_file(scratch / "nsswitch.conf", "hosts: files\n");
    write_file(scratch / "host.conf", "multi on\n");
    write_file(scratch / "shared" / "file", "");
  }

  [[nodiscard]] Words ferry(const std::string& node, const Words& words) const {
    Words command{"unshare",
                  "-Urm",
                  "sh",
                  "-ec",
                  R"(for name in hosts nsswitch.conf; do mount --bind "$0/$name" "/etc/$name"; done
                     RESOLV_HOST_CONF="$0/host.conf" exec "$@")",
                  scratch.path(),
                  FERRY_PROGRAM};
    command.insert(command.end(), words.begin(), words.end());
    command.insert(command.end(), {"--data", scratch / node});
    return command;
  }

  void serve_on(const std::string& host) {
    server.reset();
    server.emplace(ferry("server", {"serve", "--listen", host + port, "--share",
                                    "files=" + (scratch / "shared").string()}));
    server->first_line();
  }

  /// With no `host`, it goes by the address in the token.
  [[nodiscard]] Finished join(const std::string& device, const std::string& host) const {
    const auto token = run(ferry("server", {"invite"})).out;
    Words words{"join", token.substr(0, token.find('\n')), "--as", "server"};
    if (!host.empty()) words.insert(words.end(), {"--address", host + port});
    return run(ferry(device, words));
  }

  [[nodiscard]] std::string listing_on(const std::string& device) const {
    const auto listed = run(ferry(device, {"ls", "ferry://server/files"}));
    return listed.out + listed.err;
  }

  Scratch scratch;
  std::string port = ":" + std::to_string(reserved_port());
  std::optional<Process> server;
};

TEST_F(HostNames, OneWithOnlyAnIPv6AddressIsListenedOnAndDialled) {
  serve_on("only6");
  EXPECT_EQ(join("device", "").status, 0);
  EXPECT_EQ(listing_on("device"), "file\n");
}

TEST_F(HostNames, OneWithBothFamiliesIsReachedByWhicheverAnswers) {
  serve_on("[::1]");
  EXPECT_EQ(join("device", "both").status, 0);
  EXPECT_EQ(listing_on("device"), "file\n");
  serve_on("127.0.0.1");
  EXPECT_EQ(listing_on("device"), "file\n");
}

TEST_F(HostNames, ListeningOnOneWithBothFamiliesTakesBoth) {
  serve_on("both");
  EXPECT_EQ(join("four", "127.0.0.1").status, 0);
  EXPECT_EQ(join("six", "[::1]").status, 0);
  EXPECT_EQ(join("either", "both").status, 0);
  EXPECT_EQ(listing_on("either"), "file\n");
}

TEST_F(HostNames, OneThatIsUnknownIsNamedInTheError) {
  serve_on("[::1]");
  EXPECT_THAT(join("device", "unknown").err, HasSubstr("cannot look up unknown"));
}

TEST_F(HostNames, ARunningNodeFindsAPeerWhoseNameAppearsLater) {
  serve_on("[::1]");
  ASSERT_EQ(join("device", "only6").status, 0);
  write_file(scratch / "hosts", "");
  Process device(ferry("device", {"serve", "--listen", "127.0.0.1:0"}));
  device.first_line();
  write_file(scratch / "hosts", "::1 only6\n");
  EXPECT_TRUE(eventually([&] { return listing_on("device") == "file\n"; }));
}

TEST(StalledLookup, HoldsUpNoOtherLinkAndNotTheEndOfTheNode) {
  const Scratch scratch;
  const Served cloud({}, "peer_timeout = 2");
  {
    const auto store = detail::value_or_throw(detail::DataDirectory::open(scratch / "data", 0s));
    detail::Roster(store.store())
        .add({"far", detail::KeyPair::generate().public_key, "stalled.invalid:1"});
  }
  Node node({.data = scratch / "data", .peer_timeout = 2s});
  node.join(cloud.invite(), "cloud");
  EXPECT_TRUE(stays_connected(node, "cloud", 4s));
}

}  // namespace
}  // namespace ferry::test
