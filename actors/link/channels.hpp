// Cuts frames into chunks and joins them again, so that a large frame does not hold up small ones.
#pragma once

#include <deque>
#include <list>
#include <unordered_map>

#include "actors/wire/packet.hpp"

namespace ferry::detail {

/// What a chunk counts for in a segment and in the window: its bytes and their framing.
inline std::size_t cost_of(const Chunk& chunk) { return chunk.bytes.size() + 32; }

class Splitter {
 public:
  void push(std::uint64_t channel, std::string frame);
  [[nodiscard]] bool empty() const { return turns_.empty(); }
  [[nodiscard]] bool has(std::uint64_t channel) const { return queues_.contains(channel); }

  /// The chunks of one segment. Channels take turns.
  std::vector<Chunk> pop();
  /// As pop(), but takes only small frames that are first on their channels.
  std::vector<Chunk> pop_small();

 private:
  struct Queue {
    std::list<std::string> frames;
    std::size_t offset = 0;  ///< Into the first frame.
  };

  Chunk cut(std::uint64_t channel, Queue& queue, std::size_t room);

  std::unordered_map<std::uint64_t, Queue> queues_;
  std::deque<std::uint64_t> turns_;
  std::size_t partial_bytes_ = 0;  ///< The full sizes of the frames that are begun, not finished.
};

class Joiner {
 public:
  /// Returns the frame that `chunk` completes, if any. Fails if the peer broke the rules.
  Result<std::optional<std::string>> add(Chunk chunk);
  [[nodiscard]] bool has(std::uint64_t channel) const { return partial_.contains(channel); }

 private:
  std::unordered_map<std::uint64_t, Chunk> partial_;
  std::size_t partial_bytes_ = 0;
};

}  // namespace ferry::detail
