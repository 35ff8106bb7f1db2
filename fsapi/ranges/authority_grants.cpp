// How the Authority serves the first request in its queue. Each serve() returns false while it
// must wait, and is called again after each input.
#include "fsapi/ranges/authority.hpp"
#include "fsapi/vfs/limits.hpp"

namespace ferry::detail {
namespace {

/// Older grants that may still be unseen are merged, which can only overstate a holder's rights.
constexpr std::size_t remembered_grants = 256;

}  // namespace

bool Authority::serve(const Address& address, const Acquire& acquire, Time now) {
  const auto& holder = holders_.at(address);
  // The rights are on their way already. Giving them again could undo a hand-over that follows.
  if (acquire.need.empty() ||
      (holder.rights.to(acquire.mode).covers(acquire.need) && !holder.perhaps_unseen.empty())) {
    answer(address, acquire, {}, now);
    return true;
  }

  auto wish = history_.wish_of(address, acquire.mode);
  wish.add(acquire.mode, acquire.need.joined(acquire.fetch));
  if (!revoke_conflicts({policy(), acquire.mode, acquire.need, wish}, address, now)) return false;
  auto rights = available(address, std::move(wish));
  rights.add(acquire.mode, gap_around(address, acquire.mode, acquire.need));
  answer(address, acquire, std::move(rights), now);
  return true;
}

bool Authority::serve(const Address& address, const Command& command, Time now) {
  if (command.action == Action::update) return serve_update(address, command, now);
  const bool changes = takes_all_rights(command.action);
  const auto mode = changes ? Mode::write : Mode::read;
  // The asker sent its own writes first. Only a change must reach its cache too.
  const auto spared = changes ? Address() : address;
  if (!revoke_conflicts({policy(), mode, everything, Claim::of(mode, everything)}, spared, now)) {
    return false;
  }
  if (changes) {
    const auto from = command.action == Action::truncate ? command.number : 0;
    mark_changed(RangeSet(Range{from, endless}), home_replica_);
  }
  if (command.action == Action::set_policy) {
    history_.set_policy(static_cast<RangePolicy>(command.number));
    for (const auto& [other, holder] : holders_) {
      if (!holder.lost) grant(other, {}, {});  // An empty grant tells the holder the policy.
    }
  }
  send(address, command);
  return true;
}

// All readers but one let go first. That one may keep reading, old bytes and then new, since nobody
// else can see either until it has answered. Between two nodes this takes one round trip.
bool Authority::serve_update(const Address& address, const Command& command, Time now) {
  const Range range{command.number, command.number + command.bytes.size()};
  const auto claim = Claim::of(Mode::write, range);
  if (!patching_) {
    Address reader;
    for (const auto& [other, holder] : holders_) {
      const bool only_reads =
          holder.rights.read.touches(range) && !holder.rights.write.touches(range);
      if (other != address && other != home_replica_ && only_reads && holder.has_read &&
          !holder.lost && !holder.revoked && history_.reads_of(other).touches(range)) {
        reader = other;
      }
    }
    if (!revoke_conflicts({policy(), Mode::write, range, claim}, reader, now)) return false;
    patching_ = {reader};
    if (reader) {
      begun_update_ = {address, command.ticket};
      send(reader, Patch{++patches_, {range.begin, command.bytes}, command.author});
    }
  }
  const auto reader = holders_.find(patching_->reader);
  const bool waits = patching_->reader && reader != holders_.end() && !patching_->answered;
  if (waits && !has_lapsed(reader->second, now)) return false;

  send(address, command);
  begun_update_.reset();
  mark_changed(claim.write, address);
  // The writer and the reader have the new bytes, or will before their next lease.
  for (const auto& informed : {address, patching_->reader}) {
    if (auto* holder = find(informed)) holder->changed.remove(range);
  }
  const bool has_copies = std::ranges::any_of(holders_, [&](const auto& entry) {
    return entry.first != address && (entry.second.rights.read.touches(range) ||
                                      history_.reads_of(entry.first).touches(range));
  });
  const auto mode = has_copies ? Mode::read : Mode::write;
  push(address, Claim::of(mode, gap_around(address, mode, range)), {});
  pass_on(address, claim, std::nullopt);
  return true;
}

bool Authority::revoke_conflicts(const Revoke& revoke, const Address& spared, Time now) {
  bool clear = true;
  for (auto& [address, holder] : holders_) {
    if (spared && address == spared) continue;
    if (!holder.rights.against(revoke.mode).touches(revoke.need)) continue;
    if (!holder.lost && !std::exchange(holder.revoked, true)) send(address, revoke, false);
    if (address != home_replica_ && !holder.rights.write.touches(revoke.need) &&
        has_lapsed(holder, now)) {
      // The holder reads nothing without a new lease, and the Revoke reaches it before any lease.
      holder.rights.yield_to(Claim::of(revoke.mode, revoke.need));
    } else {
      clear = false;
    }
  }
  return clear;
}

bool Authority::has_lapsed(const Holder& holder, Time now) {
  const Time lease_ends(holder.lease_ends);
  if (now < lease_ends) deadline_ = std::min(deadline_, lease_ends);
  return now >= lease_ends;
}

void Authority::answer(const Address& address, const Acquire& acquire, Claim rights, Time now) {
  auto& holder = holders_.at(address);
  holder.lease_ends = now.time_since_epoch() + lease_;
  Grant made{.ticket = acquire.ticket, .rights = std::move(rights), .lease = lease_};
  if (address != home_replica_) {
    made.fetched = (RangeSet(acquire.fetch) & (holder.rights.read | made.rights.all())) -
                   (acquire.cached - holder.changed);
    made.loaded = acquire.loaded;
  }
  // Only the home may vouch for a lease, so a grant that renews one goes by way of its disk.
  holder.knows_size &= !acquire.wants_lease;
  grant(address, std::move(made),
        follows_bursts(policy()) ? history_.reads_of(address) : RangeSet());
}

void Authority::pass_on(const Address& giver, const Claim& given,
                        const std::optional<RangeSet>& to_push) {
  if (!follows_bursts(policy())) {
    for (const auto& [address, holder] : holders_) {
      const auto copies = history_.reads_of(address) & given.all();
      if (address != giver)
        push(address, Claim::of(Mode::read, copies - holder.rights.read), copies);
    }
    return;
  }
  auto next = history_.last_user_but(giver);
  if (!next && giver != home_replica_) next = home_replica_;
  if (to_push) {
    if (!next)
      next = holders_.begin()->first != giver ? holders_.begin()->first : holders_.rbegin()->first;
    return push(next, {RangeSet(everything), RangeSet(everything)}, *to_push);
  }
  auto wish = history_.wish_of(next, next == home_replica_ ? Mode::write : Mode::read);
  wish.read |= wish.write;
  push(next, wish, history_.reads_of(next));
}

void Authority::push(const Address& address, const Claim& wish, const RangeSet& reads) {
  if (find(address) == nullptr) return;
  auto rights = available(address, wish);
  if (!rights.empty()) grant(address, {.rights = std::move(rights)}, reads);
}

void Authority::grant(const Address& address, Grant grant, const RangeSet& reads) {
  auto& holder = holders_.at(address);
  grant.policy = policy();
  grant.bursts_conflict = history_.bursts_conflict();
  grant.others_have_used_it = history_.others_used_it_after(address);
  grant.alone = holders_.size() == 1;
  grant.stale = holder.changed & grant.rights.all();
  if (holder.has_read) grant.fetched |= (grant.stale & reads).first(limits::pushed_bytes);
  holder.changed -= grant.stale;
  holder.rights.grant(grant.rights);

  ++holder.grants;
  if (!grant.rights.empty()) holder.perhaps_unseen.push_back({holder.grants, grant.rights});
  if (holder.perhaps_unseen.size() > remembered_grants) {
    std::next(holder.perhaps_unseen.begin())->rights |= holder.perhaps_unseen.front().rights;
    holder.perhaps_unseen.pop_front();
  }
  const bool needs_disk = !std::exchange(holder.knows_size, true) || !grant.fetched.empty();
  send(address, std::move(grant), needs_disk);
}

Claim Authority::available(const Address& address, Claim wish) const {
  if (!holders_.at(address).has_written) wish = {wish.all(), {}};
  for (const auto& [other, holder] : holders_) {
    if (other == address) continue;
    wish.read -= holder.rights.write;
    wish.write -= holder.rights.read;
  }
  return wish;
}

Range Authority::gap_around(const Address& address, Mode mode, Range need) const {
  auto gap = everything;
  for (const auto& [other, holder] : holders_) {
    if (other != address) gap = gap.within(holder.rights.against(mode).widened(need));
  }
  return gap;
}

}  // namespace ferry::detail
