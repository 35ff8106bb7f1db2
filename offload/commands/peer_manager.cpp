#include "offload/commands/peer_manager.hpp"

#include <thread>

#include "actors/net/endpoint.hpp"
#include "actors/net/pairing.hpp"
#include "fsapi/content/content_store.hpp"
#include "offload/pool/member/member.hpp"
#include "offload/pool/pools.hpp"

namespace ferry::detail {

std::string PeerManager::invite(std::chrono::seconds lifetime, const PeerRights& rights) const {
  if (node_.address && node_.address->empty()) {
    throw Error(Errc::invalid_argument,
                "cannot invite: this node does not listen (start it with --listen HOST:PORT, or "
                "invite from the other node)");
  }
  return make_invitation(node_.roster, address_to_invite_to(), lifetime, rights);
}

std::string PeerManager::address_to_invite_to() const {
  const auto& options = node_.options;
  if (!options.pool.advertise.empty()) return options.pool.advertise;
  if (node_.address) return *node_.address;
  const bool is_fixed = !options.listen.empty() && !options.listen.ends_with(":0");
  return is_fixed ? options.listen : node_.roster.last_address();
}

PeerRecord PeerManager::join(const std::string& token, const std::string& name,
                             const std::string& address) const {
  auto [peer, fellows] = detail::join(node_.roster, {token, name, address, node_.options.name});
  const bool is_running = node_.runtime != nullptr;
  // Waits for the link, so that the caller's next look at the peers finds the new one connected.
  const auto deadline = Clock::now() + limits::connect_timeout;
  while (is_running && !node_.runtime->link_to(node_id_of(peer.public_key)).up &&
         Clock::now() < deadline) {
    std::this_thread::sleep_for(std::chrono::milliseconds(1));
  }
  // The other members of a pool are dialled only once they can have heard of this node.
  if (peer.pool && !(is_running && node_.pools->settle_in(name)))
    node_.roster.introduce_members(name, fellows, {});
  return std::move(peer);
}

PeerRecord PeerManager::change_rights(
    const std::string& name, const std::function<PeerRights(const PeerRights&)>& change) const try {
  auto& roster = node_.roster;
  const auto node = value_or_throw(roster.resolve(name));
  const auto peer = roster.find(node);
  if (!peer) throw Error(Errc::invalid_argument, "that is this device, and not a peer");
  if (peer->is(Affiliation::Kind::co_member))
    throw Error(Errc::invalid_argument, "it is a member of this pool, and members have all rights");
  if (peer->is(Affiliation::Kind::device)) {
    member().change_rights(*peer, change);
  } else {
    for (const auto& each : roster.peers()) {
      if (each == *peer || (peer->pool && each.is_member_of(peer->pool->pool)))
        roster.change_rights(node_id_of(each.public_key), change);
    }
  }
  return roster.find(node).value_or(*peer);
} catch (const Error& error) {
  throw error.within("cannot change the rights of " + name);
}

PeerRecord PeerManager::set_address(const std::string& name, const std::string& address) const try {
  auto& roster = node_.roster;
  if (roster.is_pool(name))
    throw Error(Errc::invalid_argument, "that is a pool (name one of its members)");
  auto peer = roster.find(value_or_throw(roster.resolve(name)));
  if (!peer) throw Error(Errc::invalid_argument, "that is this device, and not a peer");
  peer->address = value_or_throw(Endpoint::parse(address)).text();
  roster.introduce(*peer);
  return std::move(*peer);
} catch (const Error& error) {
  throw error.within("cannot change the address of " + name);
}

pool::Member& PeerManager::member() const {
  if (node_.member != nullptr) return *node_.member;
  throw Error(Errc::invalid_argument,
              "it is paired with the whole pool (run this on a member that is running)");
}

void PeerManager::forget(const std::string& name) const try {
  auto& roster = node_.roster;
  const auto id = roster.resolve(name).value_or(NodeId());
  const auto peer = roster.find(id);
  if (peer && peer->is(Affiliation::Kind::co_member))
    throw Error(Errc::invalid_argument, "it is a member of this pool (drain it, and stop it)");
  peer && peer->is(Affiliation::Kind::device) ? member().revoke(*peer) : roster.forget(name);
  if (peer)
    content::CacheDirectory{content::CacheDirectory::in(node_.options.data)}.remove_partition(id);
} catch (const Error& error) {
  throw error.within("cannot forget");
}

}  // namespace ferry::detail
