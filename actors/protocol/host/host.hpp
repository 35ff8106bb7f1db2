#pragma once

#include <list>
#include <map>
#include <set>
#include <unordered_map>

#include "actors/protocol/home/home.hpp"
#include "actors/protocol/ordering.hpp"

namespace ferry::detail {

struct TurnStart {
  Turn turn;
  std::optional<Error> failure;  ///< If set, the turn is given up: its handler must not run.
};

/// Migration and recovery, the host's half: the actors that are on this node, and their mailboxes.
///
///   Offer --> starting --activated()--> [replaying] --> running
///   running --RequestHandover, request_move()--> freezing --frozen()--> frozen
///   frozen --Resume--> running, or frozen --Dismiss--> gone
class Host {
 public:
  Host(NodeId self, Effects& effects) : self_(self), effects_(effects) {}

  /// Takes in an actor that was just spawned here. `sender` must be new.
  Instance adopt(const Address& actor, const std::string& type, const Secret& sender,
                 Duration checkpoint_interval);

  /// Takes a message from a sender on this node, if its actor is here and no journal must have it.
  bool accept(const MessagePtr& message, Time now);

  void on(const Forward& forward, Time now);
  void on(const Resume& resume, Time now);
  /// In a worker, `supervisor` is the node that has passed the offer on. It then stands in for the
  /// actor's home.
  void on(const Offer& offer, const NodeId& supervisor = {});
  void on(const RequestHandover& request);
  void on(const Dismiss& dismiss);
  void on(const Cancel& cancel);
  /// It declines the message, without a word, unless the task can take it at once and in order.
  void on(const DirectMessage& direct, Time now);
  void on(const DirectConfirmed& confirmed);
  /// Whether the task may have the reply that it waits for. If so, its home is told that it has.
  bool takes(const DirectReply& direct);

  // What an instance reports.
  void orphan_ended(const effect::Discard::Orphan& orphan);
  void activated(const Instance& instance, const std::optional<Error>& failure);
  /// Before the handler of `timer`, or if that is 0, of the oldest message that is not answered.
  TurnStart begin(const Instance& instance, std::uint64_t timer, Skip skip);
  /// Answers the oldest message that is not answered.
  void handled(const Instance& instance, Result<Payload> result, Time now);
  /// In place of handled(): the handler has another step, and its message stays the oldest. Returns
  /// whether the instance is to take that step by itself. Otherwise an effect::Deliver follows.
  bool stepped(const Instance& instance, Time now);
  /// In place of handled(): the actor goes on, and answer_postponed() answers `message`. For a
  /// system actor, either call may come first.
  void postpone(const Instance& instance, const MessageId& message, Time now);
  void answer_postponed(const Instance& instance, const MessageId& message, Result<Payload> result,
                        Time now);
  void fired(const Instance& instance, Time now);
  /// The actor asks to move to `node`, or if that is empty, for a checkpoint.
  void request_move(const Instance& instance, std::string node);
  void measured(const Instance& instance, const Usage& usage);
  /// `since` is when the instance began to pack itself.
  void frozen(const Instance& instance, Result<Snapshot> snapshot, Time since);
  void ended(const Instance& instance);

  /// Null if the instance is frozen or has been discarded.
  Sequencer* sequencer_of(const Instance& instance);
  Sequencer* sequencer_of(const Secret& sender);
  /// These two need an instance for which sequencer_of() is not null.
  [[nodiscard]] bool is_recorded(const Instance& instance) const;
  /// `after` is the task's last message to the same actor that has no reply, or 0.
  void send_by_home(const Instance& instance, MessagePtr message, std::uint64_t after);

  /// Null if the actor is not here.
  [[nodiscard]] const Instance* instance_of(const Address& actor) const;
  /// Counts those of all nodes of the device.
  [[nodiscard]] std::size_t guests_from(const NodeId& home) const;
  /// The node that hears what the actor does: its home, or in a worker its supervisor.
  [[nodiscard]] NodeId reports_to(const Address& actor) const;
  /// Sends the actor's home the turns that have not been reported yet.
  void report_turns(const Address& actor);

  /// Discards the actors that report to `home`, or all if it is empty.
  void evict(const NodeId& home, const std::set<Address>& except = {});

  void tick(Time now);
  [[nodiscard]] Time deadline() const;
  [[nodiscard]] std::size_t size() const { return residents_.size(); }
  [[nodiscard]] std::vector<Placement> placements() const;

