// From how items differ from their origins to an order of shipments. The order keeps one rule: the
// store loses the old version of a file only after it has confirmed the new one.
#include <cerrno>

#include "fsapi/backends/store/cache/offline_cache.hpp"
#include "persistence/base/paths.hpp"

namespace ferry::detail {
namespace {

/// The highest directory above `item` that the store does not yet have under its name here.
ItemPtr unsent_directory_above(const Item& item) {
  Item* found = nullptr;
  for (auto* above = item.parent; above != nullptr; above = above->parent) {
    if (!above->is_in_place() || above->is_unsure()) found = above;
  }
  return found != nullptr ? found->shared_from_this() : nullptr;
}

}  // namespace

void OfflineCache::dequeue(Item& item) {
  if (const auto key = std::exchange(item.queued, std::nullopt)) {
    sends_.erase(*key);
    removals_.erase(*key);
  }
  item.blocker.reset();
}

void OfflineCache::requeue(Item& item) {
  dequeue(item);
  if (item.is_busy) return;
  if (!item.is_unsent()) {
    unsent_.erase(item.id);
    item.failure.reset();
    item.must_step_aside = false;
    if (urgent_.erase(item.id) > 0) changed_.notify_all();
    return;
  }
  unsent_.insert(item.id);
  item.queued = {urgent_.contains(item.id) ? long_ago : item.due, item.id};
  (item.has_name() ? sends_ : removals_).insert(*item.queued);
  work_.notify_one();
}

void OfflineCache::hurry(Item& item) {
  item.urgent_generation = item.generation;
  if (urgent_.insert(item.id).second) requeue(item);
  start_scheduler();
}

std::optional<Shipment> OfflineCache::plan(const ItemPtr& item) {
  if (item->attempt) return Shipment{Shipping::inquire, item->attempt->path};
  if (item->origin) {
    if (const auto mover = directory_moving_over(item->origin->path)) return block(item, mover);
    if (const auto holder = holder_of(item->origin->path); holder != item) {
      return block(item, holder);
    }
    if (item->is_cancelled == true) return revert(*item), std::nullopt;
    if (item->must_step_aside) return plan_move(item, path_aside(*item));
  }
  if (!item->has_name()) return plan_removal(item);
  if (const auto above = unsent_directory_above(*item)) return block(item, above);
  if (const auto alias = item->alias.lock();
      alias && alias != item && (alias->must_step_aside || alias->is_unsure())) {
    return block(item, alias);
  }
  const auto path = item->path();
  if (!item->is_in_place()) {
    // A store can rename only what it has, so changed contents are a creation and then a removal.
    if (item->origin && item->is_dirty) split(*item);
    if (item->origin && item->is_directory && !moves_whole(*item)) return plan_move(item, path);
    auto holder = holder_of(path);
    if (!holder && item->origin && item->is_directory) holder = holder_below(path);
    if (holder && !can_replace(*item, *holder)) return block(item, holder, Need::path);
    if (item->origin) return plan_move(item, path);
    if (holder) inherit(*item, *holder);
    if (!item->is_unsent()) return std::nullopt;
  }
  if (item->is_directory) return Shipment{Shipping::make_directory, path};
  return plan_put(*item);
}

std::optional<Shipment> OfflineCache::plan_put(Item& item) {
  const auto ready_at = time_to_put(item);
  if (ready_at <= Clock::now()) return Shipment{Shipping::put, item.path()};
  item.due = ready_at;
  if (urgent_.erase(item.id) > 0) {
    item.failure = Error(Errc::busy, item.name + " is still being written", ETXTBSY);
    changed_.notify_all();
  }
  note(item);
  return std::nullopt;
}

Time OfflineCache::time_to_put(const Item& item) const {
  const auto later = Clock::now() + limits::quiet_send_delay;
  if (item.is_being_rewritten() && item.forced_rewrite != item.rewrites) return later;
  if (item.writers == 0 || urgent_.contains(item.id)) return long_ago;
  if (item.is_rewriting || item.is_incomplete()) return later;
  return item.is_flushed ? long_ago : item.written_at + limits::quiet_send_delay;
}

std::optional<Shipment> OfflineCache::plan_move(const ItemPtr& item, const std::string& path) {
  if (!item->is_directory) return Shipment{Shipping::move, path};
  if (!moves_whole(*item)) return Shipment{Shipping::list, item->origin->path};
  if (const auto inside = claimant_below(item->origin->path)) return block(item, inside);
  return Shipment{Shipping::move_directory, path};
}

std::optional<Shipment> OfflineCache::plan_removal(const ItemPtr& item) {
  const auto path = item->origin->path;
  if (item->is_directory) {
    if (const auto inside = holder_below(path)) return block(item, inside, Need::path);
    return Shipment{Shipping::remove_directory, path};
  }
  // A tombstone from an earlier release names no successor, and the file at its path is one.
  auto successor = item->successor ? catalog_.get(*item->successor) : catalog_.at(path);
  if (successor && !successor->is_directory && successor->has_name() && successor->is_unsent()) {
    return block(item, successor);
  }
  return Shipment{Shipping::remove, path};
}

bool OfflineCache::moves_whole(const Item& directory) const {
  return connection_.store->features.moves_directories && !directory.moves_by_entries;
}

bool OfflineCache::can_replace(const Item& item, const Item& holder) const {
  if (!holder.is_tombstone() || holder.is_unsure() || holder.must_step_aside ||
      holder.is_cancelled == true || holder.is_directory != item.is_directory) {
    return false;
  }
  if (item.is_directory) return !item.origin;
  const auto successor = catalog_.get(holder.successor.value_or(0));
  return !successor || successor.get() == &item || !successor->has_name() ||
         !successor->is_unsent();
}

ItemPtr OfflineCache::holder_of(const std::string& path) const {
  const auto claim = claims_.find(path);
  return claim != claims_.end() ? claim->second : catalog_.from(path);
}

ItemPtr OfflineCache::claimant_below(const std::string& path) const {
  const auto claim = claims_.lower_bound(path + '/');
  return claim != claims_.end() && is_at_or_below(claim->first, path) ? claim->second : nullptr;
}

ItemPtr OfflineCache::holder_below(const std::string& path) const {
  const auto claimant = claimant_below(path);
  return claimant ? claimant : catalog_.first_from_below(path);
}

ItemPtr OfflineCache::directory_moving_over(const std::string& path) const {
  for (auto above = path; !claims_.empty() && !above.empty(); above = parent_of(above)) {
    const auto claim = claims_.find(above);
    if (claim == claims_.end()) continue;
    const auto& attempt = claim->second->attempt;
    if (attempt && attempt->kind == Shipping::move_directory) return claim->second;
  }
  return nullptr;
}

std::nullopt_t OfflineCache::block(const ItemPtr& item, const ItemPtr& blocker, Need need) {
  const bool is_urgent = urgent_.contains(item->id);
  if (is_urgent && blocker->failure) {
    item->failure = blocker->failure;
    urgent_.erase(item->id);
    changed_.notify_all();
    note(*item);
    return std::nullopt;
  }
  if (is_urgent) hurry(*blocker);
  dequeue(*item);
  item->blocker = blocker;
  item->waits_for_path = need == Need::path;
  blocker->blocked.push_back(item);

  // Items can wait for each other in a cycle, as when two names have been swapped. One that holds a
  // path which another needs breaks it, by going to a temporary name.
  ItemPtr mover;
  auto waiter = item;
  do {
    auto next = waiter->blocker.lock();
    if (!next) return std::nullopt;
    if (waiter->waits_for_path && next->origin && (next->has_name() || !next->is_directory)) {
      mover = next;
    }
    waiter = std::move(next);
  } while (waiter != item);
  if (mover) mover->must_step_aside = true;
  requeue(mover ? *mover : *item);
  return std::nullopt;
}

std::string OfflineCache::path_aside(const Item& item) const {
  for (auto above = parent_of(item.origin->path);; above = parent_of(above)) {
    const auto directory = catalog_.from(above);
    if (above.empty() || (directory && directory->is_in_place() && !directory->is_unsure() &&
                          !unsent_directory_above(*directory))) {
      return temporary_path(above, item.origin->path);
    }
  }
}

}  // namespace ferry::detail
