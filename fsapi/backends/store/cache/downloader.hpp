#pragma once

#include <deque>

#include "fsapi/backends/store/cache/namespace.hpp"

namespace ferry::detail {

/// Keeps a range of a file from being evicted. Make it and destroy it with the lock.
class WantedRange {
 public:
  WantedRange(Item& item, Range range)
      : item_(item), entry_(item.wanted.insert(item.wanted.end(), range)) {}
  WantedRange(const WantedRange&) = delete;
  WantedRange& operator=(const WantedRange&) = delete;
  ~WantedRange() { item_.wanted.erase(entry_); }

 private:
  Item& item_;
  std::list<Range>::iterator entry_;
};

/// Fetches ranges of files from the store into their blobs. A few jobs work off a queue of fetches,
/// and a reader goes on as soon as its bytes have come.
class Downloader {
 public:
  Downloader(CacheMonitor& monitor, JobGroup& jobs, CacheSpace& space, UploadQueue& queue,
             CacheStorage& storage, StoreLink& link, Uploader& uploader, Namespace& names);

  /// Starts to fetch the whole file, behind all reads. This goes on after the file is closed.
  void prefetch(const ItemPtr& item) FERRY_REQUIRES(cache_mutex);
  /// Starts to fetch what a reader of `range` is likely to want.
  void read_ahead(const ItemPtr& item, Range range) FERRY_REQUIRES(cache_mutex);
  // These return once the bytes are in the blob.
  void fetch(CacheLock& lock, const ItemPtr& item, Range range) FERRY_REQUIRES(cache_mutex);
  void fetch_whole(CacheLock& lock, const ItemPtr& item) FERRY_REQUIRES(cache_mutex);
  /// As fetch_whole(), but also returns once nobody has the file open.
  void fetch_whole_while_open(CacheLock& lock, const ItemPtr& item) FERRY_REQUIRES(cache_mutex);
  /// Cancels the fetches that `which` picks. One that has not begun ends at once.
  void cancel(Item& item, const std::function<bool(const Fetch&)>& which)
      FERRY_REQUIRES(cache_mutex);

 private:
  using FetchQueue = std::deque<std::pair<ItemPtr, std::shared_ptr<Fetch>>>;
  enum class Until : bool { cached, cached_or_closed };

  void start(const ItemPtr& item, Range range, bool outlives_readers) FERRY_REQUIRES(cache_mutex);
  void await(CacheLock& lock, const ItemPtr& item, Range range, Until until)
      FERRY_REQUIRES(cache_mutex);
  void await_whole(CacheLock& lock, const ItemPtr& item, Until until) FERRY_REQUIRES(cache_mutex);
  bool can_go_on_after(CacheLock& lock, const ItemPtr& item, const Error& failure)
      FERRY_REQUIRES(cache_mutex);
  /// The body of a job, which ends when no fetch is queued.
  void run_queued_fetches();
  void run_fetch(CacheLock& lock, const ItemPtr& item, const std::shared_ptr<Fetch>& fetch)
      FERRY_REQUIRES(cache_mutex);
  void receive(CacheLock& lock, Item& item, Fetch& fetch, const Descriptor& blob)
      FERRY_REQUIRES(cache_mutex);
  /// Writes the next bytes of `fetch`, which belong at `offset`, to the blob.
  void write_piece(Item& item, Fetch& fetch, const Descriptor& blob, std::uint64_t offset,
                   std::string_view bytes);
  void make_durable(CacheLock& lock, Item& item, Range range, const Descriptor& blob) const
      FERRY_REQUIRES(cache_mutex);

  CacheMonitor& monitor_;
  JobGroup& jobs_;
  CacheSpace& space_;
  UploadQueue& queue_ FERRY_GUARDED_BY(cache_mutex);
  CacheStorage& storage_;
  StoreLink& link_;
  Uploader& uploader_;
  Namespace& names_;
  FetchQueue wanted_fetches_
      FERRY_GUARDED_BY(cache_mutex);  ///< For readers. They go before all prefetches.
  FetchQueue prefetches_ FERRY_GUARDED_BY(cache_mutex);
  std::size_t running_jobs_ FERRY_GUARDED_BY(cache_mutex) = 0;
  std::size_t running_transfers_ FERRY_GUARDED_BY(cache_mutex) = 0;
};

}  // namespace ferry::detail
