#pragma once

#include "fsapi/cache/block_cache.hpp"
#include "fsapi/cache/cache_memory.hpp"
#include "fsapi/ranges/order_queue.hpp"
#include "fsapi/session/acquire_loader.hpp"
#include "fsapi/session/block_manager.hpp"
#include "fsapi/vfs/session_image.hpp"

namespace ferry::detail {

class CacheTable;
class Rescuer;

/// The `ferry.blocks` actor: the block manager of a file whose home is another node. Its lock is
/// CacheMemory::mutex.
///
/// It stays warm for a while after its last session. It moves like any actor, with its rights and
/// its warm and dirty blocks, and then serves the sessions on its new node.
class CachedBlocks final : public BlockManager {
 public:
  /// Starts one for the file of `session`, and attaches that session.
  static std::shared_ptr<CachedBlocks> spawn(Runtime& runtime, CacheTable& table,
                                             const SessionImage& session);

  CachedBlocks(Runtime& runtime, CacheTable& table, const Address& known_as);

  /// The File actor that its sessions' images name. That actor may have been replaced since.
  [[nodiscard]] const Address& known_as() const { return known_as_; }

  /// Counts one more session. Returns false if it can serve none.
  bool attach();
  void session_is_leaving() override;
  void detach(const NodeId& moved_to) override;

  /// Takes no more operations, sends home what is dirty, and ends. `done` runs once it has ended.
  void withdraw(std::function<void()> done = nullptr);
  void withdraw_if_unused();

 private:
  class Actor;
  struct Image;
  static const ActorType& type();
  static const bool registered;

  std::shared_ptr<CachedBlocks> self() {
    return std::static_pointer_cast<CachedBlocks>(shared_from_this());
  }
  void handle(ToBlocks message);
  Payload save();
  void restore(Image image, const Instance& instance);
  void discard();
  std::function<std::string()> describer();
  /// A request to `lost_file` has failed with `cause`. Asks the home for that actor's successor.
  void rejoin(const Address& lost_file, const Error& cause);
  void end_rejoin(const Address& lost_file, const std::optional<Error>& failure);

  void finish_step(Time now) override FERRY_REQUIRES(mutex_);
  void enqueue(Request request) override FERRY_REQUIRES(mutex_);
  void open_loader(const std::optional<ContentVersion>& version) FERRY_REQUIRES(mutex_);
  /// For use under the lock.
  AcquireLoader::Send sender();
  void count_read(bool is_hit) override FERRY_REQUIRES(mutex_);
  OnReply on_reply() override FERRY_REQUIRES(mutex_);
  void probe_if_waiting(Time now) FERRY_REQUIRES(mutex_);
  /// Empties the cache once it has failed, or has the bytes rescued that no replay will write
  /// again.
  void give_up_bytes() FERRY_REQUIRES(mutex_);
  void leave(Time now) FERRY_REQUIRES(mutex_);
  [[nodiscard]] bool is_worth_carrying_to(const NodeId& node) const FERRY_REQUIRES(mutex_);

  CacheTable& table_;
  const std::shared_ptr<CacheMemory> memory_;
  const std::weak_ptr<Rescuer> rescuer_;
  const Address known_as_;
  BlockCache& cache_ FERRY_GUARDED_BY(mutex_);
  std::string name_ FERRY_GUARDED_BY(mutex_);
  RemoteRef grant_ FERRY_GUARDED_BY(mutex_);  ///< Keeps the file open on its home.
  AcquireLoader loader_ FERRY_GUARDED_BY(mutex_);
  OrderQueue orders_ FERRY_GUARDED_BY(mutex_);
  std::size_t sessions_ FERRY_GUARDED_BY(mutex_) = 0;
  Time ends_at_ FERRY_GUARDED_BY(mutex_) = never;
  Time probe_at_ FERRY_GUARDED_BY(mutex_) = never;
  std::function<void()> on_left_ FERRY_GUARDED_BY(mutex_);
  bool is_rejoining_ FERRY_GUARDED_BY(mutex_) = false;
  /// True from save() until it is clear that the move has failed.
  bool frozen_ FERRY_GUARDED_BY(mutex_) = false;
  bool is_rescued_ FERRY_GUARDED_BY(mutex_) = false;  ///< The Rescuer has `cache_`.
  bool ended_ FERRY_GUARDED_BY(mutex_) = false;
};

}  // namespace ferry::detail
