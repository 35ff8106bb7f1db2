// No text from a user or a server may become a command, or stand for another name.
#include <random>

#include "persistence/objects/clients/text.hpp"
#include "tests/stores/plugin.hpp"

namespace ferry::test {
namespace {

class HostileNames : public testing::TestWithParam<std::string> {};

TEST_P(HostileNames, AreKeptExactlyOrRefusedAndTouchNoOtherFile) {
  const StoreServer server(GetParam());
  const Plugin store(server);
  store.put("keep", "kept");
  Words names{"a\r\nDELE keep",
              "a\nDELE keep",
              "keep ",
              "keep\r",
              "keep\t",
              "keep\xff\xf4",
              "keep?x",
              "keep#x",
              "keep;type=d",
              "kee*",
              "kee[p]",
              "%6beep",
              "keep\r\nX-Header: 1",
              "\"keep\"",
              "a\"\r\nA9 DELETE Files",
              "<href>]]>&amp;",
              "{4}",
              "not found",
              "-keep",
              "~keep"};
  std::mt19937 random(14);  // NOLINT(*-random-generator-seed): the same names each time
  const std::string alphabet = "\r\n\t \"'%&+;<>?#*[]{}()=:,$`|ab";
  while (names.size() < 28) {
    auto& name = names.emplace_back("k");
    for (int count = 0; count < 4; ++count) name += alphabet[random() % alphabet.size()];
  }
  for (const auto& name : names) {
    SCOPED_TRACE(detail::percent_encoded(name));
    if (errno_from([&] { store->check_path(name); }) == 0) {
      store.put(name, "other");
      EXPECT_THAT(store.names(), testing::UnorderedElementsAre(name, "keep"));
      EXPECT_EQ(store.get(name), "other");
      store->remove(name, {});
    } else if (!server.is_s3()) {
      // Each call refuses it by itself too.
      EXPECT_EQ(errno_from([&] { store.put(name, "other"); }), EINVAL);
      EXPECT_NE(errno_from([&] { std::ignore = store.get(name); }), 0);
      EXPECT_NE(errno_from([&] { store->remove(name, {}); }), 0);
      EXPECT_NE(errno_from([&] { store->rename("keep", name, {}, {}); }), 0);
      EXPECT_NE(errno_from([&] { store->put(name + "/", {}, {}); }), 0);
      errno_from([&] { store->stat(name); });
      errno_from([&] { std::ignore = store.names(name); });
    }
  }
  EXPECT_THAT(store.names(), testing::ElementsAre("keep"));
  EXPECT_EQ(store.get("keep"), "kept");
}

TEST_P(HostileNames, ThatStartWithASpaceAreNotThoseWithAnUnderscore) {
  const StoreServer server(GetParam());
  const Bare store(server.table("v", ""));
  const Files others{{"_a", "1"}, {"_b", "2"}, {"_d/file", "3"}};
  for (const auto& [path, bytes] : others) store.put(path, bytes);
  store.put(" a", "4");
  store.put(" d/file", "5");
  store->rename(" a", " b", {}, "");
  auto all = others;
  all.insert({{" b", "4"}, {" d/file", "5"}});
  EXPECT_EQ(store.files(), all);
  for (const auto* path : {" b", " d/file"}) store->remove(path, {});
  if (store->stat(" d")) store->remove(" d/", {});
  EXPECT_EQ(store.files(), others);
}

INSTANTIATE_TEST_SUITE_P(, HostileNames,
                         testing::Values("s3_ignores", "webdav", "nginx", "ftp", "vsftpd",
                                         "pureftpd", "imap", "rclone"),
                         kind_as_name);

TEST(HostileSettings, AreRefusedBeforeAnythingIsSent) {
  std::atomic<int> connections = 0;
  const Listener server([&](int) { ++connections; });
  const std::string broken = "x\r\nDELE keep";
  const auto endpoint = "http://" + server.address();
  std::vector<StoreSettings> all{
      {"s3", "bucket", broken, "secret", {{"endpoint", endpoint}}},
      {"s3", "bucket", "key", "secret", {{"endpoint", endpoint}, {"session_token", broken}}},
      {"s3", "bucket", "key", "secret", {{"endpoint", endpoint}, {"region", "a/b"}}},
      {"s3", "bucket", "key", "secret", {{"endpoint", endpoint + "/other?"}}},
      {"imap", server.address() + "/" + broken},
      {"rclone", "far,root=/"},
      {"rclone", broken}};
  for (const std::string scheme : {"dav", "ftp", "imap"}) {
    const auto host = server.address() + (scheme == "imap" ? "/Files" : "");
    all.push_back({scheme, host, broken, "password"});
    all.push_back({scheme, host, "user", broken});
    all.push_back({scheme, server.address() + broken});
  }
  for (const auto& each : all) {
    EXPECT_EQ(errno_from([&] { Plugin(each)->stat("file"); }), EINVAL) << &each - all.data();
  }
  EXPECT_EQ(connections, 0);
}

TEST(HostileServer, ALockTokenStaysOneToken) {
  Proxied<HttpProxy> dav("webdav");
  dav.proxy.set(
      [](HttpMessage&) { return reply(200, "", {{"lock-token", "<a>) (Not <DAV:no-lock>"}}); });
  EXPECT_FAILS(dav.store->lock("file", std::chrono::seconds(60)), io, "no URI");
}

}  // namespace
}  // namespace ferry::test
