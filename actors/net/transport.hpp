#pragma once

#include <cerrno>
#include <deque>
#include <map>

#include "actors/hosting/elastic_pool.hpp"
#include "actors/identity/roster.hpp"
#include "actors/link/link.hpp"
#include "actors/net/sockets.hpp"
#include "persistence/base/mutex.hpp"

namespace ferry::detail {

struct LinkStatus {
  bool up = false;
  std::string problem;
  std::uint64_t bytes_sent = 0;
  std::uint64_t bytes_received = 0;
  std::optional<Duration> round_trip;
  std::uint64_t rate_out = 0;  ///< Bytes a second, or 0 until it is measured.
  std::uint64_t rate_in = 0;
  bool is_metered = false;  ///< One of its ends pays for it by the byte.
};

/// Whether a lost peer is known to have ended. Then it uses nothing that it was leased any more.
inline bool has_ended(const Error& loss) { return loss.os_error() == ESRCH; }

/// Runs one Link to each peer over the sockets. Any thread may call it.
///
/// One thread of a pool is the network thread. It sends the heartbeats and acknowledgements, so a
/// disk must not hold it up. It queues what happens on each link for delivery to the listener, and
/// pauses a link when the queue of its peer is full. While only one peer has news, it delivers
/// those itself, which spares a thread switch. If that takes long, another thread takes its place.
///
/// Another process of this device is reached over a local socket, once it is attached. This node
/// also relays packets between that process and the nodes that it cannot reach by itself. A relayed
/// link runs from end to end, and ends when the relay loses either end.
class Transport {
 public:
  /// Called on a thread of the pool, with none of the transport's locks held. A call may block,
  /// which holds up only the later events of that peer.
  class Listener {
   public:
    virtual ~Listener() = default;
    virtual void on_up(const NodeId& peer) = 0;
    /// A failure ends the session.
    virtual Result<> on_frames(const NodeId& peer, const std::vector<std::string>& frames) = 0;
    /// Must call unmute(). Until then frames for `peer` are dropped, as they belong to the session
    /// that is over.
    virtual void on_lost(const NodeId& peer, const Error& cause) = 0;
    /// Follows each run of those calls, and holds up no events.
    virtual void after_events() = 0;
  };

  /// Binds `listen` unless it is empty, or throws. Nothing is sent or received before start().
  Transport(Roster& roster, const std::string& listen, Duration peer_timeout, Listener& listener);
  ~Transport();

  /// Call it before start(). `is_metered` says whether this device pays for its links to others by
  /// the byte. It is asked for each frame, and must not block.
  void ask_for_cost(std::function<bool()> is_metered) { is_metered_ = std::move(is_metered); }
  void start();
  /// Sends what is queued, says goodbye, and joins the threads.
  void stop();

  /// Only queues the frame. Call dispatch() after the last of several.
  void send(const NodeId& peer, std::uint64_t channel, std::string frame);
  /// Has the hint sent while the peer's next session begins. Call it before send().
  void hint(const NodeId& peer, MoveHint hint);
  void dispatch();
  void unmute(const NodeId& peer);
  /// Ends the sessions with all nodes of a device, and so all that it was granted. New ones begin.
  void restart_sessions(const NodeId& device, const Error& cause);

  struct Attachment {
    NodeId node;        ///< Another node of this device.
    Descriptor socket;  ///< From make_local_connection().
    /// Whether `node` relays this node's packets for the devices that it cannot dial.
    bool is_relay = false;
    /// For a worker: the only other node that it may exchange packets with.
    NodeId confined_to;
  };
  /// A loss of the node is reported when the other end of the socket closes, if not before.
  void attach(Attachment attachment);
  [[nodiscard]] bool is_attached(const NodeId& node) const;

