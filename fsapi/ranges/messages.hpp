// What a file's Authority and its Replicas say to each other. Each direction keeps its order.
#pragma once

#include "actors/wire/frames.hpp"
#include "ferry/file.hpp"
#include "fsapi/ranges/rights.hpp"

namespace ferry::detail {

/// A ferry::Policy, or the oracle, which the benchmark tells when to hand over.
enum class Scheme : std::uint8_t {
  adaptive,
  write_invalidate,
  write_update,
  delayed_update,
  oracle
};

inline Scheme scheme_of(Policy policy) { return static_cast<Scheme>(policy); }
inline bool takes_turns(Scheme scheme) {
  return scheme == Scheme::adaptive || scheme == Scheme::oracle;
}

/// The block of the OFS paper, by which delayed-update and the traffic figures count.
inline constexpr std::uint64_t counted_block_bytes = 4096;

struct Extent {
  std::uint64_t offset = 0;
  std::string bytes;

  [[nodiscard]] Range range() const { return {offset, offset + bytes.size()}; }
  FERRY_FIELDS(offset, bytes)
};

/// The recorded task, of the file's own home, that makes a change. Other changes have none.
struct Author {
  std::uint64_t task = 0;
  Epoch epoch{};
  bool operator==(const Author&) const = default;
  FERRY_FIELDS(task, epoch)
};

/// Half of the task's secret: enough to name it, too little to reach it.
inline std::uint64_t task_key(const Address& task) { return task.secret.high; }

/// Counts the writes that the home could not store. Each session reports each rise once.
struct WritebackErrors {
  std::uint64_t count = 0;
  std::optional<Error> latest;
  FERRY_FIELDS(count, latest)
};

/// A FileStatus on the wire.
struct Attributes {
  FileType type = FileType::other;
  std::uint64_t size = 0;
  std::uint32_t permissions = 0;
  std::chrono::seconds modified{};
  std::chrono::nanoseconds modified_fraction{};
  FERRY_FIELDS(type, size, permissions, modified, modified_fraction)
};

/// What the home knows of a file when no replica has writes that it lacks.
struct FileReport {
  Attributes attributes;
  std::uint64_t bytes_from_home = 0;
  std::uint64_t bytes_to_home = 0;
  std::uint64_t transfers = 0;
  WritebackErrors writeback_errors;
  FERRY_FIELDS(attributes, bytes_from_home, bytes_to_home, transfers, writeback_errors)
};

/// Pairs an answer with its request. 0 is for what nobody asked for.
using Ticket = std::uint64_t;

// From a replica.

/// With an empty `need` it only renews the lease.
struct Acquire {
  Ticket ticket = 0;
  Address grant;
  Mode mode = Mode::read;
  Range need;
  Range fetch;      ///< Bytes to send, as far as that disturbs nobody beyond `need`.
  RangeSet cached;  ///< Within `fetch`.
  std::uint64_t grants_seen = 0;
  bool wants_lease = false;
  FERRY_FIELDS(ticket, grant, mode, need, fetch, cached, grants_seen, wants_lease)
};

enum class Action : std::uint8_t {
  // These first bring all writes home.
  settle,
  sync,
  set_scheme,  ///< To `number`.
  // These first take all rights from all.
  truncate,  ///< To `number`.
  forget,    ///< The disk was changed from outside, so no cached byte can be trusted.
  /// Writes `bytes` at `number`, to the disk and to all copies.
  update,
  /// Only for the home. It takes all rights, then undoes the uncommitted writes of task `number`.
  undo,
};

inline bool takes_all_rights(Action action) {
  return action == Action::truncate || action == Action::forget || action == Action::undo;
}

struct Command {
  Ticket ticket = 0;
  Address grant;
  Action action = Action::settle;
  std::uint64_t number = 0;
  std::string bytes;
  std::optional<Author> author;
  FERRY_FIELDS(ticket, grant, action, number, bytes, author)
};

/// Stores `written`, then makes way for `given`.
struct Release {
  std::uint64_t grants_seen = 0;  ///< Later ones crossed this message, and still stand.
  std::vector<Extent> written;
  Claim given;
  RangeSet changed;                 ///< What the replica on the disk wrote there by itself.
  Claim used;                       ///< Since it last made way.
  bool offered = false;             ///< Nobody asked: pass it on to those who will want it.
  std::optional<RangeSet> to_push;  ///< The oracle's word on what they will read.
  std::optional<Author> author;     ///< Of all in `written`.
  FERRY_FIELDS(grants_seen, written, given, changed, used, offered, to_push, author)
};

/// Answers a Patch.
struct Patched {
  Ticket ticket = 0;
  FERRY_FIELDS(ticket)
};

struct Leave {
  FERRY_FIELDS()
};

using Request = std::variant<Acquire, Command, Release, Patched, Leave>;

// From the authority.

struct Grant {
  Ticket ticket = 0;
  Scheme scheme = Scheme::adaptive;
  Claim rights;
  RangeSet stale;  ///< What others wrote while the replica had no right to it.
  RangeSet fetched;
  bool turns_conflict = true;      ///< So the whole file is passed round.
  bool others_had_a_turn = false;  ///< Since the replica last made way.
  bool alone = false;              ///< For the replica on the disk: there is no other.
  Duration lease{};                ///< From when the request was sent.
  // The home's disk adds:
  std::optional<std::uint64_t> size;
  std::vector<Extent> data;  ///< `fetched`, as far as the file reaches.
  std::optional<Error> read_failure;
  WritebackErrors writeback_errors;
  FERRY_FIELDS(ticket, scheme, rights, stale, fetched, turns_conflict, others_had_a_turn, alone,
               lease, size, data, read_failure, writeback_errors)
};

/// Another replica waits for `mode` on `need`, and is likely to use all of `wish`.
struct Revoke {
  Scheme scheme = Scheme::adaptive;
  Mode mode = Mode::read;
  Range need;
  Claim wish;
  FERRY_FIELDS(scheme, mode, need, wish)
};

/// An update, for the one reader that may keep its rights through it. The disk writes it on the
/// way, or that reader could see bytes that a crash of the home then loses.
struct Patch {
  Ticket ticket = 0;
  Extent extent;
  std::optional<Author> author;
  FERRY_FIELDS(ticket, extent, author)
};

/// Answers each Release that has writes.
struct Stored {
  WritebackErrors writeback_errors;
  FERRY_FIELDS(writeback_errors)
};

/// Answers a Command, or refuses an Acquire.
struct Done {
  Ticket ticket = 0;
  std::optional<Error> error;
  FileReport facts;
  FERRY_FIELDS(ticket, error, facts)
};

/// The authority has no record of the replica, or of its right to write what it did. It must stop.
struct Expel {
  std::string reason;
  FERRY_FIELDS(reason)
};

using Order = std::variant<Grant, Revoke, Patch, Stored, Done, Expel>;

// From the authority to the home's disk.

struct WriteBack {
  std::vector<Extent> extents;
  std::optional<Author> author;
  FERRY_FIELDS(extents, author)
};

/// A holder that could write is gone, with whatever it had not sent.
struct WriterLost {
  FERRY_FIELDS()
};

/// What leads to one order for `holder`: the order itself, with a Grant to be filled in from the
/// disk; a WriteBack, to be answered by Stored; or a Command, to be answered by Done.
struct DiskOperation {
  Address holder;
  /// Counts the holder's orders from 1, as not all take the same way. 0 is outside the count.
  std::uint64_t number = 0;
  std::variant<Order, WriteBack, Command, WriterLost> work;
  bool needs_disk = true;
  FERRY_FIELDS(holder, number, work)
};

}  // namespace ferry::detail
