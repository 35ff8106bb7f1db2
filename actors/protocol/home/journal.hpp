#pragma once

#include <list>
#include <map>

#include "actors/base/heap_optional.hpp"
#include "actors/protocol/records.hpp"

namespace ferry::detail {

/// What a home remembers of one actor's messages. For any actor, that is the messages that it has
/// not answered. For a recorded task it is also all since its checkpoint: the turns that it took,
/// and what it sent, with the replies. From these a replay does the same again, unseen by others.
class Journal {
 public:
  struct Incoming : Received {
    std::uint64_t arrival = 0;
    bool begun = false;
    bool answered = false;
    bool cancelled = false;
    bool is_held = false;  ///< No host may see it until the disk has answered for its entry.
    Epoch taken_in{};      ///< The epoch in which the task has taken the message directly, if any.
  };

  struct Outgoing {
    MessagePtr message;
    std::optional<Reply> reply;
    bool may_repeat = false;  ///< The message was sent after the checkpoint.
    /// The host that waits for the reply, and the id by which that host knows the message.
    NodeId waiter;
    MessageId alias;
    // For a message that has gone directly too.
    bool is_direct = false;
    bool is_reply_taken = false;  ///< The waiter has the reply already.
    Epoch answered_in{};          ///< The receiver's epoch when it answered.
  };

  Journal() = default;
  Journal(const Checkpoint& checkpoint, const std::vector<JournalEntry>& entries);

  /// Returns the entry's position on disk.
  std::uint64_t add(const JournalEntry& entry);
  /// For an entry that does not go to disk, because no replay will come to it.
  void keep(const JournalEntry& entry) { apply(entry, false); }

  Incoming* incoming(const MessageId& id);
  [[nodiscard]] bool has_incoming(const MessageId& id) const { return incoming_.contains(id); }
  Outgoing* outgoing(const MessageId& id);
  void answered(Incoming& message);
  /// Keeps a message until the next checkpoint, although it has no turn in the script. A replay
  /// must pass it to the host again, as the image or the sender's next message may refer to it.
  void retain(Incoming& message);

  /// All incoming messages, in the order of arrival.
  [[nodiscard]] std::vector<const Incoming*> incoming() const;
  [[nodiscard]] std::vector<MessagePtr> unanswered_outgoing() const;

  /// While the actor is frozen: returns what must be saved with `image`. Call committed() once that
  /// is saved.
  [[nodiscard]] Checkpoint checkpoint_with(ImagePtr image) const;
  void committed();

  /// Returns the script for a replay. Until the next new turn, repeated() then finds messages.
  std::vector<Turn> rewind();
  /// The earlier message that `message` sends again, if any. Each is found once.
  Outgoing* repeated(const Message& message);
  /// Makes replays pass over the turn that was running, if one was.
  void skip_running_turn();
  /// Whether the turn is known to have run to its end since the checkpoint.
  [[nodiscard]] bool has_ended(const Turn& turn) const;

  /// The highest number among the incoming messages of `sender`, or 0.
  [[nodiscard]] std::uint64_t last_number_of(const Secret& sender) const;
  /// How many messages have come in since this object was made.
  [[nodiscard]] std::uint64_t arrivals() const { return arrivals_; }

  /// The position of the next entry.
  [[nodiscard]] std::uint64_t end() const { return position_; }
  [[nodiscard]] std::size_t unanswered() const { return unanswered_; }
  [[nodiscard]] std::size_t turns() const { return script_.size(); }
  /// About the memory that a checkpoint would free.
  [[nodiscard]] std::size_t bytes() const { return bytes_; }

 private:
  using Likeness = std::tuple<Address, std::string, std::string>;
  static Likeness likeness_of(const Message& message);
  void apply(const JournalEntry& entry, bool may_repeat);
  void apply(const Turns& turns);

  std::map<MessageId, Incoming> incoming_;
  std::map<MessageId, Outgoing> outgoing_;
  std::vector<Turn> script_;
  bool running_ = false;
  HeapOptional<std::map<Likeness, std::list<MessageId>>> to_repeat_;
  std::uint64_t arrivals_ = 0;
  std::uint64_t position_ = 0;
  std::size_t unanswered_ = 0;
  std::size_t bytes_ = 0;
};

}  // namespace ferry::detail
