#include "fsapi/backends/store/cache/uploader.hpp"

#include <cerrno>

#include "fsapi/backends/store/blob.hpp"
#include "fsapi/backends/store/planner/doubts.hpp"
#include "persistence/base/cancellation.hpp"
#include "persistence/base/finally.hpp"
#include "persistence/base/log.hpp"
#include "persistence/base/parallel.hpp"
#include "persistence/base/paths.hpp"

namespace ferry::detail {
namespace {

constexpr int most_sync_rounds = 8;
constexpr int most_inquiries = 3;

void log_conflict(const Conflict& conflict) {
  log(Severity::info,
      conflict.path + " is in conflict with its store's version (see ferry conflicts)");
}

bool is_being_edited(Item& item) {
  if (!item.edit_mutex.try_lock()) return true;
  item.edit_mutex.unlock();
  return false;
}

}  // namespace

Uploader::Uploader(CacheMonitor& monitor, JobGroup& jobs, Catalog& catalog, UploadQueue& queue,
                   const Origins& origins, UploadPlanner& planner, CacheStorage& storage,
                   StoreLink& link, Merger& merger, ListDirectory list_directory)
    : monitor_(monitor),
      jobs_(jobs),
      catalog_(catalog),
      queue_(queue),
      origins_(origins),
      planner_(planner),
      storage_(storage),
      link_(link),
      merger_(merger),
      list_directory_(std::move(list_directory)) {}

void Uploader::send_all(CacheLock& lock, const std::string& top, Rewrites rewrites) {
  // The kernel tells of the last close of a file only after the program has gone on.
  monitor_.wait(lock,
                [&, unsent = queue_.unsent_below(top), end = Clock::now() + limits::send_delay] {
                  return rewrites == Rewrites::send || Clock::now() > end ||
                         std::ranges::none_of(unsent, &Item::is_being_rewritten);
                });
  // A failure ends the wait for other changes too, and a try in the background may clear it before
  // this thread looks. So only a round in which nothing has failed proves that all was sent.
  for (int round = 0; round < most_sync_rounds; ++round) {
    const auto failed_before = planner_.failures();
    const auto removed_before = planner_.removed_files();
    try {
      try_to_send(lock, top, rewrites);
    } catch (const Error& error) {
      // Removals go last, and may have made room for what a full store refused before them.
      const bool may_be_full = error.os_error() == ENOSPC || error.os_error() == EIO;
      if (may_be_full && planner_.removed_files() != removed_before) continue;
      throw;
    }
    if (planner_.failures() == failed_before) return;
  }
  throw store_error(EHOSTUNREACH, "requests to the store keep failing");
}

void Uploader::try_to_send(CacheLock& lock, const std::string& top, Rewrites rewrites) {
  const auto items = queue_.unsent_below(top);
  if (!items.empty() && (!link_.store() || link_.chosen_mode() == LinkMode::disconnected)) {
    throw link_.offline();
  }
  for (const auto& item : items) {
    if (rewrites == Rewrites::send) item->forced_rewrite = item->rewrites;
  }
  planner_.begin_sync(items);
  monitor_.wait(lock, [&]() FERRY_REQUIRES(cache_mutex) { return queue_.urgent_count() == 0; });
  for (const auto& item : queue_.unsent_below(top)) {
    if (!item->failure || item->failure->os_error() == ETXTBSY) continue;
    const auto path = item->path_for_messages();
    const bool is_of_all = item->failure->code() == Errc::unreachable || is_at_or_below(top, path);
    if (is_of_all) throw Error(*item->failure);
    const bool is_below = !top.empty() && is_at_or_below(path, top);
    throw item->failure->within(is_below ? path.substr(top.size() + 1) : path);
  }
}

std::optional<Error> Uploader::flush(CacheLock& lock, const std::string& top) try {
  if (!queue_.unsent_below(top).empty()) {
    if (link_.is_metered()) return store_error(EHOSTUNREACH, "the link is metered");
    if (link_.mode() == LinkMode::weak)
      return store_error(EHOSTUNREACH, "the volume is in weak mode");
    if (!link_.is_worth_a_call()) return link_.offline();
  }
  send_all(lock, top, Rewrites::leave);
  return std::nullopt;
} catch (const Error& error) {
  if (error.code() != Errc::unreachable) throw;
  return error;
}

void Uploader::await_moves(CacheLock& lock, const Item& item) {
  while (catalog_.has_doubts()) settle(lock);
  int inquiries = 0;
  while (const auto mover = origins_.mover_of(item)) {
    // An interrupted move leaves the item under either name, until the store says which.
    if (!mover->is_busy) {
      monitor_.throw_if_stopped();
      if (!link_.store() || (inquiries > 0 && link_.problem())) throw link_.offline();
      if (++inquiries > most_inquiries) throw mover->failure.value_or(link_.offline());
      start(planner_.inquire(mover));
    }
    monitor_.wait(lock, [&] { return !mover->is_busy; });
  }
}

Time Uploader::start_due_jobs() {
  const CacheLock lock(monitor_, CacheLock::even_if_stopped);
  if (monitor_.is_stopped() || !link_.store()) return never;
  if (catalog_.has_doubts()) return start_settling();
  const UploadPlanner::LinkState link{link_.background_from(), link_.problem().has_value()};
  try {
    auto next = planner_.next(Instant::now(), link);
    for (; next.job; next = planner_.next(Instant::now(), link)) start(std::move(*next.job));
    storage_.commit();
    return next.due;
  } catch (const Error& error) {
    log(error.os_error() == ENOSPC ? Severity::info : Severity::error,
        error.within("cannot send changes").what());
    return Clock::now() + limits::flushed_send_delay;
  }
}

Time Uploader::start_settling() {
  const auto due = queue_.urgent_count() > 0 ? long_ago : link_.background_from();
  if (is_settling_ || planner_.has_running_jobs()) return never;
  if (due > Clock::now()) return due;
  jobs_.run([this] {
    CacheLock lock(monitor_, CacheLock::even_if_stopped);
    try {
      settle(lock);
    } catch (const Error& error) {
      planner_.fail_sync(error);
    }
  });
  return never;
}

void Uploader::settle(CacheLock& lock) {
  monitor_.wait(lock, [&]() FERRY_REQUIRES(cache_mutex) {
    return !is_settling_ && !planner_.has_running_jobs();
  });
  if (!catalog_.has_doubts()) return;
  is_settling_ = true;
  const Finally done([&]() FERRY_REQUIRES(cache_mutex) {
    is_settling_ = false;
    scheduler_.wake_at(catalog_.has_doubts() ? Clock::now() + limits::send_delay : long_ago);
    storage_.notify_and_try_commit();
  });
  auto findings = paths_in_doubt(catalog_);
  std::vector<Findings::value_type*> asked;
  for (auto& each : findings) asked.push_back(&each);
  link_.call(lock, [&, at_once = link_.transfer_limit()](ObjectStore& store) {
    in_parallel(asked.size(), at_once, [&](std::size_t index) {
      auto found = as_result([&] { return entry_at(store, asked[index]->first); });
      if (!found && found.error().code() == Errc::unreachable) throw Error(found.error());
      asked[index]->second = found.value_or(std::nullopt);
    });
  });
  settle_doubts(catalog_, queue_, findings);
}

void Uploader::start(UploadJob job) {
  link_.transfer_began();
  jobs_.run([this, job = std::move(job)]() mutable { run(std::move(job)); });
}

void Uploader::run(UploadJob job) {
  CacheLock lock(monitor_, CacheLock::even_if_stopped);
  auto& item = *job.item;
  try {
    if (job.operation.kind() == OperationKind::list) {
      list_directory_(lock, job.item);
      planner_.listed(job, Clock::now());
    } else {
      send(lock, job);
    }
  } catch (const Error& error) {
    const bool had_failed = item.failures > 0;
    planner_.failed(job, error, Clock::now());
    if (!had_failed && item.failures > 0 && !monitor_.is_stopped()) {
      log(Severity::info, error.within("cannot send " + item.name).what());
    }
  }
  merger_.note_own_change(job.operation.path);
  if (job.operation.origin) merger_.note_own_change(job.operation.origin->path);
  item.sent_bytes = 0;
  link_.transfer_ended();
  if (!queue_.empty()) scheduler_.wake();
  storage_.notify_and_try_commit();
}

void Uploader::send(CacheLock& lock, UploadJob& job) {
  auto& item = *job.item;
  auto context = make_context();
  std::shared_ptr<FrozenBlob> snapshot;
  StorePtr store;
  if (job.needs_contents) {
    snapshot = freeze_contents(lock, job);
    if (!snapshot) return;
    const auto contents = snapshot->contents();
    const auto counted = [&item, contents](std::uint64_t at, std::span<char> buffer) {
      contents.read_at(at, buffer);
      item.sent_bytes += buffer.size();
    };
    store = link_.store();
    job.give_contents(context, {contents.size, counted}, *store);
    const Unlocked unlocked(lock);
    const CancellationScope at_stop([&] { monitor_.throw_if_stopped(); });
    if (job.missing.empty()) context.digest = Digest::of(contents);
  }
  if (const auto survives = planner_.record_attempt(job, context.digest))
    storage_.commit(*survives);
  OperationResult result;
  link_.measured_call(lock, [&](ObjectStore& current) {
    result = reintegrate(current, job.operation, context);
    if (snapshot) snapshot->make_durable();  // The blob is about to count as a true copy.
    return item.sent_bytes.load();
  });
  job.contents_size = context.contents.size;
  job.is_being_edited = is_being_edited(item);
  if (const auto conflict = planner_.succeeded(job, std::move(result), Instant::now())) {
    log_conflict(*conflict);
    if (!conflict->copy.empty()) link_.activate();  // The copy is a new change.
  }
}

std::shared_ptr<FrozenBlob> Uploader::freeze_contents(CacheLock& lock, UploadJob& job) {
  auto& item = *job.item;
  // The edit mutex must be taken first.
  std::optional<Unlocked> unlocked(std::in_place, lock);
  const MutexLock editing(item.edit_mutex);
  auto snapshot = std::make_shared<FrozenBlob>(storage_.blob_of(item.id));
  item.snapshot = snapshot;
  unlocked.reset();
  return planner_.take_contents(job, Clock::now()) ? snapshot : nullptr;
}

ReintegrationContext Uploader::make_context() {
  ReintegrationContext context{.winner = link_.settings().winner};
  context.is_free = [this](const std::string& path) {
    const CacheLock lock(monitor_, CacheLock::even_if_stopped);
    return planner_.is_free(path);
  };
  context.path_being_vacated = [this](const std::string& version) {
    const CacheLock lock(monitor_, CacheLock::even_if_stopped);
    return planner_.path_being_vacated(version);
  };
  context.on_conflict = [this](Conflict conflict) {
    const CacheLock lock(monitor_, CacheLock::even_if_stopped);
    log_conflict(conflict);
    planner_.add_conflict(std::move(conflict), Instant::now());
    storage_.notify_and_try_commit();
  };
  return context;
}

}  // namespace ferry::detail
