// The range-lease protocol: what a file's Authority and its Replicas say to each other. Messages
// keep their order in each direction.
#pragma once

#include "ferry/file.hpp"
#include "fsapi/ranges/rights.hpp"
#include "fsapi/vfs/content_version.hpp"

namespace ferry::detail {

/// A ferry::Policy, or the oracle, which a benchmark tells when to hand rights over.
enum class RangePolicy : std::uint8_t {
  adaptive,
  write_invalidate,
  write_update,
  delayed_update,
  oracle
};

inline RangePolicy range_policy_of(Policy policy) { return static_cast<RangePolicy>(policy); }

/// Whether the policy goes by *bursts*. A burst is one replica's run of operations, from when it
/// gets rights until another replica uses the file.
inline bool follows_bursts(RangePolicy policy) {
  return policy == RangePolicy::adaptive || policy == RangePolicy::oracle;
}

/// The block of the OFS paper, by which delayed-update and the traffic figures count.
inline constexpr std::uint64_t counted_block_bytes = 4096;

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

/// What the home knows of a file when no replica has writes that the home lacks.
struct FileReport {
  Attributes attributes;
  std::uint64_t bytes_from_home = 0;
  std::uint64_t bytes_to_home = 0;
  std::uint64_t transfers = 0;
  WritebackErrors writeback_errors;
  FERRY_FIELDS(attributes, bytes_from_home, bytes_to_home, transfers, writeback_errors)
};

/// Bytes of one version of the file that a replica has found in its node's content cache.
struct LoadedRanges {
  ContentHash version;
  RangeSet ranges;
  FERRY_FIELDS(version, ranges)
};

// Requests, from a replica.

/// Asks for the right to use `need`. With an empty `need` it only renews the lease.
struct Acquire {
  Ticket ticket = 0;
  Address grant;
  Mode mode = Mode::read;
  Range need;
  Range fetch;      ///< Bytes to send, as far as that disturbs nobody beyond `need`.
  RangeSet cached;  ///< The bytes within `fetch` that the replica has.
  std::uint64_t grants_seen = 0;
  bool wants_lease = false;
  /// Goes to the front of the queue. Only the home replica may ask for that: the first request in
  /// the queue may be waiting for a recall, which in turn waits for this request.
  bool is_urgent = false;
  std::optional<LoadedRanges> loaded;
  FERRY_FIELDS(ticket, grant, mode, need, fetch, cached, grants_seen, wants_lease, is_urgent,
               loaded)
};

enum class Action : std::uint8_t {
  // These first bring all writes home.
  settle,
  sync,
  set_policy,  ///< To `number`.
  // These first take all rights from all replicas.
  truncate,  ///< To `number`.
  forget,    ///< No cached byte can be trusted, as after a change from outside Ferry.
  /// Writes `bytes` at `number`, to the disk and to all copies.
  update,
  /// Only for the home. It takes all rights, then undoes the uncommitted writes of task `number`.
  undo,
};

inline bool takes_all_rights(Action action) {
  return action == Action::truncate || action == Action::forget || action == Action::undo;
}

/// Asks for something that only the home's disk can do.
struct Command {
  Ticket ticket = 0;
  Address grant;
  Action action = Action::settle;
  std::uint64_t number = 0;
  std::string bytes;
  std::optional<Author> author;
  FERRY_FIELDS(ticket, grant, action, number, bytes, author)
};

/// Stores `written`, then gives up the rights that conflict with `given`.
struct Release {
  std::uint64_t grants_seen = 0;  ///< Later grants crossed this message, and still stand.
  std::vector<Extent> written;
  Claim given;
  RangeSet changed;      ///< What the home replica wrote straight to the disk.
  Claim used;            ///< What the replica has used since it last gave up rights.
  bool offered = false;  ///< Nobody asked, so the rights go to whoever is likely to want them.
  std::optional<RangeSet> to_push;  ///< The oracle's word on what the next user will read.
  std::optional<Author> author;     ///< Of all in `written`.
  FERRY_FIELDS(grants_seen, written, given, changed, used, offered, to_push, author)
};

/// Answers a Patch.
struct Patched {
  Ticket ticket = 0;
  FERRY_FIELDS(ticket)
};

/// The replica has ended, and has no writes that the home lacks.
struct Leave {
  FERRY_FIELDS()
};

using Request = std::variant<Acquire, Command, Release, Patched, Leave>;

// Orders, from the authority.

struct Grant {
  Ticket ticket = 0;
  RangePolicy policy = RangePolicy::adaptive;
  Claim rights;
  RangeSet stale;  ///< What others wrote while the replica had no right to it.
  RangeSet fetched;
  bool bursts_conflict = true;       ///< If so, the whole file is passed from replica to replica.
  bool others_have_used_it = false;  ///< Since the replica last gave up rights.
  bool alone = false;                ///< The file has no other replica.
  Duration lease{};                  ///< Counts from when the request was sent.
  /// From the Acquire. The home's disk clears it unless it has left these bytes out of `data`.
  std::optional<LoadedRanges> loaded;
  // The home's disk adds:
  std::optional<ContentVersion> version;  ///< Of `data`, if that may be kept under it.
  std::optional<std::uint64_t> size;
  std::vector<Extent> data;  ///< The bytes of `fetched`, as far as the file reaches.
  std::optional<Error> read_failure;
  WritebackErrors writeback_errors;
  FERRY_FIELDS(ticket, policy, rights, stale, fetched, bursts_conflict, others_have_used_it, alone,
               lease, loaded, version, size, data, read_failure, writeback_errors)
};

/// Another replica waits for `mode` on `need`, and is likely to use all of `wish`.
struct Revoke {
  RangePolicy policy = RangePolicy::adaptive;
  Mode mode = Mode::read;
  Range need;
  Claim wish;
  FERRY_FIELDS(policy, mode, need, wish)
};

/// The bytes of an update, for the one reader that may keep its rights through the update. The disk
/// writes them on the way, or that reader could see bytes that a crash of the home then loses.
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
  FileReport report;
  FERRY_FIELDS(ticket, error, report)
};

