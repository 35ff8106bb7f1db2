#pragma once

#include "actors/protocol/effects.hpp"
#include "fsapi/ranges/replica.hpp"
#include "fsapi/session/messages.hpp"
#include "persistence/base/mutex.hpp"

namespace ferry::detail {

/// The adapter around one file's Replica on one node: a HomeDisk on the file's home, and elsewhere
/// a CachedBlocks. The File actor's orders come through this actor's mailbox. Sessions call it
/// directly, from any thread, so a cache hit costs no message.
class BlockManager : public std::enable_shared_from_this<BlockManager> {
 public:
  BlockManager(const BlockManager&) = delete;
  BlockManager& operator=(const BlockManager&) = delete;
  virtual ~BlockManager() = default;

  /// Blocks until `operation` has its result. Returns false, having done nothing, if the block
  /// manager is withdrawn.
  virtual bool perform(Operation& operation);
  /// The same in two steps.
  bool begin(Operation& operation);
  void await(const Operation& operation);

  /// Whether sessions must look for another block manager, as this one has moved or ended.
  [[nodiscard]] bool is_withdrawn() const { return withdrawn_; }

  /// Whether it has lost touch with the file for good.
  [[nodiscard]] bool has_failed() const;

  /// A session is being packed, to go on elsewhere.
  virtual void session_is_leaving() {}
  /// A session has ended, or has gone to `moved_to`.
  virtual void detach(const NodeId& /*moved_to*/) {}

  /// For the oracle policy: offers the rights that the next user will want.
  void hand_over(const Claim& next);
  void fail(const Error& cause);

 protected:
  using OnReply = std::function<void(const Result<Payload>&)>;

  BlockManager(Runtime& runtime, std::shared_ptr<Content> content, std::shared_ptr<Mutex> mutex);

  void apply(const Order& order, Time now) FERRY_REQUIRES(mutex_);
  /// Sends the replica's requests, and wakes the operations that have their results.
  virtual void finish_step(Time now) FERRY_REQUIRES(mutex_);
  /// Sends a request after all earlier ones.
  virtual void enqueue(Request request) FERRY_REQUIRES(mutex_) {
    send(std::move(request), on_reply());
  }
  void send(Request request, OnReply on_reply) FERRY_REQUIRES(mutex_);
  /// What to do with the File actor's reply to a request that is sent now.
  [[nodiscard]] virtual OnReply on_reply() FERRY_REQUIRES(mutex_) { return nullptr; }
  virtual void count_read(bool /*is_hit*/) FERRY_REQUIRES(mutex_) {}
  /// Has a Wakeup sent to this actor no later than `time`.
  void wake_at(Time time) FERRY_REQUIRES(mutex_);
  void note_wakeup() FERRY_REQUIRES(mutex_) { wakes_at_ = never; }

  const std::shared_ptr<Runtime> runtime_;
  const std::shared_ptr<Mutex> mutex_owner_;
  Mutex& mutex_;
  const std::shared_ptr<Content> content_;
  Instance instance_;  ///< Set once, before a session or a message can arrive.
  std::atomic<bool> withdrawn_ = false;
  Replica replica_ FERRY_GUARDED_BY(mutex_);
  Address file_ FERRY_GUARDED_BY(mutex_);                ///< The File actor that gets the requests.
  bool introduced_ FERRY_GUARDED_BY(mutex_) = false;     ///< A request has been sent.
  bool irreplaceable_ FERRY_GUARDED_BY(mutex_) = false;  ///< As in LeaseRequest.

 private:
  bool submit(Operation& operation) FERRY_REQUIRES(mutex_);
  void wait(MutexLock& lock, const Operation& operation) FERRY_REQUIRES(mutex_);

  CondVar progress_;
  Time wakes_at_ FERRY_GUARDED_BY(mutex_) = never;
};

}  // namespace ferry::detail
