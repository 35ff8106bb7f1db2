#pragma once

#include <deque>
#include <functional>
#include <set>

#include "actors/identity/names.hpp"
#include "actors/protocol/effects.hpp"
#include "actors/protocol/home/journal.hpp"

namespace ferry::detail {

struct Placement {
  Address actor;
  std::string type;
  NodeId host;
  Epoch epoch{};
  bool moving = false;
  std::size_t queued = 0;
  std::string name;
  std::optional<Error> obstacle;  ///< Why a saved task cannot run.
  bool is_detached = false;       ///< Its host keeps the task, and is out of touch with its home.
  bool awaits_host = false;       ///< The task may not run at home, and its host is lost.
  NodeId worker;                  ///< The worker of this node that has the task, if one does.
  bool is_stepping = false;       ///< A call of the task is working in steps.
  bool is_auto_placed = false;    ///< Placement chose the last move that was asked for.
  bool outlives_home = false;     ///< It was spawned as detached, and is on another node.
};

/// Migration and recovery, the home's half: only the Home decides where each of its actors is.
///
///   a move:      settled --> [connecting] --> awaiting_handover --Handover--> saving
///                saving --stored--> offering --OfferResult--> settled
///   a recovery:  host lost, offer refused, or home restarted --> rewinding --stored--> offering
///
/// A checkpoint is a move to where the actor is. The old host keeps the actor frozen until the home
/// dismisses it, so a failed move resumes the very same object. Messages go again from the journal
/// to each new host, so no host ever forwards one. This node's Host is spoken to like any other.
///
/// The journal is written in the background. What must not be seen before its entry is on disk
/// waits in the task's record, in order, until journalled(), so that a slow disk holds up only
/// the tasks that need it.
///
/// A pool adds two more paths:
///
///   a direct transfer between members:  awaiting_handover --TaskTransferred--> offering
///   a pool that keeps tasks:  host lost --> searching --Reconcile--> rewinding --> saving
///
/// Any host keeps a task that was spawned as detached, like a pool of one member.
///
/// A function's actor makes its first move before it handles anything. If that fails, it tries
/// another node that its pool or placement chooses, or else it ends.
///
/// A task whose worker has crashed, or that may not run at home, recovers on another node:
///
///   Crashed, or host lost --> rewinding --stored--> [awaiting_host --peer_up()-->] offering
class Home {
 public:
  Home(NodeId self, const Names& names, Effects& effects)
      : self_(self), names_(names), effects_(effects) {}

  /// Names this program in each Offer, so that a host can fetch its code.
  void set_program(const Secret& program) { program_ = program; }

  /// Records an actor that was just spawned here. Its name must be free.
  void adopt(const Address& actor, const std::string& type, const ActorSettings& settings);
  /// Brings back the actors of an earlier run.
  void restore(const std::vector<SavedTask>& actors);
  /// Follows effect::Retry.
  void retry(const Address& actor, const std::optional<SavedTask>& loaded);
  /// Forgets all, so that nothing that fails now goes into a journal: the next run tries it again.
  void close();

  void on(const NodeId& peer, const SendMessage& sent);
  void on(const NodeId& peer, Answer answer);
  void on(const NodeId& peer, Progress progress);
  void on(const NodeId& peer, const Outgoing& outgoing);
  void on(const NodeId& peer, const Measured& measured);
  void on(const NodeId& peer, const Stepping& stepping);
  void on(const NodeId& peer, const Handover& handover);
  void on(const NodeId& peer, const OfferResult& result);
  void on(const NodeId& peer, const Ended& ended);
  void on(const NodeId& peer, const TaskTransferred& passed);
  void on(const NodeId& peer, Reconcile reconcile);
  void on(const NodeId& peer, const Crashed& crashed);
  void on(const NodeId& peer, Printed printed);
  /// Takes a report from a host, and returns true, if it must wait for the report of another task.
  bool holds_back(const NodeId& peer, Frame& frame);
  /// The next such report that may now be passed to on(), and its host. Call it whenever there are
  /// no effects left, until it neither returns one nor makes effects.
  std::optional<std::pair<NodeId, Frame>> next_unblocked();
  /// Returns false if `reply` does not answer an Outgoing message.
  bool take_reply(const Reply& reply);