 private:
  enum class Phase : std::uint8_t { starting, replaying, running, freezing, frozen };

  /// A message that asks where the actor is. It is answered once the `ahead` messages before it
  /// are, as one of them may move the actor, but no later than `due`.
  struct WhereRequest {
    Delivery delivery;
    std::size_t ahead = 0;
    Time due;
  };

  /// The messages and replies that a task has taken directly, and its home has not confirmed.
  struct Unconfirmed {
    std::map<MessageId, std::size_t> sizes;
    std::size_t bytes = 0;
  };

  struct Resident {
    Instance instance;
    std::string type;
    std::string host_name;  ///< What the actor's home calls this node.
    Epoch epoch = Epoch::first;
    Phase phase = Phase::running;
    std::optional<bool> pending_request_stays;  ///< Set if a RequestHandover waits for the replay.
    bool reports_turns_when_frozen = false;
    bool is_stepping = false;    ///< The first message in `mailbox` has had a turn, and needs more.
    bool has_live_turn = false;  ///< It has begun a turn here that is no replay.
    Sequencer sequencer;
    Inbox inbox;
    std::list<Delivery> mailbox;    ///< Taken in order, and not yet answered.
    std::list<Delivery> postponed;  ///< Handled, and waiting for answer_postponed().
    std::list<WhereRequest> where_requests;
    HeapOptional<std::string> move_request;
    std::list<Turn> script;  ///< What is left to replay, after the turn that is running.
    std::vector<Turn> unreported_turns;
    Duration checkpoint_interval{};
    Time checkpoint_at = never;
    Time frozen_since;
    Duration pause{};  ///< What the last checkpoint here took.
    NodeId supervisor;
    std::uint64_t own_turns = 0;
    HeapOptional<std::vector<Crash>> given_up;
    HeapOptional<Unconfirmed> unconfirmed;

    [[nodiscard]] const NodeId& reports_to() const {
      return supervisor ? supervisor : instance.actor.home;
    }
    [[nodiscard]] bool is_recorded() const { return detail::is_recorded(type, epoch); }
  };

  // lifecycle.cpp: how actors arrive and leave.
  Resident* find(const Address& actor);
  Resident* find(const Instance& instance);
  Resident& add(Resident resident);
  void discard(Resident& resident, const Dismiss& reason = {});
  void freeze(Resident& resident, bool stays);
  void thaw(Resident& resident);
  void set_checkpoint(Resident& resident, Time time);
  void tell_home(const Resident& resident, Frame frame);

  // delivery.cpp: how actors get their messages and timers.
  void take(Resident& resident, Delivery delivery, Time now);
  void answer_where(const Resident& resident, const Delivery& delivery);
  void answer_due_wheres(Resident& resident, Time now);
  /// Puts the WhereRequests into the mailbox, so that they leave or end with the actor.
  static void queue_wheres(Resident& resident);
  /// Answers the WhereRequests in the mailbox of an actor that has arrived or stays. None of them
  /// has been delivered.
  void answer_queued_wheres(Resident& resident);
  void deliver_all(const Resident& resident);
  /// Follows the last turn of the message that was first in the mailbox.
  void end_call(Resident& resident, Time now);
  void set_stepping(Resident& resident, bool is_stepping);
  void end_turn(Resident& resident, Time now);
  void report_turns(Resident& resident, bool running);
  void replay_next(Resident& resident);
  /// `turns` are as in Answer.
  void answer(const Resident& resident, const Delivery& delivery, Reply reply,
              std::optional<std::vector<Turn>> turns = {});

  // direct_calls.cpp: what does not wait for the home.
  [[nodiscard]] bool may_take_directly(const Resident& resident) const;
  [[nodiscard]] bool may_send_directly(const Resident& resident, const Message& message) const;
  void report_taken(Resident& resident, TookDirectly taken, const Payload& payload);

  NodeId self_;
  Effects& effects_;
  std::unordered_map<Address, Resident> residents_;
  std::unordered_map<Secret, Resident*> by_sender_;
  std::map<NodeId, std::size_t> by_home_;  ///< By device_key().
  /// When residents have a checkpoint or a WhereRequest due. The latter may have been answered.
  std::multiset<std::pair<Time, Address>> due_;
  std::uint64_t instances_ = 0;
  Time early_messages_due_ = never;
};

}  // namespace ferry::detail
