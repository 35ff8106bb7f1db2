// Servers that are full, or that fail one change and take the others.
#include "tests/stores/plugin.hpp"
#include "tests/support/disks/small_disk.hpp"

namespace ferry::test {
namespace {

namespace fs = std::filesystem;
using Reply = std::optional<HttpMessage>;

/// A server's small disk is mounted only in the server's own namespace.
fs::path disk_of(const StoreServer& server) {
  if (server.port() == 0) return server.files();
  return fmt::format("/proc/{}/root{}", server.pid(), server.files().string());
}

class ServerWithAFullDisk : public testing::TestWithParam<std::string> {
 protected:
  ServerWithAFullDisk() {
    if (server.port() == 0) disk.emplace(2U << 20U).plug_in_at(top);
    client.write("film", noise(600'000));
    client.write("photo", "old");
    client.must({"sync", "v"});
    client.must({"mode", "v", "weak"});  // Changes then go only with a sync.
    std::ofstream(top / "ballast") << noise(2U << 20U);
  }
  ~ServerWithAFullDisk() override {
    if (disk) ::umount2(top.c_str(), MNT_DETACH);
  }

  StoreServer server{GetParam(), "2m"};
  std::optional<SmallDisk> disk;  ///< For the kinds of store that have no server process.
  fs::path top = disk_of(server);
  Client client{server.table("v", "")};
};
// pyftpdlib is left out: on a full disk it may drop a transfer with no answer.
INSTANTIATE_TEST_SUITE_P(, ServerWithAFullDisk,
                         testing::Values("disk", "webdav", "nginx", "nginx_locks", "vsftpd",
                                         "pureftpd", "rclone"),
                         kind_as_name);

TEST_P(ServerWithAFullDisk, KeepsNothingOfAFailedUploadAndGetsRoomByARemoval) {
  using testing::Key;
  client.write("photo", noise(200'000, 2));
  client.write("new", noise(200'000, 3));
  EXPECT_TRUE(ends_with(client.ferry({"sync", "v"}), 1, "full"));
  EXPECT_THAT(files_below(top), testing::ElementsAre(Key("ballast"), Key("film"), Key("photo")));
  EXPECT_EQ(read_file(top / "photo"), "old");

  client.volume().remove("film");
  client.must({"sync", "v"});
  EXPECT_THAT(files_below(top), testing::ElementsAre(Key("ballast"), Key("new"), Key("photo")));
  EXPECT_TRUE(read_file(top / "photo") == noise(200'000, 2));
  EXPECT_TRUE(read_file(top / "new") == noise(200'000, 3));
}

class ServerThatFails : public testing::TestWithParam<std::string> {
 protected:
  StoreServer server{GetParam()};
  HttpProxy proxy{server.port()};
  Bare store{server.table("v", "")};
  Client client{server.table("v", "", proxy.address())};
};
INSTANTIATE_TEST_SUITE_P(, ServerThatFails, testing::Values("webdav", "s3_heeds"), kind_as_name);

TEST_P(ServerThatFails, OneFileHoldsBackNoOtherChange) {
  store.put("removed", "old");
  client.must({"mode", "v", "weak"});
  proxy.set(
      [](HttpMessage& request) { return request.is("PUT", "/refused") ? reply(500) : Reply(); });
  client.write("refused", "new");
  client.write("other", "new");
  client.volume().remove("removed");
  EXPECT_TRUE(ends_with(client.ferry({"sync", "v"}), 1, "refused: the server failed: HTTP 500"));
  EXPECT_EQ(store.files(), (Files{{"other", "new"}}));
  EXPECT_THAT(client.must({"mode", "v"}), testing::StartsWith("weak"));

  proxy.set(nullptr);
  client.must({"sync", "v"});
  EXPECT_EQ(store.files(), (Files{{"other", "new"}, {"refused", "new"}}));
}

TEST_P(ServerThatFails, EveryRequestIsOffline) {
  client.write("file", "old");
  client.must({"sync", "v"});
  proxy.set([](HttpMessage&) { return reply(500); });
  client.write("file", "new");
  EXPECT_FAILS(client.volume().sync_tree(), unreachable, "HTTP 500");
  EXPECT_EQ(client.read("file"), "new");
}

}  // namespace
}  // namespace ferry::test
