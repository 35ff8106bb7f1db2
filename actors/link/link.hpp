#pragma once

#include <deque>

#include "actors/base/clock.hpp"
#include "actors/link/bandwidth_estimator.hpp"
#include "actors/link/channels.hpp"
#include "actors/link/compression.hpp"
#include "actors/link/pacer.hpp"

namespace ferry::detail {

/// Link recovery, as a state machine without I/O: one end of the link to one peer.
///
/// The carrier may lose, repeat and reorder segments, and reconnect at will. Within a session each
/// frame still arrives once, in order on its channel. A session ends when the peer restarts, says
/// goodbye, breaks the protocol or stays silent too long; what was queued is then dropped, and
/// `Lost` comes out before anything of the next session.
///
/// After any input, call take() and act on its events in order. Call it again by deadline().
class Link {
 public:
  struct Up {};
  struct Arrived {
    std::string frame;
  };
  struct Lost {
    Error cause;
  };
  using Event = std::variant<Up, Arrived, Lost>;

  struct Output {
    std::vector<Event> events;
    std::vector<Segment> segments;
    bool redial = false;  ///< The connection may be dead without knowing it: make a new one.
  };

  /// `first_session` must be above all sessions that this node has used with the peer. With no
  /// `stopwatch`, this end compresses nothing.
  Link(std::uint64_t first_session, Duration timeout, Time now, Stopwatch stopwatch = nullptr);

  void send(std::uint64_t channel, std::string frame, Time now);
  void receive(Segment segment, Time now);

  /// The carrier has a new connection.
  void connected() {
    ping_ = true;
    stream_.pacer.forget_delay();
  }
  /// Whether frames are waiting for a session to begin.
  [[nodiscard]] bool is_awaited() const { return connect_by_ != never; }

  /// Back-pressure. While it is paused the link answers pings and takes acknowledgements, but drops
  /// the peer's chunks unacknowledged, so that the peer's window closes. When the pause ends it
  /// asks for a replay.
  void set_paused(bool is_paused);
  /// For a link whose fate is that of another, which carries it: silence does not end its session.
  void set_patient(bool is_patient) { is_patient_ = is_patient; }
  /// Whether this end pays for the link by the byte. The next segment tells the peer.
  void set_metered(bool is_metered) { is_metered_ = is_metered; }
  /// Whether either end pays.
  [[nodiscard]] bool is_metered() const { return is_metered_ || stream_.is_peer_metered; }
  /// Whether a frame on `channel` has yet to leave in full, or has arrived in part.
  [[nodiscard]] bool is_carrying(std::uint64_t channel) const {
    return stream_.queued.has(channel) || stream_.partial.has(channel);
  }

  /// Pings the peer, unless the peer has just spoken or has a ping to answer. Returns whether it
  /// did. For a caller that cannot wait for the timeout to learn that the peer has gone silent.
  bool ping_if_quiet(Time now);
  /// Whether the link is up, and no ping has gone unanswered for long.
  [[nodiscard]] bool is_answering(Time now) const;

  /// Ends the session for a cause found outside.
  void abandon(const Error& cause);

  /// The last segment of a node that shuts down, if the peer would care.
  [[nodiscard]] std::optional<Segment> goodbye() const;

  Output take(Time now);
  /// After send() on a link that is up, this may stand for take().
  std::vector<Segment> take_segments(Time now);
  /// Whether the link is up, and the peer has acknowledged all that was sent.
  [[nodiscard]] bool is_quiet() const { return up() && stream_.unacknowledged.empty(); }
  /// Nothing is on its way while both ends are up, and each has received what the other has made.
  struct Progress {
    bool is_up = false;
    std::uint64_t made = 0;  ///< Segments with frames in this session, and one for what is queued.
    std::uint64_t received = 0;
  };
  [[nodiscard]] Progress progress() const {
    const std::uint64_t queued = stream_.queued.empty() ? 0 : 1;
    return {up(), stream_.acknowledged + stream_.unacknowledged.size() + queued, stream_.received};
  }
  [[nodiscard]] Time deadline() const;
  [[nodiscard]] bool up() const { return peer_session_ != 0; }

  /// The latest round trip measured in this session, but at most twice the one before: a ping may
  /// have waited behind bulk data.
  [[nodiscard]] std::optional<Duration> round_trip() const { return stream_.round_trip; }
  /// Bytes a second, or 0 until bulk data has gone that way.
  [[nodiscard]] std::uint64_t rate_out() const { return stream_.bandwidth.rate(); }
  [[nodiscard]] std::uint64_t rate_in() const { return stream_.peer_rate; }

 private:
  struct Flight {
    std::vector<Chunk> chunks;
    std::vector<std::string> compressed;
    std::size_t cost = 0;
    std::size_t cost_ahead = 0;
    Time left_at;
  };

  /// All that one session knows.
  struct Stream {
    Splitter queued;
    Joiner partial;
    Compressor compressor;
    Decompressor decompressor;
    Time compressed_at;
    std::deque<Flight> unacknowledged;
    std::size_t unacknowledged_cost = 0;
    std::uint64_t acknowledged = 0;
    std::uint64_t sent = 0;  ///< Goes back to `acknowledged` for a replay.
    std::uint64_t received = 0;
    std::size_t cost_since_acknowledging = 0;
    bool gap = false;  ///< A segment is known to be missing.
    bool ask_replay = false;
    std::optional<Duration> round_trip;
    BandwidthEstimator bandwidth;
    Pacer pacer;
    std::uint64_t peer_rate = 0;
    bool is_peer_metered = false;
  };

  bool admit(const Segment& segment);
  void acknowledge(const Segment& segment, Time now);
  void accept(Segment segment);
  /// Returns false if that has ended the session.
  bool join(std::vector<Chunk> chunks);
  void end_session(const Error& cause);
  void check_timers(Time now);
  void transmit(Time now);
  bool launch(Time now);
  bool compresses(std::size_t cost);
  /// Also takes more of what is queued, if `may_grow`, so that the segment is still a full one.
  void compress(Flight& flight, bool may_grow, Time now);
  void add_flight(Flight flight, Time now);
  void emit(const Flight& flight);
  [[nodiscard]] Duration ping_interval() const;
  [[nodiscard]] Time give_up_at() const { return is_patient_ ? never : heard_at_ + timeout_; }
  [[nodiscard]] Duration retry_interval() const { return ping_interval() / 4; }

  Duration timeout_;
  Stopwatch stopwatch_;
  std::uint64_t session_;
  std::uint64_t peer_session_ = 0;
  Stream stream_;
  Time heard_at_;
  Time check_at_;            ///< When to ping next, or with no session, to redial.
  Time connect_by_ = never;  ///< Set while frames wait for a session.
  std::optional<Time> pinged_at_;
  Time unanswered_since_ = never;  ///< The first ping since the peer was last heard.
  bool ping_ = false;
  bool pong_ = false;
  bool must_speak_ = false;
  bool is_paused_ = false;
  bool is_patient_ = false;
  bool is_metered_ = false;
  Output output_;
};

}  // namespace ferry::detail
