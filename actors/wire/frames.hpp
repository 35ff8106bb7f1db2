// What nodes say to each other about actors. docs/protocol.md shows the exchanges.
#pragma once

#include "actors/base/clock.hpp"
#include "actors/wire/codec.hpp"

namespace ferry::detail {

/// Counts an actor's checkpoints, moves and recoveries. Only the actor's home raises the epoch.
enum class Epoch : std::uint64_t { first = 1 };

inline Epoch next(Epoch epoch) { return Epoch{static_cast<std::uint64_t>(epoch) + 1}; }

/// Whether the actor is a task with a checkpoint. The home then journals all that the task does.
inline bool is_recorded(std::string_view type, Epoch epoch) {
  return epoch > Epoch::first && !is_system_type(type);
}

// Handlers that the runtime serves for every actor. No C++ function has such a name.

// These go to the actor's host, in order with the sender's other messages, and wait their turn in
// the mailbox. A where_handler message with no argument waits only for limits::wait_before_where.
inline constexpr std::string_view stop_handler = "#stop";
inline constexpr std::string_view where_handler = "#where";
inline constexpr std::string_view survey_handler = "#survey";
/// Does nothing. Its answer shows that the sender's earlier messages have been handled.
inline constexpr std::string_view flush_handler = "#flush";
/// Answers with how many cores the host lets the actor use.
inline constexpr std::string_view cores_handler = "#cores";
inline constexpr std::string_view refused_handler = "#refused";  ///< See refused().
// These are served by the actor's home, ahead of the mailbox.
inline constexpr std::string_view move_handler = "#move";
inline constexpr std::string_view place_handler = "#place";  ///< A move that placement has chosen.
inline constexpr std::string_view checkpoint_handler = "#checkpoint";
inline constexpr std::string_view park_handler = "#park";
inline constexpr std::string_view cancel_handler = "#cancel";
inline constexpr std::string_view watch_handler = "#watch";
inline constexpr std::string_view kill_handler = "#kill";
inline constexpr std::string_view evict_handler = "#evict";  ///< From a host that is stopping.
inline constexpr std::string_view shift_handler = "#shift";  ///< To another member of its pool.
/// From a task to itself: the PackedResult of a this_actor::once(), for its journal.
inline constexpr std::string_view once_handler = "#once";
/// From a task to itself, in a replay. The answer is the next such PackedResult, or empty.
inline constexpr std::string_view recall_handler = "#recall";
/// To any address of a node, which answers by itself. The argument is the id of one of its workers,
/// and the answer is Errc::actor_gone once that worker's process has ended.
inline constexpr std::string_view find_worker_handler = "#find-worker";

inline bool is_served_by_home(std::string_view handler) {
  return handler.starts_with('#') && handler != stop_handler && handler != where_handler &&
         handler != survey_handler && handler != flush_handler && handler != cores_handler &&
         handler != refused_handler;
}

struct MessageId {
  Secret sender;
  std::uint64_t number = 0;  ///< Counts all of the sender's messages, to any actor.
  auto operator<=>(const MessageId&) const = default;
  FERRY_FIELDS(sender, number)
};

/// A result or a failure, inside a message.
struct PackedResult {
  std::optional<Error> error;
  Payload result;
  FERRY_FIELDS(error, result)
};

/// A handler of a message's sender, to which the sender's home gives the reply as a message.
struct ReplyHandler {
  std::string name;
  /// The arguments that follow the reply: so many MessagePack values, one after another.
  std::uint32_t argument_count = 0;
  Payload arguments;
  FERRY_FIELDS(name, argument_count, arguments)
};

/// One message to an actor. Each gets one Reply, a tell too.
struct Message {
  Address to;
  MessageId id;
  std::uint64_t after = 0;  ///< The sender's message that the actor must take first, or 0.
  std::string handler;
  Payload arguments;
  Later<std::shared_ptr<const ReplyHandler>> reply_handler;  ///< It goes only as far as that home.
  FERRY_FIELDS(to, id, after, handler, arguments, reply_handler)

