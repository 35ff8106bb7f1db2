#pragma once

#include <condition_variable>

#include "actors/protocol/effects.hpp"
#include "fsapi/ranges/replica.hpp"
#include "fsapi/session/messages.hpp"

namespace ferry::detail {

/// The adapter around one file's Replica on one node: CachedBlocks, or on the file's home HomeDisk.
/// The File's orders come through its actor's mailbox. Sessions call it directly, from any thread,
/// so a hit costs no message.
class BlockManager : public std::enable_shared_from_this<BlockManager> {
 public:
  BlockManager(const BlockManager&) = delete;
  BlockManager& operator=(const BlockManager&) = delete;
  virtual ~BlockManager() = default;

  /// Blocks until `operation` has its result. Returns false, having done nothing, if withdrawn.
  virtual bool perform(Operation& operation);
  /// The same in two steps.
  bool begin(Operation& operation);
  void await(const Operation& operation);

  /// Whether sessions must look for another, as this one has moved or ended.
  [[nodiscard]] bool is_withdrawn() const { return withdrawn_; }

  /// Whether it has lost its File for good.
  [[nodiscard]] bool has_failed() const;

  /// A session is being packed, to go on elsewhere.
  virtual void session_is_leaving() {}
  /// A session has ended, or has gone to `moved_to`.
  virtual void detach(const NodeId& /*moved_to*/) {}

  void hand_over(const Claim& next);
  void fail(const Error& cause);

 protected:
  BlockManager(Runtime& runtime, std::shared_ptr<Content> content,
               std::shared_ptr<std::mutex> mutex);

  // These need the lock.
  /// Sends the replica's requests, and wakes the operations that have their results.
  virtual void finish_step(Time now);
  void send(Request request, std::vector<RemoteRef> keep_open,
            std::function<void(const Result<Payload>&)> on_reply);
  virtual void count_read(bool /*is_hit*/) {}
  void tick_at(Time time);
  void ticked() { tick_at_ = never; }
  [[nodiscard]] virtual std::function<void(const Result<Payload>&)> on_reply() { return nullptr; }

  std::shared_ptr<Runtime> runtime_;
  std::shared_ptr<std::mutex> mutex_;  ///< Guards what follows.
  std::shared_ptr<Content> content_;
  Replica replica_;
  Instance instance_;
  Address file_;
  bool introduced_ = false;
  bool irreplaceable_ = false;
  std::atomic<bool> withdrawn_ = false;

 private:
  bool submit(Operation& operation);
  void wait(std::unique_lock<std::mutex>& lock, const Operation& operation);

  std::condition_variable progress_;
  Time tick_at_ = never;
};

}  // namespace ferry::detail
