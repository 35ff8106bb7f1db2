// The thread that starts shipments, and what becomes of an item after one.
#include <fmt/core.h>

#include <cerrno>

#include "fsapi/backends/store/blob.hpp"
#include "fsapi/backends/store/cache/offline_cache.hpp"
#include "persistence/base/log.hpp"
#include "persistence/base/paths.hpp"

namespace ferry::detail {
namespace {

constexpr int most_sync_rounds = 8;

bool is_removal(const Shipment& shipment) {
  return shipment.kind == Shipping::remove || shipment.kind == Shipping::remove_directory;
}

}  // namespace

void OfflineCache::sync(const std::string& top, Rewrites rewrites) {
  send_all(top, rewrites);
  auto lock = enter();
  if (const auto make_safe = connection_.make_safe)
    call(lock, [&](ObjectStore&) { make_safe(top); });
}

void OfflineCache::send_all(const std::string& top, Rewrites rewrites) {
  auto lock = enter();
  // The kernel tells of the last close of a file only after the program has gone on.
  wait(lock, [&, unsent = unsent_below(top), end = Clock::now() + limits::send_delay] {
    return rewrites == Rewrites::send || Clock::now() > end ||
           std::ranges::none_of(unsent, &Item::is_being_rewritten);
  });
  // A failure ends the wait for other changes too, and a try in the background may clear it before
  // this thread looks. So only a round in which nothing has failed proves that all was sent.
  for (int round = 0; round < most_sync_rounds; ++round) {
    const auto failed_before = failed_shipments_;
    const auto removed_before = removed_files_;
    try {
      try_to_send(lock, top, rewrites);
    } catch (const Error& error) {
      // Removals go last, and may have made room for what a full store refused before them.
      const bool may_be_full = error.os_error() == ENOSPC || error.os_error() == EIO;
      if (may_be_full && removed_files_ != removed_before) continue;
      throw;
    }
    if (failed_shipments_ == failed_before) return;
  }
  throw store_error(EHOSTUNREACH, "requests to the store keep failing");
}

void OfflineCache::try_to_send(Lock& lock, const std::string& top, Rewrites rewrites) {
  for (const auto& item : unsent_below("")) item->failure.reset();
  last_sync_ = Clock::now();
  const auto items = unsent_below(top);
  if (!items.empty() && (!connection_.store || link_.chosen == LinkMode::disconnected))
    throw offline();
  for (const auto& item : items) {
    if (rewrites == Rewrites::send) item->forced_rewrite = item->rewrites;
    hurry(*item);
  }
  wait(lock, [&] { return urgent_.empty(); });
  for (const auto& item : unsent_below(top)) {
    if (!item->failure || item->failure->os_error() == ETXTBSY) continue;
    const auto path = item->has_name() ? item->path()
                      : item->attempt  ? item->attempt->path
                                       : item->origin->path;
    const bool is_of_all = item->failure->code() == Errc::unreachable || is_at_or_below(top, path);
    if (is_of_all) throw Error(*item->failure);
    const bool is_below = !top.empty() && is_at_or_below(path, top);
    throw item->failure->within(is_below ? path.substr(top.size() + 1) : path);
  }
}

std::optional<Error> OfflineCache::flush(const std::string& top) try {
  if (const auto lock = enter(); !unsent_below(top).empty()) {
    if (link_.mode(Clock::now()) == LinkMode::weak) {
      return store_error(EHOSTUNREACH, "the volume is in weak mode");
    }
    if (!link_.is_worth_a_call(Clock::now())) return offline();
  }
  send_all(top, Rewrites::leave);
  return std::nullopt;
} catch (const Error& error) {
  if (error.code() != Errc::unreachable) throw;
  return error;
}

std::vector<ItemPtr> OfflineCache::unsent_below(const std::string& top) const {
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
           (item.origin && is_stored_below(item.origin->path));
  };
  std::vector<ItemPtr> items;
  for (const auto id : unsent_) {
    auto item = catalog_.get(id);
    if (top.empty() || is_of_top(*item)) items.push_back(std::move(item));
  }
  return items;
}

