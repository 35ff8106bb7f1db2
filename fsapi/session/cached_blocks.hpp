#pragma once

#include "fsapi/cache/block_cache.hpp"
#include "fsapi/cache/read_counts.hpp"
#include "fsapi/session/block_manager.hpp"

namespace ferry::detail {

/// The budget of a node's block caches, with the lock that covers it and them.
struct SharedBudget {
  explicit SharedBudget(std::size_t capacity) : budget(capacity) {}
  std::mutex mutex;
  Budget budget;
  ReadCounts reads;
};

/// The BlockManager actor of a file whose home is another node.
///
/// It stays warm for a while after its last session. It moves like any actor, with its rights and
/// its warm and dirty blocks, and then serves the sessions on its new node.
class CachedBlocks final : public BlockManager {
 public:
  /// With one session attached. `keep_open` is a grant on the file.
  static std::shared_ptr<CachedBlocks> spawn(Runtime& runtime, const Address& file,
                                             RemoteRef keep_open, const std::string& name);

  CachedBlocks(Runtime& runtime, const std::shared_ptr<SharedBudget>& budget);

  [[nodiscard]] const Address& file() const { return file_; }

  /// Counts one more session, unless it can serve none.
  bool attach();
  void session_is_leaving() override;
  void detach(const NodeId& moved_to) override;

  /// Takes no more operations, sends home what is dirty, and ends. `done` runs once the File has
  /// it.
  void withdraw(std::function<void()> done = nullptr);
  void withdraw_if_unused();

 private:
  class Actor;
  struct Image;
  static const ActorType& type();
  static const bool registered;

  void handle(ToBlocks message);
  Payload save();
  void restore(Image image, const Instance& instance);
  void discard();
  std::function<std::string()> describer();

  // These need the lock.
  void finish_step(Time now) override;
  void count_read(bool is_hit) override { budget_->reads.add(is_hit); }
  std::function<void(const Result<Payload>&)> on_reply() override;
  void leave(Time now);
  [[nodiscard]] bool is_worth_carrying_to(const NodeId& node) const;

  std::shared_ptr<SharedBudget> budget_;
  BlockCache& cache_;
  std::string name_;
  RemoteRef keep_open_;
  std::uint64_t orders_ = 0;
  std::map<std::uint64_t, Order> early_orders_;
  std::size_t sessions_ = 0;
  Time ends_at_ = never;
  std::function<void()> on_left_;
  bool frozen_ = false;  ///< From save() until it is clear that the move failed.
  bool ended_ = false;
};

}  // namespace ferry::detail
