#pragma once

#include <deque>
#include <set>

#include "actors/hosting/executor.hpp"
#include "actors/net/transport.hpp"
#include "actors/protocol/router.hpp"
#include "actors/recovery/journal_queue.hpp"
#include "actors/runtime/extension.hpp"
#include "actors/runtime/ref_table.hpp"
#include "persistence/base/mutex.hpp"

namespace ferry::detail {

class Activation;
class Promise;

/// Fails if `payload` is more than a message may hold. `what` names it in the error.
Result<> check_size(const Payload& payload, std::string_view what);

struct ActorListing {
  Placement placement;
  std::string detail;
  bool system = false;
};

struct Activity {
  struct Move : effect::Moved {
    std::chrono::system_clock::time_point time;
  };
  std::uint64_t messages = 0;  ///< Messages that were delivered to actors here.
  std::uint64_t moves = 0;
  std::uint64_t recoveries = 0;
  std::deque<Move> recent_moves;  ///< The latest first.
};

/// The adapter around a node's Router: it feeds it what happens, and carries out its effects on CAF
/// (Executor), ZeroMQ (Transport) and RocksDB (Store). Any thread may call it.
///
/// References keep it alive past shut_down(), after which every call fails with Errc::shut_down.
class Runtime final : public std::enable_shared_from_this<Runtime>, private Transport::Listener {
 public:
  /// Runs once, on any thread and perhaps before send() returns. It must not block.
  using Completion = std::function<void(Result<Payload>)>;

  /// Who writes the journal entries that a step makes. No lock is held meanwhile.
  enum class JournalWriter : std::uint8_t {
    background,  ///< A system thread, so that the step never waits for the disk.
    caller,      ///< The step returns once the disk has answered for them.
    /// As `background`, if the step's one entry is a message of the app that can be staged. The
    /// step returns once it has been. Otherwise as `caller`.
    group,
    /// The same, behind so many unanswered calls that the write can wait a moment for more.
    large_group,
    after_delivery,  ///< The thread that makes the step, once it has passed on its events.
  };

  /// Whether a sender looks at the reply to its message.
  enum class Expects : bool { nothing, reply };

  struct SpawnOptions {
    ThreadClass thread_class = ThreadClass::task;
    /// For listings. Called on any thread, with no lock held.
    std::function<std::string()> describe;
    /// If set, the actor's secret. It must be new.
    Secret secret;
    /// If not 0, the actor's secret is {0, this}: every peer can reach it, and no other node.
    std::uint64_t well_known = 0;
    /// For an actor that moves only inside another: returns that other actor, if there is one now.
    /// A request to move this actor goes there.
    std::function<Address()> leader;
    ActorSettings settings;
    bool is_listed = true;  ///< Whether list() shows the actor.
  };

  /// `store` and `roster` must last until shut_down() returns. `virtual_time` is for timer_clock().
  Runtime(Store& store, Roster& roster, const std::string& listen, Duration peer_timeout,
          std::optional<Time> virtual_time = std::nullopt);
  ~Runtime() override;

  /// Call these three in this order. The second brings back the tasks of an earlier run that can
  /// still be reached and erases the others, or throws.
  void extend(std::shared_ptr<Extension> extension, std::shared_ptr<AutoPlacer> placer,
              PoolHooks pools);
  void restore_tasks();
  void start();

  /// Before start(): makes some tasks run in workers. `supervisor` must last until shut_down()
  /// returns.
  void use_workers(WorkerSupervisor& supervisor, WorkerPolicy policy);
  /// Before start(), in a worker: says that this process runs the very program of `home`.
  void share_code_with(const NodeId& home) { shares_code_with_ = home; }
  [[nodiscard]] bool has_code_of(const NodeId& home) const {
    return home == id_ || home == shares_code_with_;
  }

  /// Lets shut_down() return while a handler of `actor` is still running.
  void do_not_wait_for(const Address& actor);
  /// Fails all that waits, then waits for running handlers.
  void shut_down();

  Instance spawn(const ActorType& type, std::unique_ptr<Behavior> behavior, SpawnOptions options);
  /// Sets SpawnOptions::describe for a system actor that has just moved here.
  void describe_with(const Instance& instance, std::function<std::string()> describe);
  /// `callback` runs on the alarm clock's thread if an actor that has moved ends or is lost. An
  /// empty one ends the watch.
  void on_end_of(const Address& actor, std::function<void()> callback);
  /// Ends an actor that runs here, after the messages that it has been given.
  void retire(const Instance& instance);

