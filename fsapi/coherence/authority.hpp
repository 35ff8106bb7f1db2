#pragma once

#include <list>

#include "fsapi/coherence/messages.hpp"

namespace ferry::detail {

/// Coherence, the File actor's half, as a state machine without I/O: who may read and write which
/// bytes of one file.
///
/// Requests are served in order, each all at once, so none starves and none deadlocks. A grant
/// reaches as far as it can without disturbing anyone: a file's only user gets all of it.
/// A reader that does not answer is passed over when its lease ends. A writer may have bytes that
/// nobody else has, so it is waited for until its node is lost.
///
/// After any input, call take() and carry out its steps in order. Call it again by deadline().
class Authority {
 public:
  /// Fill in a Grant from the disk, then send it.
  struct Tell {
    Address holder;
    Order order;
  };
  /// Write to the disk, then send Stored.
  struct Store {
    Address holder;
    std::vector<Extent> extents;
  };
  /// Act on the disk, then send Done.
  struct Perform {
    Address holder;
    Command command;
  };
  /// A holder that could write is gone, and whatever it had not sent.
  struct Mourn {
    Address holder;
  };
  using Step = std::variant<Tell, Store, Perform, Mourn>;

  /// `native` is the replica that works on the disk itself. It starts with all rights, and as it
  /// cannot be cut off, it has no lease.
  Authority(const Address& native, Duration lease);

  /// The caller has checked that the request's grant allows it.
  void receive(const Address& holder, Request request, Time now);

  void holder_lost(const Address& holder);
  void node_lost(const NodeId& node);

  std::vector<Step> take(Time now);
  [[nodiscard]] Time deadline() const { return deadline_; }
  [[nodiscard]] std::size_t holders() const { return holders_.size(); }

 private:
  struct Given {
    std::uint64_t number = 0;
    Range range;
    Mode mode = Mode::read;
  };
  struct Holder {
    Rights rights;
    Time lease_ends = Time::min();
    std::uint64_t grants = 0;
    std::list<Given> perhaps_unseen;
    bool revoked = false;  ///< For the first request in the queue.
  };
  struct Waiting {
    Address holder;
    std::variant<Acquire, Command> request;
  };

  void release(const Address& address, Release release);
  void enqueue(Waiting waiting, Ticket ticket);
  void remove(const Address& address);
  bool clear_the_way(const Waiting& waiting, Time now);
  void grant(const Address& address, const Acquire& acquire, Time now);
  void pop();

  Address native_;
  Duration lease_;
  std::map<Address, Holder> holders_;
  std::list<Waiting> queue_;
  Time deadline_ = never;
  std::vector<Step> steps_;
};

}  // namespace ferry::detail
