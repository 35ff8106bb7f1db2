// What a home keeps on disk about a recorded task. docs/protocol.md has the keys.
#pragma once

#include "actors/wire/frames.hpp"
#include "ferry/spawn_options.hpp"

namespace ferry::detail {

/// What an actor was spawned with.
struct ActorSettings {
  std::string name;
  Duration checkpoint_interval{};  ///< Zero for none.
  std::uint32_t restart_limit = 0;
  Later<bool> is_relaxed;
  Later<NodeId> tenant;  ///< On a member of a pool, the device that the actor works for.
  /// Whether the actor was spawned, directly or not, by an actor whose home is another node.
  Later<bool> has_remote_ancestor;
  Later<OnHostLoss> on_host_loss;
  /// The actor runs a function. It must not do that at home because its first move has failed.
  Later<bool> is_function;
  Later<bool> is_detached;
  FERRY_FIELDS(name, checkpoint_interval, restart_limit, is_relaxed, tenant, has_remote_ancestor,
               on_host_loss, is_function, is_detached)

  [[nodiscard]] OnHostLoss loss_policy() const {
    return on_host_loss.value_or(OnHostLoss::resume_at_home);
  }
  [[nodiscard]] bool may_resume_at_home() const {
    return loss_policy() == OnHostLoss::resume_at_home;
  }
};

/// Who a task is, and where it runs.
struct TaskHeader {
  Address actor;
  std::string type;
  ActorSettings settings;
  Epoch epoch = Epoch::first;
  NodeId host;
  std::uint32_t restarts = 0;         ///< How often the home has started since the last checkpoint.
  Later<std::vector<Crash>> crashes;  ///< Of the turns that no checkpoint has passed yet.
  FERRY_FIELDS(actor, type, settings, epoch, host, restarts, crashes)
};

struct Received {
  MessagePtr message;
  NodeId reply_to;
  /// The home has made the message, from the reply to one of the task's own. Not stored.
  bool is_notice = false;
  bool is_direct = false;  ///< As in Outgoing. Not stored.
  FERRY_FIELDS(message, reply_to)

  /// Whether the message fails if the disk cannot record it. A notice never does, as nobody would
  /// send it again. Nor does a message that may have been handled already.
  [[nodiscard]] bool may_be_refused() const {
    return is_for_handler(*message) && !is_notice && !is_direct;
  }
};

struct Turns {
  std::vector<Turn> turns;
  bool running = false;
  FERRY_FIELDS(turns, running)
};

struct Sent {
  MessagePtr message;
  bool is_direct = false;  ///< As in Outgoing. Not stored.
  FERRY_FIELDS(message)

  /// Whether the message fails if the disk cannot record it. A monitor that failed would be taken
  /// for the end of its actor, and one that a replay sends again does no harm. The outcome of a
  /// this_actor::once() tells of what has happened already, and so may a direct message.
  [[nodiscard]] bool may_be_refused() const {
    return message->handler != watch_handler && message->handler != once_handler && !is_direct;
  }
};

/// The Reply is to a message that was Sent.
using JournalEntry = std::variant<Received, Turns, Sent, Reply>;

/// What `entry` becomes if it cannot be written at the first try, or nothing if it stays as it is.
/// A message is then refused, so that a caller who is told of the failure can be sure that it is
/// never handled. Its arguments go, as they would hold up smaller entries that the disk has room
/// for.
inline std::optional<JournalEntry> refused_entry(const JournalEntry& entry, const Error& cause) {
  if (const auto* received = std::get_if<Received>(&entry);
      received != nullptr && received->may_be_refused()) {
    return Received{refused(*received->message, cause), received->reply_to};
  }
  const auto* sent = std::get_if<Sent>(&entry);
  if (sent == nullptr || !sent->may_be_refused()) return std::nullopt;
  const auto& message = *sent->message;
  // A replay tells messages with no handler's name apart by their arguments.
  if (message.handler.empty()) return entry;
  return Sent{std::make_shared<const Message>(
      Message{message.to, message.id, message.after, message.handler, {}, message.reply_handler})};
}

struct Checkpoint {
  ImagePtr image;
  std::vector<Received> received;  ///< Not yet handled.
  std::vector<MessagePtr> sent;    ///< Not yet answered.
  std::uint64_t journal_from = 0;
  std::size_t old_layers = 0;         ///< So many of the image's layers are on disk already.
  Later<std::vector<Reply>> answers;  ///< A pool's answers to some of `received`.
  FERRY_FIELDS(image, received, sent, journal_from, answers)
};

/// A task as its home finds it in the store at a start.
struct SavedTask {
  TaskHeader header;
  Checkpoint checkpoint;
  std::vector<JournalEntry> journal;
  std::optional<Error> obstacle;  ///< Why the task cannot be resumed.
};

}  // namespace ferry::detail