void OfflineCache::start_scheduler() {
  if (!scheduler_.joinable() && !is_stopping_) scheduler_ = std::thread([this] { schedule(); });
  work_.notify_one();
}

void OfflineCache::schedule() {
  ::pthread_setname_np(::pthread_self(), "ferry.remote");
  for (Lock lock(space_->mutex); !is_stopping_;) {
    auto next = never;
    try {
      if (connection_.store) next = std::min(start_shipments(), start_pinning());
      commit();
    } catch (const Error& error) {
      log(error.os_error() == ENOSPC ? Severity::info : Severity::error,
          error.within("cannot send changes").what());
      next = Clock::now() + limits::flushed_send_delay;
    }
    next == never ? work_.wait(lock) : void(work_.wait_for(lock, next - Clock::now()));
  }
}

Time OfflineCache::start_shipments() {
  const auto unasked_from = is_active_ ? link_.sends_from() : never;
  const auto start_of = [&](const std::set<std::pair<Time, Ino>>& queue) {
    if (queue.empty()) return never;
    return queue.begin()->first == long_ago ? long_ago
                                            : std::max(queue.begin()->first, unasked_from);
  };
  // One shipment is enough to find out whether a store is back.
  while (shipping_ < (link_.problem() ? 1 : connection_.store->features.transfers)) {
    const auto now = Clock::now();
    // Removals come last, so that a file that was copied and then removed is copied first.
    const auto removal_at = sending_ == 0 ? start_of(removals_) : never;
    const auto& queue = start_of(sends_) <= now || removal_at > now ? sends_ : removals_;
    if (start_of(queue) > now) return std::min(start_of(sends_), removal_at);
    const auto item = catalog_.get(queue.begin()->second);
    if (auto shipment = plan(item)) start_shipment(item, std::move(*shipment));
  }
  return never;
}

void OfflineCache::claim(const ItemPtr& item, const std::string& path) {
  claims_[path] = item;
  if (item->origin) claims_[item->origin->path] = item;
}

void OfflineCache::start_shipment(const ItemPtr& item, Shipment shipment) {
  dequeue(*item);
  item->is_busy = true;
  shipment.origin = item->origin;
  shipment.winner = connection_.settings.winner;
  shipment.attempt = item->attempt.value_or(Attempt());
  shipment.modified = item->modified;
  if (const auto holder = catalog_.from(shipment.path); holder && holder != item) {
    shipment.replaced = holder->origin;
  }
  shipment.is_free = [this](const std::string& path) {
    const std::lock_guard lock(space_->mutex);
    return !catalog_.at(path) && !holder_of(path);
  };
  shipment.path_being_vacated = [this](const std::string& version) {
    const std::lock_guard lock(space_->mutex);
    for (const auto id : unsent_) {
      const auto each = catalog_.get(id);
      if (each->origin && !version.empty() && each->origin->version == version &&
          !each->is_in_place()) {
        return each->origin->path;
      }
    }
    return std::string();
  };
  shipment.on_conflict = [this](Conflict conflict) {
    const std::lock_guard lock(space_->mutex);
    note_conflict(std::move(conflict));
    publish();
  };
  if (shipment.kind != Shipping::inquire) item->must_step_aside = false;
  // From now on nothing may ask the store about what is in the directory.
  if (shipment.kind == Shipping::move_directory) item->attempt = {shipment.kind, shipment.path};
  claim(item, shipment.path);
  ++shipping_;
  sending_ += is_removal(shipment) ? 0 : 1;
  threads_.run([this, item, shipment = std::move(shipment)] { run_shipment(item, shipment); });
}

