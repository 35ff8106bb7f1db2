// Starting, stopping, and what all parts of an OfflineCache share.
#include "fsapi/backends/store/cache/offline_cache.hpp"

#include <cerrno>

#include "actors/hosting/elastic_pool.hpp"
#include "persistence/base/finally.hpp"
#include "persistence/base/log.hpp"
#include "persistence/base/paths.hpp"

namespace ferry::detail {
namespace {

namespace fs = std::filesystem;
using namespace std::chrono_literals;

/// For a store that did not answer last time, while the cache could answer at once.
constexpr auto probe_time = 2s;

Error stopped() { return {Errc::shut_down, "its node has stopped", ENOTCONN}; }

}  // namespace

OfflineCache::OfflineCache(Store& store, const std::string& prefix, fs::path directory,
                           std::shared_ptr<CacheSpace> space)
    : directory_(std::move(directory)), space_(std::move(space)), catalog_(store, prefix) {
  if (::mkdir(directory_.c_str(), 0700) != 0 && errno != EEXIST) {
    throw Error::from_errno(errno, "cannot make " + directory_.string());
  }
  link_.chosen = catalog_.head.mode;
  const std::lock_guard lock(space_->mutex);
  try {
    recover();
  } catch (...) {
    space_->forget(*this);
    throw;
  }
}

OfflineCache::~OfflineCache() { stop(); }

void OfflineCache::recover() {
  std::map<Ino, std::uint64_t> blobs;
  for (const auto& entry : fs::directory_iterator(directory_)) {
    const auto item = catalog_.get(std::strtoull(entry.path().filename().c_str(), nullptr, 10));
    item ? void(blobs[item->id] = entry.file_size()) : void(::unlink(entry.path().c_str()));
  }
  for (const auto& [id, item] : std::unordered_map(catalog_.items())) {
    const auto blob = blobs.find(id);
    if (item->is_dirty) {
      item->is_torn |= item->is_rewriting || (item->origin && blob == blobs.end());
      item->is_rewriting = false;
      item->size = blob != blobs.end() ? blob->second : 0;
    } else if (!item->durable.empty() && (blob == blobs.end() || blob->second != item->size)) {
      item->cached = item->durable = {};
      catalog_.touch(*item);
      has_unrecorded_eviction_ = true;
    }
    if (item->attempt) claim(item, item->attempt->path);
    if (item->is_pinned) pins_due_ = long_ago;
    if (!item->origin && !item->is_unsent()) catalog_.unlink(*item);
    space_->charge(*this, *item, item->cached.bytes());
    if (item->is_unsent() || !item->has_name()) note(*item);
  }
  publish();
}

void OfflineCache::connect(Connection connection) {
  expire();
  const auto lock = enter();
  std::swap(connection_, connection);
  work_.notify_one();
}

void OfflineCache::expire() {
  const auto lock = enter();
  link_.reached();
  for (const auto& [id, item] : catalog_.items()) {
    item->checked = item->verified = item->listed = long_ago;
    item->absent.clear();
  }
  work_.notify_one();
}

void OfflineCache::activate() {
  const auto lock = enter();
  is_active_ = true;
  start_scheduler();
}

bool OfflineCache::has_work() {
  const auto lock = enter();
  return !unsent_.empty() || pins_due_ != never;
}

void OfflineCache::stop() {
  Lock lock(space_->mutex);
  if (is_stopping_.exchange(true)) return;
  changed_.notify_all();
  work_.notify_one();
  changed_.wait(lock, [&] { return calls_ == 0; });
  lock.unlock();
  if (scheduler_.joinable()) scheduler_.join();
  threads_.wait();
  lock.lock();
  space_->forget(*this);
}

void OfflineCache::set_mode(LinkMode mode) {
  const auto lock = enter();
  catalog_.head.mode = link_.chosen = mode;
  link_.reached();
  catalog_.touch_head();
  commit(Store::Survives::power_cut);
  work_.notify_one();
}

OfflineCacheReport OfflineCache::report(const std::string& top) {
  const auto lock = enter();
  OfflineCacheReport report{.chosen = link_.chosen,
                            .mode = link_.mode(Clock::now()),
                            .conflicts = catalog_.conflicts().size(),
                            .was_reached = catalog_.head.was_reached,
                            .reads = reads_};
  if (link_.problem()) report.problem = link_.problem()->what();
  for (const auto& item : unsent_below(top)) {
    ++report.changes;
    const auto size = item->is_dirty && item->has_name() ? item->size.value_or(0) : 0;
    report.bytes += size - std::min<std::uint64_t>(size, item->sent_bytes);
    if (item->failure && report.problem.empty()) report.problem = item->failure->what();
  }
  for (const auto& files : hoarding_) {
    for (const auto& item : files) {
      if (!item->is_whole()) report.bytes_to_fetch += item->size.value_or(0) - item->cached.bytes();
    }
  }
  return report;
}

StoreFeatures OfflineCache::features() {
  const auto lock = enter();
  return connection_.store ? connection_.store->features : StoreFeatures();
}

struct statvfs OfflineCache::space() {
  struct statvfs space{};
  if (::statvfs(directory_.c_str(), &space) != 0) refuse(errno);
  const auto lock = enter();
  space.f_blocks = space_->limit() / space.f_frsize;
  space.f_bfree = space.f_bavail = std::min<std::uint64_t>(
      space.f_bavail, space.f_blocks - std::min(space.f_blocks, space_->fixed() / space.f_frsize));
  return space;
}

std::uint64_t OfflineCache::limit_space(std::uint64_t bytes) {
  const auto lock = enter();
  space_->set_limit(bytes);
  space_->make_room(0);
  return space_->used();
}

std::vector<std::string> OfflineCache::advice(const std::string& top) {
  auto lock = enter();
  std::vector<std::string> warnings;
  for (const auto& item : unsent_below(top)) {
    if (!item->has_name() || !item->is_being_rewritten()) continue;
    warnings.push_back(item->name + " is still being written, and is sent once it is closed");
  }
  const auto advise = connection_.advice;
  lock.unlock();
  if (advise) std::ranges::move(advise(top), std::back_inserter(warnings));
  return warnings;
}

fs::path OfflineCache::blob_of(Ino id) const { return directory_ / std::to_string(id); }

std::vector<Conflict> OfflineCache::conflicts(const std::string& top, bool clears) {
  const auto lock = enter();
  std::vector<Conflict> found;
  for (const auto& [number, conflict] : std::map(catalog_.conflicts())) {
    if (!is_at_or_below(conflict.path, top)) continue;
    found.push_back(conflict);
    if (clears) catalog_.erase_conflict(number);
  }
  if (clears) commit();
  return found;
}

OfflineCache::Lock OfflineCache::enter() {
  Lock lock(space_->mutex);
  if (is_stopping_) throw stopped();
  return lock;
}

ItemPtr OfflineCache::item_of(Ino id) const {
  auto item = catalog_.get(id);
  if (!item) refuse(ESTALE);
  return item;
}

void OfflineCache::note(Item& item) {
  const auto held = item.shared_from_this();
  catalog_.touch(item);
  if (!item.has_name() && item.is_idle()) {
    item.cached = item.durable = {};
    item.is_dirty = false;
    if (!item.is_directory) unwanted_blobs_.push_back(item.id);
    if (!item.origin && !item.attempt) catalog_.erase(item);
  }
  space_->charge(*this, item, item.is_dirty ? item.size.value_or(0) : item.cached.bytes());
  requeue(item);
  for (const auto& weak : std::exchange(item.blocked, {})) {
    const auto waiter = weak.lock();
    if (waiter && waiter->blocker.lock() == held) requeue(*waiter);
  }
}

void OfflineCache::commit(Store::Survives survives) {
  const auto attempt = [&] {
    catalog_.commit(has_unrecorded_eviction_ ? Store::Survives::power_cut : survives);
  };
  try {
    attempt();
  } catch (const Error& error) {
    if (error.os_error() != ENOSPC) throw;
    space_->make_disk_room(0);
    attempt();
  }
  has_unrecorded_eviction_ = false;
  for (const auto id : std::exchange(unwanted_blobs_, {})) ::unlink(blob_of(id).c_str());
}

void OfflineCache::commit_or_undo(const std::vector<ItemPtr>& items,
                                  const std::function<void()>& change, Store::Survives survives) {
  std::vector<ItemRecord> before;
  before.reserve(items.size());
  for (const auto& item : items) before.push_back(*item);
  change();
  try {
    commit(survives);
  } catch (const Error&) {
    catalog_.roll_back(before);
    for (const auto& item : items) note(*item);
    throw;
  }
}

void OfflineCache::publish() try {
  changed_.notify_all();
  commit();
} catch (const Error& error) {
  log(error.os_error() == ENOSPC ? Severity::info : Severity::error,
      error.within("cannot record what is cached").what());
}

void OfflineCache::wait(Lock& lock, const std::function<bool()>& is_done) {
  if (is_done()) return;
  const ElasticPool::Waiting waiting;
  while (!changed_.wait_for(lock, 100ms, [&] { return is_stopping_ || is_done(); })) {
    const Unlocked unlocked(lock);
    throw_if_cancelled();
    throw_if_cancelled();
  }
  if (is_stopping_) throw stopped();
}

void OfflineCache::call(Lock& lock, const std::function<void(ObjectStore&)>& request) {
  if (is_stopping_) throw stopped();
  const auto store = connection_.store;
  if (!store || link_.chosen == LinkMode::disconnected) throw offline();
  ++calls_;
  const Finally counted([&] {
    if (--calls_ == 0 && is_stopping_) changed_.notify_all();
  });
  const bool was_offline = link_.problem().has_value();
  try {
    const Unlocked unlocked(lock);
    const ElasticPool::Waiting waiting;
    const CancellationScope at_stop([this, outer = CancellationScope::current()] {
      if (is_stopping_) throw stopped();
      throw_if_cancelled();
      outer();
    });
    request(*store);
  } catch (const Error& error) {
    if (error.code() == Errc::unreachable) link_.failed(error, Clock::now());
    throw;
  } catch (const std::exception& error) {
    throw store_error(EIO, error.what());
  }
  link_.reached();
  if (was_offline) work_.notify_one();
  if (!std::exchange(catalog_.head.was_reached, true)) catalog_.touch_head();
}

bool OfflineCache::call_if_connected(const std::function<void()>& step) try {
  const bool is_known = (catalog_.head.was_reached && !connection_.knows_names_offline) ||
                        link_.chosen == LinkMode::disconnected;
  if (is_known && !link_.is_worth_a_call(Clock::now())) return false;
  const CancellationScope in_time(is_known && link_.problem() ? CancellationScope::after(probe_time)
                                                              : CancellationScope::current());
  step();
  return true;
} catch (const Error& error) {
  if (error.code() != Errc::unreachable || !catalog_.head.was_reached) throw;
  return false;
}

Error OfflineCache::offline() const {
  if (link_.chosen == LinkMode::disconnected) {
    return store_error(EHOSTUNREACH, "the volume is set to disconnected (see ferry mode)");
  }
  return link_.problem().value_or(store_error(EHOSTUNREACH, "the volume is not connected"));
}

}  // namespace ferry::detail
