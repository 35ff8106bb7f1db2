// The outputs of the Router's state machines. The runtime carries them out in order.
#pragma once

#include "actors/protocol/records.hpp"

namespace ferry::detail {

/// Names one activation of an actor on this node. A later one has another number.
struct Instance {
  Address actor;
  std::uint64_t number = 0;
};

/// What a task has needed of its home's files.
struct HomeFileUse {
  bool has_written = false;
  bool has_failed = false;     ///< A file operation has failed because the home was unreachable.
  bool has_lost_home = false;  ///< The task has found that out, and goes on with its own blocks.
};

namespace effect {

struct Send {
  NodeId peer;
  Frame frame;
};

/// A message that was sent from this node has its reply.
struct Complete {
  Reply reply;
};

/// Rebuild the actor, then report activated().
struct Activate {
  Instance instance;
  Epoch epoch{};
  std::string host_name;
  ImagePtr image;
  bool replays = false;  ///< If set, the actor's timers fire only by Fire, until GoLive.
};

/// Run the handler, or its next step, after those delivered before. Report handled(), postpone() or
/// stepped(), and if the actor is recorded, begin() first.
struct Deliver {
  Instance instance;
  MessagePtr message;
  Skip skip = Skip::no;
  std::uint64_t disk_version = 0;  ///< That of the Forward that brought the message, or 0.
};

/// Run the timer now, if it is set, then report fired().
struct Fire {
  Instance instance;
  std::uint64_t timer = 0;
  Skip skip = Skip::no;
};

struct GoLive {
  Instance instance;
};

/// At once: skip the message, or if its handler is running, let it know.
struct Interrupt {
  Instance instance;
  MessageId id;
};

/// At once: make all of the instance's operations on its home's files fail.
struct CutOff {
  Instance instance;
};

/// After the running handler, drop the messages delivered so far. Pack the actor, bring its file
/// writes home, and report frozen().
struct Freeze {
  Instance instance;
  bool stays = false;
};

/// Undo Freeze. The messages that were dropped are delivered again.
struct Thaw {
  Instance instance;
  Epoch epoch{};  ///< A new epoch if the packed image has become the checkpoint.
};

/// Destroy the instance after its running handler. Nothing that it reports counts any more.
struct Discard {
  Instance instance;
  NodeId moved_to;
  bool is_forced = false;  ///< Nothing is to wait for its handler.
  /// Set for an orphan. Bring its writes home, and then pass this to Host::orphan_ended().
  struct Orphan {
    NodeId reports_to;
    Crashed report;
  };
  std::shared_ptr<const Orphan> orphan;
};

/// Write the entry, after all earlier ones, so that it would survive a kill. Then report
/// journalled(). If that fails, the entry must still be written before any later one, as
/// refused_entry() has it.
struct Append {
  Address actor;
  std::uint64_t position = 0;
  JournalEntry entry;
};

/// Write the header and the checkpoint durably, in one commit with the actor's file writes. Then
/// report stored(). Like Rewind and Erase, it must come after the entries that were appended before
/// it, for any actor.
struct Save {
  TaskHeader header;
  std::optional<Checkpoint> checkpoint;
  std::optional<Payload>
      dirty_blocks;  ///< See SavedBlocks. They are committed with the checkpoint.
};

/// Write the header durably, refuse file writes of older epochs from now on, and undo those since
/// the checkpoint. Then report stored().
struct Rewind {
  TaskHeader header;
};

/// Commit the actor's file writes and erase the rest. Then report stored().
struct Erase {
  Address actor;
};

/// An actor that had moved has ended or is lost.
struct Gone {
  Address actor;
};

/// Move the actor to where placement chooses, then report placed().
struct AutoPlace {
  Address actor;
  std::optional<Received> request;
  bool stays_in_pool = false;  ///< Move it to another member of its pool, or else home.
};

/// Choose a node that can take the image, then report chosen().
struct ChooseHost {
  Address actor;
  std::string among;  ///< The name of a pool, or "auto".
  ImagePtr image;     ///< With its messages.
  std::vector<NodeId> avoid;
};

/// An actor that placement has placed works in steps now, so it can be placed again meanwhile.
struct WatchPlacement {
  Address actor;
};

/// A task waits for a disk that is full or away, or for a host that takes no work now. Call
/// Home::retry() after a pause, with the task as the archive has it if `needs_loading`.
struct Retry {
  Address actor;
  bool needs_loading = false;
};

/// There are tasks to ask their pools about: see Home::missing_tasks().
struct FindMissingTasks {};

/// A task's recovery record has changed or gone: see FailoverProxy::record_of().
struct RecordChanged {
  Address actor;
};

/// Tell placement what the actor has done on `host`.
struct ReportUsage {
  Address actor;
  NodeId host;
  Usage usage;
  bool is_last = false;  ///< The actor has ended.
};

/// Record a move for the status page. `from` is empty on a host that is not the actor's home.
struct Moved {
  Address actor;
  std::string type;
  NodeId from;
  NodeId to;
  bool is_recovery = false;
};

/// A task is being rolled back because it has taken a message or a reply that its sender has lost.
struct Orphaned {
  Address actor;
};

/// Start a worker for the tasks of `home`, and attach it to the transport. Report
/// WorkerProxy::exited() when it has ended, or could not be started.
struct StartWorker {
  NodeId worker;
  NodeId home;
  Secret program;  ///< Empty for this node's own program.
};

/// Kill the worker. With an actor, do so only if a handler of that goes on running.
struct StopWorker {
  NodeId worker;
  Address if_running;
};

/// Write lines from a worker on `host` to this process's own output.
struct Print {
  NodeId host;
  bool is_error_stream = false;
  std::string lines;
};

/// Log a failure that has no caller to tell.
struct Warn {
  std::string text;
};

}  // namespace effect

using Effect =
    std::variant<effect::Send, effect::Complete, effect::Activate, effect::Deliver, effect::Fire,
                 effect::GoLive, effect::Interrupt, effect::Freeze, effect::Thaw, effect::Discard,
                 effect::Append, effect::Save, effect::Rewind, effect::Erase, effect::Gone,
                 effect::AutoPlace, effect::ReportUsage, effect::Moved, effect::Warn,
                 effect::CutOff, effect::ChooseHost, effect::WatchPlacement,
                 effect::FindMissingTasks, effect::RecordChanged, effect::Retry,
                 effect::StartWorker, effect::StopWorker, effect::Print, effect::Orphaned>;
using Effects = std::vector<Effect>;

inline Reply failure_of(const Message& message, const Error& error) {
  return {message.to, message.id, error, {}};
}

inline Error no_route(const Address& actor) {
  return {Errc::unreachable, "cannot reach actor " + short_name(actor) + ": its home " +
                                 short_name(actor.home) + " is not a peer (pair with it)"};
}

inline Error no_right_to_service(const std::string& service, const std::string& peer) {
  return {Errc::denied, "this device may not use the service " + service + " (run ferry allow " +
                            peer + " --service " + service + " there)"};
}

inline Error error_of(Skip skip) {
  if (skip == Skip::cancelled) return {Errc::cancelled, "the call was cancelled"};
  if (skip == Skip::refused) {
    return {
        Errc::limit,
        "this device has too much queued on that member of the pool (wait for answers, or raise "
        "device_queue there)"};
  }
  return {Errc::crashed, "it was given up, as the process ended each time that it ran"};
}

inline Error gone(const Address& actor) {
  return {Errc::actor_gone, "actor " + short_name(actor) + " has stopped"};
}

}  // namespace ferry::detail
