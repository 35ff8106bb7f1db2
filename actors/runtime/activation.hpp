#pragma once

#include <atomic>

#include "actors/base/heap_optional.hpp"
#include "actors/protocol/effects.hpp"
#include "actors/recovery/incarnation.hpp"
#include "actors/recovery/incremental_state.hpp"
#include "actors/runtime/timers.hpp"
#include "actors/runtime/turn_state.hpp"

namespace ferry::detail {

class Host;
class Router;
class UnreadValues;
struct TurnStart;

/// One instance of an actor: its object and its timers. Every function but pause(), doom(),
/// cut_off() and interrupt() runs as a job of the actor's mailbox, and reports to the node's Host
/// through the runtime.
class Activation {
 public:
  /// Whether another node may end the actor, or only the actor itself.
  enum class Stoppable : bool { no, yes };

  Activation(Runtime& runtime, Instance instance, std::string host_name, Stoppable stoppable);

  /// The activation whose code runs on this thread, or null.
  static Activation* current();

  /// The actor's new host, while this thread destroys the object that a move has left behind.
  /// Otherwise empty.
  static NodeId successor_node();

  /// The peer whose message to a system actor this thread handles. Empty if the message is
  /// from this node.
  static NodeId sending_peer();

  void start(const ActorType& type, std::unique_ptr<Behavior> behavior);
  void restore(const effect::Activate& activate);
  void handle(const Message& message, Skip skip, std::uint64_t disk_version);
  void fire_timers();
  void fire(std::uint64_t timer, Skip skip);
  void go_live();
  /// From now on, reports what the actor uses to placement.
  void measure();
  void freeze(bool stays);
  void thaw(Epoch epoch);
  void destroy(const NodeId& moved_to);

  /// Any thread: skip the messages that are queued, until thaw() or for good.
  void pause();
  void doom(Incarnation::Writes writes);
  void cut_off() { incarnation_->cut_off(); }
  void interrupt(const MessageId& message);

  // For the running handler.
  [[nodiscard]] Runtime& runtime() const { return runtime_; }
  [[nodiscard]] const Instance& instance() const { return instance_; }
  [[nodiscard]] const ActorType* type() const { return type_; }
  [[nodiscard]] const std::string& host_name() const { return host_name_; }
  /// The message that is being handled. Empty for a timer.
  [[nodiscard]] const MessageId& running() const { return running_; }
  /// Sends a value of a stream, once its reader is not too far behind.
  void yield(Message value);
  std::uint64_t start_timer(Duration delay, std::string_view handler, Payload arguments);
  bool cancel_timer(std::uint64_t id);
  void move_after_handler(std::string_view node);
  void checkpoint_after_handler() { move_request_.or_default(); }
  [[nodiscard]] bool is_cancelled() const { return is_cancelled(running_); }
  /// The actor's incarnation, or null for a system actor.
  [[nodiscard]] const std::shared_ptr<Incarnation>& task() const;
  void stop_after_handler() { stopping_ = true; }
  /// Whether the running turn repeats one that ran before the task's last recovery.
  [[nodiscard]] bool is_replaying() const { return replaying_; }
  /// For a system actor that never moves. The running handler's result is ignored, and the actor
  /// goes on with its next messages. The returned function answers the message: call it once, on
  /// any thread, with no runtime lock held. If the actor has ended or the node has shut down by
  /// then, the function does nothing and the sender gets a failure.
  std::function<void(Result<Payload>)> postpone_reply();

 private:
  struct Running;

  /// The call that works in steps, between two of them.
  struct SteppingCall {
    std::unique_ptr<NextStep> next;
    std::vector<Address> readers;  ///< As in OpenCall.
  };

  /// What other threads must reach in order to interrupt the actor.
  struct Interruptions {
    std::vector<MessageId> cancelled;
    std::shared_ptr<UnreadValues> unread;  ///< Null until the actor yields a value.
  };

  [[nodiscard]] bool active() const {
    return behavior_ && pauses_ == 0 && !incarnation_->is_over();
  }
  [[nodiscard]] bool is_cancelled(const MessageId& message) const;
  TurnStart begin(std::uint64_t timer, Skip skip);
  Result<Payload> survey();
  void report_usage(Host& host);
  void report_home_file_use(Router& router);
  /// Returns whether the call has another step that should follow at once.
  bool take_turn(const Message& message, Skip skip, std::uint64_t disk_version);
  Result<Payload> serve(const Message& message, TurnState& turn, std::uint64_t disk_version);
  /// Runs the next step of `stepping_`, if there is one, and else the handler.
  Result<Payload> run(TurnState& turn, std::string_view handler, const Payload& arguments);
  /// `answer` is nothing for a timer. Returns as take_turn() does.
  bool finish(TurnState& turn, std::optional<Result<Payload>> answer);
  /// Waits until the values that the actor has yielded to `readers` are sure to come before an
  /// answer.
  void flush(const std::vector<Address>& readers);
  void wait_for_readers();
  UnreadValues& unread_values();
  void wake() FERRY_REQUIRES(interruptions_mutex);
  void restore_step(const SavedStep& saved);
  Timers& timers();
  [[nodiscard]] Time next_timer() const;
  void set_alarm();

  Runtime& runtime_;
  Instance instance_;
  std::string host_name_;
  Stoppable stoppable_;
  const ActorType* type_ = nullptr;
  std::unique_ptr<Behavior> behavior_;
  std::atomic<int> pauses_ = 0;
  std::shared_ptr<Incarnation> incarnation_;
  IncrementalState saved_state_;
  bool replaying_ = false;
  bool stopping_ = false;
  HeapOptional<SteppingCall> stepping_;
  HeapOptional<std::string> move_request_;
  std::unique_ptr<Usage> usage_;  ///< Since the last report. Null until placement asks for it.
  Time idle_since_;

  MessageId running_;
  /// One lock for all activations, as calls are seldom interrupted and idle actors should be small.
  static inline Mutex interruptions_mutex;
  HeapOptional<Interruptions> interruptions_ FERRY_GUARDED_BY(interruptions_mutex);
  std::atomic<bool> has_cancelled_ = false;

  std::unique_ptr<Timers> timers_;  ///< Null until the actor starts a timer.
  std::uint64_t timers_started_ = 0;
};

}  // namespace ferry::detail
