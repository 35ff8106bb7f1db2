#include "fsapi/content/content_cache.hpp"

#include "actors/identity/node_ids.hpp"

namespace ferry::detail::content {

std::shared_ptr<Partition> ContentCache::partition_of(const NodeId& peer) {
  return same_device(peer, settings_.self) ? nullptr : open(device_key(peer));
}

std::shared_ptr<Partition> ContentCache::open(const NodeId& device) {
  const MutexLock lock(mutex_);
  if (is_stopped_ || !settings_.open_store) return nullptr;
  auto& partition = partitions_[device];
  if (auto store = partition ? nullptr : settings_.open_store(device))
    partition = std::make_shared<Partition>(std::move(store), queued_bytes_);
  return partition;
}

Recipe ContentCache::recipe_of(const OwnFile& file, std::uint64_t section,
                               std::uint64_t link_rate) {
  const bool is_remembered = file.version && file.size >= limits::remembered_recipe_bytes;
  const auto own = is_remembered ? open({}) : nullptr;
  const SectionName name{own ? file.version->name : "", section};
  if (own) {
    if (const auto known = own->manifests({name}).front(); !known.empty()) return Recipe::of(known);
  }
  if (hashing_speed_over(link_rate) < limits::least_hashing_speed) return {};
  auto recipe = make_recipe(file.read, file.size, section);
  if (own) own->keep_manifest(name, recipe.chunks());
  return recipe;
}

void ContentCache::run(std::function<void()> job) {
  const MutexLock lock(mutex_);
  if (!is_stopped_) jobs_.run(std::move(job));
}

void ContentCache::stop() {
  MutexLock lock(mutex_);
  is_stopped_ = true;
  const auto partitions = std::exchange(partitions_, {});
  lock.unlock();
  jobs_.wait();
  for (const auto& [device, partition] : partitions) {
    if (partition) partition->stop();
  }
}

void SerialJobs::run(std::function<void()> job) {
  MutexLock lock(mutex_);
  auto queue = queue_.lock();
  if (!queue) queue_ = queue = std::make_shared<Queue>();
  lock.unlock();
  const MutexLock adding(queue->mutex);
  queue->jobs.push_back(std::move(job));
  if (std::exchange(queue->is_running, true)) return;
  cache_.run([queue] {
    for (;;) {
      MutexLock taking(queue->mutex);
      queue->is_running = !queue->jobs.empty();
      if (!queue->is_running) return;
      const auto next = std::move(queue->jobs.front());
      queue->jobs.pop_front();
      taking.unlock();
      next();
    }
  });
}

}  // namespace ferry::detail::content
