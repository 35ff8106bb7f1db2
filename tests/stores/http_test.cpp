// What S3 and WebDAV have in common: ranges, captive portals and throttling.
#include "persistence/objects/clients/curl.hpp"
#include "tests/stores/plugin.hpp"

namespace ferry::test {
namespace {

using namespace std::chrono_literals;
using Reply = std::optional<HttpMessage>;

class HttpStore : public testing::TestWithParam<std::string>, protected Proxied<HttpProxy> {
 protected:
  HttpStore() : Proxied(GetParam()) {}

  const std::string bytes = noise(3000);
  const std::string version = store.put("file", bytes);
};

TEST_P(HttpStore, ARangeThatComesShortIsContinued) {
  proxy.set([&](HttpMessage& request) -> Reply {
    if (!request.is("GET", "/file")) return std::nullopt;
    const auto from = detail::number_from(detail::after(request.headers["range"], "=")).value_or(0);
    const auto part = bytes.substr(from, 1000);
    return reply(
        206, part,
        {{"content-range", fmt::format("bytes {}-{}/3000", from, from + part.size() - 1)}});
  });
  EXPECT_TRUE(store.get("file", version) == bytes);
}

TEST_P(HttpStore, ABodyThatIsCutOffOrFromAnotherPlaceIsRefused) {
  auto cut = reply(200, bytes.substr(0, 1000));
  cut.has_length = false;
  for (const auto& wrong :
       {cut, reply(200, bytes + "more"), reply(206, "x", {{"content-range", "bytes 5-5/3000"}}),
        reply(416), reply(202, "Accepted")}) {
    proxy.set(
        [&](HttpMessage& request) { return request.is("GET", "/file") ? Reply(wrong) : Reply(); });
    EXPECT_THAT(errno_from([&] { std::ignore = store.get("file", version); }),
                testing::AnyOf(EIO, EHOSTUNREACH))
        << wrong.status;
  }
  proxy.set(nullptr);
}

TEST_P(HttpStore, ACaptivePortalsPageIsNoAnswer) {
  auto page = reply(200, "<html>" + std::string(3000, ' '), {{"content-type", "text/html"}});
  const std::vector<std::function<void()>> calls{[&] { store.put("file", std::string(3000, 'n')); },
                                                 [&] { store->put("folder/", {}, {}); },
                                                 [&] { std::ignore = store.get("file", version); },
                                                 [&] { std::ignore = store.get("file"); },
                                                 [&] { store->remove("file", {}); },
                                                 [&] { store->rename("file", "other", {}, {}); }};
  for (const bool has_length : {true, false}) {
    page.has_length = has_length;
    proxy.set([&](HttpMessage& request) {
      return request.is("PROPFIND") || request.is("GET", "list-type") ? Reply() : Reply(page);
    });
    for (const auto& call : calls) EXPECT_FAILS(call(), unreachable, "a web page came");
  }
  proxy.set([&](HttpMessage&) { return page; });
  EXPECT_FAILS(std::ignore = store.names(), unreachable, "a web page came");
  EXPECT_FAILS(store->stat("file"), unreachable, "a web page came");
  proxy.set(nullptr);
  EXPECT_TRUE(store.get("file") == bytes);
}

TEST_P(HttpStore, AListingThatIsCutOffIsAskedForAgain) {
  store.put("other", "");
  int cuts = 0;
  proxy.set([&](HttpMessage& request) {
    auto answer = proxy.forward(request);
    if (cuts++ == 0) answer.body.resize(answer.body.size() * 2 / 3);
    return answer;
  });
  EXPECT_THAT(store.names(), testing::ElementsAre("file", "other"));
  proxy.set(nullptr);
}

TEST_P(HttpStore, NothingIsSentUntilRetryAfterHasPassed) {
  std::optional<std::chrono::steady_clock::time_point> until;
  int early = 0;
  proxy.set([&](HttpMessage&) -> Reply {
    const auto now = std::chrono::steady_clock::now();
    if (until) return early += now < *until ? 1 : 0, std::nullopt;
    until = now + 2s;
    return reply(server.is_s3() ? 503 : 429, "", {{"retry-after", "2"}});
  });
  EXPECT_TRUE(store.get("file") == bytes);
  proxy.set([&](HttpMessage&) { return ++early, reply(429, "", {{"retry-after", "3600"}}); });
  for (int each = 0; each < 2; ++each) EXPECT_FAILS(store->stat("file"), unreachable, "too busy");
  proxy.set(nullptr);
  EXPECT_EQ(early, 1);
}

TEST_P(HttpStore, ThrottlingWithNoTimeIsTriedMoreOftenThanAFailure) {
  int refusals = 0;
  proxy.set([&](HttpMessage&) -> Reply {
    if (++refusals > 4) return std::nullopt;
    return server.is_s3() ? reply(503, "<Error><Code>SlowDown</Code></Error>") : reply(429);
  });
  EXPECT_TRUE(store.get("file") == bytes);
  proxy.set(nullptr);
}

INSTANTIATE_TEST_SUITE_P(, HttpStore, testing::Values("webdav", "s3_ignores"), kind_as_name);

TEST(Transfers, AReplyMayTrickleButNotStop) {
  for (const bool trickles : {true, false}) {
    const Listener server([&](int socket) {
      const std::string head = "HTTP/1.1 200 OK\r\nContent-Length: 25\r\n\r\n";
      std::string request(1000, '\0');
      ::recv(socket, request.data(), request.size(), 0);
      ::send(socket, head.data(), head.size(), MSG_NOSIGNAL);
      for (int count = 0; count < 25 && trickles; ++count) {
        std::this_thread::sleep_for(100ms);
        ::send(socket, " ", 1, MSG_NOSIGNAL);
      }
      ::recv(socket, request.data(), request.size(), 0);
    });
    detail::CurlPool pool({.host = "server"});
    const detail::CurlTransfer transfer{.url = "http://" + server.address(), .longest_silence = 2s};
    EXPECT_EQ(errno_from([&] { pool.perform(transfer); }), trickles ? 0 : EHOSTUNREACH);
  }
}

}  // namespace
}  // namespace ferry::test
