#include "fsapi/coherence/authority.hpp"

#include "fsapi/limits.hpp"

namespace ferry::detail {
namespace {

/// Older grants that may still be unseen are merged, which can only overstate a holder's rights.
constexpr std::size_t remembered_grants = 256;

Revoke revoke_for(const std::variant<Acquire, Command>& request) {
  if (const auto* acquire = std::get_if<Acquire>(&request)) {
    return {acquire->mode, acquire->need, acquire->need.joined(acquire->fetch)};
  }
  const bool truncates = std::get<Command>(request).action == Action::truncate;
  return {truncates ? Mode::write : Mode::read, everything, everything};
}

}  // namespace

Authority::Authority(const Address& native, Duration lease) : native_(native), lease_(lease) {
  holders_[native].rights.grant(everything, Mode::write);
}

void Authority::receive(const Address& holder, Request request, Time now) {
  std::visit(Overloaded{
                 [&](Acquire& acquire) {
                   // A holder that owes an answer cannot renew its way out of giving one.
                   if (!holders_[holder].revoked && acquire.need.empty()) {
                     return grant(holder, acquire, now);
                   }
                   const auto ticket = acquire.ticket;
                   enqueue({holder, std::move(acquire)}, ticket);
                 },
                 [&](Command& command) { enqueue({holder, command}, command.ticket); },
                 [&](Release& each) { release(holder, std::move(each)); },
                 [&](Leave&) { remove(holder); },
             },
             request);
}

void Authority::enqueue(Waiting waiting, Ticket ticket) {
  if (queue_.size() < limits::requests_per_file) return queue_.push_back(std::move(waiting));
  const Error error(Errc::limit, "too many requests are waiting for the file");
  steps_.emplace_back(Tell{waiting.holder, Done{ticket, error, {}}});
}

void Authority::release(const Address& address, Release release) {
  const auto found = holders_.find(address);
  const auto allowed = [&](const Extent& extent) {
    return found != holders_.end() && extent.offset <= limits::file_bytes &&
           found->second.rights.write.covers(extent.range());
  };
  if (!std::ranges::all_of(release.written, allowed)) {
    steps_.emplace_back(Tell{address, Expel{"this node has no right to write there"}});
    return holder_lost(address);
  }
  if (!release.written.empty()) steps_.emplace_back(Store{address, std::move(release.written)});
  if (found == holders_.end()) return;

  auto& holder = found->second;
  holder.perhaps_unseen.remove_if(
      [&](const Given& given) { return given.number <= release.grants_seen; });
  for (const auto& range : release.ranges) {
    RangeSet crossing;
    for (const auto& given : holder.perhaps_unseen) {
      if (given.mode == Mode::write) crossing.add(given.range);
    }
    for (const auto& part : crossing.outside(range)) holder.rights.write.remove(part);
    if (release.mode == Mode::read) continue;
    for (const auto& given : holder.perhaps_unseen) crossing.add(given.range);
    for (const auto& part : crossing.outside(range)) holder.rights.read.remove(part);
  }
}

void Authority::holder_lost(const Address& holder) {
  const auto found = holders_.find(holder);
  if (found != holders_.end() && !found->second.rights.write.empty()) {
    steps_.emplace_back(Mourn{holder});
  }
  remove(holder);
}

void Authority::node_lost(const NodeId& node) {
  for (auto next = holders_.begin(); next != holders_.end();) {
    if (const auto address = next++->first; address.home == node) holder_lost(address);
  }
}

void Authority::remove(const Address& address) {
  holders_.erase(address);
  if (!queue_.empty() && queue_.front().holder == address) pop();
  queue_.remove_if([&](const Waiting& waiting) { return waiting.holder == address; });
}

std::vector<Authority::Step> Authority::take(Time now) {
  deadline_ = never;
  while (!queue_.empty() && clear_the_way(queue_.front(), now)) {
    const auto& [holder, request] = queue_.front();
    if (const auto* acquire = std::get_if<Acquire>(&request)) {
      grant(holder, *acquire, now);
    } else {
      steps_.emplace_back(Perform{holder, std::get<Command>(request)});
    }
    pop();
  }
  return std::exchange(steps_, {});
}

bool Authority::clear_the_way(const Waiting& waiting, Time now) {
  const auto revoke = revoke_for(waiting.request);
  // A replica's cache does not follow a truncation, so even the one that asks must let go.
  const bool spares_asker =
      std::holds_alternative<Acquire>(waiting.request) || revoke.mode == Mode::read;
  bool clear = true;
  for (auto& [address, holder] : holders_) {
    if (address == waiting.holder && spares_asker) continue;
    if (!holder.rights.against(revoke.mode).touches(revoke.need)) continue;
    if (!std::exchange(holder.revoked, true)) steps_.emplace_back(Tell{address, revoke});

    const bool may_pass_over = address != native_ && !holder.rights.write.touches(revoke.need);
    if (may_pass_over && now >= holder.lease_ends) {
      // It reads nothing without a new lease, and the Revoke reaches it before any does.
      holder.rights.make_way(revoke.need, revoke.mode);
      continue;
    }
    if (may_pass_over) deadline_ = std::min(deadline_, holder.lease_ends);
    clear = false;
  }
  return clear;
}

void Authority::grant(const Address& address, const Acquire& acquire, Time now) {
  auto& holder = holders_[address];
  Grant grant{acquire.ticket, acquire.mode, acquire.need.empty() ? Range() : everything, lease_};
  for (const auto& [other_address, other] : holders_) {
    if (other_address == address || grant.range.empty()) continue;
    grant.range = grant.range.within(other.rights.against(acquire.mode).widened(acquire.need));
  }

  if (address != native_) {
    // It may have lost what it called cached while the request was under way.
    RangeSet has;
    for (const auto& cached : acquire.cached) {
      for (const auto& part : holder.rights.read.inside(cached)) has.add(part);
    }
    grant.fetched = has.outside(acquire.fetch.within(grant.range));
  }

  holder.rights.grant(grant.range, grant.mode);
  holder.lease_ends = now + lease_;
  holder.perhaps_unseen.push_back({++holder.grants, grant.range, grant.mode});
  if (holder.perhaps_unseen.size() > remembered_grants) {
    const auto oldest = holder.perhaps_unseen.front();
    holder.perhaps_unseen.pop_front();
    auto& merged = holder.perhaps_unseen.front();
    merged = {merged.number, merged.range.joined(oldest.range), std::max(merged.mode, oldest.mode)};
  }
  steps_.emplace_back(Tell{address, std::move(grant)});
}

void Authority::pop() {
  queue_.pop_front();
  for (auto& [address, holder] : holders_) holder.revoked = false;
}

}  // namespace ferry::detail