/// The authority has no record of the replica, or of its right to write what it did. The replica
/// must stop.
struct Expel {
  std::string reason;
  FERRY_FIELDS(reason)
};

/// The first order from an authority that has taken the place of a lost one. The replica sends
/// again every write and command that the home has not confirmed, and then gives up its rights.
struct StartReclaim {
  Address file;  ///< The new File actor. The home's disk adds it.
  FERRY_FIELDS(file)
};

using Order = std::variant<Grant, Revoke, Patch, Stored, Done, Expel, StartReclaim>;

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

/// What leads to one order for `holder`: the order itself, which the disk completes; a WriteBack,
/// to be answered by Stored; or a Command, to be answered by Done.
struct DiskOperation {
  Address holder;
  /// Counts the holder's orders, as not all take the same way. See OrderQueue.
  std::uint64_t number = 0;
  std::variant<Order, WriteBack, Command, WriterLost> work;
  bool needs_disk = true;
  FERRY_FIELDS(holder, number, work)
};

/// What the home keeps so that it can replace the authority. It must reach the home in the same
/// message as the disk operations that were taken with it.
struct ReclaimState {
  /// An update whose Patch has gone out. A reader may have seen it, so no write may overtake it.
  struct BegunUpdate {
    Address writer;
    Ticket ticket = 0;
    bool operator==(const BegunUpdate&) const = default;
    FERRY_FIELDS(writer, ticket)
  };

  std::vector<Address> writers;  ///< The caches that may have bytes which the disk lacks.
  std::optional<BegunUpdate> update;
  /// The holders with writes that no replay would make again. The File actor adds them.
  std::vector<Address> irreplaceable;
  bool operator==(const ReclaimState&) const = default;
  FERRY_FIELDS(writers, update, irreplaceable)
};

}  // namespace ferry::detail
