#include "fsapi/delegations/server/delegation_table.hpp"

namespace ferry::detail {

DelegationTable::Turn DelegationTable::begin(Holder holder) {
  turns_[++last_turn_].holder = holder;
  return last_turn_;
}

bool DelegationTable::need(Turn turn, const Needs& needs) {
  auto& pending = turns_.at(turn);
  bool is_new = false;
  for (const auto& [key, mode] : needs) {
    const auto [entry, added] = pending.needs.emplace(key, mode);
    is_new |= added || (mode == Mode::write && std::exchange(entry->second, mode) != mode);
  }
  pending.is_running &= !is_new;
  pending.was_extended |= is_new;
  return is_new;
}

bool DelegationTable::conflict(const Pending& one, const Pending& other) {
  if (one.holder == other.holder) return false;
  if (one.needs.empty() || other.needs.empty()) return false;
  // Even two reads conflict, as either may end in an exclusive right.
  if (one.needs.contains(every_inode) || other.needs.contains(every_inode)) return true;
  const bool is_smaller = one.needs.size() < other.needs.size();
  return std::ranges::any_of((is_smaller ? one : other).needs, [&](const auto& need) {
    return (is_smaller ? other : one).needs.contains(need.first);
  });
}

bool DelegationTable::try_run(Turn turn, Time now, bool is_polite) {
  auto& pending = turns_.at(turn);
  pending.deadline = never;
  pending.was_extended = false;
  if (pending.is_running) return true;
  for (const auto& [number, other] : turns_) {
    if ((number < turn || other.is_running) && conflict(pending, other)) return false;
  }
  bool is_clear = true;
  for (const auto& [key, mode] : pending.needs) {
    auto [entry, end] =
        key == every_inode ? std::pair(rights_.begin(), rights_.end()) : rights_.equal_range(key);
    for (; entry != end; ++entry) {
      is_clear &= clear(pending, entry->first, entry->second, mode, now, is_polite);
    }
  }
  return pending.is_running = is_clear;
}

bool DelegationTable::clear(Pending& turn, const InodeKey& key, Holders& holders, Mode mode,
                            Time now, bool is_polite) {
  const auto keep = mode == Mode::write ? Right::none : Right::shared;
  bool is_clear = true;
  for (auto& [holder, held] : holders) {
    if (holder == turn.holder || held.right <= keep) continue;
    if (is_polite) return false;
    ask(holder, key, held, keep);
    if (held.right == Right::shared) {
      // It uses nothing without a new lease, and the recall reaches it before any does.
      if (now >= held.lapses_at) continue;
      turn.deadline = std::min(turn.deadline, held.lapses_at);
    }
    is_clear = false;
  }
  return is_clear;
}

void DelegationTable::ask(Holder holder, const InodeKey& key, Held& held, Right keep) {
  if (keep >= std::min(held.right, held.asked)) return;
  auto& cache = caches_[holder];
  held.asked = keep;
  if (keep == Right::none) held.lapses_at = cache.lease_ends;
  cache.recalls.emplace_back(key, keep);
}

void DelegationTable::end(Turn turn) { turns_.erase(turn); }

Right DelegationTable::grant(Turn turn, const InodeKey& key, Right most) {
  const auto& pending = turns_.at(turn);
  if (!pending.is_running || most == Right::none) return Right::none;
  if (!pending.needs.contains(key)) {
    return holds(pending.holder, key) ? rights_.at(key).at(pending.holder).right : Right::none;
  }
  auto& holders = rights_[key];
  auto& held = holders[pending.holder];
  if (held.asked < held.right) return Right::none;
  const bool is_alone = std::ranges::all_of(holders, [&](const auto& entry) {
    const auto& other = entry.second;
    // A running turn that writes has outlasted the lease of each that has not answered.
    return entry.first == pending.holder ||
           (pending.needs.at(key) == Mode::write && other.asked == Right::none);
  });
  held = {std::max(held.right, is_alone ? most : Right::shared)};
  return held.right;
}

void DelegationTable::grant_new(Holder holder, const InodeKey& key) {
  rights_[key][holder] = {Right::exclusive};
}

void DelegationTable::renew(Holder holder, Time until) {
  auto& lease_ends = caches_[holder].lease_ends;
  lease_ends = std::max(lease_ends, until);
}

void DelegationTable::recall(Holder holder, const InodeKey& key) {
  auto [entry, end] =
      key == every_inode ? std::pair(rights_.begin(), rights_.end()) : rights_.equal_range(key);
  for (; entry != end; ++entry) {
    const auto held = entry->second.find(holder);
    if (held != entry->second.end()) ask(holder, entry->first, held->second, Right::none);
  }
}

std::vector<std::pair<InodeKey, Right>> DelegationTable::take_recalls(Holder holder) {
  return std::exchange(caches_[holder].recalls, {});
}

void DelegationTable::release(Holder holder, const InodeKey& key, Right keep) {
  const auto entry = rights_.find(key);
  if (entry == rights_.end() || !entry->second.contains(holder)) return;
  auto& held = entry->second.at(holder);
  held.right = std::min(held.right, keep);
  if (held.right <= held.asked) held = {held.right};
  if (held.right == Right::none) entry->second.erase(holder);
  if (entry->second.empty()) rights_.erase(entry);
}

void DelegationTable::drop(Holder holder, const InodeKey& key) {
  release(holder, key, Right::none);
  std::erase_if(caches_[holder].recalls, [&](const auto& recall) { return recall.first == key; });
}

void DelegationTable::remove(Holder holder) {
  for (auto& [key, holders] : rights_) holders.erase(holder);
  std::erase_if(rights_, [](const auto& entry) { return entry.second.empty(); });
  std::erase_if(turns_, [&](const auto& entry) { return entry.second.holder == holder; });
  caches_.erase(holder);
}

bool DelegationTable::holds(Holder holder, const InodeKey& key) const {
  const auto entry = rights_.find(key);
  if (entry == rights_.end()) return false;
  const auto held = entry->second.find(holder);
  return held != entry->second.end() && held->second.asked >= held->second.right;
}

bool DelegationTable::has_recalls(Holder holder) const {
  const auto cache = caches_.find(holder);
  return cache != caches_.end() && !cache->second.recalls.empty();
}

bool DelegationTable::is_waiting(Holder holder) const {
  return std::ranges::any_of(turns_, [&](const auto& entry) {
    return entry.second.holder == holder && !entry.second.is_running;
  });
}

}  // namespace ferry::detail
