// From the store into blobs. A few threads work off a queue of fetches, and readers go on as soon
// as their bytes come.
#include <cerrno>

#include "fsapi/backends/store/blob.hpp"
#include "fsapi/backends/store/cache/offline_cache.hpp"
#include "persistence/base/file_io.hpp"
#include "persistence/base/finally.hpp"
#include "persistence/base/log.hpp"
#include "persistence/base/paths.hpp"

namespace ferry::detail {
namespace {

/// A reader that is further ahead of a fetch gets a request of its own.
constexpr std::uint64_t worth_waiting_bytes = 2 * limits::mib;
constexpr int most_restarts = 3;

Error no_longer_wanted() { return {Errc::cancelled, "nobody wants it any more", ECANCELED}; }

Error has_changed() {
  return store_error(ESTALE, "it changed in the store while it was being read (open it again)");
}

std::shared_ptr<Fetch> fetch_of(const Item& item, std::uint64_t offset) {
  for (const auto& fetch : item.fetches) {
    if (!fetch->is_cancelled && !fetch->range.within({offset, offset + 1}).empty()) return fetch;
  }
  return nullptr;
}

}  // namespace

void OfflineCache::start_fetches(const ItemPtr& item, Range range, bool outlives_readers) {
  if (item->is_dirty || is_stopping_) return;
  if (outlives_readers && prefetches_.size() >= limits::queued_prefetches) return;
  auto coming = item->cached;
  // Two that write one range could cross an eviction or a change of version, so even one that has
  // been cancelled is waited out.
  for (const auto& fetch : item->fetches) coming.add(fetch->range);
  for (const auto& gap : coming.outside(range.within({0, item->size.value_or(0)}))) {
    const auto fetch = item->fetches.emplace_back(std::make_shared<Fetch>(gap, outlives_readers));
    (outlives_readers ? prefetches_ : wanted_fetches_).emplace_back(item, fetch);
    // Twice the transfers, so that the link stays busy while fetched bytes are synced to the disk.
    if (fetch_threads_ >= 2 * (connection_.store ? connection_.store->features.transfers : 1)) {
      continue;
    }
    ++fetch_threads_;
    threads_.run([this] { run_queued_fetches(); });
  }
}

void OfflineCache::cancel_fetches(Item& item, const std::function<bool(const Fetch&)>& which) {
  for (const auto& fetch : item.fetches) {
    if (!which(*fetch)) continue;
    fetch->is_cancelled = true;
    fetch->is_over |= !fetch->has_begun;
  }
  const auto is_dropped = [](const auto& fetch) { return fetch->is_over && !fetch->has_begun; };
  if (item.fetches.remove_if(is_dropped) == 0) return;
  for (auto* queue : {&wanted_fetches_, &prefetches_}) {
    std::erase_if(*queue, [&](const auto& each) { return is_dropped(each.second); });
  }
  changed_.notify_all();
}

void OfflineCache::run_queued_fetches() {
  Lock lock(space_->mutex);
  while (!wanted_fetches_.empty() || !prefetches_.empty()) {
    auto& queue = wanted_fetches_.empty() ? prefetches_ : wanted_fetches_;
    const auto [item, fetch] = std::move(queue.front());
    queue.pop_front();
    fetch->has_begun = true;
    run_fetch(lock, item, fetch);
  }
  --fetch_threads_;
}

void OfflineCache::await(Lock& lock, const ItemPtr& item, Range range,
                         const std::function<bool()>& given_up) {
  const auto is_done = [&] {
    return item->is_dirty || item->cached.covers(range.within({0, item->size.value_or(0)})) ||
           (given_up && given_up());
  };
  for (int restarts = 0; !is_done();) {
    const auto first = item->cached.outside(range).front().begin;
    if (const auto far = fetch_of(*item, first);
        far && far->range.begin + worth_waiting_bytes < first) {
      const auto end = std::exchange(far->range.end, first);
      start_fetches(item, {first, end}, far->outlives_readers);
    }
    start_fetches(item, range, false);
    const auto fetch = fetch_of(*item, first);
    if (const FetchQueue::value_type job(item, fetch);
        fetch && !fetch->has_begun && std::erase(prefetches_, job) > 0) {
      wanted_fetches_.push_back(job);
    }
    wait(lock, [&, others = item->fetches.size()] {
      return is_done() || (fetch ? fetch->is_over : item->fetches.size() != others);
    });
    if (is_done() || !fetch || !fetch->failure || fetch->failure->code() == Errc::cancelled)
      continue;
    if (++restarts > most_restarts || !can_go_on_after(lock, item, *fetch->failure)) {
      const auto cause = fetch->failure->os_error();
      if (cause == ESTALE || cause == ENOENT) throw has_changed();
      throw fetch->failure->code() == Errc::unreachable
          ? store_error(EHOSTUNREACH,
                        std::string("it is not cached, and ") + fetch->failure->what())
          : *fetch->failure;
    }
  }
}

bool OfflineCache::can_go_on_after(Lock& lock, const ItemPtr& item, const Error& failure) {
  if (failure.os_error() != ESTALE && failure.os_error() != ENOENT) return false;
  item->checked = item->verified = long_ago;
  await_moves(lock, *item);
  wait(lock, [&] { return !item->is_busy && item->fetches.empty(); });
  // If nothing of the old version has been seen, the new one can take its place. Otherwise the
  // cause may still be a move by this node, which has ended now.
  if (!item->has_served && item->is_in_place()) {
    const auto directory = item->parent->shared_from_this();
    const auto name = item->name;
    std::optional<ObjectInfo> info;
    const auto as_of = observe_in(lock, *directory, [&](ObjectStore& store, const auto& path) {
      info = store.stat(join_path(path, name));
    });
    if (as_of && info && !item->has_served && item->fetches.empty() &&
        item->parent == directory.get() && item->name == name) {
      merge(*directory, name, &*info, *as_of, Occasion::first_read);
    }
  }
  return item->origin.has_value();
}

void OfflineCache::fetch_whole(Lock& lock, const ItemPtr& item,
                               const std::function<bool()>& given_up) {
  if (item->is_whole()) return;
  if (item->size > space_->limit()) throw space_->full("a file so large");
  const auto wanted = item->wanted.insert(item->wanted.end(), everything);
  const Finally done([&] { item->wanted.erase(wanted); });
  await(lock, item, everything, given_up);
}

void OfflineCache::run_fetch(Lock& lock, const ItemPtr& item, const std::shared_ptr<Fetch>& fetch) {
  const auto begin = fetch->range.begin;
  Descriptor blob;
  try {
    wait(lock, [&] {
      return fetch->is_cancelled || !connection_.store ||
             fetching_ < connection_.store->features.transfers;
    });
    ++fetching_;
    const Finally counted([&] { --fetching_; });
    if (fetch->is_cancelled) throw no_longer_wanted();
    // New bytes must not go into a blob whose record still calls it the old version.
    if (has_unrecorded_eviction_) commit();
    blob = open_blob(blob_of(item->id));
    receive(lock, *item, *fetch, blob);
  } catch (const Error& error) {
    fetch->failure = error;
  }
  const Range received{begin, fetch->range.begin};
  fetch->range = {};
  fetch->is_over = true;
  changed_.notify_all();
  try {
    const Finally ended([&] { item->fetches.remove(fetch); });
    if (!received.empty()) keep_fetched(lock, *item, received, blob);
  } catch (const Error& error) {
    log(Severity::warning, error.within("cannot keep " + item->name + " in the cache").what());
  }
  note(*item);
  publish();
}

void OfflineCache::receive(Lock& lock, Item& item, Fetch& fetch, const Descriptor& blob) {
  if (!item.origin) throw has_changed();
  if (item.origin->doubtful_until < wall_clock() && item.origin->doubtful_until &&
      item.cached.empty()) {
    item.origin->doubtful_until.reset();
  }
  if (item.cached.empty()) item.origin->digest.clear();
  const auto [path, version] = std::pair(item.origin->path, item.origin->version);
  const auto asked = fetch.range;
  const auto start = Clock::now();
  const auto others = fetching_ + shipping_ - 1;
  const CancellationScope when_unwanted([&] {
    if (fetch.is_cancelled) throw no_longer_wanted();
  });
  auto at = asked.begin;
  const Sink sink = [&](std::string_view bytes) {
    if (bytes.size() > asked.end - at) throw has_changed();
    Lock own(space_->mutex);
    if (fetch.is_cancelled || (!bytes.empty() && at >= fetch.range.end)) throw no_longer_wanted();
    const auto kept = bytes.substr(0, fetch.range.end - at);
    space_->make_room(kept.size());
    space_->make_disk_room(kept.size());
    own.unlock();
    write_fully(blob, at, kept);
    own.lock();
    const Range added{at, at + kept.size()};
    item.cached.add(added);
    fetch.range.begin = added.end;
    at += bytes.size();
    space_->charge(*this, item, item.cached.bytes());
    const auto is_served = [&](Range wanted) {
      return item.cached.covers(wanted.within({0, item.size.value_or(0)}));
    };
    if (std::ranges::any_of(item.wanted, is_served)) changed_.notify_all();
  };
  const auto length = asked.end == item.size ? ObjectStore::to_end : asked.size();
  try {
    call(lock, [&](ObjectStore& store) { store.get(path, version, asked.begin, length, sink); });
    if (at < asked.end) throw has_changed();
  } catch (const Error& error) {
    // A store that checks no version may have sent another's bytes.
    if (error.os_error() == ESTALE) item.cached.remove({asked.begin, at});
    throw;
  }
  link_.transferred(asked.size(), Clock::now() - start, others, Clock::now());
}

void OfflineCache::keep_fetched(Lock& lock, Item& item, Range range, const Descriptor& blob) const {
  const bool needs_digest = item.is_whole() && item.origin && item.size <= limits::hashed_bytes;
  const auto present = item.cached & RangeSet(range);
  const auto wanted = item.wanted.insert(item.wanted.end(), needs_digest ? everything : range);
  const Finally done([&] { item.wanted.erase(wanted); });
  std::string digest;
  {
    const Unlocked unlocked(lock);
    if (needs_digest) digest = Digest::of(FrozenBlob(blob_of(item.id)).contents());
    if (::fdatasync(blob.get()) != 0) throw Error::from_errno(errno, "cannot write to this disk");
  }
  item.durable |= present & item.cached;
  if (needs_digest && item.origin) item.origin->digest = digest;
}

}  // namespace ferry::detail
