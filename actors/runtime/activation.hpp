#pragma once

#include <atomic>

#include "actors/protocol/effects.hpp"
#include "actors/recovery/incarnation.hpp"
#include "actors/recovery/layers.hpp"
#include "actors/runtime/timers.hpp"

namespace ferry::detail {

class Host;
class Router;

/// One instance of an actor: its object and its timers. All but pause(), doom(), cut_off() and
/// interrupt() runs as a job of the actor's mailbox, and reports to the node's Host through the
/// runtime.
class Activation {
 public:
  /// Whether another node may end the actor, or only the actor itself.
  enum class Stoppable : bool { no, yes };

  Activation(Runtime& runtime, Instance instance, std::string place, Stoppable stoppable);

  /// The activation whose code runs on this thread, or null.
  static Activation* current();

  /// Where the actor went, while this thread destroys what it left behind. Otherwise empty.
  static NodeId successor_node();

  void start(const ActorType& type, std::unique_ptr<Behavior> behavior);
  void restore(const effect::Activate& activate);
  void handle(const Message& message, Skip skip);
  void fire_timers();
  void fire(std::uint64_t timer, Skip skip);
  void go_live();
  void freeze(bool stays);
  void thaw(Epoch epoch);
  void destroy(const NodeId& moved_to);

  /// Any thread: skip the messages that are queued, until thaw() or for good.
  void pause() { ++pauses_; }
  void doom() { incarnation_->end(); }
  void cut_off() { incarnation_->cut_off(); }
  void interrupt(const MessageId& message);

  // For the running handler.
  [[nodiscard]] Runtime& runtime() const { return runtime_; }
  [[nodiscard]] const Instance& instance() const { return instance_; }
  [[nodiscard]] const ActorType* type() const { return type_; }
  [[nodiscard]] const std::string& place() const { return place_; }
  std::uint64_t start_timer(Duration delay, std::string_view handler, Payload arguments);
  bool cancel_timer(std::uint64_t id);
  void move_after_handler(std::string_view node);
  void checkpoint_after_handler() { wish_ = wish_.value_or(""); }
  [[nodiscard]] bool is_cancelled() const { return is_cancelled(running_); }
  /// Null unless it is a task.
  [[nodiscard]] const std::shared_ptr<Incarnation>& task() const;
  void stop_after_handler() { stopping_ = true; }

 private:
  struct Running;

  [[nodiscard]] bool active() const {
    return behavior_ && pauses_ == 0 && !incarnation_->is_over();
  }
  [[nodiscard]] bool is_cancelled(const MessageId& message) const;
  void begin(std::uint64_t timer, Skip skip);
  Result<Payload> survey();
  void report_usage(Host& host);
  void report_reliance(Router& router);
  Result<Payload> run(std::string_view handler, const Payload& arguments);
  void finish(std::optional<Result<Payload>> answer);
  Timers& timers();
  [[nodiscard]] Time next_timer() const;
  void set_alarm();

  Runtime& runtime_;
  Instance instance_;
  std::string place_;
  Stoppable stoppable_;
  const ActorType* type_ = nullptr;
  std::unique_ptr<Behavior> behavior_;
  std::atomic<int> pauses_ = 0;
  std::shared_ptr<Incarnation> incarnation_;
  Layering layering_;
  bool replaying_ = false;
  bool stopping_ = false;
  std::optional<std::string> wish_;
  std::unique_ptr<Usage> usage_;  ///< Since its last report, once placement has asked about it.
  Time idle_since_;

  MessageId running_;
  std::vector<MessageId> cancelled_;  ///< Under one lock for all activations, as it is seldom used.
  std::atomic<bool> has_cancelled_ = false;

  std::unique_ptr<Timers> timers_;  ///< Null until it has had one.
  std::uint64_t timers_started_ = 0;
};

}  // namespace ferry::detail