void OfflineCache::run_shipment(const ItemPtr& item, Shipment shipment) {
  Lock lock(space_->mutex);
  const auto start = Clock::now();
  std::uint64_t generation = 0;
  try {
    if (shipment.kind == Shipping::list) {
      relist(lock, item);
      if (item->has_name() && !item->is_in_place()) split(*item);
    } else if (auto receipt = carry(lock, *item, shipment, generation)) {
      item->attempt.reset();
      if (!settle_refusal(*item, shipment, *receipt)) {
        settle(*item, shipment, std::move(*receipt), generation);
      }
    }
    // An inquiry sends nothing, so the cause of the last failure still stands.
    if (shipment.kind != Shipping::inquire) {
      item->failure.reset();
      item->failures = 0;
    }
  } catch (const Error& error) {
    // A sync that has begun since wants a try of its own.
    if (start > last_sync_) note_failure(*item, error);
  }
  for (const auto& path :
       {shipment.path, shipment.origin ? shipment.origin->path : shipment.path}) {
    if (!item->attempt) claims_.erase(path);
    if (observations_ > 0) changed_in_store_[path] = Clock::now();
  }
  if (shipment.origin && !item->attempt && shipment.kind != Shipping::list &&
      !catalog_.from(shipment.origin->path)) {
    keep_emptied_directory(shipment.origin->path, urgent_.contains(item->id));
  }
  item->is_busy = false;
  item->sent_bytes = 0;
  --shipping_;
  sending_ -= is_removal(shipment) ? 0 : 1;
  work_.notify_one();
  note(*item);
  publish();
}

std::optional<Receipt> OfflineCache::carry(Lock& lock, Item& item, Shipment& shipment,
                                           std::uint64_t& generation) {
  std::shared_ptr<FrozenBlob> snapshot;
  if (shipment.kind == Shipping::put || (shipment.kind == Shipping::inquire && item.is_dirty)) {
    const Unlocked unlocked(lock);
    const CancellationScope at_stop([&] {
      if (is_stopping_) throw Error(Errc::shut_down, "its node has stopped");
    });
    {
      const std::lock_guard changing(item.changing);
      item.snapshot = snapshot = std::make_shared<FrozenBlob>(blob_of(item.id));
      const std::lock_guard guard(space_->mutex);
      if (shipment.kind == Shipping::put && item.is_rewriting && time_to_put(item) > Clock::now()) {
        return std::nullopt;
      }
      generation = item.generation;
      shipment.is_incomplete = item.is_incomplete();
      item.is_flushed = false;
    }
    const auto contents = snapshot->contents();
    shipment.digest = Digest::of(contents);
    shipment.contents = {contents.size,
                         [&item, contents](std::uint64_t at, std::span<char> buffer) {
                           contents.read_at(at, buffer);
                           item.sent_bytes += buffer.size();
                         }};
  }
  if (shipment.kind != Shipping::inquire) {
    item.attempt = {shipment.kind, shipment.path, shipment.digest};
    catalog_.touch(item);
    // Forgotten in a power cut, the move would leave changes inside it with paths that are gone.
    commit(item.is_directory && item.origin && item.has_name() ? Store::Survives::power_cut
                                                               : Store::Survives::kill);
  }
  Receipt receipt;
  const auto start = Clock::now();
  const auto others = fetching_ + shipping_ - 1;
  call(lock, [&](ObjectStore& store) {
    receipt = deliver(store, shipment);
    if (snapshot) snapshot->make_durable();  // It is about to count as a true copy.
  });
  link_.transferred(item.sent_bytes, Clock::now() - start, others, Clock::now());
  return receipt;
}

bool OfflineCache::settle_refusal(Item& item, const Shipment& shipment, const Receipt& receipt) {
  if (!receipt.obstacle.empty()) {
    // The directories from the obstacle down are then made anew, and the first meets the conflict.
    for (auto above = parent_of(shipment.path); above.size() >= receipt.obstacle.size();
         above = parent_of(above)) {
      const auto directory = catalog_.from(above);
      if (!directory || directory->is_unsure()) continue;
      for (const auto& [name, child] : std::map(directory->children)) forget(*child);
      set_origin(*directory, std::nullopt);
      note(*directory);
    }
    // Only what is to be moved still has something in the store.
    const bool is_move =
        shipment.kind == Shipping::move || shipment.kind == Shipping::move_directory;
    if (!is_move) set_origin(item, std::nullopt);
    return true;
  }
  if (const auto alias = receipt.alias.empty() ? nullptr : catalog_.from(receipt.alias)) {
    item.alias = alias;
    alias->must_step_aside = true;
    requeue(*alias);
  }
  item.moves_by_entries |= receipt.must_move_entries;
  return receipt.must_move_entries || !receipt.alias.empty();
}

