#include "fsapi/backends/locker/network/member_links.hpp"

#include "actors/net/endpoint.hpp"
#include "persistence/base/log.hpp"

namespace ferry::detail::locker {
namespace {

using namespace std::chrono_literals;

const std::string introduced_key = "locker/introduced";
constexpr auto beacon_interval = 60s;
/// Of two that both listen, the one with the higher id gives the other this long to dial.
constexpr auto courtesy = 3s;
constexpr auto first_patience = 2s;
constexpr auto longest_patience = 2min;

bool is_loopback(const std::string& address) {
  return address.starts_with("127.") || address.starts_with("[::1]") ||
         address.starts_with("localhost:");
}

}  // namespace

MemberLinks::MemberLinks(Runtime& runtime, Roster& roster, Store& store, std::uint16_t beacon_port,
                         std::function<void()> on_change)
    : runtime_(runtime),
      roster_(roster),
      store_(store),
      address_(runtime.transport().address()),
      beacon_port_(beacon_port),
      on_change_(std::move(on_change)) {
  if (const auto bytes = value_or_throw(store.get(introduced_key))) {
    introduced_ = value_or_throw(decode<std::vector<NodeId>>(*bytes));
  }
}

std::shared_ptr<const Membership> MemberLinks::membership() const {
  const MutexLock lock(mutex_);
  return membership_;
}

Discovery* MemberLinks::discovery() const {
  const MutexLock lock(mutex_);
  return discovery_.get();
}

std::map<NodeId, std::string> MemberLinks::neighbours() const {
  const auto* running = discovery();
  return running != nullptr ? running->neighbours() : std::map<NodeId, std::string>();
}

SelfReport MemberLinks::self_report() const {
  SelfReport self_report;
  if (const auto endpoint = Endpoint::parse(address_))
    self_report.addresses = endpoint->reachable_as();
  for (const auto known = membership(); const auto& member : known->members) {
    if (roster_.is_peer(member.node)) self_report.admits.push_back(member.node);
  }
  return self_report;
}

std::vector<Contact> MemberLinks::contacts() const {
  const auto nearby = neighbours();
  std::vector<Contact> contacts;
  for (const auto known = membership(); const auto& member : known->members) {
    if (member.node == runtime_.id() || member.state == Member::State::failed) continue;
    const auto level = !runtime_.link_to(member.node).up ? Level::relay
                       : nearby.contains(member.node)    ? Level::lan
                                                         : Level::reachable;
    if (level == Level::relay && !member.is_online) continue;
    contacts.push_back({member.node, member.name, level, member.traits.has_battery});
  }
  return contacts;
}

Time MemberLinks::update(const Membership& membership, const NodeId& orchestrator) {
  {
    const MutexLock lock(mutex_);
    membership_ = std::make_shared<Membership>(membership);
  }
  const auto* self = membership.find(runtime_.id());
  if (self == nullptr) return never;
  introduce(membership);
  auto next = discover(membership, orchestrator);
  auto nearby = neighbours();
  for (const auto& member : membership.members) {
    if (!has(introduced_, member.node)) continue;
    if (runtime_.link_to(member.node).up || !(member.is_online || nearby.contains(member.node)) ||
        !has(member.self_report.admits, self->node)) {
      attempts_.erase(member.node);
      continue;
    }
    approach(member, *self, nearby[member.node]);
    next = std::min(next, attempts_.at(member.node).due);
  }
  return next;
}

void MemberLinks::introduce(const Membership& membership) {
  auto introduced = introduced_;
  std::vector<const Member*> strangers;
  std::vector<NodeId> expelled;
  for (const auto& member : membership.members) {
    if (member.state == Member::State::failed) {
      if (std::erase(introduced, member.node) > 0) expelled.push_back(member.node);
    } else if (member.node != runtime_.id() && !roster_.is_peer(member.node) &&
               node_id_of(member.public_key) == member.node) {
      strangers.push_back(&member);
      if (!has(introduced, member.node)) introduced.push_back(member.node);
    }
  }
  // In this order a crash leaves nobody paired whom it would not end the pairing with.
  for (const auto& node : expelled) {
    if (roster_.is_peer(node)) roster_.forget(to_hex(node));
  }
  if (introduced != introduced_) {
    value_or_throw(store_.commit({{introduced_key, encode(introduced).bytes}}));
    introduced_ = std::move(introduced);
  }
  for (const auto* member : strangers)
    roster_.introduce({member->name, member->public_key, {}, {}, member->limited_to});
  // Rights that were set here for a member with all rights at the orchestrator stay as they are.
  for (const auto& member : membership.members) {
    if (!has(introduced_, member.node)) continue;
    const auto applied = limits_applied_.find(member.node);
    const bool is_news = applied != limits_applied_.end() && applied->second != member.limited_to;
    if (is_news || (applied == limits_applied_.end() && member.limited_to)) {
      roster_.change_rights(member.node, [&](const PeerRights&) {
        return member.limited_to.value_or(PeerRights::all());
      });
    }
    limits_applied_[member.node] = member.limited_to;
  }
}

void MemberLinks::approach(const Member& member, const Member& self, const std::string& nearby) {
  const auto now = Clock::now();
  auto& attempt = attempts_[member.node];
  if (attempt.down_since == never || nearby != attempt.nearby) {
    const bool is_second = member.node < self.node && !address_.empty();
    attempt = {now, is_second ? now + courtesy : now, 0, nearby};
  }
  if (now < attempt.due) return;
  auto addresses = member.self_report.addresses;
  if (!nearby.empty()) addresses.insert(addresses.begin(), nearby);
  const auto round = addresses.empty() ? 0 : attempt.count / addresses.size();
  attempt.due =
      addresses.empty()
          ? never
          : now + std::min<Duration>(first_patience * (1U << std::min<std::size_t>(round, 8)),
                                     longest_patience);
  const auto address = addresses.empty() ? "" : addresses[attempt.count++ % addresses.size()];
  roster_.introduce({member.name, member.public_key, address, {}, member.limited_to});
}

Time MemberLinks::discover(const Membership& membership, const NodeId& orchestrator) {
  if (beacon_port_ == 0) return never;
  if (discovery() == nullptr) try {
      auto outward = address_;
      for (const auto& peer : roster_.peers()) {
        if (outward.empty() && node_id_of(peer.public_key) == orchestrator) outward = peer.address;
      }
      const auto endpoint = Endpoint::parse(address_);
      const auto key_of = [this](const NodeId& node) {
        const auto known = this->membership();
        const auto* member = known->find(node);
        return member != nullptr && member->state != Member::State::failed ? member->beacon_key
                                                                           : "";
      };
      auto discovery = std::make_unique<Discovery>(Discovery::Options{
          runtime_.id(), beacon_port_, endpoint ? endpoint->port : std::uint16_t{},
          outward.empty() || is_loopback(outward), key_of, on_change_});
      const MutexLock lock(mutex_);
      discovery_ = std::move(discovery);
    } catch (const Error& error) {
      log(Severity::warning, error.within("cannot look for devices on the LAN").what());
      beacon_port_ = 0;
      return never;
    }
  // A member that has just attached could not be told from a stranger before.
  std::vector<std::string> keys;
  keys.reserve(membership.members.size());
  for (const auto& member : membership.members) keys.push_back(member.beacon_key);
  const bool asks = std::exchange(announced_to_, keys) != keys;
  if (asks || Clock::now() >= next_beacon_) {
    discovery()->announce(asks);
    next_beacon_ = Clock::now() + beacon_interval;
  }
  return next_beacon_;
}

}  // namespace ferry::detail::locker
