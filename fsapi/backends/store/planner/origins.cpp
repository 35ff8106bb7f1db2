#include "fsapi/backends/store/planner/origins.hpp"

#include "persistence/base/paths.hpp"

namespace ferry::detail {

void Origins::claim(const ItemPtr& item, const std::string& path) {
  claims_[path] = item;
  if (item->origin) claims_[item->origin->path] = item;
}

ItemPtr Origins::holder_of(const std::string& path) const {
  const auto claim = claims_.find(path);
  return claim != claims_.end() ? claim->second : catalog_.from(path);
}

ItemPtr Origins::holder_below(const std::string& path) const {
  const auto claimant = claimant_below(path);
  return claimant ? claimant : catalog_.first_from_below(path);
}

ItemPtr Origins::claimant_below(const std::string& path) const {
  const auto claim = claims_.lower_bound(path + '/');
  return claim != claims_.end() && is_at_or_below(claim->first, path) ? claim->second : nullptr;
}

ItemPtr Origins::directory_moving_over(const std::string& path) const {
  for (auto above = path; !claims_.empty() && !above.empty(); above = parent_of(above)) {
    const auto claim = claims_.find(above);
    if (claim == claims_.end()) continue;
    const auto& attempt = claim->second->attempt;
    if (attempt && attempt->kind == OperationKind::move_directory) return claim->second;
  }
  return nullptr;
}

ItemPtr Origins::mover_of(const Item& item) const {
  if (!item.origin) return nullptr;
  const bool is_moving = item.attempt && item.attempt->kind == OperationKind::move;
  return is_moving ? catalog_.get(item.id) : directory_moving_over(item.origin->path);
}

void Origins::set_origin(Item& item, std::optional<Origin> origin) {
  const auto path_of = [](const std::optional<Origin>& each) {
    return each ? std::optional(each->path) : std::nullopt;
  };
  if (path_of(origin) == path_of(item.origin)) return catalog_.set_origin(item, std::move(origin));
  if (const auto replaced = origin ? catalog_.from(origin->path) : nullptr) {
    catalog_.set_origin(*replaced, std::nullopt);
    queue_.update(*replaced);
  }
  if (item.is_directory && item.origin && origin) move_entries(item, origin->path);
  catalog_.set_origin(item, std::move(origin));
  // Whether an entry is in place depends on the origin of its directory.
  for (const auto& [name, child] : std::map(item.children)) {
    if (!child->is_unsent() && !queue_.contains(*child)) continue;
    queue_.update(*child);
    if (queue_.is_urgent(item) && child->is_unsent()) queue_.expedite(*child);
  }
}

void Origins::move_entries(Item& directory, const std::string& path) {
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
    if (queue_.contains(*item)) queue_.update(*item);
  }
}

void Origins::split_rename(Item& item, Time now) {
  const auto tombstone = catalog_.add(item.is_directory);
  auto origin = item.origin;
  set_origin(item, std::nullopt);
  catalog_.set_origin(*tombstone, std::move(origin));
  tombstone->due = std::max(item.due, now);
  item.moves_by_entries = false;
  if (!item.is_directory) supersede(*tombstone, &item);
  queue_.update(item);
  queue_.update(*tombstone);
  if (queue_.is_urgent(item)) queue_.expedite(*tombstone);
}

void Origins::take_over(Item& item, Item& tombstone) {
  const bool is_urgent = queue_.is_urgent(tombstone);
  item.is_pinned |= tombstone.is_pinned;
  set_origin(item, tombstone.origin);
  queue_.update(item);
  if (is_urgent && item.is_unsent()) queue_.expedite(item);
}

bool Origins::forget(Item& item) {
  if (item.is_unsure() || item.is_unsent() || !item.origin || item.writers > 0) return false;
  // A flat store shows no directory from the removal of its last file until that is settled.
  if (item.is_directory && is_flat_store_ && claimant_below(item.origin->path)) return false;
  for (const auto& [name, child] : std::map(item.children)) forget(*child);
  // A directory that stays has no origin any more, so it will be made again.
  set_origin(item, std::nullopt);
  const bool goes = item.children.empty();
  item.is_listed = true;
  if (goes) catalog_.unlink(item);
  queue_.update(item);
  return goes;
}

void Origins::revert(Item& item) {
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
  catalog_.set_doubt(item, std::nullopt);
  catalog_.set_origin(item, std::nullopt);
  catalog_.unlink(item);
  queue_.update(item);
}

ItemPtr Origins::keep_emptied_directory(const std::string& vacated_path, Time now) {
  const auto path = parent_of(vacated_path);
  auto directory = catalog_.from(path);
  if (!is_flat_store_ || path.empty() || !directory || !directory->has_name() ||
      catalog_.first_from_below(path)) {
    return nullptr;
  }
  directory->is_emptied.emplace(true);
  directory->due = now;
  queue_.update(*directory);
  return directory;
}

std::vector<ItemPtr> Origins::with_predecessors(Item& item) const {
  auto items = catalog_.predecessors_of(item);
  items.push_back(item.shared_from_this());
  return items;
}

bool Origins::has_stored_version(const Item& item) const {
  return item.origin || item.is_unsure() || !catalog_.predecessors_of(item).empty();
}

ItemPtr Origins::tombstone_at(const Item& directory, const std::string& name) const {
  auto found = directory.origin ? holder_of(join_path(directory.origin->path, name)) : nullptr;
  return found && !found->has_name() && !found->is_directory && !found->successor ? found : nullptr;
}

void Origins::supersede(Item& old, Item* successor) {
  for (const auto& each : with_predecessors(old)) {
    catalog_.set_successor(*each, successor);
    if (successor != nullptr) each->is_cancelled.reset();
  }
  if (successor != nullptr) successor->superseding_generation = successor->generation;
}

void Origins::release_predecessors(const Item& item) {
  for (const auto& tombstone : catalog_.predecessors_of(item)) {
    catalog_.set_successor(*tombstone, nullptr);
    queue_.update(*tombstone);
  }
}

void Origins::keep_predecessors(const Item& item, Time now) {
  for (const auto& tombstone : catalog_.predecessors_of(item)) {
    tombstone->is_cancelled.emplace(true);
    tombstone->due = now;
    if (tombstone->is_unsure()) {
      queue_.update(*tombstone);
    } else {
      revert(*tombstone);
    }
  }
}

}  // namespace ferry::detail
