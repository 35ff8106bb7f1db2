#pragma once

#include <cstdint>
#include <list>
#include <map>
#include <set>

#include "ferry/detail/ids.hpp"
#include "fsapi/cache/block_memory.hpp"

namespace ferry::detail {

/// The memory that all of a node's block caches share, and the order in which they lose it.
///
/// A block starts on probation, and is protected once the same bytes are read a second time. While
/// probation holds a quarter of the budget it alone is evicted from, so a scan of any length cannot
/// flush the blocks that are in real use.
///
/// One lock must cover the budget and all its caches: see CacheMemory.
class Budget {
 public:
  class Owner {
   public:
    virtual ~Owner() = default;
    /// Calls remove() for the block, unless it has bytes that the home does not have yet.
    virtual bool try_evict(std::uint64_t block) = 0;

    NodeId home;  ///< The home of the cached file. Set it before the first block is added.
  };

  struct Entry {
    Owner* owner = nullptr;
    std::uint64_t block = 0;
    std::size_t bytes = 0;
    bool is_protected = false;
  };
  using Handle = std::list<Entry>::iterator;

  explicit Budget(std::size_t capacity) : capacity_(capacity) {}

  /// Limits the files of each home to `bytes`. Call it before there is any block.
  void set_share(std::size_t bytes) { share_ = bytes; }

  Handle add(Owner& owner, std::uint64_t block);
  void resize(Handle entry, std::size_t bytes);
  void touch(Handle entry, bool read_before);
  void remove(Handle entry);

  /// Bytes on their way home are also in a message and in a link's buffers. enforce() leaves room
  /// for those copies, up to a quarter of the capacity.
  void add_sent(std::size_t bytes) { sent_bytes_ += bytes; }
  void remove_sent(std::size_t bytes) { sent_bytes_ -= bytes; }

  /// Evicts until the blocks are within the capacity and the shares, or nothing more can go.
  void enforce();

  [[nodiscard]] std::size_t used() const { return probation_.bytes + protected_.bytes; }
  /// By how much `owner` is past the capacity or its share.
  [[nodiscard]] std::size_t excess(const Owner& owner) const;
  [[nodiscard]] std::size_t capacity() const { return capacity_; }
  BlockMemory& memory() { return memory_; }

 private:
  /// Least recently used first.
  struct Queue {
    std::list<Entry> entries;
    std::size_t bytes = 0;
  };

  Queue& queue_of(Handle entry) { return entry->is_protected ? protected_ : probation_; }
  /// Evicts a block of a file of `home`, or of any file if `home` is null.
  static bool evict_one(Queue& queue, const NodeId* home = nullptr);

  std::size_t capacity_;
  std::size_t share_ = 0;
  std::size_t sent_bytes_ = 0;
  std::map<NodeId, std::size_t> used_by_;
  std::set<NodeId> over_share_;  ///< The homes whose files use more than `share_`.
  Queue probation_;
  Queue protected_;
  BlockMemory memory_;
};

}  // namespace ferry::detail