  /// The peer that it has come from, if it is for a system actor. The receiving Router sets it.
  mutable NodeId from;
};
using MessagePtr = std::shared_ptr<const Message>;

/// Whether the message is for one of the actor's own handlers, and not a request to the runtime.
inline bool is_for_handler(const Message& message) { return !message.handler.starts_with('#'); }

/// Returns a stand-in for a message that is refused for `cause`. The stand-in fails with that error
/// when its turn comes, so the sender's later messages, which are ordered after it, need not wait.
MessagePtr refused(const Message& message, const Error& cause);

struct Timer {
  std::uint64_t id = 0;
  Duration remaining{};
  std::string handler;
  Payload arguments;
  FERRY_FIELDS(id, remaining, handler, arguments)
};

/// How a call that works in steps goes on. The call's message is the first in the mailbox.
struct SavedStep {
  std::string handler;
  std::string arguments;         ///< Their remote references are among those of the snapshot.
  std::vector<Address> readers;  ///< Of the Yields among the call's arguments.
  FERRY_FIELDS(handler, arguments, readers)
};

using StateLayer = std::shared_ptr<const std::string>;

/// What a task that was spawned as detached has of its home's files. The file layer encodes it.
struct SavedBlocks {
  StateLayer clean = std::make_shared<const std::string>();  ///< It never goes to the home.
  Payload dirty;              ///< What the home must check and write if it adopts the task.
  bool is_committed = false;  ///< The home's checkpoint has those writes.
  bool is_cut_off = false;    ///< The task starts without its home.
  FERRY_FIELDS(clean, dirty, is_committed, is_cut_off)
};

/// The part of an actor that its own code makes.
struct Snapshot {
  std::string type;
  std::uint32_t version = 0;
  /// The whole state, followed by deltas. Each delta applies to the result of the layers before it.
  std::vector<StateLayer> layers;
  bool adds_layers = false;  ///< `layers` are deltas on the last checkpoint's layers.
  std::vector<RemoteRef> remote_refs;
  std::vector<Timer> timers;
  std::uint64_t timers_started = 0;
  bool is_measured = false;
  Later<std::uint32_t> generation;  ///< One more than that of the snapshot before it.
  Later<std::string> fingerprint;   ///< That of the type in the program that made the snapshot.
  Later<SavedStep> next_step;
  Later<SavedBlocks> blocks;  ///< Only a host keeps these: the home's checkpoint has none.
  FERRY_FIELDS(type, version, layers, adds_layers, remote_refs, timers, timers_started, is_measured,
               generation, fingerprint, next_step, blocks)
};

/// Why a message or a timer is passed over.
enum class Skip : std::uint8_t { no, cancelled, crashed, refused };

/// One run of a handler. A replay takes the same turns in the same order.
struct Turn {
  /// A step is any turn of a call but its first.
  enum class Kind : std::uint8_t { message, own_message, timer, step };
  Kind kind = Kind::message;
  /// A timer has only its number. So have an own_message and a step, whose number counts the task's
  /// turns of those two kinds.
  MessageId id;
  Skip skip = Skip::no;
  FERRY_FIELDS(kind, id, skip)

  [[nodiscard]] bool is(const Turn& other) const { return kind == other.kind && id == other.id; }
};

/// Something that a task did, or may have done, when its worker process ended.
struct Crash {
  std::optional<Turn> turn;  ///< Nothing if the task was not in a handler.
  std::string cause;         ///< The signal or limit, and a backtrace if there is one.
  std::uint32_t count = 1;   ///< How often it has happened.
  bool is_given_up = false;  ///< The turn is passed over, and fails with Errc::crashed.
  FERRY_FIELDS(turn, cause, count, is_given_up)
};

/// What a task has done on one node, for placement to learn from.
struct Usage {
  Duration effort{};
  std::uint64_t exchanges = 0;  ///< Messages that come back to back count as one.
  std::uint64_t message_bytes = 0;
  std::uint64_t bytes_read = 0;
  std::uint64_t bytes_written = 0;
  FERRY_FIELDS(effort, exchanges, message_bytes, bytes_read, bytes_written)
};

/// The result of a survey_handler message. Its payload carries a RemoteRef to each grant in the
/// actor's state.
struct Survey {
  std::uint64_t state_bytes = 0;
  FERRY_FIELDS(state_bytes)
};

/// The last message to `to` that has no reply yet.
struct Unanswered {
  Address to;
  std::uint64_t number = 0;
  FERRY_FIELDS(to, number)
};

/// All of an actor between two messages: what moves, and what a checkpoint holds.
struct Image {
  Snapshot snapshot;
  Secret sender;
  std::uint64_t messages_sent = 0;
  std::vector<Unanswered> unanswered;
  std::vector<MessageId> taken;  ///< The last message taken from each sender.
  /// Messages that are taken and not yet handled. Except in an Offer, a message that the home has
  /// already holds only its id.
  std::vector<MessagePtr> mailbox;
  Later<std::uint64_t> mark;       ///< See Lineage::mark.
  Later<std::uint64_t> own_turns;  ///< How many of its turns were an own_message or a step.
  /// The messages in `mailbox` whose handlers have run and will answer later, sorted.
  Later<std::vector<MessageId>> postponed;
  FERRY_FIELDS(snapshot, sender, messages_sent, unanswered, taken, mailbox, mark, own_turns,
               postponed)