  /// The disk has answered for the actor's journal entries before position `end`.
  void journalled(const Address& actor, std::uint64_t end, const std::optional<Error>& failure);
  void stored(const Address& actor, const std::optional<Error>& failure);
  void placed(const effect::AutoPlace& place, const std::optional<Error>& failure);
  void chosen(const Address& actor, const Result<NodeId>& host);
  void peer_up(const NodeId& peer);
  void peer_lost(const NodeId& peer, const Error& cause);

  /// Takes the actor from its host at once, cancels its running handler and fails its messages. A
  /// recorded task keeps its right to file writes that are on their way, until it is sent a stop.
  /// Returns false, and does nothing, while the actor waits for the disk.
  bool abandon(const Address& actor, const Error& cause);

  [[nodiscard]] std::vector<Placement> placements() const;
  [[nodiscard]] std::optional<Placement> placement_of(const Address& actor) const;
  /// The image of the actor's last checkpoint, or null.
  [[nodiscard]] ImagePtr image_of(const Address& actor) const;
  /// How many of the actors are an app's, and not Ferry's own.
  [[nodiscard]] std::size_t tasks() const { return tasks_; }
  /// Empty if no actor has that name.
  [[nodiscard]] Address named(const std::string& name) const;
  [[nodiscard]] NodeId tenant_of(const Address& actor) const;
  /// Whether the actor's home is another node, or it descends from one whose home is.
  [[nodiscard]] bool has_remote_origin(const Address& actor) const;
  /// Counts those of all nodes of the tenant's device.
  [[nodiscard]] std::size_t actors_for(const NodeId& tenant) const;

  struct MissingTask {
    Address actor;
    NodeId last_host;
    bool is_wanted = false;  ///< A caller waits for the task to stop, or to leave the pool.
  };
  /// The tasks that a lost host keeps.
  [[nodiscard]] std::vector<MissingTask> missing_tasks() const;
  /// Recovers a missing task here, and then moves it to `then_to` unless that is empty.
  void take_back(const Address& actor, const std::string& why, const std::string& then_to);

 private:
  enum class Phase : std::uint8_t {
    settled,
    connecting,
    awaiting_handover,
    saving,
    offering,
    rewinding,
    searching,
    awaiting_host,
    erasing,
    asleep
  };

  struct Move {
    enum class Kind : std::uint8_t { move, checkpoint, park, recovery };
    Kind kind = Kind::move;
    std::string name;
    std::optional<Received> request;  ///< Empty if nobody waits for the move.
    NodeId destination;
    std::optional<Error> failure;  ///< Set once the move is being rolled back.
    bool is_direct = false;        ///< A transfer within a pool: the home never sees the image.
    bool is_start = false;         ///< The first move of a function's actor.
    int choices = 0;               ///< How often a host has been chosen for a pool or "auto".
    std::vector<NodeId> refused_by;
  };

  struct Record;

  /// What a task does once the disk has answered for its journal entries before `journal_end`.
  struct Held {
    std::uint64_t journal_end = 0;
    /// The action is given the failure to write the last of those entries, if there was one.
    std::function<void(Record&, const std::optional<Error>&)> action;
  };

  struct Record : TaskHeader {
    ImagePtr image;  ///< The image of the last checkpoint.
    Journal journal;
    std::uint64_t journalled = 0;  ///< The disk has answered for the entries before this position.
    std::list<Held> held;
    std::size_t checkpoint_at_bytes = 0;
    std::list<Move> moves;  ///< The first is under way, unless settled.
    std::vector<Received> watchers;
    Phase phase = Phase::settled;
    bool is_measured = false;
    bool is_stepping = false;
    bool is_auto_placed = false;
    /// The task is asleep because a disk is full or away. Its journalled messages wait for a retry.
    bool awaits_disk = false;
    HeapOptional<Error> stop_cause;  ///< The failure that has put it to sleep or is erasing it.
    HeapOptional<std::vector<Received>> kill_requests;
    Epoch offered_epoch{};  ///< That of the latest Offer. An older instance's crash is no news.
    // While the task recovers on another node:
    NodeId resumes_on;
    NodeId refused_by;  ///< A node that takes no work now, and is tried again only after a pause.
    HeapOptional<Error> loss;  ///< Set if the task is to fail instead.
    // From a Handover until the move has settled:
    ImagePtr handed_over;
    NodeId frozen_on;  ///< Empty if that node is lost.
    Epoch frozen_epoch{};

