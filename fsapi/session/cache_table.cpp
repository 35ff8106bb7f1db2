#include "fsapi/session/cache_table.hpp"

#include "actors/runtime/promise.hpp"
#include "fsapi/vfs/limits.hpp"

namespace ferry::detail {

std::shared_ptr<CachedBlocks> CacheTable::attach(const SessionImage& session) {
  const MutexLock lock(mutex_);
  if (closed_)
    throw Error(Errc::shut_down, "cannot use " + session.name + ": the node has shut down");
  for (auto [entry, end] = by_file_.equal_range(session.file); entry != end; ++entry) {
    if (auto blocks = entry->second.lock(); blocks && blocks->attach()) return blocks;
  }
  if (by_file_.size() >= sweep_at_) {
    std::erase_if(by_file_, [](const auto& entry) { return entry.second.expired(); });
    sweep_at_ = 64 + 2 * by_file_.size();
  }
  auto blocks = CachedBlocks::spawn(runtime_, *this, session);
  by_file_.emplace(session.file, blocks);
  return blocks;
}

void CacheTable::welcome(const std::shared_ptr<CachedBlocks>& blocks) {
  const MutexLock lock(mutex_);
  for (auto [entry, end] = by_file_.equal_range(blocks->known_as()); entry != end; ++entry) {
    if (const auto earlier = entry->second.lock()) earlier->withdraw();
  }
  by_file_.emplace(blocks->known_as(), blocks);
}

void CacheTable::keep_warm(const std::shared_ptr<CachedBlocks>& blocks) {
  const MutexLock lock(mutex_);
  warm_.remove_if([&](const auto& each) { return each.expired() || each.lock() == blocks; });
  warm_.push_back(blocks);
  if (warm_.size() <= limits::warm_files) return;
  if (const auto oldest = warm_.front().lock()) oldest->withdraw_if_unused();
  warm_.pop_front();
}

void CacheTable::close() {
  {
    const MutexLock lock(mutex_);
    closed_ = true;
  }
  std::vector<std::shared_ptr<Promise>> leaving;
  for (const auto& blocks : all()) {
    const auto left = leaving.emplace_back(std::make_shared<Promise>(blocks->known_as()));
    blocks->withdraw([left] { left->set({}); });
  }
  for (const auto& left : leaving) left->wait();
}

void CacheTable::fail(const NodeId& home, const Error& cause) {
  for (const auto& blocks : all()) {
    if (!home || blocks->known_as().home == home) blocks->fail(cause);
  }
}

std::vector<std::shared_ptr<CachedBlocks>> CacheTable::all() {
  const MutexLock lock(mutex_);
  std::vector<std::shared_ptr<CachedBlocks>> alive;
  for (const auto& [file, weak] : by_file_) {
    if (auto blocks = weak.lock()) alive.push_back(std::move(blocks));
  }
  return alive;
}

}  // namespace ferry::detail
