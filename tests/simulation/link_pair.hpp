#pragma once

#include <array>
#include <map>
#include <optional>

#include "actors/base/limits.hpp"
#include "actors/link/link.hpp"
#include "tests/simulation/seeds.hpp"

namespace ferry::test {

using namespace detail;
using namespace std::chrono_literals;

/// Two Links and the carrier between them, on a simulated clock. It checks each event as it comes.
class LinkPair {
 public:
  static constexpr Duration timeout = 30s;

  /// What the carrier does to the segments of one direction.
  struct Weather {
    std::size_t loss_percent = 0;
    std::size_t repeat_percent = 0;
    Duration jitter{};
    std::size_t straggler_percent = 0;  ///< These can outlast a session.
  };

  /// What a frame says about itself.
  struct Label {
    std::uint64_t stream = 0;  ///< Rises whenever the sender drops what it had queued.
    std::uint64_t channel = 0;
    std::uint64_t index = 0;
    std::string filling;
    FERRY_FIELDS(stream, channel, index, filling)
  };

  struct End {
    std::optional<Link> link;
    Weather outward;
    std::uint64_t starts = 0;
    std::uint64_t stream = 0;
    std::map<std::uint64_t, std::vector<std::string>> sent;  ///< In this stream, by channel.

    bool up = false;
    std::uint64_t hears = 0;  ///< The peer's stream in this session.
    std::uint64_t heard = 0;  ///< The latest of the peer's streams in earlier sessions.
    std::map<std::uint64_t, std::vector<std::string>> arrived;  ///< In this session, by channel.
    std::vector<std::uint64_t> channels_in_order_of_arrival;

    std::size_t losses = 0;
    std::size_t redials = 0;
    std::size_t segments = 0;
    std::size_t chunk_bytes = 0;  ///< Of what was not compressed.
    std::size_t compressed_bytes = 0;
    std::map<std::uint64_t, std::size_t> cost_by_number;
  };

  /// A stopwatch for a CPU that compresses in no time.
  static Time stopped_watch() { return {}; }

  /// The links compress if they have a stopwatch.
  explicit LinkPair(Dice& dice, Stopwatch stopwatch = nullptr)
      : dice_(dice), stopwatch_(stopwatch) {
    restart(0);
    restart(1);
  }

  enum class Filling : bool { text, noise };

  void send(std::size_t side, std::uint64_t channel, std::size_t size,
            Filling filling = Filling::text) {
    auto& end = ends.at(side);
    auto& sent = end.sent[channel];
    Label label{end.stream, channel, sent.size(), std::string(size, 'f')};
    // So that chunks which change places show.
    for (std::size_t at = 0; at < size; at += filling == Filling::noise ? 1 : 997)
      label.filling[at] = static_cast<char>(dice_.any());
    sent.push_back(encode(label).bytes);
    end.link->send(channel, sent.back(), now_);
    take(side);
  }

  /// The carrier loses all that is under way and makes a new connection.
  void reconnect() {
    in_flight_.clear();
    for (const std::size_t side : {0U, 1U}) {
      ends.at(side).link->connected();
      take(side);
    }
  }

  void restart(std::size_t side) {
    auto& end = ends.at(side);
    end.link.emplace(++end.starts << 32U, timeout, now_, stopwatch_);
    end_session(end);
  }

  void shut_down_and_restart(std::size_t side) {
    if (const auto goodbye = ends.at(side).link->goodbye()) carry(side, *goodbye);
    restart(side);
  }

  void abandon(std::size_t side) {
    ends.at(side).link->abandon({Errc::corrupt, "a frame made no sense"});
    take(side);
  }

  void set_weather(const Weather& weather) { ends[0].outward = ends[1].outward = weather; }

  void run_for(Duration duration) {
    const auto until = now_ + duration;
    for (std::size_t steps = 0;; ++steps) {
      require(steps < 1'000'000, "the links never come to rest");
      const std::size_t side = ends[1].link->deadline() < ends[0].link->deadline() ? 1 : 0;
      const auto deadline = ends.at(side).link->deadline();
      const auto arrival = in_flight_.empty() ? never : in_flight_.begin()->first;
      now_ = std::min({until, deadline, arrival});
      if (now_ == arrival) {
        const auto [to, bytes] = std::move(in_flight_.extract(in_flight_.begin()).mapped());
        ends.at(to).link->receive(std::get<Segment>(value_or_throw(decode_packet(bytes))), now_);
        take(to);
      } else if (now_ == deadline) {
        take(side);
      } else {
        return;
      }
    }
  }

  /// Whether both are up, and each has all that the other has sent since its last loss.
  [[nodiscard]] bool has_converged() const {
    return ends[0].up && ends[1].up && ends[0].sent == ends[1].arrived &&
           ends[1].sent == ends[0].arrived;
  }

  std::array<End, 2> ends;

 private:
  void take(std::size_t side) {
    auto& end = ends.at(side);
    const auto output = end.link->take(now_);
    require(end.link->deadline() > now_, "a link asks to be called again at once");
    for (const auto& event : output.events) {
      if (const auto* arrived = std::get_if<Link::Arrived>(&event)) {
        check_arrival(end, arrived->frame);
      } else if (std::holds_alternative<Link::Up>(event)) {
        require(!std::exchange(end.up, true), "a session began before the last one was lost");
      } else {
        ++end.losses;
        end_session(end);
      }
    }
    require(end.up == end.link->up(), "a link's state differs from what it has reported");
    end.redials += output.redial ? 1 : 0;
    for (const auto& segment : output.segments) carry(side, segment);
  }

  static void check_arrival(End& end, const std::string& frame) {
    require(end.up, "a frame arrived outside a session");
    const auto label = value_or_throw(decode<Label>(frame));
    require(label.stream > end.heard, "a frame of an earlier session arrived after Lost");
    require(end.hears == 0 || end.hears == label.stream, "a new session came without Lost");
    end.hears = label.stream;
    auto& arrived = end.arrived[label.channel];
    require(label.index == arrived.size(), "a frame was lost, repeated or reordered");
    arrived.push_back(frame);
    end.channels_in_order_of_arrival.push_back(label.channel);
  }

  static void end_session(End& end) {
    ++end.stream;
    end.sent.clear();
    end.arrived.clear();
    end.up = false;
    end.heard = std::max(end.heard, std::exchange(end.hears, 0));
  }

  void carry(std::size_t side, const Segment& segment) {
    auto& end = ends.at(side);
    ++end.segments;
    std::size_t cost = 0;
    for (const auto& chunk : segment.chunks) cost += cost_of(chunk);
    end.chunk_bytes += cost;
    for (const auto& piece : segment.compressed) end.compressed_bytes += piece.size();
    if (cost > 0) end.cost_by_number[segment.number] = cost;

    const auto bytes = encode_packet(segment);
    require(bytes.size() <= limits::packet_bytes, "a packet is over the limit");
    const auto& weather = end.outward;
    if (dice_.percent(weather.loss_percent)) return;
    do {
      const auto jitter = dice_.percent(weather.straggler_percent) ? 2 * timeout : weather.jitter;
      in_flight_.emplace(now_ + 20ms + dice_.up_to(jitter), std::pair(1 - side, bytes));
    } while (dice_.percent(weather.repeat_percent));
  }

  Dice& dice_;
  Stopwatch stopwatch_;
  Time now_{1h};
  std::multimap<Time, std::pair<std::size_t, std::string>> in_flight_;
};

}  // namespace ferry::test