    [[nodiscard]] bool is_recorded() const { return detail::is_recorded(type, epoch); }
    [[nodiscard]] bool has_host() const {
      return phase != Phase::saving && phase < Phase::rewinding;
    }
  };

  struct PendingReconcile {
    NodeId member;
    Reconcile reconcile;
  };

  /// The reports of one task that wait behind a TookDirectly.
  struct Blocked {
    NodeId host;
    Epoch epoch{};
    std::deque<Frame> reports;
    bool is_orphan = false;  ///< Its reports are dropped, until its host says that it has ended.
  };
  /// What has become of the other task's report that a TookDirectly depends on.
  enum class Cause : std::uint8_t { journalled, on_its_way, lost };

  // messages.cpp: the messages that the actors are sent.
  Record& add(const TaskHeader& header);
  void take_answer(Record& record, Reply answer);
  Record* find(const Address& actor);
  Record* current(const NodeId& peer, const Address& actor, Epoch epoch);
  [[nodiscard]] Reply reply_for_ended(const Message& message) const;
  [[nodiscard]] static std::optional<Error> refusal_of(const Record& record,
                                                       const Received& received);
  /// Why `received` may not go to the actor, if that is a service.
  [[nodiscard]] std::optional<Error> refusal_by_service(const Record& record,
                                                        const Received& received) const;
  void receive(const Received& received);
  void serve(Record& record, const Received& request);
  void fail_moves(Record& record, const Error& cause);
  void admit(Record& record, const Received& received);
  /// Returns whether the entry goes to the disk.
  bool write(Record& record, JournalEntry entry);
  /// Runs a Held action: at once, unless the disk has yet to answer for an entry of the task.
  template <class Action>
  static void after_journal(Record& record, Action action) {
    if (record.held.empty() && record.journalled == record.journal.end())
      return action(record, std::nullopt);
    record.held.push_back({record.journal.end(), std::move(action)});
  }
  void send_after_journal(Record& record, const NodeId& peer, Frame frame);
  /// `replays` says that the host is about to replay the journal's turns.
  void forward(const Record& record, const Journal::Incoming& message, bool replays = false);
  void set_stepping(Record& record, bool is_stepping);
  void fail_messages(Record& record, const Error& cause);
  void send(const NodeId& peer, Frame frame);

  // outgoing.cpp: the messages that the actors send.
  void recall(Record& record, const NodeId& host, const Message& request);
  void pass_on(const Record& record, const MessagePtr& message);
  /// Gives the reply to a handler of the sender, if `sent` names one.
  void notify(Record& sender, const Message& sent, const Reply& reply);
  [[nodiscard]] static Secret notice_sender_of(const Address& actor);

  // direct_calls.cpp: the messages that tasks pass each other directly.
  Cause cause_of(Record& receiver, const TookDirectly& taken);
  Cause cause_of_reply(Record& caller, const TookDirectly& taken);
  bool may_still_report(const Address& actor, Epoch epoch);
  void confirm(Record& record, const TookDirectly& taken);
  void drop_reports(const Address& actor, Blocked& blocked);
  /// Null unless a task of this home has sent the message, and has no reply to it.
  Journal::Outgoing* sent_by_own_task(const MessageId& id);
  /// Tells `member` where `actor` is, if that is on a co-member.
  void offer_route(const NodeId& member, const Address& actor);
  void withdraw_routes(const Address& actor);
  [[nodiscard]] bool is_from_pool_of(const Record& receiver, const MessageId& message) const;

