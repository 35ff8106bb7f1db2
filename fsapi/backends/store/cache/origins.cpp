// Which item stands for which object in the store, as renames and removals change that.
#include "fsapi/backends/store/cache/offline_cache.hpp"
#include "persistence/base/paths.hpp"

namespace ferry::detail {

void OfflineCache::set_origin(Item& item, std::optional<Origin> origin) {
  const auto path_of = [](const std::optional<Origin>& each) {
    return each ? std::optional(each->path) : std::nullopt;
  };
  if (path_of(origin) == path_of(item.origin)) return catalog_.set_origin(item, std::move(origin));
  if (const auto replaced = origin ? catalog_.from(origin->path) : nullptr) {
    catalog_.set_origin(*replaced, std::nullopt);
    note(*replaced);
  }
  if (item.is_directory && item.origin && origin) rebase(item, origin->path);
  catalog_.set_origin(item, std::move(origin));
  // Whether an entry is in place depends on the origin of its directory.
  for (const auto& [name, child] : std::map(item.children)) {
    if (!child->is_unsent() && !unsent_.contains(child->id)) continue;
    note(*child);
    if (urgent_.contains(item.id) && child->is_unsent()) hurry(*child);
  }
}

void OfflineCache::rebase(Item& directory, const std::string& path) {
  const auto old_length = directory.origin->path.size();
  const auto inside = catalog_.all_from_below(directory.origin->path);
  for (const auto& item : inside) {
    auto origin = *item->origin;
    origin.path.replace(0, old_length, path);
    catalog_.set_origin(*item, std::move(origin));
    if (item->is_directory) ++item->generation;
  }
  ++directory.generation;
  for (const auto& item : inside) {
    if (unsent_.contains(item->id)) note(*item);
  }
}

void OfflineCache::split(Item& item) {
  const auto tombstone = catalog_.add(item.is_directory);
  auto origin = item.origin;
  set_origin(item, std::nullopt);
  catalog_.set_origin(*tombstone, std::move(origin));
  tombstone->due = std::max(item.due, Clock::now());
  item.moves_by_entries = false;
  if (!item.is_directory) supersede(*tombstone, &item);
  note(item);
  note(*tombstone);
  if (urgent_.contains(item.id)) hurry(*tombstone);
}

void OfflineCache::inherit(Item& heir, Item& tombstone) {
  const bool is_urgent = urgent_.contains(tombstone.id);
  heir.is_pinned |= tombstone.is_pinned;
  set_origin(heir, tombstone.origin);
  note(heir);
  if (is_urgent && heir.is_unsent()) hurry(heir);
}

std::vector<ItemPtr> OfflineCache::lineage_of(Item& item) const {
  auto lineage = catalog_.predecessors_of(item);
  lineage.push_back(item.shared_from_this());
  return lineage;
}

bool OfflineCache::has_stored_version(const Item& item) const {
  return item.origin || item.is_unsure() || !catalog_.predecessors_of(item).empty();
}

void OfflineCache::supersede(Item& old, Item* successor) {
  for (const auto& each : lineage_of(old)) {
    catalog_.set_successor(*each, successor);
    if (successor != nullptr) each->is_cancelled.reset();
  }
  if (successor != nullptr) successor->superseding_generation = successor->generation;
}

void OfflineCache::release_predecessors(const Item& item) {
  for (const auto& tombstone : catalog_.predecessors_of(item)) {
    catalog_.set_successor(*tombstone, nullptr);
    note(*tombstone);
  }
}

void OfflineCache::keep_predecessors(const Item& item) {
  for (const auto& tombstone : catalog_.predecessors_of(item)) {
    tombstone->is_cancelled.emplace(true);
    tombstone->due = Clock::now();
    tombstone->is_unsure() ? note(*tombstone) : revert(*tombstone);
  }
}

void OfflineCache::revert(Item& item) {
  // The next listing brings back what the store has.
  const auto stored_in = item.origin ? catalog_.from(parent_of(item.origin->path)) : nullptr;
  for (auto* directory : {item.parent, stored_in.get()}) {
    if (directory == nullptr) continue;
    directory->listed = long_ago;
    directory->absent.clear();
  }
  for (const auto& [name, child] : std::map(item.children)) revert(*child);
  std::erase_if(claims_, [&](const auto& claim) { return claim.second.get() == &item; });
  item.attempt.reset();
  catalog_.set_origin(item, std::nullopt);
  catalog_.unlink(item);
  note(item);
}

void OfflineCache::keep_emptied_directory(const std::string& vacated_path, bool is_urgent) {
  const auto path = parent_of(vacated_path);
  const auto directory = catalog_.from(path);
  if (!connection_.store->features.implicit_directories || path.empty() || !directory ||
      !directory->has_name() || catalog_.first_from_below(path)) {
    return;
  }
  directory->is_emptied.emplace(true);
  directory->due = Clock::now();
  note(*directory);
  if (is_urgent) hurry(*directory);
}

void OfflineCache::await_moves(Lock& lock, const Item& item) {
  constexpr int most_inquiries = 3;
  int inquiries = 0;
  const auto find_mover = [&] {
    if (!item.origin) return ItemPtr();
    const bool is_moving = item.attempt && item.attempt->kind == Shipping::move;
    return is_moving ? catalog_.get(item.id) : directory_moving_over(item.origin->path);
  };
  while (const auto mover = find_mover()) {
    // An interrupted move leaves it under either name, until the store says which.
    if (!mover->is_busy) {
      if (!connection_.store || (inquiries > 0 && link_.problem())) throw offline();
      if (++inquiries > most_inquiries) throw mover->failure.value_or(offline());
      start_shipment(mover, {Shipping::inquire, mover->attempt->path});
    }
    wait(lock, [&] { return !mover->is_busy; });
  }
}

}  // namespace ferry::detail
