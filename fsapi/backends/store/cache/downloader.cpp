#include "fsapi/backends/store/cache/downloader.hpp"

#include <cerrno>

#include "fsapi/backends/store/blob.hpp"
#include "persistence/base/cancellation.hpp"
#include "persistence/base/file_io.hpp"
#include "persistence/base/file_types.hpp"
#include "persistence/base/finally.hpp"
#include "persistence/base/log.hpp"

namespace ferry::detail {
namespace {

/// A reader that is further ahead of a fetch gets a request of its own.
constexpr std::uint64_t worth_waiting_bytes = 2 * limits::mib;
constexpr int most_restarts = 3;

Error no_longer_wanted() { return {Errc::cancelled, "nobody wants it any more", ECANCELED}; }

Error has_changed() {
  return store_error(ESTALE, "it changed in the store while it was being read (open it again)");
}

bool is_of_version(const Error& failure) {
  return failure.os_error() == ESTALE || failure.os_error() == ENOENT;
}

std::shared_ptr<Fetch> fetch_of(const Item& item, std::uint64_t offset) {
  for (const auto& fetch : item.fetches) {
    if (!fetch->is_cancelled && !fetch->range.within({offset, offset + 1}).empty()) return fetch;
  }
  return nullptr;
}

}  // namespace

Downloader::Downloader(CacheMonitor& monitor, JobGroup& jobs, CacheSpace& space, UploadQueue& queue,
                       CacheStorage& storage, StoreLink& link, Uploader& uploader, Namespace& names)
    : monitor_(monitor),
      jobs_(jobs),
      space_(space),
      queue_(queue),
      storage_(storage),
      link_(link),
      uploader_(uploader),
      names_(names) {}

void Downloader::prefetch(const ItemPtr& item) {
  start(item, everything, /*outlives_readers=*/true);
}

void Downloader::read_ahead(const ItemPtr& item, Range range) {
  const auto stream_bytes =
      link_.mode() == LinkMode::weak ? limits::weak_stream_bytes : limits::stream_bytes;
  const auto widest = std::min(stream_bytes, space_.read_ahead_limit(*item));
  const auto ahead =
      item->plan.after(range, *entry_for_type(link_.settings().thresholds, item->name), widest);
  // What is cached can be read offline without a try at the network for what lies beyond.
  if (!item->cached.covers(range) || link_.is_worth_a_call())
    start(item, ahead, /*outlives_readers=*/false);
}

void Downloader::fetch(CacheLock& lock, const ItemPtr& item, Range range) {
  if (!item->is_whole()) await(lock, item, range, Until::cached);
  if (item->is_dirty && item->missing().touches(range))
    throw store_error(EHOSTUNREACH, "that part is not cached, and the file has changes to send");
}

void Downloader::fetch_whole(CacheLock& lock, const ItemPtr& item) {
  await_whole(lock, item, Until::cached);
}

void Downloader::fetch_whole_while_open(CacheLock& lock, const ItemPtr& item) {
  if (item->users > 0) await_whole(lock, item, Until::cached_or_closed);
}

void Downloader::cancel(Item& item, const std::function<bool(const Fetch&)>& which) {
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
  monitor_.notify();
}

void Downloader::start(const ItemPtr& item, Range range, bool outlives_readers) {
  if (item->is_dirty || monitor_.is_stopped()) return;
  if (outlives_readers && prefetches_.size() >= limits::queued_prefetches) return;
  auto coming = item->cached;
  // Two fetches that write one range could cross an eviction or a change of version, so even one
  // that has been cancelled is waited out.
  for (const auto& fetch : item->fetches) coming.add(fetch->range);
  for (const auto& gap : coming.outside(range.within({0, item->size.value_or(0)}))) {
    const auto fetch = item->fetches.emplace_back(std::make_shared<Fetch>(gap, outlives_readers));
    (outlives_readers ? prefetches_ : wanted_fetches_).emplace_back(item, fetch);
    // Twice the transfers, so that the link stays busy while fetched bytes are synced to the disk.
    if (running_jobs_ >= 2 * link_.transfer_limit()) continue;
    ++running_jobs_;
    jobs_.run([this] { run_queued_fetches(); });
  }
}

void Downloader::await(CacheLock& lock, const ItemPtr& item, Range range, Until until) {
  const WantedRange wanted(*item, range);
  const auto is_done = [&] {
    return item->is_dirty || item->has_cached(range) ||
           (until == Until::cached_or_closed && item->users == 0);
  };
  for (int restarts = 0; !is_done();) {
    const auto first = item->cached.outside(range).front().begin;
    if (const auto far = fetch_of(*item, first);
        far && far->range.begin + worth_waiting_bytes < first) {
      const auto end = std::exchange(far->range.end, first);
      start(item, {first, end}, far->outlives_readers);
    }
    start(item, range, /*outlives_readers=*/false);
    const auto fetch = fetch_of(*item, first);
    if (const FetchQueue::value_type queued(item, fetch);
        fetch && !fetch->has_begun && std::erase(prefetches_, queued) > 0) {
      wanted_fetches_.push_back(queued);
    }
    monitor_.wait(lock, [&, others = item->fetches.size()] {
      return is_done() || (fetch ? fetch->is_over : item->fetches.size() != others);
    });
    if (is_done() || !fetch || !fetch->failure || fetch->failure->code() == Errc::cancelled)
      continue;
    const auto& failure = *fetch->failure;
    if (++restarts <= most_restarts && can_go_on_after(lock, item, failure)) continue;
    if (is_of_version(failure)) throw has_changed();
    throw failure.code() == Errc::unreachable ? store_error(EHOSTUNREACH, not_cached(failure))
                                              : failure;
  }
}

void Downloader::await_whole(CacheLock& lock, const ItemPtr& item, Until until) {
  if (item->is_whole()) return;
  if (item->size > space_.limit()) throw space_.full("a file so large");
  await(lock, item, everything, until);
}

bool Downloader::can_go_on_after(CacheLock& lock, const ItemPtr& item, const Error& failure) {
  if (!is_of_version(failure)) return false;
  item->checked = item->verified = long_ago;
  uploader_.await_moves(lock, *item);
  monitor_.wait(lock, [&] { return !item->is_busy && item->fetches.empty(); });
  // If nothing of the old version has been seen, the new one can take its place. Otherwise the
  // cause may still be a move by this node, which has ended now.
  names_.switch_to_current_version(lock, item);
  return item->origin.has_value();
}

void Downloader::run_queued_fetches() {
  CacheLock lock(monitor_, CacheLock::even_if_stopped);
  while (!wanted_fetches_.empty() || !prefetches_.empty()) {
    auto& queue = wanted_fetches_.empty() ? prefetches_ : wanted_fetches_;
    const auto [item, fetch] = std::move(queue.front());
    queue.pop_front();
    fetch->has_begun = true;
    run_fetch(lock, item, fetch);
  }
  --running_jobs_;
}

void Downloader::run_fetch(CacheLock& lock, const ItemPtr& item,
                           const std::shared_ptr<Fetch>& fetch) {
  const auto begin = fetch->range.begin;
  Descriptor blob;
  try {
    monitor_.wait(lock, [&]() FERRY_REQUIRES(cache_mutex) {
      return fetch->is_cancelled || !link_.store() || running_transfers_ < link_.transfer_limit();
    });
    ++running_transfers_;
    link_.transfer_began();
    const Finally counted([&]() FERRY_REQUIRES(cache_mutex) {
      --running_transfers_;
      link_.transfer_ended();
    });
    if (fetch->is_cancelled) throw no_longer_wanted();
    storage_.commit_evictions();
    blob = open_blob(storage_.blob_of(item->id));
    receive(lock, *item, *fetch, blob);
  } catch (const Error& error) {
    fetch->failure = error;
  }
  const Range received{begin, fetch->range.begin};
  fetch->range = {};
  fetch->is_over = true;
  monitor_.notify();
  try {
    const Finally ended([&] { item->fetches.remove(fetch); });
    if (!received.empty()) make_durable(lock, *item, received, blob);
  } catch (const Error& error) {
    log(Severity::warning, error.within("cannot keep " + item->name + " in the cache").what());
  }
  queue_.update(*item);
  storage_.notify_and_try_commit();
}

void Downloader::receive(CacheLock& lock, Item& item, Fetch& fetch, const Descriptor& blob) {
  if (!item.origin) throw has_changed();
  if (item.cached.empty()) {
    auto& doubtful_until = item.origin->doubtful_until;
    if (doubtful_until && *doubtful_until < wall_clock()) doubtful_until.reset();
    item.origin->digest.clear();
  }
  const auto path = item.origin->path;
  const auto version = item.origin->version;
  const auto asked = fetch.range;
  const auto length = asked.end == item.size ? ObjectStore::to_end : asked.size();
  const CancellationScope when_unwanted([&] {
    if (fetch.is_cancelled) throw no_longer_wanted();
  });
  auto at = asked.begin;
  try {
    link_.measured_call(lock, [&](ObjectStore& store) {
      store.get(path, version, asked.begin, length, [&](std::string_view bytes) {
        if (bytes.size() > asked.end - at) throw has_changed();
        write_piece(item, fetch, blob, at, bytes);
        at += bytes.size();
      });
      return at - asked.begin;
    });
    if (at < asked.end) throw has_changed();
  } catch (const Error& error) {
    // A store that checks no version may have sent another version's bytes.
    if (error.os_error() == ESTALE) item.cached.remove({asked.begin, at});
    throw;
  }
}

void Downloader::write_piece(Item& item, Fetch& fetch, const Descriptor& blob, std::uint64_t offset,
                             std::string_view bytes) {
  CacheLock lock(monitor_, CacheLock::even_if_stopped);
  if (fetch.is_cancelled || (!bytes.empty() && offset >= fetch.range.end)) throw no_longer_wanted();
  const auto kept = bytes.substr(0, fetch.range.end - offset);
  space_.make_room(kept.size());
  space_.make_disk_room(kept.size());
  {
    const Unlocked unlocked(lock);
    write_fully(blob, offset, kept);
  }
  const Range added{offset, offset + kept.size()};
  item.cached.add(added);
  fetch.range.begin = added.end;
  storage_.charge(item);
  if (std::ranges::any_of(item.wanted, [&](Range wanted) { return item.has_cached(wanted); }))
    monitor_.notify();
}

void Downloader::make_durable(CacheLock& lock, Item& item, Range range,
                              const Descriptor& blob) const {
  const bool needs_digest = item.is_whole() && item.origin && item.size <= limits::hashed_bytes;
  const auto present = item.cached & RangeSet(range);
  const WantedRange wanted(item, needs_digest ? everything : range);
  std::string digest;
  {
    const Unlocked unlocked(lock);
    if (needs_digest) digest = Digest::of(FrozenBlob(storage_.blob_of(item.id)).contents());
    if (::fdatasync(blob.get()) != 0) throw Error::from_errno(errno, "cannot write to this disk");
  }
  item.durable |= present & item.cached;
  if (needs_digest && item.origin) item.origin->digest = digest;
}

}  // namespace ferry::detail
