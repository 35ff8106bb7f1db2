#pragma once

#include <condition_variable>

#include "actors/directory/effects.hpp"
#include "fsapi/cache/block_cache.hpp"
#include "fsapi/coherence/replica.hpp"
#include "fsapi/files/disk_file.hpp"

namespace ferry::detail {

/// The budget of a node's block caches, with the lock that covers it and them.
struct SharedBudget {
  explicit SharedBudget(std::size_t capacity) : budget(capacity) {}
  std::mutex mutex;
  Budget budget;
};

/// A letter from a BlockManager to its File.
struct Petition {
  Address holder;
  Request request;
  FERRY_FIELDS(holder, request)
};

/// The BlockManager actor: the adapter around one file's Replica on one node. The File's orders
/// come through its mailbox; sessions call it directly, so a hit costs no message. On the file's
/// home it caches nothing, and works on the disk.
class BlockManager : public std::enable_shared_from_this<BlockManager> {
 public:
  /// On the file's home. Call serve() before using it.
  static std::shared_ptr<BlockManager> native(Runtime& runtime, std::shared_ptr<DiskFile> disk,
                                              const std::string& name);
  /// On any other node. `keep_open` is a grant on the file.
  static std::shared_ptr<BlockManager> caching(Runtime& runtime, const Address& file, Pin keep_open,
                                               std::shared_ptr<SharedBudget> budget,
                                               const std::string& name);
  explicit BlockManager(Runtime& runtime, std::shared_ptr<DiskFile> disk,
                        std::shared_ptr<SharedBudget> budget);
  BlockManager(const BlockManager&) = delete;
  BlockManager& operator=(const BlockManager&) = delete;
  /// Sends home what is dirty, without waiting.
  ~BlockManager();

  void serve(const Address& file) { file_ = file; }
  [[nodiscard]] const Address& address() const { return instance_.actor; }

  /// Any thread. Blocks until `operation` has its result.
  void perform(Operation& operation);

  void receive(const Order& order);
  void fail(const Error& cause);
  [[nodiscard]] bool has_failed();

 private:
  void spawn(const std::string& name);
  void finish_step(Time now);
  std::string describe();

  std::shared_ptr<Runtime> runtime_;
  Instance instance_;
  Address file_;
  Pin keep_open_;
  std::shared_ptr<DiskFile> disk_;
  std::shared_ptr<SharedBudget> budget_;
  std::mutex disk_mutex_;

  std::mutex& mutex_;  ///< The budget's, or for the disk one of its own.
  std::condition_variable progress_;
  std::optional<BlockCache> cache_;
  Replica replica_;
  bool alarm_set_ = false;
};

}  // namespace ferry::detail
