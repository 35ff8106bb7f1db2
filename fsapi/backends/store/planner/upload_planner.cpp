#include "fsapi/backends/store/planner/upload_planner.hpp"

#include <cerrno>

#include "fsapi/backends/store/reintegration.hpp"
#include "persistence/base/paths.hpp"

namespace ferry::detail {
namespace {

using Kind = OperationKind;

bool is_removal(const StoreOperation& operation) {
  return operation.kind() == Kind::remove || operation.kind() == Kind::remove_directory;
}

/// The highest directory above `item` that the store does not yet have under its local name.
ItemPtr unsent_directory_above(const Item& item) {
  Item* found = nullptr;
  for (auto* above = item.parent; above != nullptr; above = above->parent) {
    if (!above->is_in_place() || above->is_unsure()) found = above;
  }
  return found != nullptr ? found->shared_from_this() : nullptr;
}

/// Puts the bytes that a patched file lacks into `buffer`, as far as the store has any at `source`.
void fill_from_store(ObjectStore& store, const std::string& source, const RangeSet& missing,
                     std::uint64_t offset, std::span<char> buffer) try {
  for (auto range : missing.inside({offset, offset + buffer.size()})) {
    store.get(source, "", range.begin, range.size(), [&](std::string_view bytes) {
      range.begin += bytes.copy(buffer.subspan(range.begin - offset).data(), range.size());
    });
  }
} catch (const Error& error) {
  if (error.os_error() != ENOENT && error.os_error() != ENOTDIR) throw;
}

}  // namespace

void UploadJob::give_contents(ReintegrationContext& context, const Upload& blob,
                              ObjectStore& store) const {
  context.is_incomplete = is_incomplete;
  context.contents = blob;
  if (patch && !patch->source && operation.origin) context.unchanged = patch->unchanged;
  if (!patch || !patch->source) return;
  context.contents.read_at = [this, blob, &store](std::uint64_t at, std::span<char> buffer) {
    blob.read_at(at, buffer);
    fill_from_store(store, *patch->source, missing, at, buffer);
  };
}

void UploadPlanner::recover() {
  for (const auto& [id, item] : std::map(catalog_.items().begin(), catalog_.items().end())) {
    if (item->attempt) origins_.claim(item, item->attempt->path);
    if (!item->origin && !item->is_unsent()) catalog_.unlink(*item);  // A part file.
    if (item->is_unsent() || !item->has_name()) queue_.update(*item);
  }
}

void UploadPlanner::set_features(const StoreFeatures& features) {
  features_ = features;
  origins_.set_flat_store(features.implicit_directories);
}

void UploadPlanner::begin_sync(const std::vector<ItemPtr>& items) {
  for (const auto& item : queue_.unsent_below("")) item->failure.reset();
  ++sync_round_;
  for (const auto& item : items) queue_.expedite(*item);
}

UploadPlanner::Next UploadPlanner::next(Instant now, LinkState link) {
  if (catalog_.has_doubts()) return {};
  // One operation is enough to find out whether a store is back.
  if (running_ >= (link.is_failing ? 1 : features_.transfers)) return {};
  for (;;) {
    const auto send = queue_.first_send(now.steady, link.background_from);
    // Removals come last, so that a file that was copied and then removed is copied first.
    const auto removal = running_sends_ == 0
                             ? queue_.first_removal(now.steady, link.background_from)
                             : UploadQueue::Head();
    const auto item = send.item ? send.item : removal.item;
    if (!item) return {.due = std::min(send.due, removal.due)};
    if (auto operation = plan(item, now)) return {.job = start(item, std::move(*operation))};
  }
}

void UploadPlanner::fail_sync(const Error& error) {
  ++failures_;
  queue_.fail_all_urgent(error);
}

UploadJob UploadPlanner::inquire(const ItemPtr& item) { return start(item, plan_inquiry(*item)); }

UploadPlanner::Plan UploadPlanner::plan(const ItemPtr& item, Instant now) {
  if (item->attempt) return plan_inquiry(*item);
  if (item->origin) {
    const auto& stored_path = item->origin->path;
    if (const auto mover = origins_.directory_moving_over(stored_path)) return block(item, mover);
    if (const auto holder = origins_.holder_of(stored_path); holder != item)
      return block(item, holder);
    if (item->is_cancelled == true) {
      origins_.revert(*item);
      return std::nullopt;
    }
    if (item->must_vacate) return plan_move(item, temporary_path_for(*item, now));
  }
  if (!item->has_name()) return plan_removal(item);
  if (const auto above = unsent_directory_above(*item)) return block(item, above);
  if (const auto alias = item->alias.lock();
      alias && alias != item && (alias->must_vacate || alias->is_unsure())) {
    return block(item, alias);
  }
  const auto path = item->path();
  if (!item->differs_from_origin()) return plan_attributes(item);
  // The patch comes before a rename, by which the file may take the place of another.
  if (item->is_dirty && item->is_patched_in_place()) return plan_put(*item, now.steady);
  if (!item->is_in_place()) {
    // A store can rename only what it has, so changed contents are a creation and then a removal.
    if (item->origin && item->is_dirty) origins_.split_rename(*item, now.steady);
    if (item->origin && item->is_directory && !moves_whole(*item)) return plan_move(item, path);
    auto holder = origins_.holder_of(path);
    if (!holder && item->origin && item->is_directory) holder = origins_.holder_below(path);
    if (holder && !can_replace(*item, *holder)) return block(item, holder, Need::path);
    if (item->origin) return plan_move(item, path);
    if (holder) origins_.take_over(*item, *holder);
    if (!item->differs_from_origin()) return std::nullopt;
  }
  if (item->is_directory) return StoreOperation{store_op::MakeDirectory{item->attributes()}, path};
  return plan_put(*item, now.steady);
}

UploadPlanner::Plan UploadPlanner::plan_put(Item& item, Time now) {
  const auto ready_at = time_to_put(item, now);
  if (ready_at <= now) {
    return StoreOperation{store_op::Put{item.attributes()},
                          item.is_patched_in_place() ? item.origin->path : item.path()};
  }
  item.due = ready_at;
  if (queue_.end_urgency(item)) {
    item.failure = Error(Errc::busy, item.name + " is still being written", ETXTBSY);
  }
  queue_.update(item);
  return std::nullopt;
}

/// A directory gets its permissions last, as they may keep the store from filling it.
UploadPlanner::Plan UploadPlanner::plan_attributes(const ItemPtr& item) {
  for (const auto& [name, child] : item->children) {
    if (child->differs_from_origin()) return block(item, child);
  }
  return StoreOperation{store_op::SetAttributes{item->attributes()}, item->origin->path};
}

UploadPlanner::Plan UploadPlanner::plan_move(const ItemPtr& item, const std::string& path) {
  if (!item->is_directory) {
    return StoreOperation{store_op::Move{item->modified, replaced_at(path, *item)}, path};
  }
  if (!moves_whole(*item)) return StoreOperation{store_op::List(), item->origin->path};
  if (const auto inside = origins_.claimant_below(item->origin->path)) return block(item, inside);
  return StoreOperation{store_op::MoveDirectory(), path};
}

UploadPlanner::Plan UploadPlanner::plan_removal(const ItemPtr& item) {
  const auto path = item->origin->path;
  if (item->is_directory) {
    if (const auto inside = origins_.holder_below(path)) return block(item, inside, Need::path);
    return StoreOperation{store_op::RemoveDirectory(), path};
  }
  // A tombstone from an earlier release names no successor, and the file at its path is one.
  const auto successor = item->successor ? catalog_.get(*item->successor) : catalog_.at(path);
  if (successor && !successor->is_directory && successor->has_name() && successor->is_unsent()) {
    return block(item, successor);
  }
  return StoreOperation{store_op::Remove(), path};
}

StoreOperation UploadPlanner::plan_inquiry(const Item& item) const {
  const auto& attempt = *item.attempt;
  return {store_op::Inquire{attempt, replaced_at(attempt.path, item)}, attempt.path};
}

UploadPlanner::Plan UploadPlanner::block(const ItemPtr& item, const ItemPtr& blocker, Need need) {
  queue_.block(item, blocker, need);
  return std::nullopt;
}

Time UploadPlanner::time_to_put(const Item& item, Time now) const {
  const auto later = now + limits::quiet_send_delay;
  if (item.is_being_rewritten() && item.forced_rewrite != item.rewrites) return later;
  if (item.writers == 0 || queue_.is_urgent(item)) return long_ago;
  if (item.is_rewriting || item.is_incomplete()) return later;
  return item.is_flushed ? long_ago : item.written_at + limits::quiet_send_delay;
}

bool UploadPlanner::moves_whole(const Item& directory) const {
  return features_.moves_directories && !directory.moves_by_entries;
}

bool UploadPlanner::can_replace(const Item& item, const Item& holder) const {
  if (!holder.is_tombstone() || holder.is_unsure() || holder.must_vacate ||
      holder.is_cancelled == true || holder.is_directory != item.is_directory) {
    return false;
  }
  if (item.is_directory) return !item.origin;
  const auto successor = catalog_.get(holder.successor.value_or(0));
  return !successor || successor.get() == &item || !successor->has_name() ||
         !successor->is_unsent();
}

std::optional<Origin> UploadPlanner::replaced_at(const std::string& path, const Item& item) const {
  const auto holder = catalog_.from(path);
  return holder && holder.get() != &item ? holder->origin : std::nullopt;
}

std::string UploadPlanner::temporary_path_for(const Item& item, Instant now) const {
  for (auto above = parent_of(item.origin->path);; above = parent_of(above)) {
    const auto directory = catalog_.from(above);
    if (above.empty() || (directory && directory->is_in_place() && !directory->is_unsure() &&
                          !unsent_directory_above(*directory))) {
      return temporary_path(above, item.origin->path, now.wall);
    }
  }
}

UploadJob UploadPlanner::start(const ItemPtr& item, StoreOperation operation) {
  const auto kind = operation.kind();
  queue_.dequeue(*item);
  item->is_busy = true;
  operation.origin = item->origin;
  if (kind != Kind::inquire) item->must_vacate = false;
  // From now on nothing may ask the store about what is in the directory.
  if (kind == Kind::move_directory) item->attempt = {kind, operation.path};
  origins_.claim(item, operation.path);
  ++running_;
  running_sends_ += is_removal(operation) ? 0 : 1;
  return {.item = item,
          .operation = std::move(operation),
          .needs_contents = kind == Kind::put || (kind == Kind::inquire && item->is_dirty),
          .sync_round = sync_round_};
}

bool UploadPlanner::take_contents(UploadJob& job, Time now) {
  auto& item = *job.item;
  if (job.operation.kind() == Kind::put && item.is_rewriting && time_to_put(item, now) > now) {
    end_without_failure(job, now);
    return false;
  }
  job.generation = item.generation;
  job.is_incomplete = item.is_incomplete();
  job.patch = item.patch;
  job.missing = item.missing();
  if (auto* put = std::get_if<store_op::Put>(&job.operation.action))
    put->attributes = item.attributes();
  item.is_flushed = false;
  return true;
}

std::optional<Store::Survives> UploadPlanner::record_attempt(const UploadJob& job,
                                                             const std::string& digest) {
  const auto kind = job.operation.kind();
  if (kind == Kind::inquire || kind == Kind::set_attributes) return std::nullopt;
  auto& item = *job.item;
  item.attempt = {job.operation.kind(), job.operation.path, digest};
  catalog_.touch(item);
  // Forgotten in a power cut, a directory's move would leave changes inside with paths that are
  // gone.
  return item.is_directory && item.origin && item.has_name() ? Store::Survives::power_cut
                                                             : Store::Survives::kill;
}

std::optional<Conflict> UploadPlanner::succeeded(const UploadJob& job, OperationResult result,
                                                 Instant now) {
  job.item->attempt.reset();
  std::optional<Conflict> conflict;
  if (!apply_refusal(job, result)) conflict = apply(job, std::move(result), now.steady);
  if (conflict) add_conflict(*conflict, now);
  end_without_failure(job, now.steady);
  return conflict;
}

void UploadPlanner::listed(const UploadJob& job, Time now) {
  if (job.item->has_name() && !job.item->is_in_place()) origins_.split_rename(*job.item, now);
  end_without_failure(job, now);
}

void UploadPlanner::failed(const UploadJob& job, const Error& error, Time now) {
  // A sync that has begun since the job's start wants a try of its own.
  if (job.sync_round != sync_round_) return end(job, now);
  auto& item = *job.item;
  ++failures_;
  item.failure = error;
  queue_.end_urgency(item);
  if (error.code() == Errc::unreachable) {
    item.due = now;
    queue_.fail_all_urgent(error);
  } else {
    const Duration pause = limits::send_delay * (1U << std::min(item.failures, 16U));
    item.due = now + std::min<Duration>(pause, limits::longest_send_pause);
    ++item.failures;
  }
  end(job, now);
}

bool UploadPlanner::apply_refusal(const UploadJob& job, const OperationResult& result) {
  auto& item = *job.item;
  if (!result.obstacle.empty()) {
    // The directories from the obstacle down are then made anew, and the first meets the conflict.
    for (auto above = parent_of(job.operation.path); above.size() >= result.obstacle.size();
         above = parent_of(above)) {
      const auto directory = catalog_.from(above);
      if (!directory || directory->is_unsure()) continue;
      for (const auto& [name, child] : std::map(directory->children)) origins_.forget(*child);
      origins_.set_origin(*directory, std::nullopt);
      queue_.update(*directory);
    }
    // Only what is to be moved still has something in the store.
    const auto kind = job.operation.kind();
    if (kind != Kind::move && kind != Kind::move_directory) origins_.set_origin(item, std::nullopt);
    return true;
  }
  if (const auto alias = result.alias.empty() ? nullptr : catalog_.from(result.alias)) {
    item.alias = alias;
    alias->must_vacate = true;
    queue_.requeue(*alias);
  }
  item.moves_by_entries |= result.must_move_entries;
  return result.must_move_entries || !result.alias.empty();
}

std::optional<Conflict> UploadPlanner::apply(const UploadJob& job, OperationResult result,
                                             Time now) {
  auto& item = *job.item;
  const auto kind = job.operation.kind();
  auto conflict = std::move(result.conflict);
  const bool becomes_copy = conflict && !conflict->copy.empty();
  const bool is_gone = kind == Kind::move && !result.origin;
  if (becomes_copy && item.is_patched_in_place() && item.has_name() && !item.is_in_place())
    return part_from_origin(item, std::move(*conflict));
  if (becomes_copy &&
      (item.path() != job.operation.path || !item.has_name() || catalog_.at(conflict->copy))) {
    return std::nullopt;  // The item has been renamed meanwhile, and is planned anew.
  }
  origins_.set_origin(item, std::move(result.origin));
  if (const auto* set = std::get_if<store_op::SetAttributes>(&job.operation.action)) {
    // A directory's time changes with each name in it, and is not sent.
    const auto& [mode, modified] = set->attributes;
    if (mode == item.mode() && (item.is_directory || modified == item.modified))
      item.has_new_attributes.reset();
    return std::nullopt;
  }
  if (kind == Kind::inquire) return std::nullopt;
  if (kind == Kind::remove) ++removed_files_;
  if (kind == Kind::put && job.is_incomplete) {
    origins_.keep_predecessors(item, now);
    item.is_torn = false;
    item.unwritten.reset();
  }
  item.is_emptied.reset();
  item.checked = item.verified = conflict ? long_ago : now;
  if (becomes_copy) {
    catalog_.link(item, *item.parent, leaf_of(conflict->copy));
    queue_.update_tree(item, now);
    for (const auto& each : queue_.unsent_below(conflict->copy)) {
      if (queue_.is_urgent(item)) queue_.expedite(*each);
    }
  } else if (is_gone && item.has_name() && (item.is_dirty || item.is_whole())) {
    // Only this node still has the contents, so they go back under the new name.
    item.is_dirty = true;
    if (!item.patch) item.cached = item.durable = {};
    conflict->has_client_won = true;
  } else if (is_gone) {
    origins_.keep_predecessors(item, now);
    catalog_.unlink(item);
  } else if (kind == Kind::put) {
    apply_put(job, now);
  } else if (kind == Kind::move && !item.is_dirty && item.is_in_place()) {
    origins_.release_predecessors(item);
  }
  return conflict;
}

Conflict UploadPlanner::part_from_origin(Item& item, Conflict conflict) {
  origins_.set_origin(item, std::nullopt);
  conflict.copy = item.path();
  return conflict;
}

void UploadPlanner::apply_put(const UploadJob& job, Time now) {
  auto& item = *job.item;
  const bool was_in_place = job.patch && !job.patch->source;
  if (!was_in_place &&
      std::get<store_op::Put>(job.operation.action).attributes == item.attributes())
    item.has_new_attributes.reset();
  if (item.patch) item.patch->source.reset();
  if (job.generation >= item.superseding_generation) origins_.release_predecessors(item);
  // The replaced version has gone now, so a write that fails later costs the store nothing.
  if (!item.is_rewriting) item.has_overwritten = false;
  if (item.generation == job.generation && !job.is_being_edited) {
    item.is_dirty = item.is_rewriting = item.has_overwritten = item.is_torn = false;
    item.unwritten.reset();
    item.patch.reset();
    item.cached = item.durable = RangeSet(Range{0, job.contents_size}) - job.missing;
    return;
  }
  item.due = now + (item.writers > 0 ? limits::flushed_send_delay : limits::send_delay);
  if (job.generation >= item.urgent_generation && item.is_in_place()) queue_.end_urgency(item);
}

void UploadPlanner::end_without_failure(const UploadJob& job, Time now) {
  // An inquiry sends nothing, so the cause of the last failure still stands.
  if (job.operation.kind() != Kind::inquire) {
    job.item->failure.reset();
    job.item->failures = 0;
  }
  end(job, now);
}

void UploadPlanner::end(const UploadJob& job, Time now) {
  auto& item = *job.item;
  const auto& operation = job.operation;
  // While the outcome is unknown, the item keeps its claims.
  if (!item.attempt) origins_.release_claim(operation.path);
  if (!item.attempt && operation.origin) {
    const auto& old_path = operation.origin->path;
    origins_.release_claim(old_path);
    if (operation.kind() != Kind::list && !catalog_.from(old_path)) {
      const auto emptied = origins_.keep_emptied_directory(old_path, now);
      if (emptied && queue_.is_urgent(item)) queue_.expedite(*emptied);
    }
  }
  item.is_busy = false;
  --running_;
  running_sends_ -= is_removal(operation) ? 0 : 1;
  queue_.update(item);
}

bool UploadPlanner::is_free(const std::string& path) const {
  return !catalog_.at(path) && !origins_.holder_of(path);
}

std::string UploadPlanner::path_being_vacated(const std::string& version) const {
  if (version.empty()) return {};
  for (const auto& item : queue_.unsent_below("")) {
    if (item->origin && item->origin->version == version && !item->is_in_place())
      return item->origin->path;
  }
  return {};
}

void UploadPlanner::add_conflict(Conflict conflict, Instant now) {
  // The store has something in that directory that this node has not seen.
  if (const auto directory = catalog_.at(parent_of(conflict.path))) {
    directory->listed = long_ago;
    directory->absent.clear();
  }
  conflict.time = now.wall;
  catalog_.add(std::move(conflict));
}

}  // namespace ferry::detail
