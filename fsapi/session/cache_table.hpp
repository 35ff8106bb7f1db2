#pragma once

#include "fsapi/session/cached_blocks.hpp"

namespace ferry::detail {

/// The block managers on one node, for the files of other nodes. Any thread may call it.
class CacheTable {
 public:
  CacheTable(Runtime& runtime, std::shared_ptr<CacheMemory> memory, content::ContentCache& content)
      : runtime_(runtime), memory_(std::move(memory)), content_(content) {}

  /// The block manager that serves the session's file. It is started if there is none.
  std::shared_ptr<CachedBlocks> attach(const SessionImage& session);

  /// `blocks` has moved here, and takes the place of any that this node has for the same file.
  void welcome(const std::shared_ptr<CachedBlocks>& blocks);

  /// `blocks` has lost its last session. Each such cache keeps a file open on its home, so the
  /// oldest ends if there are too many.
  void keep_warm(const std::shared_ptr<CachedBlocks>& blocks);

  /// Ends all block managers for good, and waits until their writes are home.
  void close();

  /// Fails the block managers of `home`'s files, or all if `home` is empty.
  void fail(const NodeId& home, const Error& cause);

  [[nodiscard]] const std::shared_ptr<CacheMemory>& memory() const { return memory_; }
  [[nodiscard]] content::ContentCache& content() const { return content_; }
  /// Before any block manager starts.
  void rescue_with(std::weak_ptr<Rescuer> rescuer) { rescuer_ = std::move(rescuer); }
  [[nodiscard]] const std::weak_ptr<Rescuer>& rescuer() const { return rescuer_; }

 private:
  std::vector<std::shared_ptr<CachedBlocks>> all();

  Runtime& runtime_;
  std::shared_ptr<CacheMemory> memory_;
  content::ContentCache& content_;
  std::weak_ptr<Rescuer> rescuer_;
  Mutex mutex_;
  std::multimap<Address, std::weak_ptr<CachedBlocks>> by_file_ FERRY_GUARDED_BY(mutex_);
  std::list<std::weak_ptr<CachedBlocks>> warm_ FERRY_GUARDED_BY(mutex_);  ///< The oldest first.
  /// The size of `by_file_` at which its ended entries are next removed.
  std::size_t sweep_at_ FERRY_GUARDED_BY(mutex_) = 0;
  bool closed_ FERRY_GUARDED_BY(mutex_) = false;
};

}  // namespace ferry::detail