  /// Those of the snapshot and of the messages.
  [[nodiscard]] std::vector<RemoteRef> remote_refs() const;
  [[nodiscard]] bool has_postponed(const MessageId& id) const;
  /// Whether the message has had a turn, but no answer yet.
  [[nodiscard]] bool has_begun(const MessageId& id) const;
};
using ImagePtr = std::shared_ptr<const Image>;

// Between a sender's node and the actor's home.

struct SendMessage {
  MessagePtr message;
  FERRY_FIELDS(message)
};

struct Reply {
  Address actor;
  MessageId id;
  std::optional<Error> error;
  Payload result;
  FERRY_FIELDS(actor, id, error, result)
};

// From the home to a host. A host obeys only the actor's home.

struct Forward {
  Epoch epoch{};
  MessagePtr message;
  std::uint64_t disk_version = 0;  ///< See Extension::disk_version(). The home's Runtime sets it.
  /// Counts the home's Forwards to tasks, and its PoolRoutes, on this link. 0 for a system actor.
  std::uint64_t serial = 0;
  FERRY_FIELDS(epoch, message, disk_version, serial)
};

struct Offer {
  Address actor;
  Epoch epoch{};
  std::string host_name;  ///< The home's name for the host.
  ImagePtr image;
  Duration checkpoint_interval{};
  std::vector<Turn> script;  ///< The turns since the image was made. They are replayed first.
  /// Names the home's program, whose code the host may fetch with it. Empty if there is none.
  Secret program;
  std::vector<Crash> given_up;
  bool is_detached = false;  ///< As in SpawnOptions.
  FERRY_FIELDS(actor, epoch, host_name, image, checkpoint_interval, script, program, given_up,
               is_detached)
};

/// Asks the host to freeze the actor and to send a Handover.
struct RequestHandover {
  Address actor;
  Epoch epoch{};
  bool stays = false;         ///< The actor stays on its host: this is for a checkpoint.
  Later<NodeId> transfer_to;  ///< A co-member to which the host may send the actor directly.
  FERRY_FIELDS(actor, epoch, stays, transfer_to)
};

/// After a Handover: go on here. The epoch is the same if the image is no checkpoint.
struct Resume {
  Address actor;
  Epoch epoch{};
  FERRY_FIELDS(actor, epoch)
};

/// Any instance of this epoch or an older one is not the actor.
struct Dismiss {
  Address actor;
  Epoch epoch{};
  NodeId moved_to;         ///< The actor's new host, if a move is the reason.
  bool is_forced = false;  ///< A handler that does not return is to be ended.
  /// The task is to be rolled back. The host answers with Crashed once the instance has ended and
  /// its writes are home, since a replay there must not find them in the host's cache.
  bool is_orphan = false;
  FERRY_FIELDS(actor, epoch, moved_to, is_forced, is_orphan)
};

struct Cancel {
  Address actor;
  Epoch epoch{};
  MessageId id;
  FERRY_FIELDS(actor, epoch, id)
};

/// The reply to an Outgoing message.
struct OutgoingReply {
  Reply reply;
  FERRY_FIELDS(reply)
};

// From a host to the home. The home believes only the host of the current epoch.

/// The task that has sent a DirectMessage, and the node that it is on.
struct DirectCaller {
  Address actor;
  NodeId node;
  FERRY_FIELDS(actor, node)
};

struct Answer {
  Epoch epoch{};
  Reply reply;
  /// Stands for a Progress with these turns, the last of which has ended, just before the answer.
  std::optional<std::vector<Turn>> turns;
  std::optional<DirectCaller> caller;  ///< It goes only as far as the host's DirectRouter.
  FERRY_FIELDS(epoch, reply, turns, caller)
};

/// Answers an Offer.
struct OfferResult {
  Address actor;
  Epoch epoch{};
  std::optional<Error> refusal;
  FERRY_FIELDS(actor, epoch, refusal)
};

/// Carries the image of an actor that is now frozen, or else says why the actor could not be
/// packed.
struct Handover {
  Address actor;
  Epoch epoch{};
  std::optional<ImagePtr> image;
  std::optional<Error> failure;
  std::optional<std::string> move_request;  ///< Where the actor itself asked to go; "" is to stay.
  FERRY_FIELDS(actor, epoch, image, failure, move_request)
};

struct Ended {
  Address actor;
  Epoch epoch{};
  FERRY_FIELDS(actor, epoch)
};

/// The turns that have begun since the last Progress. It precedes any output of those turns.
struct Progress {
  Address actor;
  Epoch epoch{};
  std::vector<Turn> turns;
  bool running = false;  ///< The latest turn has not ended.
  FERRY_FIELDS(actor, epoch, turns, running)
};

/// A message that the actor sends, for its home to journal and pass on.
struct Outgoing {
  Address actor;
  Epoch epoch{};
  MessagePtr message;
  /// A DirectMessage has gone too, so the receiver may have handled the message already. On the way
  /// to the host's DirectRouter, it says that one may go.
  bool is_direct = false;
  std::uint64_t after = 0;  ///< For that DirectMessage.
  FERRY_FIELDS(actor, epoch, message, is_direct, after)
};

struct Measured {
  Address actor;
  Epoch epoch{};
  Usage usage;
  FERRY_FIELDS(actor, epoch, usage)
};

/// A call has begun to work in steps, or has ended.
struct Stepping {
  Address actor;
  Epoch epoch{};
  bool is_stepping = false;
  FERRY_FIELDS(actor, epoch, is_stepping)
};

/// The worker in which the task ran has ended, and the host has no instance of the task.
struct Crashed {
  Address actor;
  Epoch epoch{};
  std::optional<Crash> crash;  ///< Nothing if the task is not to blame.
  FERRY_FIELDS(actor, epoch, crash)
};

/// Whole lines that a worker of the home's has printed.
struct Printed {
  Address actor;  ///< Has only the home.
  bool is_error_stream = false;
  std::string lines;
  FERRY_FIELDS(actor, is_error_stream, lines)
};

// Calls between two tasks of one home, on one node or in one pool. See DirectRouter.

/// A copy of an Outgoing message, from the sender's host to the receiver's.
struct DirectMessage {
  MessagePtr message;
  std::uint64_t after = 0;  ///< The receiver declines it unless it has taken this one, or it is 0.
  DirectCaller sender;
  Epoch epoch{};  ///< The sender's.
  FERRY_FIELDS(message, after, sender, epoch)
};

/// A copy of an Answer, to the host of the task `actor`, which has made the call.
struct DirectReply {
  Address actor;
  Reply reply;
  Epoch epoch{};  ///< That of the task that has answered.
  FERRY_FIELDS(actor, reply, epoch)
};

/// To the home: the task has taken one of those two. It precedes all that depends on that.
struct TookDirectly {
  Address actor;
  Epoch epoch{};
  MessageId id;
  bool is_reply = false;
  Address from;
  Epoch from_epoch{};
  std::optional<MessagePtr> message;  ///< It goes only as far as the host's FailoverProxy.
  FERRY_FIELDS(actor, epoch, id, is_reply, from, from_epoch, message)
};

/// From the home: its journal has what the task has taken.
struct DirectConfirmed {
  Address actor;
  MessageId id;
  FERRY_FIELDS(actor, id)
};

/// From the home to a member of a pool: messages to `actor` may go straight to the member `host`.
/// With no host, they may no longer.
struct PoolRoute {
  Address actor;
  NodeId host;
  std::uint64_t serial = 0;  ///< As in Forward.
  FERRY_FIELDS(actor, host, serial)
};

// Between a host and its worker, besides the frames that the host passes on.

/// To the worker: see effect::CutOff.
struct CutOffTask {
  Address actor;
  FERRY_FIELDS(actor)
};

/// From the worker: see HomeFileUse.
struct UsedHomeFiles {
  Address actor;
  bool has_written = false;
  bool has_failed = false;
  bool has_lost_home = false;
  FERRY_FIELDS(actor, has_written, has_failed, has_lost_home)
};

/// Answers each Dismiss. Any later frame about the actor is from a later instance.
struct Dismissed {
  Address actor;
  FERRY_FIELDS(actor)
};

// Between a home and the members of a pool, and among those.

/// How a pool's copy of a task follows from what its home knows.
struct Lineage {
  std::uint64_t turns = 0;  ///< Turns since the checkpoint that the home may have heard of.
  /// Since the checkpoint the task has written its home's files, or sent a message that may be
  /// lost.
  bool has_side_effects = false;
  bool has_exchanged_messages = false;  ///< With another task, since the checkpoint.
  /// If not 0, the copy went on from the Handover whose image has this mark. The home may have made
  /// that image the checkpoint of the next epoch.
  std::uint64_t mark = 0;
  std::uint64_t marks = 0;  ///< How many marks the epoch has had.
  FERRY_FIELDS(turns, has_side_effects, has_exchanged_messages, mark, marks)
};

/// All that a member needs to go on with a task, without its home.
struct RecoveryRecord {
  Address actor;
  Epoch epoch{};
  NodeId origin;  ///< The member to which the home last gave the task.
  std::string host_name;
  Duration checkpoint_interval{};
  ImagePtr image;                    ///< With all its layers and messages.
  std::vector<Turn> script;          ///< The turns since the image, as reported to the home.
  std::vector<MessagePtr> messages;  ///< The messages that have arrived since the image.
  std::vector<Reply> answers;        ///< From the home's checkpoint up to the image.
  Lineage lineage;
  bool is_ahead = false;  ///< The image is later than the home's checkpoint.
  bool has_ended = false;
  std::string move_request;
  Later<Secret> program;  ///< These two are as in Offer.
  Later<std::vector<Crash>> given_up;
  Later<Crash> crash;       ///< What has stopped the task while its home was away.
  Later<bool> is_detached;  ///< As in SpawnOptions.
  FERRY_FIELDS(actor, epoch, origin, host_name, checkpoint_interval, image, script, messages,
               answers, lineage, is_ahead, has_ended, move_request, program, given_up, crash,
               is_detached)
};

/// From the old host to the new one, which holds the task until its home sends ActivateTransferred.
struct TaskTransfer {
  RecoveryRecord record;
  FERRY_FIELDS(record)
};

struct TaskTransferResult {
  Address actor;
  Epoch epoch{};
  bool is_taken = false;
  FERRY_FIELDS(actor, epoch, is_taken)
};

/// From the old host to the home, in place of a Handover: the new host has the task's image.
struct TaskTransferred {
  Address actor;
  Epoch epoch{};
  NodeId to;
  FERRY_FIELDS(actor, epoch, to)
};

/// From the home to the new host, in place of an Offer.
struct ActivateTransferred {
  Address actor;
  Epoch epoch{};
  std::string host_name;
  FERRY_FIELDS(actor, epoch, host_name)
};

/// Offers the home what the pool has done without it. The answer is a Dismiss.
struct Reconcile {
  Address actor;
  Epoch epoch{};
  NodeId origin;
  Lineage lineage;
  std::optional<ImagePtr> image;  ///< Missing if the task has ended or made no progress.
  bool has_ended = false;
  std::vector<Reply> answers;
  std::string move_request;
  std::optional<Crash> crash;
  FERRY_FIELDS(actor, epoch, origin, lineage, image, has_ended, answers, move_request, crash)
};

// Between any two nodes.

/// Gives back one remote reference that came in an earlier frame.
struct ReleaseRef {
  Address target;
  FERRY_FIELDS(target)
};

/// Makes a link that is down connect or time out, and its padding measures the link's bandwidth.
/// It may arrive twice: see MoveHint.
struct LinkProbe {
  Address actor;
  std::string padding;
  // Set if an Offer with these is to follow, so that its worker can start meanwhile.
  std::string type;
  Secret program;
  FERRY_FIELDS(actor, padding, type, program)
};

using Frame = std::variant<SendMessage, Reply, Forward, Offer, RequestHandover, Resume, Dismiss,
                           Answer, OfferResult, Handover, Ended, ReleaseRef, LinkProbe, Cancel,
                           OutgoingReply, Progress, Outgoing, Measured, TaskTransfer,
                           TaskTransferResult, TaskTransferred, ActivateTransferred, Reconcile,
                           Crashed, Printed, CutOffTask, UsedHomeFiles, Dismissed, Stepping,
                           DirectMessage, DirectReply, TookDirectly, DirectConfirmed, PoolRoute>;

/// The frames that a Host sends to a home, apart from Answer.
template <class Kind>
concept FromHost =
    std::same_as<Kind, OfferResult> || std::same_as<Kind, Handover> || std::same_as<Kind, Ended> ||
    std::same_as<Kind, Progress> || std::same_as<Kind, Outgoing> || std::same_as<Kind, Measured> ||
    std::same_as<Kind, Crashed> || std::same_as<Kind, Stepping> || std::same_as<Kind, TookDirectly>;

/// The actor that a frame from a host is about. Empty for any other frame.
Address hosted_actor_of(const Frame& frame);

/// Frames about one actor share a channel, and so keep their order.
std::uint64_t channel_of(const Frame& frame);
inline std::uint64_t channel_of(const Address& actor) { return actor.secret.high; }

Payload encode_frame(const Frame& frame);
Result<Frame> decode_frame(std::string_view bytes, RemoteRefSource remote_refs);

}  // namespace ferry::detail
