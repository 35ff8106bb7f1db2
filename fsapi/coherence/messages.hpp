// What a file's Authority and its Replicas say to each other. Each direction keeps its order.
//
// Rights cover ranges of bytes. Many replicas may read a byte, or one may write it. The size needs
// no right of its own: whoever may read from the end of the file onwards knows that nobody is
// extending it.
#pragma once

#include "actors/clock.hpp"
#include "ferry/file.hpp"
#include "fsapi/coherence/range_set.hpp"

namespace ferry::detail {

enum class Mode : bool { read, write };

struct Rights {
  RangeSet read;
  RangeSet write;  ///< Always within `read`.

  [[nodiscard]] const RangeSet& to(Mode mode) const { return mode == Mode::write ? write : read; }
  /// What stands in the way of another replica that wants `mode`.
  [[nodiscard]] const RangeSet& against(Mode mode) const {
    return mode == Mode::write ? read : write;
  }
  void grant(Range range, Mode mode) {
    read.add(range);
    if (mode == Mode::write) write.add(range);
  }
  void make_way(Range range, Mode mode) {
    write.remove(range);
    if (mode == Mode::write) read.remove(range);
  }
};

struct Extent {
  std::uint64_t offset = 0;
  std::string bytes;

  [[nodiscard]] Range range() const { return {offset, offset + bytes.size()}; }
  FERRY_FIELDS(offset, bytes)
};

/// Counts the writes that the home could not store. Each session reports each rise once.
struct Trouble {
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
struct Facts {
  Attributes attributes;
  std::uint64_t bytes_from_home = 0;
  std::uint64_t bytes_to_home = 0;
  Trouble trouble;
  FERRY_FIELDS(attributes, bytes_from_home, bytes_to_home, trouble)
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
  Range fetch;                ///< Bytes to send, as far as that disturbs nobody beyond `need`.
  std::vector<Range> cached;  ///< Within `fetch`.
  FERRY_FIELDS(ticket, grant, mode, need, fetch, cached)
};

/// Each first brings all writes home.
enum class Action : std::uint8_t { settle, sync, truncate };

struct Command {
  Ticket ticket = 0;
  Address grant;
  Action action = Action::settle;
  std::uint64_t size = 0;
  FERRY_FIELDS(ticket, grant, action, size)
};

/// Stores `written`, then makes way for `mode` in `ranges`.
struct Release {
  std::uint64_t grants_seen = 0;  ///< Later ones crossed this message, and still stand.
  std::vector<Extent> written;
  std::vector<Range> ranges;
  Mode mode = Mode::read;
  FERRY_FIELDS(grants_seen, written, ranges, mode)
};

struct Leave {
  Pin keep_open;  ///< So that the file is not closed under the writes sent before this.
  FERRY_FIELDS(keep_open)
};

using Request = std::variant<Acquire, Command, Release, Leave>;

// From the authority.

struct Grant {
  Ticket ticket = 0;
  Mode mode = Mode::read;
  Range range;
  Duration lease{};  ///< From when the request was sent.
  std::vector<Range> fetched;
  // The home's disk adds:
  std::uint64_t size = 0;
  std::vector<Extent> data;  ///< `fetched`, as far as the file reaches.
  std::optional<Error> read_failure;
  FERRY_FIELDS(ticket, mode, range, lease, fetched, size, data, read_failure)
};

/// Another replica wants `mode` on `need`, and would soon use `wish` too.
struct Revoke {
  Mode mode = Mode::read;
  Range need;
  Range wish;
  FERRY_FIELDS(mode, need, wish)
};

/// Answers each Release that has writes.
struct Stored {
  bool succeeded = true;
  Trouble trouble;
  FERRY_FIELDS(succeeded, trouble)
};

/// Answers a Command, or refuses an Acquire.
struct Done {
  Ticket ticket = 0;
  std::optional<Error> error;
  Facts facts;
  FERRY_FIELDS(ticket, error, facts)
};

/// The replica wrote where the authority has no record of its right to. It must stop.
struct Expel {
  std::string reason;
  FERRY_FIELDS(reason)
};

using Order = std::variant<Grant, Revoke, Stored, Done, Expel>;

}  // namespace ferry::detail
