#include "actors/link/channels.hpp"

#include <fmt/core.h>

#include "actors/base/limits.hpp"

namespace ferry::detail {
namespace {

/// What a begun frame counts for. The floor also bounds how many there can be.
std::size_t reservation(std::size_t frame_size) { return std::max(frame_size, limits::kib); }

}  // namespace

void Splitter::push(std::uint64_t channel, std::string frame) {
  auto& queue = queues_[channel];
  if (queue.frames.empty()) turns_.push_back(channel);
  queue.frames.push_back(std::move(frame));
}

std::vector<Chunk> Splitter::pop() {
  std::vector<Chunk> chunks;
  std::size_t filled = 0;
  while (!turns_.empty() && filled < limits::packet_fill_bytes) {
    const auto channel = turns_.front();
    turns_.pop_front();
    auto& queue = queues_.at(channel);
    const auto room = limits::packet_fill_bytes - filled;
    const auto size = queue.frames.front().size();
    // The peer has no room to begin another until a begun one, which is also in turns_, ends.
    const bool must_wait = queue.offset == 0 && size > room &&
                           partial_bytes_ + reservation(size) > limits::partial_frame_bytes;
    if (!must_wait) {
      chunks.push_back(cut(channel, queue, room));
      filled += cost_of(chunks.back());
    }
    if (queue.frames.empty()) {
      queues_.erase(channel);
    } else {
      turns_.push_back(channel);
    }
  }
  return chunks;
}

std::vector<Chunk> Splitter::pop_small() {
  std::vector<Chunk> chunks;
  std::size_t filled = 0;
  std::erase_if(turns_, [&](std::uint64_t channel) {
    auto& queue = queues_.at(channel);
    while (!queue.frames.empty() && queue.frames.front().size() <= limits::small_frame_bytes &&
           filled < limits::packet_fill_bytes) {
      chunks.push_back(cut(channel, queue, limits::small_frame_bytes));
      filled += cost_of(chunks.back());
    }
    return queue.frames.empty() && queues_.erase(channel) > 0;
  });
  return chunks;
}

Chunk Splitter::cut(std::uint64_t channel, Queue& queue, std::size_t room) {
  auto& frame = queue.frames.front();
  Chunk chunk{channel, frame.size(), {}};
  if (queue.offset == 0 && frame.size() <= room) {
    chunk.bytes = std::move(frame);
    queue.frames.pop_front();
    return chunk;
  }
  if (queue.offset == 0) partial_bytes_ += reservation(frame.size());
  chunk.bytes = frame.substr(queue.offset, room);
  queue.offset += chunk.bytes.size();
  if (queue.offset == frame.size()) {
    partial_bytes_ -= reservation(frame.size());
    queue.offset = 0;
    queue.frames.pop_front();
  }
  return chunk;
}

Result<std::optional<std::string>> Joiner::add(Chunk chunk) {
  if (chunk.frame_size > limits::frame_bytes) {
    return fail(Errc::limit, fmt::format("a frame of {} bytes is over the limit of {} MiB",
                                         chunk.frame_size, limits::frame_bytes / limits::mib));
  }
  const auto size = static_cast<std::size_t>(chunk.frame_size);
  if (!partial_.contains(chunk.channel)) {
    if (chunk.bytes.size() == size) return std::optional(std::move(chunk.bytes));
    partial_bytes_ += reservation(size);
    if (partial_bytes_ > limits::partial_frame_bytes) {
      return fail(Errc::limit, "too many frames are unfinished");
    }
    // The size is only the peer's word, so memory for a huge frame is taken as its bytes come.
    partial_.emplace(chunk.channel, Chunk{chunk.channel, size, {}})
        .first->second.bytes.reserve(std::min(size, 8 * chunk.bytes.size()));
  }

  auto& whole = partial_.at(chunk.channel);
  if (whole.frame_size != size || whole.bytes.size() + chunk.bytes.size() > size) {
    return fail(Errc::corrupt, "a chunk does not fit its frame");
  }
  whole.bytes += chunk.bytes;
  if (whole.bytes.size() < size) return std::optional<std::string>();
  auto frame = std::move(whole.bytes);
  partial_.erase(chunk.channel);
  partial_bytes_ -= reservation(size);
  return std::optional(std::move(frame));
}

}  // namespace ferry::detail
