#include "fsapi/backends/store/planner/upload_queue.hpp"

#include "persistence/base/paths.hpp"

namespace ferry::detail {

void UploadQueue::update(Item& item) {
  const auto held = item.shared_from_this();
  catalog_.touch(item);
  if (!item.has_name() && item.is_idle()) {
    item.cached = item.durable = {};
    item.is_dirty = false;
    item.patch.reset();
    if (!item.is_directory) events_.blob_unneeded(item.id);
    if (!item.origin && !item.attempt && !item.doubt) catalog_.erase(item);
  }
  events_.item_updated(item);
  requeue(item);
  for (const auto& weak : std::exchange(item.blocked, {})) {
    const auto waiter = weak.lock();
    if (waiter && waiter->blocker.lock() == held) requeue(*waiter);
  }
}

void UploadQueue::update_tree(Item& item, Time due) {
  item.due = due;
  item.failure.reset();
  update(item);
  for (const auto& [name, child] : item.children) {
    if (child->is_directory || child->is_unsent()) update_tree(*child, due);
  }
}

void UploadQueue::requeue(Item& item) {
  dequeue(item);
  if (item.is_busy) return;
  if (!item.is_unsent()) {
    unsent_.erase(item.id);
    item.failure.reset();
    item.must_vacate = false;
    end_urgency(item);
    return;
  }
  unsent_.insert(item.id);
  item.queued = {is_urgent(item) ? long_ago : item.due, item.id};
  (item.has_name() ? sends_ : removals_).insert(*item.queued);
  events_.queued(item.queued->first);
}

void UploadQueue::dequeue(Item& item) {
  if (const auto key = std::exchange(item.queued, std::nullopt)) {
    sends_.erase(*key);
    removals_.erase(*key);
  }
  item.blocker.reset();
}

void UploadQueue::block(const ItemPtr& item, const ItemPtr& blocker, Need need) {
  if (is_urgent(*item) && blocker->failure) {
    item->failure = blocker->failure;
    end_urgency(*item);
    update(*item);
    return;
  }
  if (is_urgent(*item)) expedite(*blocker);
  dequeue(*item);
  item->blocker = blocker;
  item->waits_for_path = need == Need::path;
  blocker->blocked.push_back(item);

  // Items can wait for each other in a cycle, as when two names have been swapped. One that holds a
  // path which another needs breaks the cycle, by going to a temporary name.
  ItemPtr mover;
  auto waiter = item;
  do {
    auto next = waiter->blocker.lock();
    if (!next) return;
    if (waiter->waits_for_path && next->origin && (next->has_name() || !next->is_directory)) {
      mover = next;
    }
    waiter = std::move(next);
  } while (waiter != item);
  if (mover) mover->must_vacate = true;
  requeue(mover ? *mover : *item);
}

void UploadQueue::expedite(Item& item) {
  item.urgent_generation = item.generation;
  if (urgent_.insert(item.id).second) requeue(item);
}

bool UploadQueue::end_urgency(const Item& item) {
  if (urgent_.erase(item.id) == 0) return false;
  events_.urgency_ended();
  return true;
}

void UploadQueue::fail_all_urgent(const Error& error) {
  for (const auto id : std::exchange(urgent_, {})) {
    const auto item = catalog_.get(id);
    item->failure = error;
    requeue(*item);
  }
  events_.urgency_ended();
}

UploadQueue::Head UploadQueue::first_send(Time now, Time background_from) const {
  return first_of(sends_, now, background_from);
}

UploadQueue::Head UploadQueue::first_removal(Time now, Time background_from) const {
  return first_of(removals_, now, background_from);
}

UploadQueue::Head UploadQueue::first_of(const Schedule& schedule, Time now,
                                        Time background_from) const {
  if (schedule.empty()) return {};
  const auto [time, id] = *schedule.begin();
  const auto due = time == long_ago ? long_ago : std::max(time, background_from);
  return {due <= now ? catalog_.get(id) : nullptr, due};
}

std::vector<ItemPtr> UploadQueue::unsent_below(const std::string& top) const {
  const auto directory = catalog_.at(top);
  const auto stored_top = directory && directory->origin ? directory->origin->path : top;
  const auto is_stored_below = [&](const std::string& path) {
    return is_at_or_below(path, top) || is_at_or_below(path, stored_top);
  };
  const auto is_of_top = [&](const Item& item) {
    const auto successor = catalog_.get(item.successor.value_or(0));
    const auto path = successor ? successor->path() : item.path();
    const bool is_above = item.has_name() && item.is_directory && is_at_or_below(top, path);
    return is_above || is_at_or_below(path, top) ||
           (item.attempt && is_stored_below(item.attempt->path)) ||
           (item.doubt && std::ranges::any_of(item.doubt->paths, is_stored_below)) ||
           (item.origin && is_stored_below(item.origin->path));
  };
  std::vector<ItemPtr> items;
  for (const auto id : unsent_) {
    auto item = catalog_.get(id);
    if (top.empty() || is_of_top(*item)) items.push_back(std::move(item));
  }
  return items;
}

}  // namespace ferry::detail
