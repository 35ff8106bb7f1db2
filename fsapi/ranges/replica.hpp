#pragma once

#include <list>

#include "actors/recovery/incarnation.hpp"
#include "fsapi/ranges/content.hpp"
#include "fsapi/ranges/policies/strategy.hpp"

namespace ferry::detail {

/// One atomic use of a file. Its owner keeps it, and its buffers, in place until it has a result.
struct Operation {
  enum class Kind : std::uint8_t { read, write, append, size, command };

  Kind kind = Kind::size;
  Address grant;
  std::uint64_t offset = 0;  ///< For a command, its number.
  std::span<std::byte> buffer;
  std::span<const std::byte> data;
  Action action = Action::settle;
  Range ahead;            ///< What to fetch next, after a read.
  Duration relaxation{};  ///< How old a read or a size may be.
  std::optional<Author> author;
  const Incarnation* task = nullptr;  ///< If that is over by the time it could run, it fails.

  /// Bytes read, where a write began, or the size.
  std::optional<Result<std::uint64_t>> result;
  FileReport facts;  ///< After a command. Its `write-back errors` is set after any operation.

  Time started;
  Ticket ticket = 0;  ///< Of the request that it waits for.
  std::uint32_t requests = 0;
  bool overtaken = false;  ///< By a write into the same cache.
};

/// Coherence, the BlockManager's half, as a state machine without I/O: one node's rights on one
/// file, and the operations that wait for more.
///
/// An operation runs when the replica has all its rights and bytes at once, and a waiting one runs
/// in the very step that brings them, before any Revoke can take them away.
///
/// After any input, call take() and send what it returns, in order. Call it again by deadline().
class Replica {
 public:
  /// What moves with it. Leases do not, as they are on this node's clock.
  struct Image {
    Scheme scheme = Scheme::adaptive;
    Rights rights;
    std::uint64_t grants_seen = 0;
    Ticket tickets = 0;
    WritebackErrors writeback_errors;
    std::optional<Author> author;  ///< Of all dirty bytes.
    FERRY_FIELDS(scheme, rights, grants_seen, tickets, writeback_errors, author)
  };

  /// A replica on the disk itself starts with all rights.
  explicit Replica(Content& content);

  void submit(Operation& operation, Time now);
  void receive(const Order& order, Time now);

  /// Sends a command that nobody waits for.
  void command(Action action);

  /// Makes way unasked. `to_push` is the oracle's word on what the next user will read.
  void offer(const Claim& claim, Time now, std::optional<RangeSet> to_push = std::nullopt);
  /// What may be given to `next` without losing what is used here and not there.
  [[nodiscard]] Claim all_but_own(const Claim& next) const;

  /// Fails all operations, now and later. What was not sent home is lost.
  void fail(const Error& cause);
  /// Sends home what is left, gives up all rights, and fails all operations with `cause`.
  void leave(const Error& cause);
  /// For the replica on the disk, when a new authority takes over: it has no rights, and asks anew.
  void start_over(Time now);

  /// No operation may be waiting.
  [[nodiscard]] Image save() const { return state_; }
  void restore(Image image, Time now);

  std::vector<Request> take(Time now);
  [[nodiscard]] Time deadline() const;

  [[nodiscard]] bool has_failed() const { return failure_.has_value(); }
  [[nodiscard]] bool is_busy() const { return !waiting_.empty(); }
  /// Whether no other node uses the file, so that the disk needs no coordination at all.
  [[nodiscard]] bool is_private() const { return private_; }

 private:
  struct Need {
    Mode mode = Mode::read;
    Range range;
    Range bytes;  ///< Those that must be at hand.
  };
  struct Asked {
    Time at;
    Range fetch;  ///< Set for read-ahead, which other reads wait for.
  };
  struct Lapse {
    RangeSet ranges;
    Time at;
  };

  // replica.cpp: operations.
  [[nodiscard]] Need need_of(const Operation& operation) const;
  [[nodiscard]] bool may_run(const Operation& operation, const Need& need) const;
  void start(Operation& operation, Time now);
  void advance(Operation& operation, Time now);
  void run(Operation& operation, const Need& need, Time now);
  void ask(Operation& operation, const Need& need, Time now);
  void read_ahead(const Operation& operation, Time now);
  Ticket acquire(Acquire request, Time now);

  // replica_orders.cpp: orders, and giving rights back.
  void on(const Grant& grant, Time now);
  void on(const Revoke& revoke, Time now);
  void on(const Patch& patch, Time now);
  void on(const Stored& stored, Time now);
  void on(const Done& done, Time now);
  void on(const Expel& expel, Time now);
  void answered(Ticket ticket, const std::optional<Error>& error);
  void follow(Scheme scheme);
  Release& make_way(const Claim& claim, Time now);
  void write_back();

  Content& content_;
  Image state_;
  std::unique_ptr<Strategy> strategy_;
  bool private_ = false;
  Claim turn_;  ///< What was used since the replica last made way.
  Claim used_;  ///< What was used since the rights to it came.
  RangeSet
      changed_;  ///< What was written straight to the disk, and the authority has not heard of.
  std::list<Lapse> lapses_;  ///< Rights to read that were lost, the latest first.
  Time lease_ends_ = Time::min();
  Time renew_at_ = Time::min();
  Time write_back_at_ = never;
  std::map<Ticket, Asked> asked_;
  std::list<Operation*> waiting_;
  std::optional<Error> failure_;
  std::vector<Request> requests_;
};

}  // namespace ferry::detail
