#pragma once

#include "actors/link/link.hpp"
#include "tests/simulation/world/hardware.hpp"

namespace ferry::test {

/// A process's Links, run as the Transport runs them.
class Links {
 public:
  using Carrier = std::function<void(std::size_t to, const Segment&)>;
  using Listener = std::function<void(std::size_t peer, const Link::Event&)>;

  Links(const Life& life, Carrier carrier, Listener listener)
      : life_(life), carrier_(std::move(carrier)), listener_(std::move(listener)) {
    for (std::size_t peer = 0; peer < node_count; ++peer) {
      const auto self = life.hardware.index;
      const bool has_link =
          life.hardware.pooling != Pooling::none || peer == device || self == device;
      if (peer == self || !has_link) continue;
      ends_.emplace(peer, End{Link(life.hardware.starts << 32U, peer_timeout, life.now())});
      ends_.at(peer).link.connected();
      flush_soon(peer);
    }
  }

  void send(std::size_t peer, std::uint64_t channel, std::string frame) {
    auto& end = ends_.at(peer);
    if (end.unreported_losses > 0) return;
    end.link.send(channel, std::move(frame), life_.now());
    flush_soon(peer);
  }

  void receive(std::size_t peer, const Segment& segment) {
    ends_.at(peer).link.receive(segment, life_.now());
    flush(peer);
  }

  [[nodiscard]] bool are_all_up() const {
    return std::ranges::all_of(ends_, [](const auto& end) { return end.second.link.up(); });
  }

 private:
  struct End {
    Link link;
    int unreported_losses = 0;
    Time alarm = never;
  };

  void flush_soon(std::size_t peer) {
    life_.wake(ends_.at(peer).alarm, life_.now(), [this, peer] { flush(peer); });
  }

  void flush(std::size_t peer) {
    auto& end = ends_.at(peer);
    const auto output = end.link.take(life_.now());
    for (const auto& segment : output.segments) carrier_(peer, segment);
    const auto is_loss = [](const Link::Event& event) {
      return std::holds_alternative<Link::Lost>(event);
    };
    end.unreported_losses += static_cast<int>(std::ranges::count_if(output.events, is_loss));
    for (const auto& event : output.events) {
      listener_(peer, event);
      if (is_loss(event)) --end.unreported_losses;
    }
    life_.wake(end.alarm, end.link.deadline(), [this, peer] { flush(peer); });
  }

  const Life& life_;
  Carrier carrier_;
  Listener listener_;
  std::map<std::size_t, End> ends_;
};

}  // namespace ferry::test
