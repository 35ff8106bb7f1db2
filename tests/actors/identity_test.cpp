#include <gmock/gmock.h>

#include "actors/identity/roster.hpp"
#include "actors/net/endpoint.hpp"
#include "tests/support/failure.hpp"
#include "tests/support/scratch.hpp"

namespace ferry::test {
namespace {

using namespace detail;
using namespace std::chrono_literals;

Token sample_token() {
  return {std::string(key_bytes, 'p'), std::string(key_bytes, 's'), 99s, {"[::1]:7", "host:8"}};
}

TEST(Tokens, AreOneWordThatSurvivesLineBreaks) {
  auto text = format_token(sample_token());
  EXPECT_THAT(text, testing::MatchesRegex("ferry1_[A-Za-z0-9_-]+"));
  text.insert(40, "\r\n  ");
  EXPECT_EQ(encode(value_or_throw(parse_token(" " + text + "\n"))).bytes,
            encode(sample_token()).bytes);
}

TEST(Tokens, AnyChangedCharacterOrMissingEndIsNoticed) {
  const auto text = format_token(sample_token());
  for (auto at = std::string_view("ferry1_").size(); at < text.size(); ++at) {
    auto changed = text;
    changed[at] = text[at] == 'a' ? 'b' : 'a';
    EXPECT_FAILS(value_or_throw(parse_token(changed)), invalid_argument, "damaged");
    EXPECT_FAILS(value_or_throw(parse_token(text.substr(0, at))), invalid_argument, "damaged");
  }
}

TEST(Tokens, OtherWordsAreToldFromNewerTokensAndBadKeys) {
  EXPECT_FAILS(value_or_throw(parse_token("")), invalid_argument, "not a token");
  EXPECT_FAILS(value_or_throw(parse_token("ferry2_abc")), version_mismatch, "newer");
  EXPECT_FAILS(value_or_throw(parse_token(format_token({"short", "keys"}))), invalid_argument,
               "damaged");
}

class Rosters : public testing::Test {
 protected:
  Rosters() { reopen(); }

  void reopen() {
    roster.reset();
    store.reset();
    store = value_or_throw(open_rocks_store(scratch / "store"));
    roster.emplace(*store);
  }

  NodeId invite() {
    return node_id_of(KeyPair::from_secret(roster->invite(60s, 1000s).secret_key).public_key);
  }

