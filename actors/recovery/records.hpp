// What a home keeps on disk about a recorded task. docs/protocol.md has the keys.
#pragma once

#include "actors/wire/frames.hpp"

namespace ferry::detail {

/// What an actor was spawned with.
struct Terms {
  std::string name;
  Duration checkpoint_interval{};  ///< Zero for none.
  std::uint32_t restart_limit = 0;
  Later<bool> is_relaxed;
  Later<NodeId> tenant;  ///< On a member of a pool, the device that it works for.
  /// Whether it was spawned, directly or not, by an actor whose home is another node.
  Later<bool> has_remote_ancestor;
  FERRY_FIELDS(name, checkpoint_interval, restart_limit, is_relaxed, tenant, has_remote_ancestor)
};

struct Head {
  Address actor;
  std::string type;
  Terms terms;
  Epoch epoch = Epoch::first;
  NodeId host;
  std::uint32_t restarts = 0;  ///< Of its home, since its last checkpoint.
  FERRY_FIELDS(actor, type, terms, epoch, host, restarts)
};

struct Received {
  LetterPtr letter;
  NodeId reply_to;
  FERRY_FIELDS(letter, reply_to)
};

struct Turns {
  std::vector<Turn> turns;
  bool running = false;
  FERRY_FIELDS(turns, running)
};

struct Sent {
  LetterPtr letter;
  FERRY_FIELDS(letter)
};

/// The Reply is to a letter that was Sent.
using JournalEntry = std::variant<Received, Turns, Sent, Reply>;

/// What `entry` becomes if it cannot be written at the first try. A message is then refused, so
/// that a caller who is told of the failure can be sure that it is never handled.
inline JournalEntry refused_entry(const JournalEntry& entry, const Error& cause) {
  const auto* received = std::get_if<Received>(&entry);
  if (received == nullptr || !is_for_handler(*received->letter)) return entry;
  return Received{refused(*received->letter, cause), received->reply_to};
}

struct Checkpoint {
  ImagePtr image;
  std::vector<Received> received;  ///< Not yet handled.
  std::vector<LetterPtr> sent;     ///< Not yet answered.
  std::uint64_t journal_from = 0;
  std::size_t old_layers = 0;         ///< So many of the image's are on disk already.
  Later<std::vector<Reply>> answers;  ///< To some of `received`, from a pool that has handled them.
  FERRY_FIELDS(image, received, sent, journal_from, answers)
};

/// All of the above, as a home finds it when it starts.
struct Saved {
  Head head;
  Checkpoint checkpoint;
  std::vector<JournalEntry> journal;
  std::optional<Error> obstacle;  ///< Why it cannot be resumed.
};

}  // namespace ferry::detail
