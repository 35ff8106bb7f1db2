// From how items differ from their origins to an order of shipments.
#include <fmt/core.h>

#include "fsapi/remote/hoard/hoard.hpp"
#include "persistence/system/paths.hpp"

namespace ferry::detail {

void Hoard::dequeue(Item& item) {
  if (const auto key = std::exchange(item.queued, std::nullopt)) {
    sends_.erase(*key);
    removals_.erase(*key);
  }
  item.blocker.reset();
}

void Hoard::requeue(Item& item) {
  dequeue(item);
  if (item.is_busy) return;
  if (!item.is_unsent()) {
    unsent_.erase(item.id);
    item.failure.reset();
    if (urgent_.erase(item.id) > 0) changed_.notify_all();
    return;
  }
  unsent_.insert(item.id);
  item.queued = {urgent_.contains(item.id) ? long_ago : item.due, item.id};
  (item.has_name() ? sends_ : removals_).insert(*item.queued);
  work_.notify_one();
}

void Hoard::hurry(Item& item) {
  item.urgent_generation = item.generation;
  if (urgent_.insert(item.id).second) requeue(item);
  start_scheduler();
}

std::optional<Shipment> Hoard::plan(const ItemPtr& item) {
  if (item->attempt) return Shipment{Shipping::inquire, item->attempt->path};
  if (!item->has_name()) return plan_removal(item);
  split_if_moved(*item);
  const auto path = item->path();
  if (!item->is_in_place()) {
    if (const auto holder = holder_of(path)) split_if_moved(*holder);
    const auto holder = holder_of(path);
    if (holder && (holder->has_name() || holder->is_unsure() || item->origin ||
                   holder->is_directory != item->is_directory)) {
      return block(item, holder), std::nullopt;
    }
    if (holder) inherit(*item, *holder);
    if (!item->is_unsent()) return std::nullopt;
    if (!item->parent->is_in_place() || item->parent->is_unsure()) {
      return block(item, item->parent->shared_from_this()), std::nullopt;
    }
  }
  if (item->is_directory) return Shipment{Shipping::make_directory, path};
  if (!item->is_dirty) return Shipment{Shipping::move, path};
  // A file that is still being written goes once it is quiet, or has been synced.
  const auto quiet_at = item->is_rewriting ? Clock::now() + limits::quiet_send_delay
                                           : item->written_at + limits::quiet_send_delay;
  if (item->writers == 0 || item->is_flushed || urgent_.contains(item->id) ||
      quiet_at <= Clock::now()) {
    return Shipment{Shipping::put, path};
  }
  item->due = quiet_at;
  requeue(*item);
  return std::nullopt;
}

std::optional<Shipment> Hoard::plan_removal(const ItemPtr& item) {
  const auto path = item->origin->path;
  if (const auto heir = catalog_.at(path); heir && heir->is_directory == item->is_directory) {
    split_if_moved(*heir);
    if (!heir->origin && !heir->is_unsure()) return inherit(*heir, *item), std::nullopt;
  }
  if (!item->is_directory) return Shipment{Shipping::remove, path};
  const auto inside = holder_below(path);
  if (inside) return block(item, inside), std::nullopt;
  return Shipment{Shipping::remove_directory, path};
}

ItemPtr Hoard::holder_below(const std::string& path) {
  const auto claim = claims_.lower_bound(path + '/');
  if (claim != claims_.end() && is_at_or_below(claim->first, path)) return claim->second;
  auto inside = catalog_.first_from_below(path);
  if (inside) split_if_moved(*inside);
  return inside && !inside->origin ? holder_below(path) : inside;
}

ItemPtr Hoard::holder_of(const std::string& path) const {
  const auto claim = claims_.find(path);
  return claim != claims_.end() ? claim->second : catalog_.from(path);
}

/// A store renames neither a directory nor contents that it lacks: each is a removal and a
/// creation.
void Hoard::split_if_moved(Item& item) {
  if (item.is_unsure() || !item.has_name() || !item.origin || item.is_in_place() ||
      (!item.is_directory && !item.is_dirty)) {
    return;
  }
  const auto removed = catalog_.add(item.is_directory);
  auto origin = item.origin;
  catalog_.set_origin(item, std::nullopt);
  catalog_.set_origin(*removed, std::move(origin));
  // The old name goes no sooner than the new one can come.
  removed->due = std::max(item.due, Clock::now());
  if (item.is_torn) catalog_.set_origin(*removed, std::nullopt);
  item.is_torn = false;
  note(item);
  note(*removed);
  if (urgent_.contains(item.id) && removed->origin) hurry(*removed);
}

/// A removal and a creation at one path are an update, as editors save.
void Hoard::inherit(Item& heir, Item& removed) {
  auto origin = removed.origin;
  const bool is_urgent = urgent_.contains(removed.id);
  catalog_.set_origin(removed, std::nullopt);
  catalog_.set_origin(heir, std::move(origin));
  heir.is_pinned |= removed.is_pinned;
  note(removed);
  note(heir);
  if (is_urgent && heir.is_unsent()) hurry(heir);
}

void Hoard::block(const ItemPtr& item, const ItemPtr& blocker) {
  const bool is_urgent = urgent_.contains(item->id);
  if (is_urgent && blocker->failure) {
    item->failure = blocker->failure;
    urgent_.erase(item->id);
    changed_.notify_all();
    return note(*item);
  }
  if (is_urgent) hurry(*blocker);
  dequeue(*item);
  item->blocker = blocker;
  blocker->blocked.push_back(item);

  // Names that have been swapped wait for each other in a ring, which has a moved file in it.
  ItemPtr mover;
  for (auto each = blocker; each; each = each->blocker.lock()) {
    if (each->has_name() && each->origin && !each->is_directory) mover = each;
    if (each == item) return mover ? step_aside(mover) : requeue(*item);
  }
}

void Hoard::step_aside(const ItemPtr& item) {
  auto place = parent_of(item->origin->path);
  while (!catalog_.from(place) || !catalog_.from(place)->is_in_place()) place = parent_of(place);
  const auto extension = extension_of(item->origin->path).substr(0, 16);
  const auto name = fmt::format("ferry-moving-{:x}{}{}", wall_clock().count(),
                                extension.empty() ? "" : ".", extension);
  start_shipment(item, {Shipping::move, join_path(place, name)});
}

}  // namespace ferry::detail
