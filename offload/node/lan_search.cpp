#include "offload/node/lan_search.hpp"

#include <arpa/inet.h>
#include <fmt/format.h>

#include "actors/net/port_probe.hpp"
#include "persistence/base/log.hpp"

namespace ferry::detail {
namespace {

using namespace std::chrono_literals;

/// Most links are up by then, and need no search.
constexpr auto time_to_connect = 1s;

bool is_loopback(const Endpoint& endpoint) {
  return endpoint.host.starts_with("127.") || endpoint.host == "::1" ||
         endpoint.host == "localhost";
}

/// A name or a public address may work from elsewhere too, so it is never replaced.
bool is_private(const Endpoint& endpoint) {
  in_addr parsed{};
  if (::inet_pton(AF_INET, endpoint.host.c_str(), &parsed) != 1) return false;
  const auto number = ntohl(parsed.s_addr);
  return number >> 24U == 10 || number >> 24U == 127 || number >> 20U == 0xAC1 ||
         number >> 16U == 0xC0A8 || number >> 16U == 0xA9FE;
}

}  // namespace

LanSearch::LanSearch(Runtime& runtime, Roster& roster, const std::string& address,
                     std::uint16_t beacon_port)
    : runtime_(runtime),
      roster_(roster),
      listens_at_(Endpoint::parse(address)),
      beacon_port_(beacon_port) {
  if (listens_at_) discovery_ = open_discovery(is_loopback(*listens_at_));
  is_ready_ = true;
  link_changed();
}

void LanSearch::link_changed() {
  changed_at_ = Clock::now();
  job_.wake_at(Clock::now() + time_to_connect);
}

std::unique_ptr<Discovery> LanSearch::open_discovery(bool stays_on_loopback) try {
  // Only those who have been paired with a node, or given its token, know its public key.
  const auto key_of = [this](const NodeId& node) {
    if (node == roster_.main_node()) return roster_.keys().public_key;
    return roster_.find(node).value_or(PeerRecord()).public_key;
  };
  return std::make_unique<Discovery>(Discovery::Options{
      roster_.main_node(), beacon_port_, listens_at_ ? listens_at_->port : std::uint16_t{},
      stays_on_loopback, key_of, [this] { job_.wake(); },
      listens_at_ && is_private(*listens_at_) ? listens_at_->host : ""});
} catch (const Error& error) {
  log(Severity::info, error.within("cannot look for peers on the LAN").what());
  return nullptr;
}

Time LanSearch::search() {
  if (!is_ready_) return never;
  auto missing = roster_.peers();
  bool are_all_on_loopback = true;
  std::erase_if(missing, [&](const PeerRecord& peer) {
    const auto old = Endpoint::parse(peer.address);
    if (peer.pool || !old || !is_private(*old) ||
        runtime_.links_to_device(node_id_of(peer.public_key)).up)
      return true;
    are_all_on_loopback &= is_loopback(*old);
    return false;
  });
  if (missing.empty() && !listens_at_) discovery_.reset();
  if (missing.empty()) return never;
  if (!listens_at_ && !discovery_) discovery_ = open_discovery(are_all_on_loopback);
  if (!discovery_) return never;

  const auto nearby = discovery_->neighbours();
  for (const auto& peer : missing) {
    if (const auto found = nearby.find(node_id_of(peer.public_key)); found != nearby.end())
      try_address(peer, found->second);
  }
  const auto now = Clock::now();
  const auto pause = std::clamp<Duration>((now - changed_at_.load()) / 4, 1s, 1min);
  if (now >= asked_at_ + pause) {
    discovery_->announce(true, are_all_on_loopback);
    asked_at_ = now;
  }
  return asked_at_ + pause;
}

void LanSearch::try_address(PeerRecord peer, const std::string& address) {
  const auto old = Endpoint::parse(peer.address);
  const auto found = Endpoint::parse(address);
  if (!found || address == peer.address || is_loopback(*old) != is_loopback(*found)) return;
  // Another port on loopback is a tunnel or a proxy, which the user has chosen to go through.
  if (is_loopback(*old) && old->port != found->port) return;
  if (!shakes_hands(roster_.keys(), address, peer.public_key)) return;
  log(Severity::info,
      fmt::format("\"{}\" has moved from {} to {}", peer.name, peer.address, address));
  peer.address = address;
  const auto stored = as_result([&] {
    if (roster_.is_peer(node_id_of(peer.public_key))) roster_.introduce(peer);
  });
  if (!stored) log(Severity::warning, stored.error().what());
}

}  // namespace ferry::detail
