#pragma once

#include <list>

#include "fsapi/coherence/content.hpp"

namespace ferry::detail {

/// One atomic use of a file. Its owner keeps it, and its buffers, in place until it has a result.
struct Operation {
  enum class Kind : std::uint8_t { read, write, append, size, command };

  Kind kind = Kind::size;
  Address grant;
  std::uint64_t offset = 0;  ///< For Action::truncate, the new size.
  std::span<std::byte> buffer;
  std::span<const std::byte> data;
  Action action = Action::settle;
  Range ahead;  ///< What to fetch next, after a read.

  /// Bytes read, where a write began, or the size.
  std::optional<Result<std::uint64_t>> result;
  Facts facts;  ///< After a command. Its `trouble` is also set after a write.

  Time started;
  Ticket ticket = 0;  ///< Of the request that it waits for.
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
  /// A replica on the disk itself starts with all rights.
  explicit Replica(Content& content);

  void submit(Operation& operation, Time now);
  void receive(const Order& order, Time now);

  /// Fails all operations, now and later. What was not sent home is lost.
  void fail(const Error& cause);

  /// Sends home what is left, and gives up all rights. No operation may be waiting.
  void leave(Pin keep_open);

  std::vector<Request> take(Time now);
  [[nodiscard]] Time deadline() const { return write_back_at_; }

  [[nodiscard]] bool has_failed() const { return failure_.has_value(); }
  /// Whether no other replica has any right.
  [[nodiscard]] bool is_alone() const { return rights_.write.covers(everything); }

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

  [[nodiscard]] Need need_of(const Operation& operation) const;
  void advance(Operation& operation, Time now);
  void advance_all(Time now);
  void run(Operation& operation, const Need& need, Time now);
  void ask(Operation& operation, const Need& need, Time now);
  void read_ahead(const Operation& operation, Time now);
  Ticket acquire(Acquire request, Time now);
  void on(const Grant& grant);
  void on(const Revoke& revoke);
  void on(const Stored& stored);
  void on(const Done& done);
  void on(const Expel& expel);
  void answered(Ticket ticket, const std::optional<Error>& error);
  void make_way(Range range, Mode mode);
  void write_back();

  Content& content_;
  Rights rights_;
  /// What was read and written here since it was granted, while the file was shared.
  Rights used_;
  std::uint64_t grants_seen_ = 0;
  Time lease_ends_ = Time::min();
  Time renew_at_ = never;
  Time write_back_at_ = never;
  Ticket tickets_ = 0;
  std::map<Ticket, Asked> asked_;
  std::list<Operation*> waiting_;
  Trouble trouble_;
  std::optional<Error> failure_;
  std::vector<Request> requests_;
};

}  // namespace ferry::detail
