#pragma once

#include <list>

#include "actors/recovery/incarnation.hpp"
#include "fsapi/ranges/content.hpp"
#include "fsapi/ranges/policies/strategy.hpp"

namespace ferry::detail {

/// One atomic use of a file. Its owner keeps it, and its buffers, in place until it has a result.
struct Operation {
  enum class Kind : std::uint8_t { read, write, append, size, command, section };

  /// Code that runs while the home replica has `mode` on the whole file.
  struct Section {
    Mode mode = Mode::read;
    Range changed;  ///< What other replicas must drop afterwards.
    std::function<Result<>()> run;
  };

  Kind kind = Kind::size;
  Address grant;
  std::uint64_t offset = 0;  ///< For a command, its number.
  std::span<std::byte> buffer;
  std::span<const std::byte> data;
  Action action = Action::settle;
  Range ahead;            ///< What to fetch next, after a read.
  Duration relaxation{};  ///< How old a read or a size may be.
  std::optional<Author> author;
  /// The operation fails if this incarnation is over by the time the operation could run.
  const Incarnation* task = nullptr;
  const Section* section = nullptr;
  /// It is made for a cache in the delegation tier, and so never waits for a recall.
  bool is_for_cache = false;

  /// The number of bytes read, where a write began, or the size.
  std::optional<Result<std::uint64_t>> result;
  FileReport report;  ///< Set by a command. Any operation sets `report.writeback_errors`.

  // The replica's notes.
  Time started;
  Ticket ticket = 0;  ///< Of the request that the operation waits for.
  std::uint32_t requests = 0;
  bool overtaken = false;  ///< A later write has gone into the same cache.

  /// Whether it changes the file, or only looks at it.
  [[nodiscard]] Mode mode() const;
};

/// One node's half of the range-lease protocol, as a state machine without I/O: the node's rights
/// on one file, and the operations that wait for more.
///
/// An operation runs when the replica has all its rights and bytes at once. A waiting one runs in
/// the very step that brings them, before any Revoke can take them away.
///
/// The *home replica* works on the disk itself. It can delegate its rights on the whole file to the
/// delegation tier. Until they are recalled it offers no rights, and holds back the sessions'
/// operations and the Revokes that conflict with a delegation.
///
/// After any input, call take() and send what it returns, in order. Call it again by deadline().
class Replica {
 public:
  /// Bytes that were sent home in one Release, and that no Stored has confirmed.
  struct Unconfirmed {
    RangeSet ranges;
    std::optional<Author> author;
    FERRY_FIELDS(ranges, author)
  };

  /// What moves with the replica. Leases do not, as they are on this node's clock.
  struct Image {
    RangePolicy policy = RangePolicy::adaptive;
    Rights rights;
    std::uint64_t grants_seen = 0;
    Ticket tickets = 0;
    WritebackErrors writeback_errors;
    std::optional<Author> author;        ///< Of all dirty bytes.
    std::list<Unconfirmed> unconfirmed;  ///< The oldest first.
    FERRY_FIELDS(policy, rights, grants_seen, tickets, writeback_errors, author, unconfirmed)
  };

  /// The home replica starts with all rights.
  explicit Replica(Content& content);

  void submit(Operation& operation, Time now);
  void receive(const Order& order, Time now);

  /// Sends a command that nobody waits for.
  void command(Action action, std::uint64_t number = 0);
  /// Sends home all dirty bytes.
  void write_back();

  /// Gives up rights unasked. `to_push` is the oracle's word on what the next user will read.
  void offer(const Claim& claim, Time now, std::optional<RangeSet> to_push = std::nullopt);
  /// What may be given to `next` without losing what is used here and not there.
  [[nodiscard]] Claim all_but_own(const Claim& next) const;

  /// For the home replica, before the disk writes the bytes of a Patch. If they extend the file,
  /// any read here could show the new size while the Patch's reader still shows the old one. So the
  /// replica then gives up all its rights, which it can get back only after the update.
  void before_patch(Range range, Time now);

  /// Fails all operations, now and later. What was not sent home is lost.
  void fail(const Error& cause);
  /// Gives up all rights, and fails all later operations with `cause`. The home must have confirmed
  /// all writes.
  void leave(const Error& cause);

  // For the rights that the home replica passes on to the delegation tier.

  /// For a session's operation that goes to the disk without submit().
  void note_use(Mode mode, Time now);
  /// The strongest mode, up to `most`, that no session has lately had a use for.
  [[nodiscard]] std::optional<Mode> delegable(Mode most, Time now) const;
  /// Notes that a delegation for `mode` may be out. The replica must have `mode` on the whole file,
  /// as it does at its start and in a Section.
  void delegate(Mode mode);
  /// Whether a use of the file in `mode` must wait for a recall.
  [[nodiscard]] bool conflicts_with_delegation(Mode mode) const {
    return delegated_ && (mode == Mode::write || delegated_ == Mode::write);
  }
  /// The strongest use that is waiting for a recall.
  [[nodiscard]] std::optional<Mode> wanted_recall() const;
  /// No delegation conflicts with `mode` any more.
  void recalled(Mode mode, Time now);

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
    Range bytes;  ///< The bytes that must be at hand.
  };
  /// An Acquire that has not been answered.
  struct Asked {
    Time at;
    Range fetch;  ///< Set for read-ahead, which other reads wait for.
  };
  /// Rights to read that were lost. A relaxed read may use the bytes for a while longer.
  struct Lapse {
    RangeSet ranges;
    Time at;
  };

  // replica.cpp: operations.
  [[nodiscard]] Need need_of(const Operation& operation) const;
  [[nodiscard]] bool may_run(const Operation& operation, const Need& need) const;
  [[nodiscard]] bool awaits_recall(const Operation& operation) const;
  bool awaits_write_back(const Operation& write, Range range);
  void start(Operation& operation, Time now);
  void send_command(const Operation& operation);
  void advance(Operation& operation, Time now);
  void advance_waiting(Time now);
  void run(Operation& operation, const Need& need, Time now);
  void run_section(Operation& operation);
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
  void on(const StartReclaim& reclaim, Time now);
  void answered(Ticket ticket, const std::optional<Error>& error);
  void follow(RangePolicy policy);
  /// Sends a Release of the rights that conflict with `claim`.
  Release& give_up(const Claim& claim, Time now);
  std::vector<Extent> take_dirty(const RangeSet& ranges);

  Content& content_;
  Image state_;
  std::unique_ptr<Strategy> strategy_;
  bool private_ = false;
  Claim burst_;  ///< What was used since the replica last gave up rights.
  Claim used_;   ///< What was used since the rights to it came.
  /// What was written straight to the disk, and the authority has not heard of.
  RangeSet changed_;
  std::list<Lapse> lapses_;  ///< The latest first.
  Time lease_ends_ = Time::min();
  Time renew_at_ = Time::min();
  Time write_back_at_ = never;
  std::map<Ticket, Asked> asked_;
  std::list<Operation*> waiting_;
  std::optional<Error> failure_;
  std::vector<Request> requests_;

  std::optional<Mode> delegated_;  ///< The strongest delegation that may be out.
  std::vector<Revoke> held_back_;  ///< These wait for its recall.
  // When a session, here or behind a Revoke, last wanted the file, and last wanted to change it.
  Time last_use_ = Time::min();
  Time last_change_ = Time::min();
};

}  // namespace ferry::detail
