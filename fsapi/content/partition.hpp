#pragma once

#include <atomic>
#include <deque>

#include "actors/hosting/background.hpp"
#include "fsapi/content/chunker.hpp"
#include "fsapi/content/content_store.hpp"
#include "fsapi/vfs/extent.hpp"

namespace ferry::detail::content {

/// One section of one version of a file.
struct SectionName {
  ContentHash version;
  std::uint64_t section = 0;
  auto operator<=>(const SectionName&) const = default;
  FERRY_FIELDS(version, section)
};

/// What the content cache has from one peer. It holds *chunks*, by their hashes; a *manifest* for
/// each section, which lists the chunks that it is known to have; and small *records*, by name.
/// Whatever it returns has been checked against a hash. Any thread may call it.
class Partition {
 public:
  /// `queued_bytes` counts what all of a node's partitions have yet to write.
  Partition(std::shared_ptr<ContentStore> store,
            std::shared_ptr<std::atomic<std::size_t>> queued_bytes);

  // These may wait for the disk. What is missing or damaged comes back empty.
  std::vector<std::string> chunks(const std::vector<ContentHash>& hashes);
  std::vector<Chunks> manifests(const std::vector<SectionName>& sections);
  std::string record(const std::string& name);
  bool is_empty() { return store_->is_empty(); }

  // These never wait. They write in the background, or not at all if too much is queued.
  /// Bytes of that version. The chunks come out best if each extent starts where the last ended.
  void keep(const ContentVersion& version, Extent extent);
  /// Bytes that belong to no version, and so can be found only by hash. `stream` names their file.
  void keep_unlisted(const ContentHash& stream, Extent extent);
  void keep_manifest(const SectionName& section, Chunks chunks);
  void keep_record(const std::string& name, const std::string& value);

  /// Returns once what has been queued so far is in the store, except for unfinished chunks.
  void await_writes();
  /// Writes all that is queued. It keeps nothing afterwards.
  void stop();

 private:
  struct Arrival {
    ContentVersion version;
    bool is_listed = true;
    Extent extent;
  };
  /// What the background has to write.
  struct Batch {
    std::vector<Arrival> arrivals;
    std::map<SectionName, Chunks> listed;
    std::vector<Entry> entries;
    std::size_t bytes = 0;
  };
  /// The start of a chunk whose end has not come yet.
  struct Unfinished {
    Arrival start;
    Time since;
  };

  void enqueue(std::size_t bytes, const std::function<void(Batch&)>& add);
  /// Unfinished chunks from before `stale` are stored as they are. Returns when the next will be.
  Time write_batch(Time stale);
  void take(Arrival arrival, Batch& batch);
  /// Moves the chunks of `arrival` into `batch`, and leaves it the rest.
  static void cut_into(Batch& batch, Arrival& arrival, Tail tail);
  void add_manifests(Batch& batch);
  std::vector<std::string> checked_values(const std::vector<ContentHash>& keys);

  const std::shared_ptr<ContentStore> store_;
  const std::shared_ptr<std::atomic<std::size_t>> queued_bytes_;
  /// By version and end. Only the background uses it.
  std::map<std::pair<ContentHash, std::uint64_t>, Unfinished> unfinished_;
  std::size_t freed_bytes_ = 0;  ///< Since the background last returned memory to the kernel.

  Mutex mutex_;
  CondVar written_changed_;
  Batch queued_ FERRY_GUARDED_BY(mutex_);
  std::uint64_t enqueued_ FERRY_GUARDED_BY(mutex_) = 0;
  std::uint64_t written_ FERRY_GUARDED_BY(mutex_) = 0;
  bool is_stopped_ FERRY_GUARDED_BY(mutex_) = false;
  RecurringJob writer_;
};

}  // namespace ferry::detail::content
