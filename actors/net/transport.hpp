#pragma once

#include <map>
#include <mutex>
#include <thread>

#include "actors/identity/roster.hpp"
#include "actors/link/link.hpp"
#include "actors/net/sockets.hpp"

namespace ferry::detail {

struct LinkStatus {
  bool up = false;
  std::string problem;
  std::uint64_t bytes_sent = 0;
  std::uint64_t bytes_received = 0;
  std::optional<Duration> round_trip;
  std::uint64_t rate_out = 0;  ///< Bytes a second, or 0 until it is measured.
  std::uint64_t rate_in = 0;
};

/// Runs one Link to each peer over the sockets, on a thread that runs nothing slow, so that no
/// handler can delay a heartbeat. Any thread may call it.
class Transport {
 public:
  /// Called on the transport's thread, with none of its locks held.
  class Listener {
   public:
    virtual ~Listener() = default;
    virtual void on_up(const NodeId& peer) = 0;
    /// A failure ends the session.
    virtual Result<> on_frames(const NodeId& peer, const std::vector<std::string>& frames) = 0;
    /// Must call unmute(). Until then frames for `peer` are dropped, as they belong to the session
    /// that is over.
    virtual void on_lost(const NodeId& peer, const Error& cause) = 0;
  };

  /// Binds `listen` unless it is empty, or throws. Nothing is sent or received before start().
  Transport(Roster& roster, const std::string& listen, Duration peer_timeout, Listener& listener);
  ~Transport();

  void start();
  /// Sends what is queued, says goodbye, and joins the thread.
  void stop();

  /// Only queues it. Call dispatch() after the last of several.
  void send(const NodeId& peer, std::uint64_t channel, std::string frame);
  void dispatch();
  void unmute(const NodeId& peer);

  [[nodiscard]] LinkStatus status(const NodeId& peer) const;
  [[nodiscard]] const std::string& address() const { return address_; }

 private:
  struct Peer {
    Link link;
    PeerRecord record;
    LinkStatus status;
    int unreported_losses = 0;
    bool forgotten = false;
    bool dial = false;
    std::optional<Sockets::Route> dialled;
    std::optional<Sockets::Route> route;  ///< Where it was last heard from.
  };
  struct Report {
    NodeId peer;
    Link::Event event;
  };

  void bind(const std::string& listen);
  void run();
  void say_goodbye();
  /// A new one counts as forgotten until the roster says otherwise.
  Peer& find_or_add(const NodeId& id);
  void follow_roster();
  void wake();
  void on_socket_event(const Sockets::Event& event);
  void on_packet(Peer& peer, const Sockets::Event& event, Packet packet);
  void refuse(Peer* peer, const Sockets::Event& event, const Error& error);
  void flush(const NodeId& id, Peer& peer);
  void redial(Peer& peer);
  void transmit(Peer& peer, const Packet& packet);
  void report();
  bool pass_on(const NodeId& peer, const std::vector<std::string>& frames);

  Roster& roster_;
  Duration peer_timeout_;
  Listener& listener_;
  Sockets sockets_;
  std::string address_;

  mutable std::recursive_mutex mutex_;
  std::map<NodeId, Peer> peers_;
  std::uint64_t last_session_;
  std::vector<NodeId> undispatched_;
  std::size_t undispatched_bytes_ = 0;
  bool woken_ = false;
  bool stopping_ = false;

  std::vector<Report> reports_;  ///< Only for the thread.
  std::thread thread_;
};

}  // namespace ferry::detail
