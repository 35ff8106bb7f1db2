#include "offload/pool/member/member_registry.hpp"
#include "persistence/base/cancellation.hpp"
#include "persistence/base/disk_space.hpp"
#include "persistence/base/log.hpp"

namespace ferry::detail::pool {
namespace {

using namespace std::chrono_literals;
using Kind = Affiliation::Kind;

constexpr const char* format_key = "format";
constexpr const char* format_version = "1";
const std::string roster_prefix = "roster/";
const std::string member_prefix = "roster/members/";
const std::string device_prefix = "roster/devices/";

constexpr auto departed_lifetime = 10min;

}  // namespace

std::string MemberRegistry::key_of(const NodeId& member) { return member_prefix + to_hex(member); }

void MemberRegistry::start() {
  auto own = setting_.describe();
  {
    const MutexLock lock(mutex_);
    own_ = std::move(own);
  }
  const auto& pool = setting_.options.name;
  bool has_been_member = false;
  setting_.roster.revise({}, [&](const PeerRecord& peer) {
    const bool is_pools = peer.is(Kind::co_member) || peer.is(Kind::device);
    has_been_member |= is_pools && peer.pool->pool == pool;
    return is_pools && peer.pool->pool != pool;
  });
  try {
    publish();
    list();
  } catch (const Error& error) {
    // On a full disk it cannot store new peers. follow() does so once there is room.
    if (!is_disk_full(error.os_error()) && (error.code() != Errc::unreachable || !has_been_member))
      throw error.within("cannot join the pool " + pool);
    for (const auto& peer : setting_.roster.peers()) {
      const MutexLock lock(mutex_);
      if (peer.is(Kind::co_member))
        departed_[node_id_of(peer.public_key)] = {peer.pool->card, Clock::now()};
    }
  }
  publisher_.wake();
  follower_.wake();
}

void MemberRegistry::stop() {
  publisher_.stop();
  follower_.stop();
  if (lease_ != 0 && is_registered_)
    tidy_up([&] { setting_.etcd.revoke(std::exchange(lease_, 0)); });
}

void MemberRegistry::check_format() {
  if (setting_.etcd.commit({{format_key}}, format_key, format_version) != 0) return;
  if (const auto found = setting_.etcd.get(format_key).value; found != format_version) {
    throw Error(
        Errc::version_mismatch,
        fmt::format("its keys in etcd have version {:.20}, and this Ferry reads {} (upgrade it)",
                    found.value_or(""), format_version));
  }
}

void MemberRegistry::publish_soon() {
  may_have_newcomers_ = true;
  publisher_.wake();
}

Time MemberRegistry::publish() try {
  auto& etcd = setting_.etcd;
  const auto own = setting_.describe();
  {
    const MutexLock lock(mutex_);
    own_ = own;
  }
  if (const auto now = Clock::now(); now >= renew_at_) {
    if (lease_ == 0 || !etcd.renew(lease_)) {
      check_format();
      lease_ = etcd.grant(std::chrono::ceil<std::chrono::seconds>(setting_.options.lease));
      published_.reset();
    }
    renew_at_ = now + setting_.options.lease / 3;
  }
  const bool is_new = !published_ || !is_registered_;
  if (published_ != own) etcd.commit({}, key_of(setting_.runtime.id()), encode(own).bytes, lease_);
  published_ = own;
  is_registered_ = true;
  if (is_new) setting_.on_membership_change();
  if (may_have_newcomers_.exchange(false)) register_devices();
  return std::min(renew_at_, Clock::now() + 1s);
} catch (const Error&) {
  is_registered_ = false;
  may_have_newcomers_ = true;
  renew_at_ = {};
  ++failures_;
  throw;
}

// This also refills an etcd that has lost its data.
void MemberRegistry::register_devices() {
  for (const auto& peer : setting_.roster.peers()) {
    if (!peer.is(Kind::device)) continue;
    const auto id = node_id_of(peer.public_key);
    const Device own{peer.name, peer.public_key, peer.pool->paired_at_ms, false, peer.limited_to};
    if (const MutexLock lock(mutex_);
        devices_.contains(id) && devices_.at(id).paired_at_ms >= own.paired_at_ms) {
      continue;
    }
    const auto entry = setting_.etcd.get(device_prefix + to_hex(id));
    if (const auto listed = decode<Device>(entry.value.value_or(""));
        listed && listed->paired_at_ms >= own.paired_at_ms) {
      continue;
    }
    if (setting_.etcd.commit({{entry.key, entry.revision}}, entry.key, encode(own).bytes) == 0)
      may_have_newcomers_ = true;
  }
}

void MemberRegistry::edit_device(const PeerRecord& device,
                                 const std::function<void(Device&)>& edit) {
  const auto key = device_prefix + to_hex(node_id_of(device.public_key));
  const Device own{device.name, device.public_key, device.pool->paired_at_ms, false,
                   device.limited_to};
  for (;;) {
    const auto entry = setting_.etcd.get(key);
    auto listed = decode<Device>(entry.value.value_or("")).value_or(own);
    if (listed.paired_at_ms < own.paired_at_ms) listed = own;
    edit(listed);
    const auto bytes = encode(listed).bytes;
    if (setting_.etcd.commit({{key, entry.revision}}, key, bytes) != 0)
      return take({{key, bytes}}, false);
  }
}

void MemberRegistry::revoke(const PeerRecord& device) {
  edit_device(device, [](Device& listed) { listed.is_revoked = true; });
}

void MemberRegistry::change_rights(const PeerRecord& device,
                                   const std::function<PeerRights(const PeerRights&)>& change) {
  edit_device(device, [&](Device& listed) {
    PeerRecord changed;
    changed.set_rights(change(listed.limited_to.value_or(PeerRights::all())));
    listed.limited_to = changed.limited_to;
  });
}

Time MemberRegistry::follow() {
  if (!is_registered_) return Clock::now() + 250ms;
  try {
    if (revision_ == 0) list();
    // A connection that has gone silent shows in the lease first.
    const CancellationScope limit(
        [this, outer = CancellationScope::current(), failures = failures_.load()] {
          outer();
          if (failures_ != failures) throw Error(Errc::cancelled, "etcd was lost");
        });
    const auto since = Clock::now();
    try {
      setting_.etcd.watch(roster_prefix, revision_,
                          [this](const auto& changes) { take(changes, false); });
    } catch (const Error& error) {
      if (error.os_error() == EHOSTUNREACH && Clock::now() > since + 10s) return Clock::now();
      throw;
    }
  } catch (const Error& error) {
    revision_ = 0;
    // The RetryingJob then logs that once, and tries again each second.
    if (is_disk_full(error.os_error())) throw error.within("cannot follow the pool");
    log(Severity::info, error.within("cannot follow the pool").what());
  }
  revision_ = 0;
  return Clock::now() + 250ms;
}

void MemberRegistry::list() {
  const auto listing = setting_.etcd.list(roster_prefix);
  take(listing.entries, true);
  revision_ = listing.revision;
  publish_soon();
}

void MemberRegistry::take(const std::vector<Etcd::Entry>& changes, bool is_all) {
  MutexLock lock(mutex_);
  bool changes_roster = is_all;
  Members gone;
  if (is_all) {
    gone.swap(members_);
    devices_.clear();
  }
  for (const auto& [key, value, revision] : changes) {
    if (const auto device = decode<Device>(value.value_or(""));
        device && key.starts_with(device_prefix)) {
      devices_[node_id_of(device->public_key)] = *device;
      changes_roster = true;
    } else if (!key.starts_with(member_prefix)) {
      continue;
    } else if (const auto member = decode<Registration>(value.value_or(""))) {
      const auto id = node_id_of(member->card.public_key);
      changes_roster |= std::exchange(members_[id], *member).card != member->card;
      gone.erase(id);
      departed_.erase(id);
    } else if (const auto found =
                   std::ranges::find(members_, key, [](auto& each) { return key_of(each.first); });
               found != members_.end()) {
      gone.insert(members_.extract(found));
    }
  }
  for (const auto& [id, member] : gone) departed_[id] = {member.card, Clock::now()};
  lock.unlock();
  if (changes_roster || !gone.empty()) update_roster();
  if (is_all || !gone.empty()) setting_.on_membership_change();
}

void MemberRegistry::remember(const MemberCard& departed) {
  MutexLock lock(mutex_);
  departed_[node_id_of(departed.public_key)] = {departed, Clock::now()};
  lock.unlock();
  update_roster();
}

void MemberRegistry::update_roster() {
  const MutexLock updating(updating_roster_);
  const auto& pool = setting_.options.name;
  std::map<NodeId, PeerRecord> wanted;
  const auto add_co_member = [&](const MemberCard& card) {
    wanted[node_id_of(card.public_key)] = {
        card.name, card.public_key, card.address, {Affiliation{Kind::co_member, pool, card}}};
  };
  MutexLock lock(mutex_);
  const auto devices = devices_;
  std::erase_if(departed_, [](const auto& each) {
    return Clock::now() > each.second.second + departed_lifetime;
  });
  for (const auto& [id, departed] : departed_) add_co_member(departed.first);
  for (const auto& [id, member] : members_) add_co_member(member.card);
  lock.unlock();

  for (const auto& [id, device] : devices) {
    const auto known = setting_.roster.find(id);
    const bool has_joined_again =
        known && known->pool && known->pool->paired_at_ms > device.paired_at_ms;
    if (device.is_revoked || has_joined_again) continue;
    wanted.try_emplace(id, PeerRecord{device.name,
                                      device.public_key,
                                      {},
                                      {Affiliation{Kind::device, pool, {}, device.paired_at_ms}},
                                      device.limited_to});
  }
  std::vector<PeerRecord> peers;
  peers.reserve(wanted.size());
  for (const auto& [id, peer] : wanted) peers.push_back(peer);
  const auto is_stale = [&](const PeerRecord& peer) {
    const auto id = node_id_of(peer.public_key);
    const auto listed = devices.find(id);
    if (peer.is(Kind::co_member)) return !wanted.contains(id);
    return peer.is(Kind::device) && listed != devices.end() && listed->second.is_revoked &&
           listed->second.paired_at_ms >= peer.pool->paired_at_ms;
  };
  setting_.roster.revise(std::move(peers), is_stale);
}

Members MemberRegistry::members() const {
  const MutexLock lock(mutex_);
  auto members = members_;
  members[setting_.runtime.id()] = own_;
  return members;
}

bool MemberRegistry::knows(const NodeId& device) const {
  const MutexLock lock(mutex_);
  const auto found = find_device(devices_, device);
  return found != devices_.end() && !found->second.is_revoked;
}

std::string MemberRegistry::problem() const {
  if (is_registered_) return {};
  const auto problem = publisher_.problem();
  return problem.empty() ? "etcd cannot be reached" : problem;
}

}  // namespace ferry::detail::pool
