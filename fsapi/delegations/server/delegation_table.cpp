#include "fsapi/delegations/server/delegation_table.hpp"

namespace ferry::detail {

DelegationTable::Reservation DelegationTable::begin(Holder holder) {
  reservations_[++last_reservation_].holder = holder;
  return last_reservation_;
}

bool DelegationTable::need(Reservation reservation, const Needs& needs) {
  auto& state = reservations_.at(reservation);
  bool is_new = false;
  for (const auto& [key, mode] : needs) {
    const auto [entry, added] = state.needs.emplace(key, mode);
    is_new |= added || (mode == Mode::write && std::exchange(entry->second, mode) != mode);
  }
  state.is_running &= !is_new;
  state.was_extended |= is_new;
  return is_new;
}

bool DelegationTable::conflict(const ReservationState& one, const ReservationState& other) {
  if (one.holder == other.holder) return false;
  if (one.needs.empty() || other.needs.empty()) return false;
  // Even two reads conflict, as either may end in an exclusive right.
  if (one.needs.contains(every_inode) || other.needs.contains(every_inode)) return true;
  const bool is_smaller = one.needs.size() < other.needs.size();
  return std::ranges::any_of((is_smaller ? one : other).needs, [&](const auto& need) {
    return (is_smaller ? other : one).needs.contains(need.first);
  });
}

bool DelegationTable::try_run(Reservation reservation, Time now, bool is_polite) {
  auto& state = reservations_.at(reservation);
  state.deadline = never;
  state.was_extended = false;
  if (state.is_running) return true;
  for (const auto& [number, other] : reservations_) {
    if ((number < reservation || other.is_running) && conflict(state, other)) return false;
  }
  bool is_clear = true;
  for (const auto& [key, mode] : state.needs) {
    if (key == every_inode && mode == Mode::read) {
      is_clear &= is_flushed(state);
      continue;
    }
    auto [entry, end] =
        key == every_inode ? std::pair(rights_.begin(), rights_.end()) : rights_.equal_range(key);
    for (; entry != end; ++entry) {
      is_clear &= recall_conflicts(state, entry->first, entry->second, mode, now, is_polite);
    }
  }
  return state.is_running = is_clear;
}

bool DelegationTable::recall_conflicts(ReservationState& reservation, const InodeKey& key,
                                       Holders& holders, Mode mode, Time now, bool is_polite) {
  const auto keep = mode == Mode::write ? Right::none : Right::shared;
  bool is_clear = true;
  for (auto& [holder, held] : holders) {
    if (holder == reservation.holder || held.right <= keep) continue;
    if (is_polite) return false;
    queue_recall(holder, key, held, keep);
    if (held.right == Right::shared) {
      // The cache uses nothing without a new lease, and the recall reaches it before any lease.
      if (now >= held.lapses_at) continue;
      reservation.deadline = std::min(reservation.deadline, held.lapses_at);
    }
    is_clear = false;
  }
  return is_clear;
}

bool DelegationTable::is_flushed(ReservationState& reservation) {
  if (!reservation.flushes) {
    auto& flushes = reservation.flushes.emplace();
    for (const auto& [key, holders] : rights_) {
      for (const auto& [holder, held] : holders) {
        if (holder == reservation.holder || held.right != Right::exclusive ||
            flushes.contains(holder))
          continue;
        flushes[holder] = ++caches_[holder].flushes_asked;
        caches_[holder].recalls.emplace_back(every_inode, Right::exclusive);
      }
    }
  }
  return std::ranges::all_of(*reservation.flushes, [&](const auto& asked) {
    const auto cache = caches_.find(asked.first);
    return cache == caches_.end() || cache->second.flushes_answered >= asked.second;
  });
}

void DelegationTable::queue_recall(Holder holder, const InodeKey& key, Held& held, Right keep) {
  if (keep >= std::min(held.right, held.asked)) return;
  auto& cache = caches_[holder];
  held.asked = keep;
  if (keep == Right::none) held.lapses_at = cache.lease_ends;
  cache.recalls.emplace_back(key, keep);
}

void DelegationTable::end(Reservation reservation) { reservations_.erase(reservation); }

Right DelegationTable::grant(Reservation reservation, const InodeKey& key, Right most) {
  const auto& state = reservations_.at(reservation);
  if (!state.is_running || most == Right::none) return Right::none;
  if (!state.needs.contains(key)) {
    return holds(state.holder, key) ? rights_.at(key).at(state.holder).right : Right::none;
  }
  auto& holders = rights_[key];
  auto& held = holders[state.holder];
  if (held.asked < held.right) return Right::none;
  const bool is_alone = std::ranges::all_of(holders, [&](const auto& entry) {
    const auto& other = entry.second;
    // A running reservation that writes has outlasted the lease of each cache that is silent.
    return entry.first == state.holder ||
           (state.needs.at(key) == Mode::write && other.asked == Right::none);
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
    if (held != entry->second.end()) queue_recall(holder, entry->first, held->second, Right::none);
  }
}

std::vector<std::pair<InodeKey, Right>> DelegationTable::take_recalls(Holder holder) {
  return std::exchange(caches_[holder].recalls, {});
}

void DelegationTable::release(Holder holder, const InodeKey& key, Right keep) {
  if (key == every_inode) ++caches_[holder].flushes_answered;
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
  std::erase_if(reservations_, [&](const auto& entry) { return entry.second.holder == holder; });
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
  return std::ranges::any_of(reservations_, [&](const auto& entry) {
    return entry.second.holder == holder && !entry.second.is_running;
  });
}

}  // namespace ferry::detail
