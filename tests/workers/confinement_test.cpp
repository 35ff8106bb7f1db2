// What a worker, and a confined program, cannot reach.
#include <sys/un.h>

#include "tests/workers/guest.hpp"

namespace ferry::test {
namespace {

int port_of(const std::string& address) { return std::stoi(address.substr(address.find(':') + 1)); }

/// Listens on a Unix socket that no path leads to.
struct AbstractSocket {
  AbstractSocket() {
    sockaddr_un address{AF_UNIX};
    name.copy(&address.sun_path[1], name.size());
    const auto size = offsetof(sockaddr_un, sun_path) + 1 + name.size();
    EXPECT_EQ(::bind(socket.get(), reinterpret_cast<const sockaddr*>(&address), size), 0);
    EXPECT_EQ(::listen(socket.get(), 4), 0);
  }
  std::string name = "ferry-test-" + std::to_string(::getpid());
  detail::Descriptor socket{::socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0)};
};

using Confinement = CodeServer;

TEST_F(Confinement, AWorkerReadsTheSystemsLibrariesAndNoFileOfTheUsers) {
  write_file(scratch / "diary", "secret");
  const auto guest = on_cloud();
  const auto error_of = [&](const std::string& path, int flags = O_RDONLY) {
    return guest.call<&Guest::try_open>(path, flags).get();
  };
  const auto server = "/proc/" + std::to_string(cloud.process().id());
  for (const std::string& path :
       Words{scratch / "diary", cloud.data() / "pairings", cloud.data() / "store", FERRY_SOURCE_DIR,
             server + "/environ", "/proc/1/root" + (scratch / "diary").string(), "/proc/1/fd/3"}) {
    EXPECT_NE(error_of(path), 0) << path;
  }
  for (const auto* path :
       {"/usr/lib/planted", "/planted", "/app/planted", "/proc/sys/kernel/hostname"})
    EXPECT_NE(error_of(path, O_WRONLY | O_CREAT), 0) << path;
  EXPECT_EQ(error_of("/usr/lib"), 0);
  EXPECT_EQ(error_of("/dev/null", O_WRONLY), 0);

  const auto in_tmp = "/tmp/" + scratch.path().filename().string() + "-own";
  EXPECT_EQ(error_of(in_tmp, O_WRONLY | O_CREAT), 0);
  EXPECT_FALSE(std::filesystem::exists(in_tmp));
}

TEST_F(Confinement, AWorkerReachesNoSocketAndNoOtherProcess) {
  const AbstractSocket abstract;
  const auto guest = on_cloud();
  ASSERT_EQ(Guest().try_connect(port_of(cloud.address())), 0);
  ASSERT_EQ(Guest().try_abstract_socket(abstract.name), 0);
  EXPECT_NE(guest.call<&Guest::try_connect>(port_of(cloud.address())).get(), 0);
  EXPECT_NE(guest.call<&Guest::try_abstract_socket>(abstract.name).get(), 0);
  EXPECT_NE(guest.call<&Guest::try_signal>(cloud.process().id()).get(), 0);
  EXPECT_EQ(guest.call<&Guest::try_new_namespace>().get(), EPERM);
}

TEST_F(Confinement, TwoWorkersShareNothing) {
  const auto guest = on_cloud();
  ASSERT_EQ(guest.call<&Guest::try_open>("/tmp/mine", O_WRONLY | O_CREAT).get(), 0);
  const auto first_worker = worker_process();
  Node other({.temporary = true});
  other.join(cloud.invite(), "cloud");
  const auto stranger = other.spawn<Guest>();
  stranger.move_to("cloud");
  EXPECT_EQ(stranger.call<&Guest::try_open>("/tmp/mine", O_RDONLY).get(), ENOENT);
  EXPECT_NE(stranger.call<&Guest::try_signal>(first_worker).get(), 0);
}

class ConfinementWithNetwork : public CodeServer {
 protected:
  ConfinementWithNetwork() : CodeServer({"--allow-network"}) {}
};

TEST_F(ConfinementWithNetwork, ItNeedsThePeersRightTooAndOpensNothingElse) {
  const AbstractSocket abstract;
  const auto guest = on_cloud();
  EXPECT_EQ(guest.call<&Guest::try_connect>(port_of(cloud.address())).get(), 0);
  EXPECT_NE(guest.call<&Guest::try_abstract_socket>(abstract.name).get(), 0);

  ASSERT_EQ(cloud.ferry({"deny", "device", "network"}).status, 0);
  ASSERT_TRUE(eventually([&] { return guest.where() == "home"; }));
  guest.move_to("cloud");
  EXPECT_NE(guest.call<&Guest::try_connect>(port_of(cloud.address())).get(), 0);
}

TEST(NoSandbox, TheServerSaysSoAndRefusesUnlessToldOtherwise) {
  need(Need::user_namespace);
  for (const bool is_told : {false, true}) {
    const Scratch data;
    Process server(Words{"unshare", "-Ur", "sh", "-ec",
                         R"(echo 0 >/proc/sys/user/max_user_namespaces; exec "$@")", "sh",
                         FERRY_PROGRAM, "serve", "--data", data.path(), "--listen", "127.0.0.1:0",
                         "--allow-code"} +
                   (is_told ? Words{"--allow-unconfined"} : Words{}));
    server.first_line();
    EXPECT_THAT(server.err(), HasSubstr("cannot be confined, for want of a user namespace"));
    Node node({.temporary = true});
    node.join(run({FERRY_PROGRAM, "invite", "--data", data.path()}).out, "cloud");
    const auto guest = node.spawn<Guest>();
    if (is_told) {
      guest.move_to("cloud");
      EXPECT_THAT(run({FERRY_PROGRAM, "ps", "--data", data.path()}).out, HasSubstr("not confined"));
      EXPECT_FAILS(guest.call<&Guest::crash>().get(), crashed, "SIGSEGV");
    } else {
      EXPECT_FAILS(guest.move_to("cloud"), denied, "--allow-unconfined");
    }
  }
}

TEST(ConfinedExec, SeesItsShareAndTheSystemAlone) {
  need(Need::sandbox);
  need(Need::fuse_in_namespace);
  const Served cloud({"--allow-exec", "--name", "cloud"});
  const Device device(cloud, {}, "name = 'phone'");
  const Scratch work;
  write_file(work / "in", "input\n");
  const auto exec = [&](const Words& options) {
    const auto script = "cat in >out; cat out; test -e " + (cloud.data() / "pairings").string() +
                        " && echo keys; true";
    return run(Words{"env", "-C", work.path()} + device.ferry("exec") + options +
               Words{"--on", "cloud", "--", "sh", "-c", script});
  };
  EXPECT_TRUE(prints(exec({}), "input\nkeys\n"));
  EXPECT_TRUE(prints(exec({"--confine"}), "input\n"));
  EXPECT_THAT(exec({"--confine", "--preload"}).err, HasSubstr("omit --preload"));

  ASSERT_EQ(cloud.ferry({"deny", "phone", "locker"}).status, 0);
  EXPECT_TRUE(prints(exec({}), "input\n"));
  ASSERT_EQ(cloud.ferry({"allow", "phone", "unconfined"}).status, 0);
  EXPECT_TRUE(prints(exec({}), "input\nkeys\n"));
}

}  // namespace
}  // namespace ferry::test
