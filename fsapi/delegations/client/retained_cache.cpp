#include "fsapi/delegations/client/retained_cache.hpp"

#include "fsapi/vfs/limits.hpp"

namespace ferry::detail {

RetainedCache::~RetainedCache() {
  const MutexLock lock(memory_->mutex);
  files_.clear();
}

void RetainedCache::put(const NodeId& home, const Status& status,
                        std::shared_ptr<BlockCache> bytes) {
  if (!status.is_settled || !bytes || bytes->cached_bytes() == 0) return;
  if (files_.size() >= limits::retained_files) {
    std::erase_if(files_,
                  [](const auto& entry) { return entry.second.bytes->cached_bytes() == 0; });
    while (files_.size() > limits::retained_files * 3 / 4) files_.erase(files_.begin());
  }
  files_[{home, status.identity}] = {{status.size, status.modified, status.changed},
                                     std::move(bytes)};
}

std::shared_ptr<BlockCache> RetainedCache::take(const NodeId& home, const Status& status) {
  auto found = files_.extract({home, status.identity});
  const std::tuple stamp{status.size, status.modified, status.changed};
  return found && found.mapped().stamp == stamp ? std::move(found.mapped().bytes) : nullptr;
}

}  // namespace ferry::detail