void OfflineCache::settle(Item& item, const Shipment& shipment, Receipt receipt,
                          std::uint64_t generation) {
  const auto& conflict = receipt.conflict;
  const bool yields = conflict && !conflict->copy.empty();
  const bool is_gone = shipment.kind == Shipping::move && !receipt.origin;
  if (yields && (item.path() != shipment.path || !item.has_name() || catalog_.at(conflict->copy))) {
    return;  // It has been renamed meanwhile, and is planned anew.
  }
  set_origin(item, std::move(receipt.origin));
  if (shipment.kind == Shipping::inquire) return;
  if (shipment.kind == Shipping::remove) ++removed_files_;
  if (shipment.kind == Shipping::put && shipment.is_incomplete) {
    keep_predecessors(item);
    item.is_torn = false;
    item.unwritten.reset();
  }
  item.is_emptied.reset();
  item.checked = item.verified = conflict ? long_ago : Clock::now();
  if (yields) {
    catalog_.link(item, *item.parent, leaf_of(conflict->copy));
    changed_names(item, Clock::now());
    for (const auto& each : unsent_below(conflict->copy)) {
      if (urgent_.contains(item.id)) hurry(*each);
    }
  } else if (is_gone && item.has_name() && item.is_whole()) {
    // Only this node still has the contents, so they go back under the new name.
    item.is_dirty = true;
    item.cached = item.durable = {};
    receipt.conflict->has_client_won = true;
  } else if (is_gone) {
    keep_predecessors(item);
    catalog_.unlink(item);
  } else if (shipment.kind == Shipping::put) {
    settle_put(item, shipment, generation);
  } else if (shipment.kind == Shipping::move && !item.is_dirty && item.is_in_place()) {
    release_predecessors(item);
  }
  if (conflict) note_conflict(*conflict);
}

void OfflineCache::settle_put(Item& item, const Shipment& shipment, std::uint64_t generation) {
  if (generation >= item.superseding_generation) release_predecessors(item);
  // What it replaced has gone now, so a write that fails later costs the store nothing.
  if (!item.is_rewriting) item.has_overwritten = false;
  if (item.generation == generation && std::unique_lock(item.changing, std::try_to_lock)) {
    item.is_dirty = item.is_rewriting = item.has_overwritten = item.is_torn = false;
    item.unwritten.reset();
    item.cached = item.durable = RangeSet(Range{0, shipment.contents.size});
    return;
  }
  item.due = Clock::now() + (item.writers > 0 ? limits::flushed_send_delay : limits::send_delay);
  if (generation >= item.urgent_generation && item.is_in_place()) urgent_.erase(item.id);
}

void OfflineCache::note_conflict(Conflict conflict) {
  log(Severity::info,
      fmt::format("{} is in conflict with its store's version (see ferry conflicts)",
                  conflict.path));
  // The store has something there that this node has not seen.
  if (const auto directory = catalog_.at(parent_of(conflict.path))) {
    directory->listed = long_ago;
    directory->absent.clear();
  }
  conflict.time = wall_clock();
  catalog_.add(std::move(conflict));
}

void OfflineCache::note_failure(Item& item, const Error& error) {
  ++failed_shipments_;
  item.failure = error;
  urgent_.erase(item.id);
  if (error.code() != Errc::unreachable) {
    item.due =
        Clock::now() + std::min<Duration>(limits::send_delay * (1U << std::min(item.failures, 16U)),
                                          limits::longest_send_pause);
    if (item.failures++ == 0 && !is_stopping_) {
      log(Severity::info, error.within("cannot send " + item.name).what());
    }
    return;
  }
  item.due = Clock::now();
  for (const auto id : std::exchange(urgent_, {})) {
    const auto other = catalog_.get(id);
    other->failure = error;
    requeue(*other);
  }
}

}  // namespace ferry::detail
