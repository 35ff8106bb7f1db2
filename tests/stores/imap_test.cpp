#include "persistence/objects/clients/imap_reply.hpp"
#include "tests/stores/plugin.hpp"

namespace ferry::test {
namespace {

using Reply = std::optional<std::string>;
using testing::ElementsAre;

class ImapReplies : public testing::Test, protected Proxied<LineProxy> {
 protected:
  ImapReplies() : Proxied("imap") {}

  void command(const std::string& line) const {
    const auto finished =
        run({"curl", "-sS", "-u", "tester:secret-pw", "-X", line, "imap://" + server.address()});
    ASSERT_EQ(finished.status, 0) << finished.err;
  }

  Plugin other{server};
};

TEST_F(ImapReplies, AListingWithFewerMessagesThanAreCountedFails) {
  for (const auto* name : {"a", "b", "c"}) other.put(name, "x");
  proxy.set(nullptr,
            [](const std::string& line) { return has(line, " 1 b\"") ? Reply("") : Reply(); });
  EXPECT_FAILS(std::ignore = store.names(), unreachable, "fewer messages");
  proxy.set(nullptr);
  EXPECT_THAT(store.names(), ElementsAre("a", "b", "c"));
}

TEST_F(ImapReplies, AMessageThatIsShorterThanItsFileFails) {
  other.put("file", "bytes");
  proxy.set(nullptr, [](const std::string& line) -> Reply {
    return with_all_replaced(line, "ferry-file-1 5 ", "ferry-file-1 9 ");
  });
  EXPECT_NE(errno_from([&] { std::ignore = store.get("file"); }), 0);
}

TEST_F(ImapReplies, APutDoesNotTakeALaterVersionForItsOwn) {
  store.put("file", "base");
  proxy.set(nullptr, [&](const std::string& line) {
    if (has(line, "APPENDUID")) other.put("file", "theirs");
    return Reply();
  });
  EXPECT_EQ(errno_from([&] { store.put("file", "mine"); }), ESTALE);
  proxy.set(nullptr);
  EXPECT_EQ(store.get("file"), "theirs");
}

TEST_F(ImapReplies, ARemovalLeavesAVersionThatItHasNotSeen) {
  store.put("file", "seen");
  other.put("file", "unseen");
  EXPECT_EQ(errno_from([&] { store->remove("file", {}); }), ESTALE);
  EXPECT_EQ(store.get("file"), "unseen");
}

TEST_F(ImapReplies, ARemovalThatTheServerIgnoresFails) {
  store.put("file", "x");
  proxy.set([](const std::string& line) {
    return has(line, " UID EXPUNGE") ? Reply(line.substr(0, line.find(' ')) + " OK Ignored.")
                                     : Reply();
  });
  EXPECT_FAILS(store->remove("file", {}), denied, "does not delete");
}

TEST_F(ImapReplies, ARemovalSparesTheSameUidInAMailboxThatWasMadeAnew) {
  store.put("file", "x");
  bool is_replaced = false;
  proxy.set([&](const std::string& line) -> Reply {
    if (!has(line, " UID STORE") || std::exchange(is_replaced, true)) return std::nullopt;
    command("RENAME Files Earlier");
    Plugin(server).put("unrelated", "y");
    return LineProxy::hang_up;
  });
  errno_from([&] { store->remove("file", {}); });
  proxy.set(nullptr);
  EXPECT_TRUE(is_replaced);
  EXPECT_THAT(Plugin(server).names(), ElementsAre("unrelated"));
}

TEST(ImapReply, TextInOtherMailIsNeverAPartOfIt) {
  const auto messages = detail::parse_fetched(
      {R"(* 1 FETCH (ENVELOPE ("date" "x\" UID 70 (" NIL) UID 7))",
       "* 2 FETCH (UID 8 ENVELOPE (NIL {20}", "* 3 FETCH (UID 99 ((",
       "* 4 FETCH (UID 9 ENVELOPE (NIL {5}", "hello NIL) INTERNALDATE \"then\")",
       "* 5 FETCH (UID 10 ENVELOPE (NIL \"cut", "A1 OK UID 11"});
  Words found;
  for (const auto& each : messages)
    found.push_back(fmt::format("{}|{}|{}", each.uid, each.subject, each.received));
  EXPECT_THAT(found, ElementsAre("7|x\" UID 70 (|", "9|hello|then"));
}

}  // namespace
}  // namespace ferry::test
