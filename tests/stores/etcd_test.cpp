#include "offload/pool/member/etcd.hpp"

#include "tests/stores/plugin.hpp"
#include "tests/support/servers/etcd_server.hpp"

namespace ferry::test {
namespace {

using detail::pool::Etcd;
using Reply = std::optional<HttpMessage>;

class EtcdReplies : public testing::Test {
 protected:
  [[nodiscard]] PoolOptions options() const {
    PoolOptions made{.name = "farm", .etcd = {"http://" + proxy.address()}};
    made.user = "root";
    made.password = "secret-pw";
    return made;
  }

  EtcdServer server;
  HttpProxy proxy{std::stoi(server.address().substr(server.address().find(':') + 1))};
  Etcd etcd{options()};
};

TEST_F(EtcdReplies, NoErrorOrEmptyAnswerPassesForAResult) {
  etcd.commit({}, "key", "value");
  for (const auto& wrong :
       {reply(503, R"({"code":14,"message":"etcdserver: no leader"})"), reply(200, "{}"),
        reply(200, R"({"error":{"code":14,"message":"no leader"}})"), reply(200, R"({"result":7})"),
        reply(500, R"({"header":{}})"), reply(200, R"({"header":{"revision":"2"},"kvs":[)"),
        reply(200, "<html>Log in</html>\n")}) {
    SCOPED_TRACE(wrong.body);
    proxy.set([=](HttpMessage&) { return wrong; });
    EXPECT_FAILS(etcd.get("key"), unreachable, "");
    EXPECT_FAILS(etcd.list(""), unreachable, "");
    EXPECT_FAILS(etcd.commit({}, "key", "other"), unreachable, "");
    EXPECT_FAILS(etcd.grant(std::chrono::seconds(5)), unreachable, "");
    EXPECT_FAILS(etcd.renew(1), unreachable, "");
    Etcd::Revision revision = 1;
    errno_from([&] { etcd.watch("", revision, [](const auto&) { ADD_FAILURE(); }); });
    EXPECT_EQ(revision, 1);
  }
  proxy.set([](HttpMessage&) { return reply(200, R"({"header":{},"count":"1","more":true})"); });
  EXPECT_FAILS(etcd.list(""), unreachable, "only some");
}

TEST_F(EtcdReplies, AnErrorInTheFormOfVersion36LeadsToALogin) {
  server.control({"user", "add", "root:secret-pw"});
  server.control({"auth", "enable"});
  proxy.set([&](HttpMessage& request) {
    auto answer = proxy.forward(request);
    if (answer.status != 200)
      answer.body = with_all_replaced(answer.body, "\"error\"", "\"unused\"");
    return answer;
  });
  EXPECT_GT(etcd.commit({}, "key", "value"), 0);
  EXPECT_EQ(etcd.get("key").value, "value");
  auto wrong = options();
  wrong.password = "wrong";
  EXPECT_FAILS(Etcd(wrong).get("key"), denied, "authentication failed");
}

TEST_F(EtcdReplies, AListingHasKeysWithAnyBytes) {
  for (const auto* key : {"tasks/a", "tasks/\xc3\xa9", "tasks/\xff", "tasks0"})
    etcd.commit({}, key, "");
  EXPECT_EQ(etcd.list("tasks/").entries.size(), 3);
}

}  // namespace
}  // namespace ferry::test