  // For ferry::TestCluster.
  enum class Impairment : std::uint8_t {
    none,
    cut,   ///< All packets from the peer are dropped.
    lost,  ///< Besides, its session ends, and so does each try to begin one.
  };
  void impair(const NodeId& peer, Impairment impairment);
  [[nodiscard]] Link::Progress progress_with(const NodeId& peer) const;
  /// Whether the listener has yet to hear of something.
  [[nodiscard]] bool is_delivering() const;

  [[nodiscard]] LinkStatus status(const NodeId& peer) const;
  /// As Link::is_answering(). It also pings a quiet link, so that a later call knows more.
  [[nodiscard]] bool is_answering(const NodeId& peer);
  /// The links to all nodes of a device, as one.
  [[nodiscard]] LinkStatus device_status(const NodeId& main_node) const;
  /// Whether a frame on `channel` is on its way to or from `peer`, over a link that is up.
  [[nodiscard]] bool is_carrying(const NodeId& peer, std::uint64_t channel) const;
  [[nodiscard]] const std::string& address() const { return address_; }

 private:
  struct Peer {
    Link link;
    PeerRecord record;
    LinkStatus status;
    std::string lookup_failure;  ///< Why the name in its address has not been found, if so.
    bool forgotten = false;
    bool dial = false;
    Time dial_at = never;  ///< When to dial again, after a rejection that may pass.
    Time dialling_until;   ///< Until then, the last dial may be in its handshake.
    /// Set while a pool's member rejects this node before their first session.
    std::optional<Time> rejected_since;
    bool was_up = false;
    Impairment impairment = Impairment::none;
    std::optional<Sockets::Route> dialled;
    std::optional<Sockets::Route> route;  ///< The connection on which the peer was last heard.
    NodeId relay;                         ///< If set, packets take the route of that peer instead.
    /// Whether the peer is the main node of a paired device. Any other is never dialled, and is
    /// dropped at `expires_at` unless it is attached or up.
    bool is_main = false;
    Time expires_at;
    std::optional<MoveHint> hint_to_send;
    std::optional<MoveHint> hint_heard;
    // For a process of this device:
    bool is_attached = false;
    NodeId confined_to;
    /// The nodes with which it has exchanged packets through this one, and the next hop to each.
    std::map<NodeId, NodeId> relayed;
  };
  struct Report {
    Link::Event event;
    std::string log_line;
  };
  /// What the listener has yet to hear of one peer. It outlasts a peer that is forgotten.
  struct Inbound {
    std::vector<Report> reports;
    std::size_t bytes = 0;
    int unreported_losses = 0;
    bool is_scheduled = false;  ///< A call of deliver() is running or queued.
    bool is_broken = false;     ///< The listener has refused a frame of the current session.
  };