  /// Sends as `sender`, or as the app if that is null. It never waits and never throws.
  MessageId send(const Instance* sender, Message message, Completion completion);
  /// The same, but the reply lands in the promise that it returns.
  std::shared_ptr<Promise> request(const Instance* sender, Message message);
  /// Sends as the actor that runs on this thread, or else as the app. It waits for room first,
  /// and throws if `deadline` comes before that. A message to a recorded task of this node is in
  /// its journal when this returns, unless `deadline` has passed. A call that follows an unanswered
  /// one is only staged by then: it survives a kill, and a full disk fails it later.
  MessageId send_when_room(Message message, Completion completion, Time deadline = never,
                           Expects expects = Expects::nothing);
  /// Like send_when_room(), but it waits for nothing, and fails if a message for a handler has no
  /// room. `completion` then does not run.
  Result<MessageId> try_send(Message message, Completion completion);
  /// Sends the first message to an actor that was just spawned, as the app. Unless `node` is empty,
  /// the actor moves there before it handles the message. It waits for nothing.
  MessageId send_ahead(const Instance& to, std::string node, Message message,
                       Completion completion);
  /// Throws if the message that send_when_room() has just sent was refused by this node's journal.
  void check_recorded(const MessageId& message) const;
  std::shared_ptr<Promise> call(const Address& to, std::string_view handler, Payload arguments);

  /// Runs an app's code on a thread that may block, or on this one once the node has shut down.
  void post(std::function<void()> job);
  /// A node of `among` for calls of a function, besides those in `working`, or else one of those.
  /// `among` is a peer, a pool, "home" or "auto". It may wait.
  Result<NodeId> choose_helper(const std::string& among, const ActorType& type,
                               const std::vector<NodeId>& working);

  /// Throws if the actor that runs on this thread works for a device of a pool, and `actor` is
  /// another's.
  void check_reach(const Address& actor);

  [[nodiscard]] std::vector<ActorListing> list() const;
  [[nodiscard]] Activity activity() const;
  [[nodiscard]] std::size_t hosted_actors() const;
  /// For a test that waits until nothing happens any more.
  struct Load {
    std::uint64_t steps = 0;  ///< Rises with each input.
    bool has_jobs = false;    ///< Some mailbox has a job, which may be waiting.
    bool is_busy = false;     ///< A job is not waiting for Ferry, or frames wait for the router.
  };
  [[nodiscard]] Load load() const;
  /// These three know only the actors whose home is this node.
  [[nodiscard]] ImagePtr image_of(const Address& actor) const;
  [[nodiscard]] std::optional<Placement> named(const std::string& name) const;
  [[nodiscard]] std::optional<Placement> placement_of(const Address& actor) const;

  [[nodiscard]] const NodeId& id() const { return id_; }
  [[nodiscard]] bool has_shut_down() const { return shut_down_; }
  [[nodiscard]] Duration peer_timeout() const { return peer_timeout_; }
  [[nodiscard]] AlarmClock& alarms() const { return *alarms_; }
  /// The clock of actors' timers and calls' deadlines. Only in a test is it not that of alarms().
  [[nodiscard]] AlarmClock& timer_clock() const { return *timer_clock_; }
  [[nodiscard]] RefTable& ref_table() const { return *ref_table_; }
  /// The object that extend() was given, as any of its classes. Throws if it is no `Kind`.
  template <class Kind>
  [[nodiscard]] Kind& extension() const {
    return dynamic_cast<Kind&>(*extension_);
  }
  /// The round trip of the link to `peer`, if that is up and has been measured.
  [[nodiscard]] std::optional<Duration> round_trip_to(const NodeId& peer) const;
  [[nodiscard]] LinkStatus link_to(const NodeId& peer) const;
  /// Whether `peer` is this node, or answers pings. A caller that asks every so often learns of a
  /// silent peer in about a second, long before that peer is lost.
  [[nodiscard]] bool is_answering(const NodeId& peer) const;
  /// See Names::supervisor_of().
  [[nodiscard]] NodeId supervisor_of(const NodeId& node) const {
    return names_.supervisor_of(node);
  }
  /// The links to all nodes of a peer's device, as one.
  [[nodiscard]] LinkStatus links_to_device(const NodeId& main_node) const;
  /// Drops the output if the link to its home is down.
  void send_output(const Printed& output);
  /// Sends `bytes` that mean nothing, so that the link is measured.
  void probe(const NodeId& peer, std::size_t bytes);
  /// Valid only until shut_down().
  [[nodiscard]] Transport& transport() const { return *transport_; }

  /// Gives the router an input and carries out what follows.
  template <class Input>
  void step(const Input& input, JournalWriter writer = JournalWriter::background) {
    MutexLock lock(mutex_);
    if (shut_down_) return;
    input(router_);
    finish_step(lock, writer);
  }
  /// Queues `job` in the instance's mailbox. Returns false if the instance is no longer here.
  bool run_in_activation(const Instance& instance, std::function<void(Activation&)> job);

 private:
  struct Hosted {
    std::shared_ptr<Activation> activation;
    std::shared_ptr<Executor::Mailbox> mailbox;
    std::function<std::string()> describe;
    bool is_listed = true;
  };
  using Completed = std::vector<std::pair<Completion, Result<Payload>>>;

  void on_up(const NodeId& peer) override;
  Result<> on_frames(const NodeId& peer, const std::vector<std::string>& encoded) override;
  void on_lost(const NodeId& peer, const Error& cause) override;
  void after_events() override;

