#pragma once

#include "fsapi/content/partition.hpp"

namespace ferry::detail::content {

/// A node's cache on disk for the files of other devices, by content. Each device has a partition
/// of its own, and nothing is ever looked up in another's. Any thread may call it.
class ContentCache {
 public:
  /// Bytes a second on a link, or 0 until that is measured.
  struct Rates {
    std::uint64_t out = 0;
    std::uint64_t in = 0;
  };
  struct Settings {
    NodeId self;
    /// As CacheDirectory::open_partition(). If it is null or returns null, there is no partition.
    std::function<std::shared_ptr<ContentStore>(const NodeId& peer)> open_store;
    std::function<Rates(const NodeId& peer)> rates_to;
  };

  explicit ContentCache(Settings settings) : settings_(std::move(settings)) {}
  ContentCache(const ContentCache&) = delete;
  ContentCache& operator=(const ContentCache&) = delete;
  ~ContentCache() { stop(); }

  /// Null for a node of this device. It never waits.
  std::shared_ptr<Partition> partition_of(const NodeId& peer);
  [[nodiscard]] Rates rates_to(const NodeId& peer) const { return settings_.rates_to(peer); }

  /// The recipe for a section of `file`. It is remembered with the file's version, if the file is
  /// large. Empty if it would have to be made, and a link of `link_rate` sends about as fast.
  Recipe recipe_of(const OwnFile& file, std::uint64_t section, std::uint64_t link_rate);

  /// Runs `job` in the background, unless the cache has been stopped.
  void run(std::function<void()> job);
  /// Waits for the jobs, and writes what is queued.
  void stop();

 private:
  std::shared_ptr<Partition> open(const NodeId& device);

  const Settings settings_;
  const std::shared_ptr<std::atomic<std::size_t>> queued_bytes_ =
      std::make_shared<std::atomic<std::size_t>>(0);
  Mutex mutex_;
  bool is_stopped_ FERRY_GUARDED_BY(mutex_) = false;
  std::map<NodeId, std::shared_ptr<Partition>> partitions_ FERRY_GUARDED_BY(mutex_);
  JobGroup jobs_;
};

/// Runs jobs in the background of a ContentCache, one at a time and in order. A job must keep the
/// queue's owner alive. Any thread may call it.
class SerialJobs {
 public:
  explicit SerialJobs(ContentCache& cache) : cache_(cache) {}
  void run(std::function<void()> job);

 private:
  struct Queue {
    Mutex mutex;
    std::deque<std::function<void()>> jobs FERRY_GUARDED_BY(mutex);
    bool is_running FERRY_GUARDED_BY(mutex) = false;
  };

  ContentCache& cache_;
  Mutex mutex_;
  /// Only the background job owns it, so the jobs that never run do not keep their owner alive.
  std::weak_ptr<Queue> queue_ FERRY_GUARDED_BY(mutex_);
};

}  // namespace ferry::detail::content