  void bind(const std::string& listen);
  /// Makes this thread the network thread, until the transport stops or another takes over.
  void run();
  /// Returns false if this is no longer the network thread.
  bool start_deliveries();
  void say_goodbye();
  /// A new Peer that the roster does not know counts as forgotten.
  Peer& find_or_add(const NodeId& id) FERRY_REQUIRES(mutex_);
  void follow_roster() FERRY_REQUIRES(mutex_);
  void wake() FERRY_REQUIRES(mutex_);
  void on_socket_event(const Sockets::Event& event) FERRY_REQUIRES(mutex_);
  void on_message(const Sockets::Event& event) FERRY_REQUIRES(mutex_);
  void on_stranger(const Sockets::Event& event, Packet packet) FERRY_REQUIRES(mutex_);
  void on_packet(const Sockets::Event& event, const Envelope& envelope, Packet packet)
      FERRY_REQUIRES(mutex_);
  /// Null unless the peer is known and not forgotten.
  Peer* find(const NodeId& id) FERRY_REQUIRES(mutex_);
  void drop_unused_peers() FERRY_REQUIRES(mutex_);
  void refuse(Peer* peer, const Sockets::Event& event, const Error& error) FERRY_REQUIRES(mutex_);
  void flush(const NodeId& id, Peer& peer) FERRY_REQUIRES(mutex_);
  void redial(Peer& peer) FERRY_REQUIRES(mutex_);
  static void on_rejection(Peer& peer);
  void transmit(const NodeId& id, Peer& peer, const Packet& packet) FERRY_REQUIRES(mutex_);
  [[nodiscard]] bool is_backed_up(const NodeId& peer) const FERRY_REQUIRES(mutex_);
  void report(const NodeId& peer, Report report) FERRY_REQUIRES(mutex_);
  // transport_relay.cpp: the other processes of this device.
  void take_attachments() FERRY_REQUIRES(mutex_);
  void on_closed(const Sockets::Event& event) FERRY_REQUIRES(mutex_);
  /// The relay for a peer that has not been heard yet. Empty if it needs none.
  [[nodiscard]] NodeId first_relay(const NodeId& id, const Peer& peer) const FERRY_REQUIRES(mutex_);
  void relay_outward(Peer& local, Envelope envelope, const Packet& packet) FERRY_REQUIRES(mutex_);
  void relay_inward(const Sockets::Event& event, const Envelope& envelope, const Packet& packet)
      FERRY_REQUIRES(mutex_);
  void on_reachability(const NodeId& from, const Reachability& news) FERRY_REQUIRES(mutex_);
  /// Whether the attached peer `local` learns from this node that `id` has come or gone.
  [[nodiscard]] bool follows(const Peer& local, const NodeId& id, const Peer& peer) const;
  void announce_up(const NodeId& id, const Peer& peer) FERRY_REQUIRES(mutex_);
  void announce_loss(const NodeId& id, Peer& peer, const Error& cause) FERRY_REQUIRES(mutex_);
  // These may block.
  void deliver(const NodeId& peer);
  bool pass_on(const NodeId& peer, const std::vector<std::string>& frames);
  void answer_joins();

  Roster& roster_;
  Duration peer_timeout_;
  Listener& listener_;
  std::function<bool()> is_metered_ = [] { return false; };
  Sockets sockets_;
  std::string address_;

  mutable Mutex mutex_;
  std::map<NodeId, Peer> peers_ FERRY_GUARDED_BY(mutex_);
  std::map<NodeId, Inbound> inbound_ FERRY_GUARDED_BY(mutex_);
  std::deque<std::pair<Sockets::Event, Packet>> joins_
      FERRY_GUARDED_BY(mutex_);                                   ///< The first is being answered.
  std::vector<Attachment> attachments_ FERRY_GUARDED_BY(mutex_);  ///< Not yet among the sockets.
  NodeId relay_ FERRY_GUARDED_BY(mutex_);  ///< The attached node that relays for this one, if any.
  /// Whether a link has been ended for the sake of another, and may not have been flushed since.
  bool needs_flush_ FERRY_GUARDED_BY(mutex_) = false;
  /// By main node: the bytes of its device's other nodes that have been dropped from `peers_`.
  std::map<NodeId, LinkStatus> past_traffic_ FERRY_GUARDED_BY(mutex_);
  std::uint64_t last_session_ FERRY_GUARDED_BY(mutex_);
  std::vector<NodeId> undispatched_ FERRY_GUARDED_BY(mutex_);
  std::size_t undispatched_bytes_ FERRY_GUARDED_BY(mutex_) = 0;
  /// Those that were left to the thread, since its last flush.
  std::size_t small_dispatches_ FERRY_GUARDED_BY(mutex_) = 0;
  bool woken_ FERRY_GUARDED_BY(mutex_) = false;
  bool stopping_ FERRY_GUARDED_BY(mutex_) = false;
  bool is_running_ FERRY_GUARDED_BY(mutex_) = false;  ///< From start() until the goodbyes are said.
  CondVar stopped_;

  // Only for the network thread.
  std::vector<NodeId> to_deliver_;
  Time deadline_ = Clock::now();
  Time flushed_at_;
  int dense_flushes_ = 0;  ///< In a row, each of small frames that came only microseconds apart.

  std::optional<ElasticPool> threads_{"ferry.net"};
};

}  // namespace ferry::detail
