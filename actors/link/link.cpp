#include "actors/link/link.hpp"

#include <fmt/core.h>

#include "actors/base/limits.hpp"

namespace ferry::detail {
namespace {

std::size_t cost_of(const std::vector<Chunk>& chunks) {
  std::size_t cost = 0;
  for (const auto& chunk : chunks) cost += cost_of(chunk);
  return cost;
}

/// What a compressed segment counts for in the window. The floor bounds what a window expands to.
std::size_t cost_of(const std::vector<std::string>& compressed, std::size_t plain_cost) {
  constexpr std::size_t most_gain = 16;
  std::size_t cost = 0;
  for (const auto& piece : compressed) cost += piece.size();
  return std::max(cost, plain_cost / most_gain);
}

double seconds(Duration duration) { return std::chrono::duration<double>(duration).count(); }

}  // namespace

Link::Link(std::uint64_t first_session, Duration timeout, Time now, Stopwatch stopwatch)
    : timeout_(timeout),
      stopwatch_(stopwatch),
      session_(first_session),
      heard_at_(now),
      check_at_(now + timeout) {}

Duration Link::ping_interval() const {
  return std::min<Duration>(timeout_ * 3 / 7, limits::longest_ping_interval);
}

void Link::send(std::uint64_t channel, std::string frame, Time now) {
  stream_.queued.push(channel, std::move(frame));
  if (up() || connect_by_ != never) return;
  connect_by_ = now + std::min<Duration>(timeout_, limits::connect_timeout);
  check_at_ = connect_by_;
  ping_ = true;
  output_.redial = true;
}

void Link::receive(Segment segment, Time now) {
  if (!admit(segment)) return;
  heard_at_ = now;
  unanswered_since_ = never;
  check_at_ = now + ping_interval();
  pong_ |= segment.ping;
  if (segment.pong && pinged_at_) {
    const auto measured = now - *std::exchange(pinged_at_, {});
    stream_.round_trip = std::min(measured, 2 * stream_.round_trip.value_or(measured));
  }
  stream_.peer_rate = segment.rate;
  stream_.is_peer_metered = segment.is_metered;
  // The end that did not dial measures once at the start too.
  ping_ |= !stream_.round_trip && !pinged_at_;
  if (segment.to_session == 0) {
    must_speak_ = true;
  } else if (segment.goodbye) {
    abandon({Errc::unreachable, "it has shut down"});
    must_speak_ = true;
  } else if (segment.received > stream_.acknowledged + stream_.unacknowledged.size()) {
    abandon({Errc::corrupt, "it acknowledged what was never sent"});
  } else {
    acknowledge(segment, now);
    accept(std::move(segment));
  }
}

// Sessions only rise. The end that gives up takes a new number; the other sees it and follows.
bool Link::admit(const Segment& segment) {
  if (segment.from_session == 0 || segment.from_session < peer_session_) return false;
  const bool misaddressed = segment.to_session != 0 && segment.to_session != session_;
  if (up() && segment.from_session > peer_session_) {
    // No new session begins then, so only a new number keeps late segments of the old one out.
    if (misaddressed) ++session_;
    end_session({Errc::unreachable, "it restarted, or gave up on this node"});
  }
  if (misaddressed) {
    must_speak_ = !segment.goodbye;
    return false;
  }
  if (!up()) {
    peer_session_ = segment.from_session;
    connect_by_ = never;
    must_speak_ = true;
    output_.events.emplace_back(Up{});
  }
  return true;
}

void Link::acknowledge(const Segment& segment, Time now) {
  for (; stream_.acknowledged < segment.received; ++stream_.acknowledged) {
    const auto& [chunks, compressed, cost, cost_ahead, left_at] = stream_.unacknowledged.front();
    if (cost >= limits::bulk_bytes) {
      stream_.bandwidth.acknowledged(cost, now, stream_.round_trip.value_or(Duration()));
      stream_.pacer.acknowledged(cost, cost_ahead, now - left_at, now);
    }
    stream_.unacknowledged_cost -= cost;
    stream_.unacknowledged.pop_front();
  }
  if (segment.replay || stream_.sent < stream_.acknowledged) stream_.sent = stream_.acknowledged;
}

void Link::set_paused(bool is_paused) {
  if (std::exchange(is_paused_, is_paused) && !is_paused) stream_.ask_replay |= stream_.gap;
}

void Link::accept(Segment segment) {
  if (is_paused_) {
    stream_.gap |= segment.number + (segment.has_data() ? 1 : 0) > stream_.received;
    return;
  }
  if (segment.number > stream_.received) {
    // All that follows a loss shows the same gap, so ask once, and again only at a ping.
    stream_.ask_replay |= !stream_.gap || segment.ping;
    stream_.gap = true;
    return;
  }
  if (segment.number < stream_.received || !segment.has_data()) return;

  ++stream_.received;
  stream_.gap = false;
  if (segment.compressed.empty()) {
    stream_.cost_since_acknowledging += cost_of(segment.chunks);
    return void(join(std::move(segment.chunks)));
  }
  if (segment.compressed.size() > limits::compressed_pieces)
    return abandon({Errc::limit, "a segment has too many compressed pieces"});
  std::size_t plain_cost = 0;
  for (const auto& piece : segment.compressed) {
    auto chunks = stream_.decompressor.expand(piece);
    if (!chunks) return abandon(chunks.error());
    plain_cost += cost_of(*chunks);
    if (!join(std::move(*chunks))) return;
  }
  stream_.cost_since_acknowledging += cost_of(segment.compressed, plain_cost);
}

bool Link::join(std::vector<Chunk> chunks) {
  for (auto& chunk : chunks) {
    auto frame = stream_.partial.add(std::move(chunk));
    if (!frame) {
      abandon(frame.error());
      return false;
    }
    if (*frame) output_.events.emplace_back(Arrived{std::move(**frame)});
  }
  return true;
}

void Link::abandon(const Error& cause) {
  if (up()) ++session_;
  end_session(cause);
}

void Link::end_session(const Error& cause) {
  peer_session_ = 0;
  stream_ = {};
  connect_by_ = never;
  output_.events.emplace_back(Lost{cause});
}

std::optional<Segment> Link::goodbye() const {
  if (!up()) return std::nullopt;
  return Segment{.from_session = session_, .to_session = peer_session_, .goodbye = true};
}

Link::Output Link::take(Time now) {
  check_timers(now);
  transmit(now);
  return std::exchange(output_, {});
}

std::vector<Segment> Link::take_segments(Time now) {
  transmit(now);
  return std::exchange(output_.segments, {});
}

Time Link::deadline() const {
  if (!up()) return std::min(check_at_, connect_by_);
  const auto room = std::min(stream_.pacer.window(), limits::unacknowledged_bytes);
  const bool awaits_turn = !stream_.queued.empty() && stream_.unacknowledged_cost < room;
  return std::min({check_at_, give_up_at(), awaits_turn ? stream_.pacer.next_turn() : never});
}

void Link::check_timers(Time now) {
  if (up() && now >= give_up_at()) {
    abandon({Errc::unreachable, fmt::format("it was silent for {:g} s", seconds(timeout_))});
    check_at_ = now;
  } else if (now >= connect_by_) {
    abandon({Errc::unreachable, "it does not answer (is it running, and at that address?)"});
  }
  if (now < check_at_) return;
  ping_ = true;
  stream_.ask_replay |= stream_.gap && !is_paused_;
  // An idle link is asked seldom, to let the device sleep, and a silent one soon again.
  const bool redials = !up() || now - heard_at_ >= ping_interval() + retry_interval();
  output_.redial |= redials;
  check_at_ = now + (!up() ? 2 * timeout_ : redials ? 2 * retry_interval() : retry_interval());
}

bool Link::ping_if_quiet(Time now) {
  if (!up() || ping_ || unanswered_since_ != never || now - heard_at_ < limits::quiet_link_time)
    return false;
  check_at_ = std::min(check_at_, now + retry_interval());
  return ping_ = true;
}

bool Link::is_answering(Time now) const {
  const auto patience = limits::silent_link_time + 4 * stream_.round_trip.value_or(Duration());
  return up() && (unanswered_since_ == never || now < unanswered_since_ + patience);
}

void Link::transmit(Time now) {
  if (ping_) pinged_at_ = now;
  if (ping_) unanswered_since_ = std::min(unanswered_since_, now);
  if (stream_.compressor.is_open() && stream_.queued.empty() &&
      now >= stream_.compressed_at + limits::compression_idle_time) {
    Flight last{.compressed = {stream_.compressor.close()}};
    last.cost = cost_of(last.compressed, 0);
    add_flight(std::move(last), now);
  }
  while (up()) {
    const auto position = static_cast<std::size_t>(stream_.sent - stream_.acknowledged);
    if (position == stream_.unacknowledged.size() && !launch(now)) break;
    emit(stream_.unacknowledged[position]);
    ++stream_.sent;
  }
  // Less than bulk is acknowledged by whatever goes the other way next.
  if (ping_ || pong_ || must_speak_ || stream_.ask_replay ||
      stream_.cost_since_acknowledging >= limits::bulk_bytes) {
    emit({});
  }
}

/// Makes one more segment of what is queued, if any of that may leave.
bool Link::launch(Time now) {
  const auto ahead = stream_.unacknowledged_cost;
  if (stream_.queued.empty() || ahead >= limits::unacknowledged_bytes) return false;
  const bool takes_bulk = ahead < stream_.pacer.window() && now >= stream_.pacer.next_turn();
  auto chunks = takes_bulk ? stream_.queued.pop() : stream_.queued.pop_small();
  if (chunks.empty()) return false;
  Flight flight{.chunks = std::move(chunks)};
  flight.cost = cost_of(flight.chunks);
  if (compresses(flight.cost)) compress(flight, takes_bulk, now);
  add_flight(std::move(flight), now);
  return true;
}

// On a very short path, compressing a small segment would take longer than sending it.
bool Link::compresses(std::size_t cost) {
  constexpr std::size_t least_bytes = 256;
  const bool is_near =
      !is_metered() && stream_.round_trip.value_or(Duration()) < std::chrono::milliseconds(2);
  return stopwatch_ != nullptr && cost >= (is_near ? limits::bulk_bytes : least_bytes) &&
         stream_.compressor.takes(cost);
}

void Link::compress(Flight& flight, bool may_grow, Time now) {
  auto plain_cost = flight.cost;
  // Where bytes cost money, compression pays however fast the link is.
  const auto rate_to_beat = is_metered() ? 0 : rate_out();
  for (auto chunks = std::exchange(flight.chunks, {}); !chunks.empty();) {
    flight.compressed.push_back(stream_.compressor.compress(chunks, rate_to_beat, stopwatch_));
    flight.cost = cost_of(flight.compressed, plain_cost);
    if (!may_grow || flight.cost >= limits::packet_fill_bytes * 3 / 4 ||
        flight.compressed.size() == limits::compressed_pieces || !stream_.compressor.takes(0)) {
      break;
    }
    chunks = stream_.queued.pop();
    plain_cost += cost_of(chunks);
  }
  stream_.compressed_at = now;
}

void Link::add_flight(Flight flight, Time now) {
  if (flight.cost >= limits::bulk_bytes) {
    stream_.bandwidth.sent(now);
    stream_.pacer.sent(stream_.round_trip.value_or(Duration()), now);
  }
  flight.cost_ahead = stream_.unacknowledged_cost;
  flight.left_at = now;
  stream_.unacknowledged_cost += flight.cost;
  stream_.unacknowledged.push_back(std::move(flight));
}

void Link::emit(const Flight& flight) {
  output_.segments.push_back({.from_session = session_,
                              .to_session = peer_session_,
                              .number = stream_.sent,
                              .received = stream_.received,
                              .ping = std::exchange(ping_, false),
                              .replay = std::exchange(stream_.ask_replay, false),
                              .chunks = flight.chunks,
                              .pong = std::exchange(pong_, false),
                              .rate = rate_out(),
                              .compressed = flight.compressed,
                              .is_metered = is_metered_});
  must_speak_ = false;
  stream_.cost_since_acknowledging = 0;
}

}  // namespace ferry::detail
