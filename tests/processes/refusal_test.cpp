// A server gets wrong input on a real connection, and goes on serving.
#include <netinet/in.h>
#include <sys/socket.h>

#include "actors/base/limits.hpp"
#include "actors/net/pairing.hpp"
#include "actors/net/sockets.hpp"
#include "actors/wire/frames.hpp"
#include "persistence/state/data_directory.hpp"
#include "tests/support/ports.hpp"
#include "tests/support/two_nodes.hpp"

namespace ferry::test {
namespace {

using namespace detail;
using Kind = Sockets::Event::Kind;
using testing::HasSubstr;

/// One bare connection, which sends what a test says.
class Connection {
 public:
  Connection(const KeyPair& keys, const Served& server, const std::string& server_key)
      : sockets_(keys), route_(*sockets_.dial(*Endpoint::parse(server.address()), server_key)) {}

  Sockets::Event next() {
    const auto deadline = Clock::now() + std::chrono::seconds(60);
    while (events_.empty() && Clock::now() < deadline) events_ = sockets_.wait(deadline);
    auto event = events_.at(0);
    events_.erase(events_.begin());
    return event;
  }

  void send(std::string_view bytes) {
    ASSERT_TRUE(eventually([&] { return sockets_.send(route_, bytes); }));
  }

  template <class Wanted>
  Wanted next_packet() {
    for (;;) {
      const auto packet = decode_packet(next().bytes);
      if (packet && std::holds_alternative<Wanted>(*packet)) return std::get<Wanted>(*packet);
    }
  }

  std::string refusal_of(std::string_view bytes) {
    send(bytes);
    return next_packet<Refusal>().reason;
  }

  /// The first segment of a new session.
  std::string segment_with(Chunk chunk) {
    send(encode_packet(Segment{.from_session = ++session_}));
    auto answer = next_packet<Segment>();
    while (answer.to_session != session_) answer = next_packet<Segment>();
    return encode_packet(
        Segment{session_, answer.from_session, 0, 0, false, false, false, {chunk}});
  }

 private:
  Sockets sockets_;
  Sockets::Route route_;
  std::vector<Sockets::Event> events_;
  std::uint64_t session_ = 0;
};

class Refusals : public TwoNodes {
 protected:
  void TearDown() override {
    EXPECT_EQ(resident.call<&Probe::process>().get(), cloud.process().id());
    EXPECT_EQ(on_cloud<Probe>().where(), "cloud");
  }

  Connection connect_as_peer() {
    const auto directory = DataDirectory::open(scratch / "bare", {});
    Roster roster(directory->store());
    const auto server = detail::join(roster, {cloud.invite(), "cloud", "", "bare"});
    return {roster.keys(), cloud, server.peer.public_key};
  }

  Ref<Probe> resident = on_cloud<Probe>();
};

TEST_F(Refusals, AnUnpairedKeyDoesNotGetPastTheHandshake) {
  Connection stranger(KeyPair::generate(), cloud, parse_token(cloud.invite())->inviter_public_key);
  EXPECT_EQ(stranger.next().kind, Kind::rejected);
}

TEST_F(Refusals, ATokensKeyIsGoodOnlyForJoining) {
  const auto token = *parse_token(cloud.invite());
  Connection invited(KeyPair::from_secret(token.secret_key), cloud, token.inviter_public_key);
  EXPECT_THAT(invited.refusal_of(encode_packet(Segment{.from_session = 1})),
              HasSubstr("not paired"));
}

TEST_F(Refusals, PlainTextGetsNothing) {
  const Descriptor socket(::socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0));
  if (!socket) FAIL() << "there is no socket";
  const auto address = on_loopback(Endpoint::parse(cloud.address())->port);
  ASSERT_EQ(::connect(socket.get(), reinterpret_cast<const sockaddr*>(&address), sizeof address),
            0);
  const std::string_view request = "GET / HTTP/1.1\r\nHost: localhost\r\n\r\n";
  ASSERT_GT(::send(socket.get(), request.data(), request.size(), 0), 0);
  std::array<char, 256> answer{};
  // No more than ZeroMQ's greeting comes before the end.
  EXPECT_LE(::recv(socket.get(), answer.data(), answer.size(), MSG_WAITALL), 64);
}

TEST_F(Refusals, AnotherWireVersionIsToldBothVersions) {
  auto peer = connect_as_peer();
  EXPECT_THAT(peer.refusal_of("\x93\x63\xa3new\x80"),
              HasSubstr("one node speaks wire version 99 and the other version 7"));
  EXPECT_THAT(cloud.ferry({"peers"}).out, HasSubstr("wire version 99"));
}

TEST_F(Refusals, AMalformedPacketIsRefusedWithItsCause) {
  auto peer = connect_as_peer();
  const auto good = encode_packet(Segment{.from_session = 1});
  EXPECT_THAT(peer.refusal_of(""), HasSubstr("cut short"));
  EXPECT_THAT(peer.refusal_of(good.substr(0, good.size() - 1)), HasSubstr("cut short"));
  EXPECT_THAT(peer.refusal_of(good + "x"), HasSubstr("bytes follow"));
  EXPECT_THAT(peer.refusal_of("\xdd\xff\xff\xff\xff"), HasSubstr("cut short"));
  EXPECT_THAT(peer.refusal_of(std::string(1000, '\x91')), HasSubstr("nested too deeply"));
  EXPECT_THAT(peer.refusal_of("\x92\x07\x92\x63\x90"), HasSubstr("out of range"));
}

TEST_F(Refusals, AMalformedOrOversizedFrameEndsThatSessionAlone) {
  auto peer = connect_as_peer();
  EXPECT_THAT(peer.refusal_of(peer.segment_with({1, 5, "hello"})), HasSubstr("malformed"));

  peer.send(peer.segment_with({1, 1ULL << 40U, "the start of a terabyte"}));
  EXPECT_TRUE(eventually([&] {
    return cloud.ferry({"peers"}).out.find("over the limit of 256 MiB") != std::string::npos;
  }));
}

TEST_F(Refusals, AnOversizedPacketDropsItsConnection) {
  auto peer = connect_as_peer();
  ASSERT_EQ(peer.next().kind, Kind::connected);
  peer.send(std::string(4 * limits::packet_bytes, 'x'));
  EXPECT_EQ(peer.next().kind, Kind::connected);  // Anew, with no answer before it.
}

TEST_F(Refusals, AnotherVersionOfAnActorTypeIsRefused) {
  auto peer = connect_as_peer();
  const auto directory = DataDirectory::open(scratch / "bare", {});
  auto image = std::make_shared<Image>();
  image->snapshot = {"test.probe", 2};
  const Address actor{Roster(directory->store()).id(), random_secret()};
  const auto offer = encode_frame(Offer{actor, Epoch::first, "cloud", image}).bytes;
  peer.send(peer.segment_with({1, offer.size(), offer}));

  auto answer = peer.next_packet<Segment>();
  while (answer.chunks.empty()) answer = peer.next_packet<Segment>();
  const auto verdict = std::get<OfferResult>(*decode_frame(answer.chunks.front().bytes, {}));
  ASSERT_TRUE(verdict.refusal);
  EXPECT_THAT(verdict.refusal->what(),
              HasSubstr("version 1 of test.probe, and the actor is version 2"));
}

}  // namespace
}  // namespace ferry::test
