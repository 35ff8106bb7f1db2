#include "fsapi/backends/peer/cache_handover.hpp"

#include "fsapi/vfs/limits.hpp"
#include "persistence/base/paths.hpp"

namespace ferry::detail {

CacheHandover::~CacheHandover() {
  const MutexLock lock(memory_->mutex);
  snapshot_ = {};
}

Result<> CacheHandover::run(OfflineLog& log) const {
  const auto logged = as_result([&] {
    if (!snapshot_.has_changes && !log.has_view()) return;
    log.take_over({snapshot_.entries,
                   [this](std::size_t index, const auto& sink) { read_bytes(index, sink); }});
  });
  return snapshot_.has_changes ? logged : Result<>();
}

std::vector<Loss::File> CacheHandover::dirty_files() const {
  std::vector<Loss::File> files;
  for (std::size_t index = 0; index < snapshot_.entries.size(); ++index) {
    const auto& entry = snapshot_.entries[index];
    const auto& bytes = snapshot_.inodes[index].bytes;
    if (entry.is_dirty && bytes) files.push_back({join_path(name_, entry.path), bytes});
  }
  return files;
}

void CacheHandover::drop_bytes() {
  for (auto& inode : snapshot_.inodes) inode.bytes = nullptr;
}

void CacheHandover::read_bytes(std::size_t index, const CacheSnapshot::ExtentSink& sink) const {
  const auto& bytes = snapshot_.inodes[index].bytes;
  for (Range left = everything; bytes;) {
    MutexLock lock(memory_->mutex);
    // Bytes that the home has may be evicted at any time.
    const auto piece = bytes->cached(left).first(limits::atomic_bytes);
    if (piece.empty()) return;
    const auto extents = bytes->extents_of(piece);
    lock.unlock();
    for (const auto& extent : extents) sink(extent);
    left.begin = piece.end();
  }
}

std::optional<std::vector<Extent>> CacheHandover::bytes_of(
    const delegations::Snapshot::Orphan& orphan) const {
  const MutexLock lock(memory_->mutex);
  const Range whole{0, orphan.size};
  const auto cached = orphan.bytes ? orphan.bytes->cached(whole) : RangeSet();
  if (!whole.empty() && !(cached | orphan.zeros).covers(whole)) return std::nullopt;
  return orphan.bytes ? orphan.bytes->extents_of(cached) : std::vector<Extent>();
}

}  // namespace ferry::detail
