#pragma once

#include "fsapi/session/cached_blocks.hpp"
#include "fsapi/session/session.hpp"

namespace ferry::detail {

/// The block managers on one node, for the files of other nodes. Any thread may call it.
class CacheTable {
 public:
  CacheTable(Runtime& runtime, std::size_t budget_bytes)
      : runtime_(runtime), budget_(std::make_shared<SharedBudget>(budget_bytes)) {}

  /// The one that serves the session's file, started if there is none.
  std::shared_ptr<CachedBlocks> attach(const SessionImage& session);

  /// One that has moved here takes the place of the one that is here.
  void welcome(const std::shared_ptr<CachedBlocks>& blocks);

  /// Ends the oldest with no session, if there are too many: each keeps a file open on its home.
  void keep_warm(const std::shared_ptr<CachedBlocks>& blocks);

  /// Ends all for good, and waits until their writes are home.
  void close();

  /// Fails those of `home`'s files, or all if it is empty.
  void fail(const NodeId& home, const Error& cause);

  [[nodiscard]] const std::shared_ptr<SharedBudget>& budget() const { return budget_; }

 private:
  std::vector<std::shared_ptr<CachedBlocks>> all();

  Runtime& runtime_;
  std::shared_ptr<SharedBudget> budget_;
  std::mutex mutex_;
  std::multimap<Address, std::weak_ptr<CachedBlocks>> by_file_;
  std::list<std::weak_ptr<CachedBlocks>> warm_;  ///< The oldest first.
  std::size_t sweep_at_ = 0;
  bool closed_ = false;
};

}  // namespace ferry::detail