  // moves.cpp: moves and checkpoints.
  void start_next_move(Record& record);
  [[nodiscard]] Result<NodeId> resolve(const Record& record, const Move& move) const;
  Result<ImagePtr> complete_image(Record& record, const Image& handed_over);
  [[nodiscard]] static std::shared_ptr<Image> with_messages(Record& record, const Image& image);
  void choose_host(Record& record);
  void save(Record& record);
  void saved(Record& record, const std::optional<Error>& failure);
  void offer(Record& record);
  void resume(Record& record);
  void retry_start(Record& record);
  void settle(Record& record, const std::optional<Error>& failure);
  void report(const Record& record, const Move& move, const std::optional<Error>& failure);
  [[nodiscard]] bool is_up(const NodeId& node) const { return node == self_ || up_.contains(node); }
  [[nodiscard]] static Placement placement_of(const Record& record);

  // recovery.cpp: losses, restarts and ends.
  void on_loss(Record& record, const NodeId& peer, const Error& cause);
  void roll_back(Record& record, const Error& cause);
  void recover(Record& record);
  void rewind(Record& record);
  void rewound(Record& record, const std::optional<Error>& failure);
  void load(Record& record, const SavedTask& saved);
  void take_answers(const SavedTask& saved);
  void wake(Record& record);
  void put_to_sleep(Record& record, const std::optional<Error>& cause, bool needs_loading = false);
  void erase(Record& record, const std::optional<Error>& cause);
  void end(Record& record);
  void kill_if_asked(const Address& actor);

  // remote_recovery.cpp: tasks that recover on another node.
  void note_crash(Record& record, const NodeId& host, const Crash& crash);
  static std::vector<Crash> give_up_crashed_turns(Record& record, bool is_at_home);
  [[nodiscard]] static Later<std::vector<Crash>> crashes_after_checkpoint(Record& record);
  /// Makes the task fail when it would next recover, if that is its policy or it has no other way.
  void note_loss(Record& record, const NodeId& host, const Error& cause) const;
  void on_remote_loss(Record& record, const NodeId& peer, const Error& cause);
  void on_remote_refusal(Record& record, const Error& refusal);
  [[nodiscard]] NodeId host_to_resume_on(const Record& record) const;
  void resume_remotely(Record& record);

  // pools.cpp: tasks in a pool.
  [[nodiscard]] bool awaits_choice(const Record& record, const Move& move) const;
  [[nodiscard]] bool are_of_one_pool(const NodeId& one, const NodeId& other) const;
  /// Whether `node` is the task's host, or one that the host may have passed the task to.
  [[nodiscard]] bool may_hold(const NodeId& node, const Record& record) const;
  /// Whether the task's host goes on with it while the two nodes are apart.
  [[nodiscard]] bool is_kept(const Record& record) const;
  void resume_as_it_was(Record& record);
  void forward_unanswered(const Record& record);
  void undo_transfer(Record& record, const Error& cause, bool may_have_run);
  void seek(Record& record);
  void recover_from_pool(Record& record, const std::string& why, const std::string& then_to);
  void pass_on_cancels(const Record& record, const NodeId& member);
  [[nodiscard]] bool may_adopt(const Record& record, const Reconcile& reconcile) const;
  void adopt_reconciled(Record& record);
  void end_adoption(Record& record, bool has_worked);

  NodeId self_;
  const Names& names_;
  Effects& effects_;
  std::map<Address, Record> records_;
  std::size_t tasks_ = 0;
  std::map<std::string, Address> by_name_;
  std::map<MessageId, Address> senders_;  ///< Who sent each Outgoing message that has no reply.
  std::map<Address, Blocked> blocked_;
  std::map<NodeId, std::uint64_t> serials_;  ///< The last Forward::serial for each host.
  /// By task and member: the host that a PoolRoute has named.
  std::map<std::pair<Address, NodeId>, NodeId> routes_;
  std::set<NodeId> up_;
  std::set<NodeId> offered_to_;  ///< The nodes that may print here: those that were given a task.
  Secret program_;
  std::map<NodeId, std::size_t> tenants_;  ///< By device_key().
  std::map<Address, PendingReconcile>
      early_;  ///< Reconciles that came during a save, and wait for its end.
  std::map<Address, PendingReconcile> adopting_;
  bool knows_all_tasks_ = false;  ///< False on a node that runs for one command only.
  std::set<Address> restored_;    ///< The missing tasks that come from an earlier run.
  /// The latest actors to be lost, and why, for callers that come later.
  std::list<std::pair<Address, Error>> lost_;
};

}  // namespace ferry::detail