  // These three release the lock, so that completions and disk writes run without it.
  MessageId submit(MutexLock& lock, const Instance* sender, Message message, Completion completion,
                   JournalWriter writer) FERRY_RELEASES(mutex_);
  /// Nothing is sent to `lost`, whose session has just ended.
  void finish_step(MutexLock& lock, JournalWriter writer = JournalWriter::background,
                   const NodeId& lost = {}) FERRY_RELEASES(mutex_);
  /// The message that JournalWriter::group is to stage, if the step has made such an entry.
  [[nodiscard]] std::optional<Received> to_stage(std::uint64_t entries_before) const
      FERRY_REQUIRES(mutex_);
  /// Starts a background write, unless a thread is already going to write.
  void schedule_journal() FERRY_REQUIRES(mutex_);
  /// Writes what is queued, unless another thread is writing, and tells the router.
  void write_journal(MutexLock& lock) FERRY_RELEASES(mutex_);
  /// After a failure of the disk, tries the archive's backlog until it is written.
  void retry_backlog() FERRY_REQUIRES(mutex_);
  /// Runs `job` on the system thread class, after the pause between tries of a
  /// disk.
  void after_disk_pause(std::function<void()> job) FERRY_REQUIRES(mutex_);
  void carry_out(Effect& effect, Completed& completed) FERRY_REQUIRES(mutex_);
  void send_frame(const NodeId& peer, const Frame& frame) FERRY_REQUIRES(mutex_);
  template <class ActivationEffect>
  void pass_to_activation(ActivationEffect& effect) FERRY_REQUIRES(mutex_);
  void archive(const Address& actor, std::function<Result<>()> job);
  void dispatch(const effect::AutoPlace& place) FERRY_REQUIRES(mutex_);
  void dispatch(const effect::ChooseHost& choose) FERRY_REQUIRES(mutex_);
  [[nodiscard]] const Instance* running_instance() const;
  Hosted& host(const Instance& instance, std::string host_name, ThreadClass thread_class)
      FERRY_REQUIRES(mutex_);
  template <class Job>
  void queue(const Instance& instance, Job job) FERRY_REQUIRES(mutex_);
  void note(effect::Moved moved) FERRY_REQUIRES(mutex_);

  Store& store_;
  const Names& names_;
  NodeId id_;
  Duration peer_timeout_;
  std::shared_ptr<AlarmClock> alarms_;
  std::shared_ptr<AlarmClock> timer_clock_;
  std::shared_ptr<RefTable> ref_table_;
  std::shared_ptr<Extension> extension_;
  PoolHooks pools_;
  WorkerSupervisor* supervisor_ = nullptr;
  NodeId shares_code_with_;
  std::unique_ptr<Archive> archive_;
  std::unique_ptr<Transport> transport_;
  std::unique_ptr<Executor> executor_;

  /// It may be held while calling the transport, the executor or the RefTable, and is never held
  /// while the journal is written.
  mutable Mutex mutex_;
  CondVar room_;
  Router router_ FERRY_GUARDED_BY(mutex_);
  Effects effects_ FERRY_GUARDED_BY(mutex_);  ///< Taken from the router, and not yet carried out.
  Activity activity_ FERRY_GUARDED_BY(mutex_);
  std::unordered_map<std::uint64_t, Hosted> hosted_ FERRY_GUARDED_BY(mutex_);
  std::map<MessageId, Completion> completions_ FERRY_GUARDED_BY(mutex_);
  std::map<Address, std::function<void()>> end_watchers_ FERRY_GUARDED_BY(mutex_);
  std::map<Address, std::function<Address()>> leaders_ FERRY_GUARDED_BY(mutex_);
  std::shared_ptr<AutoPlacer> placer_ FERRY_GUARDED_BY(mutex_);
  AlarmClock::Alarm tick_ FERRY_GUARDED_BY(mutex_){never, 0};
  JournalQueue journal_ FERRY_GUARDED_BY(mutex_);
  std::size_t coming_writers_ FERRY_GUARDED_BY(mutex_) =
      0;  ///< Threads and jobs that are about to look at `journal_`.
  /// The number of the latest entry that has not come of a peer's frame, and so may be the app's.
  std::uint64_t last_own_entry_ FERRY_GUARDED_BY(mutex_) = 0;
  std::atomic<std::uint64_t> last_staged_entry_ = 0;
  bool is_gathering_ FERRY_GUARDED_BY(mutex_) = false;  ///< For JournalWriter::large_group.
  std::uint64_t steps_ FERRY_GUARDED_BY(mutex_) = 0;
  bool is_retrying_backlog_ FERRY_GUARDED_BY(mutex_) = false;
  std::set<Address> not_waited_for_ FERRY_GUARDED_BY(mutex_);
  std::atomic<bool> has_refused_messages_ = false;  ///< Spares check_recorded() the lock.
  std::atomic<bool> shut_down_ = false;
};

}  // namespace ferry::detail