  Scratch scratch;
  std::unique_ptr<Store> store;
  std::optional<Roster> roster;
  std::string phone = KeyPair::generate().public_key;
  std::string tablet = KeyPair::generate().public_key;
};

TEST_F(Rosters, AnInviteWorksUpToItsLastSecond) {
  const auto key = invite();
  EXPECT_FALSE(roster->is_invited(key, 1061s));
  EXPECT_FAILS(roster->redeem(key, phone, "phone", 1061s), denied, "expired");
  EXPECT_FALSE(roster->is_peer(node_id_of(phone)));
  roster->redeem(key, phone, "phone", 1060s);
  EXPECT_TRUE(roster->is_peer(node_id_of(phone)));
}

TEST_F(Rosters, AnInviteWorksOnceEvenAcrossRestarts) {
  const auto key = invite();
  reopen();
  roster->redeem(key, phone, "phone", 1000s);
  EXPECT_FAILS(roster->redeem(key, tablet, "tablet", 1000s), denied, "already used");
  reopen();
  EXPECT_FAILS(roster->redeem(key, tablet, "tablet", 1000s), denied, "already used");
  EXPECT_FALSE(roster->is_peer(node_id_of(tablet)));
}

TEST_F(Rosters, AKeyThatCannotBeAPeersDoesNotUseUpTheInvite) {
  const auto key = invite();
  for (const auto& bad : {std::string("short"), roster->keys().public_key}) {
    EXPECT_FAILS(roster->redeem(key, bad, "phone", 1000s), invalid_argument, "cannot be a peer's");
  }
  EXPECT_EQ(roster->redeem(key, phone, "phone", 1000s).name, "phone");
}

TEST_F(Rosters, TheStoreNeverHoldsATokensSecret) {
  const auto token = roster->invite(60s, 1000s);
  for (const auto& [key, value] : value_or_throw(store->scan(""))) {
    EXPECT_THAT(key + value, testing::Not(testing::HasSubstr(token.secret_key)));
  }
}

TEST_F(Rosters, ExpiredInvitesLeaveTheStore) {
  invite();
  invite();
  roster->invite(60s, 2000s);
  EXPECT_EQ(value_or_throw(store->scan("invite/")).size(), 1U);
}

TEST_F(Rosters, KeysPeersAndStartsOutlastARestart) {
  const auto id = roster->id();
  const auto start = roster->count_start();
  roster->add({"phone", phone, "host:1"});
  roster->add({"tablet", tablet, {}});
  roster->forget("tablet");
  reopen();
  EXPECT_EQ(roster->id(), id);
  EXPECT_GT(roster->count_start(), start);
  ASSERT_EQ(roster->peers().size(), 1U);
  EXPECT_EQ(roster->peers()[0].address, "host:1");
  EXPECT_EQ(value_or_throw(roster->resolve("phone")), node_id_of(phone));
  EXPECT_FAILS(value_or_throw(roster->resolve("tablet")), not_found, "the peers: phone");
}

TEST_F(Rosters, TellAWatcherOfEachPeerThatChangesAndOfNoOther) {
  const std::set only_phone{node_id_of(phone)};
  const std::set only_tablet{node_id_of(tablet)};
  roster->add({"phone", phone, "host:1"});
  int notices = 0;
  roster->watch([&] { ++notices; });
  EXPECT_EQ(roster->take_changes(), only_phone);
  roster->redeem(invite(), tablet, "tablet", 1000s);
  EXPECT_EQ(roster->take_changes(), only_tablet);
  roster->introduce({"phone", phone, "host:1"});
  EXPECT_EQ(roster->take_changes(), only_phone);
  roster->revise({{"phone", phone, "host:1"}, {"tablet", tablet, "host:2"}},
                 [](const PeerRecord&) { return false; });
  EXPECT_EQ(roster->take_changes(), only_tablet);
  roster->forget("phone");
  EXPECT_EQ(roster->take_changes(), only_phone);
  roster->watch(nullptr);
  roster->forget("tablet");
  EXPECT_TRUE(roster->take_changes().empty());
  EXPECT_EQ(notices, 5);
}

TEST_F(Rosters, NoPeerGetsAReservedOrTakenName) {
  EXPECT_EQ(roster->redeem(invite(), phone, "home", 1000s).name, "peer");
  EXPECT_FAILS(roster->add({"peer", tablet, {}}), already_exists, "ferry forget peer");
  for (const auto* name : {"home", "local", "auto", "", "-x", "a/b"}) {
    EXPECT_FAILS(roster->add({name, tablet, {}}), invalid_argument, "cannot name a node");
  }
}

TEST(Endpoints, AreReadAsUsersWriteThem) {
  const auto text_of = [](const char* text) {
    return value_or_throw(Endpoint::parse(text)).text();
  };
  EXPECT_EQ(text_of("my-host.example:65535"), "my-host.example:65535");
  EXPECT_EQ(text_of(":7420"), "0.0.0.0:7420");
  EXPECT_EQ(text_of("*:0"), "0.0.0.0:0");
  EXPECT_EQ(text_of("[fe80::1%eth0]:1"), "[fe80::1%eth0]:1");
  EXPECT_EQ(value_or_throw(Endpoint::parse("[::1]:1")).host, "::1");
}

TEST(Endpoints, AnythingElseIsRefusedWithTheRightForm) {
  for (const auto* text : {"", "host", "host:", "host:65536", "host:-1", "host:1x", "::1:7",
                           "[::1:7", "a b:1", "a;b:1", "tcp://host:1"}) {
    EXPECT_FAILS(value_or_throw(Endpoint::parse(text)), invalid_argument, "HOST:PORT") << text;
  }
}

}  // namespace
}  // namespace ferry::test
