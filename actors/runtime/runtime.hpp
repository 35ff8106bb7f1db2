#pragma once

#include <condition_variable>
#include <deque>
#include <set>

#include "actors/hosting/executor.hpp"
#include "actors/net/transport.hpp"
#include "actors/protocol/router.hpp"
#include "actors/recovery/journal_queue.hpp"
#include "actors/runtime/extension.hpp"
#include "actors/runtime/ref_table.hpp"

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
  std::uint64_t messages = 0;  ///< That actors here were given.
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
    background,      ///< A system thread, so that the step never waits for the disk.
    caller,          ///< The step returns once the disk has answered for them.
    after_delivery,  ///< The delivery thread that makes the step, once it has passed on its events.
  };

  struct SpawnOptions {
    ThreadClass thread_class = ThreadClass::task;
    /// For listings. Called on any thread, with no lock held.
    std::function<std::string()> describe;
    /// If set, the actor's secret. It must be new.
    Secret secret;
    /// If not 0, the actor's secret is {0, this}: every peer can reach it, and no other node.
    std::uint64_t well_known = 0;
    /// For an actor that moves only inside another: which that is now, if any. A request to move it
    /// goes there.
    std::function<Address()> leader;
    Terms terms;
  };

  /// `store` and `roster` must last until shut_down() returns.
  Runtime(Store& store, Roster& roster, const std::string& listen, Duration peer_timeout);
  ~Runtime() override;

  /// Call these three in this order. The second brings back the tasks of an earlier run that can
  /// still be reached and erases the others, or throws.
  void extend(std::shared_ptr<Extension> extension, std::shared_ptr<Dispatcher> dispatcher,
              PoolHooks pools);
  void restore_tasks();
  void start();

  /// Lets shut_down() return while a handler of `actor` is still running.
  void do_not_wait_for(const Address& actor);
  /// Fails all that waits, then waits for running handlers.
  void shut_down();

  Instance spawn(const ActorType& type, std::unique_ptr<Behavior> behavior, SpawnOptions options);
  /// For a system actor that has just arrived.
  void describe_with(const Instance& instance, std::function<std::string()> describe);
  /// `callback` runs on the alarm clock's thread if an actor that has moved ends or is lost. An
  /// empty one ends the watch.
  void on_end_of(const Address& actor, std::function<void()> callback);
  /// Ends an actor that runs here, after the messages that it has been given.
  void retire(const Instance& instance);

  /// Sends as `sender`, or as the app if that is null. It never waits and never throws.
  void send(const Instance* sender, Message message, Completion completion);
  /// Sends as the actor that runs on this thread, or else as the app. It waits for room first,
  /// and throws if `deadline` comes before that. A message to a recorded task of this node is in
  /// its journal when this returns, unless `deadline` has passed.
  MessageId send_when_room(Message message, Completion completion, Time deadline = never);
  /// Throws if the message that send_when_room() has just sent was refused by this node's journal.
  void check_recorded(const MessageId& message) const;
  std::shared_ptr<Promise> call(const Address& to, std::string_view handler, Payload arguments);

  /// Throws if the actor that runs on this thread works for a device of a pool, and `actor` is
  /// another's.
  void check_reach(const Address& actor);

  [[nodiscard]] std::vector<ActorListing> list() const;
  [[nodiscard]] Activity activity() const;
  [[nodiscard]] std::size_t hosted_actors() const;
  /// These know only the actors whose home this is.
  [[nodiscard]] std::optional<Placement> named(const std::string& name) const;
  [[nodiscard]] std::optional<Placement> placement_of(const Address& actor) const;

  [[nodiscard]] const NodeId& id() const { return id_; }
  [[nodiscard]] bool has_shut_down() const { return shut_down_; }
  [[nodiscard]] Duration peer_timeout() const { return peer_timeout_; }
  [[nodiscard]] AlarmClock& alarms() const { return *alarms_; }
  [[nodiscard]] RefTable& ref_table() const { return *ref_table_; }
  [[nodiscard]] Extension& extension() const { return *extension_; }
  /// Of the link to `peer`, if that is up and has been measured.
  [[nodiscard]] std::optional<Duration> round_trip_to(const NodeId& peer) const;
  [[nodiscard]] LinkStatus link_to(const NodeId& peer) const;
  /// Sends `bytes` that mean nothing, so that the link is measured.
  void probe(const NodeId& peer, std::size_t bytes);
  /// Only until shut_down().
  [[nodiscard]] Transport& transport() const { return *transport_; }

  /// Gives the router an input and carries out what follows.
  template <class Input>
  void step(const Input& input, JournalWriter writer = JournalWriter::background) {
    std::unique_lock lock(mutex_);
    if (shut_down_) return;
    input(router_);
    finish_step(std::move(lock), writer);
  }
  /// Queues `job` in the instance's mailbox, if it is still here.
  void run_in_activation(const Instance& instance, std::function<void(Activation&)> job);

 private:
  struct Hosted {
    std::shared_ptr<Activation> activation;
    std::shared_ptr<Executor::Mailbox> mailbox;
    std::function<std::string()> describe;
  };
  using Completed = std::vector<std::pair<Completion, Result<Payload>>>;

  void on_up(const NodeId& peer) override;
  Result<> on_frames(const NodeId& peer, const std::vector<std::string>& encoded) override;
  void on_lost(const NodeId& peer, const Error& cause) override;
  void after_events() override;

  MessageId post(std::unique_lock<std::mutex> lock, const Instance* sender, Message message,
                 Completion completion, JournalWriter writer);
  /// Nothing is sent to `lost`, whose session has just ended.
  void finish_step(std::unique_lock<std::mutex> lock,
                   JournalWriter writer = JournalWriter::background, const NodeId& lost = {});
  /// Needs the lock. Starts a background write, unless a thread is already going to write.
  void schedule_journal();
  /// Writes what is queued, unless another thread is writing, and tells the router.
  void write_journal(std::unique_lock<std::mutex> lock);
  /// Needs the lock. After a failure of the disk, tries the archive's backlog until it is written.
  void retry_backlog();
  /// Needs the lock. Runs `job` on the system thread class, after the pause between tries of a
  /// disk.
  void after_disk_pause(std::function<void()> job);
  void carry_out(Effect& effect, Completed& completed);
  void send_frame(const NodeId& peer, const Frame& frame);
  template <class ActivationEffect>
  void pass_to_activation(ActivationEffect& effect);
  void archive(const Address& actor, std::function<Result<>()> job);
  void dispatch(const effect::Place& place);
  void dispatch(const effect::Choose& choose);
  [[nodiscard]] const Instance* running_instance() const;
  Hosted& host(const Instance& instance, std::string place, ThreadClass thread_class);
  template <class Job>
  void queue(const Instance& instance, Job job);
  void note(effect::Moved moved);

  Store& store_;
  const Names& names_;
  NodeId id_;
  Duration peer_timeout_;
  std::shared_ptr<AlarmClock> alarms_;
  std::shared_ptr<RefTable> ref_table_;
  std::shared_ptr<Extension> extension_;
  PoolHooks pools_;
  std::unique_ptr<Archive> archive_;
  std::unique_ptr<Transport> transport_;
  std::unique_ptr<Executor> executor_;

  /// Guards what follows. It may be held while calling the transport, the executor or the remote
  /// references, and never while the journal is written.
  mutable std::mutex mutex_;
  std::condition_variable room_;
  Router router_;
  Effects effects_;  ///< Taken from the router, and not yet carried out.
  Activity activity_;
  std::unordered_map<std::uint64_t, Hosted> hosted_;
  std::map<MessageId, Completion> completions_;
  std::map<Address, std::function<void()>> end_watchers_;
  std::map<Address, std::function<Address()>> leaders_;
  std::shared_ptr<Dispatcher> dispatcher_;
  AlarmClock::Alarm tick_{never, 0};
  JournalQueue journal_;
  std::size_t coming_writers_ = 0;  ///< Threads and jobs that are about to look at `journal_`.
  bool is_retrying_backlog_ = false;
  std::set<Address> not_waited_for_;
  std::atomic<bool> shut_down_ = false;
};

}  // namespace ferry::detail
