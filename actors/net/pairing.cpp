#include "actors/net/pairing.hpp"

#include <fmt/format.h>

#include "actors/base/limits.hpp"
#include "actors/net/port_probe.hpp"
#include "actors/net/sockets.hpp"
#include "persistence/base/parallel.hpp"

namespace ferry::detail {
namespace {

/// Dials all of the token's addresses at once. Only the inviter can finish the handshake, and it
/// is asked on one connection alone. Returns the address that worked.
std::pair<std::string, Welcome> ask_to_join(const Token& token, const Join& join) {
  Sockets sockets(KeyPair::from_secret(token.secret_key));
  std::map<Sockets::Route, std::string> addresses;
  for (const auto& address : token.addresses) {
    const auto endpoint = value_or_throw(Endpoint::parse(address));
    addresses[value_or_throw(sockets.dial(endpoint, token.inviter_public_key))] = endpoint.text();
  }

  bool asked = false;
  std::set<Sockets::Route> unresolved;
  const auto deadline = Clock::now() + limits::join_timeout;
  while (Clock::now() < deadline) {
    for (const auto& event : sockets.wait(deadline)) {
      if (event.kind == Sockets::Event::Kind::rejected) {
        throw Error(Errc::denied, "the token has expired (get a new one with ferry invite)");
      }
      if (event.kind == Sockets::Event::Kind::unresolved) {
        unresolved.insert(event.route);
        if (unresolved.size() < addresses.size()) continue;
        throw Error(Errc::unreachable,
                    event.bytes + " (check the name, or give an address with --address)");
      }
      if (event.kind == Sockets::Event::Kind::connected) {
        asked = asked || sockets.send(event.route, encode_packet(join));
        continue;
      }
      const auto answer = value_or_throw(decode_packet(event.bytes));
      if (const auto* refusal = std::get_if<Refusal>(&answer)) {
        if (!refusal->os_error) throw Error(Errc::denied, refusal->reason);
        throw Error(Errc::io, "the other node failed: " + refusal->reason, *refusal->os_error);
      }
      if (const auto* welcome = std::get_if<Welcome>(&answer))
        return {addresses.at(event.route), *welcome};
    }
  }
  std::vector<PortFinding> findings(token.addresses.size());
  in_parallel(findings.size(), findings.size(),
              [&](std::size_t index) { findings[index] = probe_port(token.addresses[index]); });
  const auto best = std::ranges::max(findings, {}, &PortFinding::kind);
  throw Error(Errc::unreachable,
              fmt::format("the node that made the token does not answer at {}: {} ({}, or give its "
                          "address with --address)",
                          fmt::join(token.addresses, " or "), best.cause, best.next_step));
}

}  // namespace

std::string make_invitation(Roster& roster, const std::string& listening_on,
                            std::chrono::seconds lifetime, const PeerRights& rights) {
  auto token = roster.invite(lifetime, unix_time(), rights);
  if (const auto endpoint = Endpoint::parse(listening_on)) {
    token.addresses = endpoint->reachable_as();
  }
  return format_token(token);
}

Packet answer_stranger(Roster& roster, const NodeId& key, const Packet& packet) {
  const auto* join = std::get_if<Join>(&packet);
  if (join == nullptr) return Refusal{"the nodes are not paired (pair them with ferry invite)"};
  try {
    Welcome welcome{roster.redeem(key, join->public_key, join->name, unix_time()).name};
    if (auto pool = roster.greet(node_id_of(join->public_key)); !pool.empty())
      welcome.pool = {std::move(pool)};
    return welcome;
  } catch (const Error& error) {
    Refusal refusal{error.what()};
    if (error.os_error() != 0) refusal.os_error = {error.os_error()};
    return refusal;
  }
}

Joined join(Roster& roster, const JoinRequest& request) try {
  auto token = value_or_throw(parse_token(request.token));
  if (token.inviter_public_key == roster.keys().public_key) {
    throw Error(Errc::invalid_argument, "the token is this node's own (use it on the other node)");
  }
  // All that can be checked here is, so that a mistake does not use up the token.
  roster.check_name(request.peer_name, token.inviter_public_key);
  if (!request.address.empty()) token.addresses = {request.address};
  if (token.addresses.empty()) {
    throw Error(Errc::invalid_argument, "the token has no address (give one with --address)");
  }
  const auto [address, welcome] = ask_to_join(token, {roster.keys().public_key, request.own_name});
  Joined joined{{request.peer_name, token.inviter_public_key, address}};
  if (const auto known = roster.find(node_id_of(token.inviter_public_key)))
    joined.peer.limited_to = known->limited_to;
  if (!welcome.pool || welcome.pool->empty()) {
    roster.add(joined.peer);
    return joined;
  }
  joined.co_members.assign(welcome.pool->begin() + 1, welcome.pool->end());
  auto inviter = roster.member_of(request.peer_name, welcome.pool->front());
  inviter.public_key = token.inviter_public_key;
  inviter.address = address;
  // It may have been a peer under another name.
  roster.revise({inviter},
                [&](const PeerRecord& peer) { return peer.public_key == inviter.public_key; });
  joined.peer.pool = inviter.pool;
  return joined;
} catch (const Error& error) {
  throw error.within("cannot join");
}

}  // namespace ferry::detail
