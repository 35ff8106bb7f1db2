#pragma once

#include <atomic>
#include <map>
#include <set>

#include "actors/directory/effects.hpp"
#include "actors/hosting/alarm_clock.hpp"

namespace ferry::detail {

/// One instance of an actor: its object and its timers. Everything but pause() and doom() runs as
/// a job of the actor's mailbox, and reports to the node's Host through the runtime.
class Cell {
 public:
  /// Whether another node may end the actor, or only the actor itself.
  enum class Stoppable : bool { no, yes };

  Cell(Runtime& runtime, Instance instance, std::string place, Stoppable stoppable);

  /// The cell whose code runs on this thread, or null.
  static Cell* current();

  /// Where the actor went, while this thread destroys what it left behind. Otherwise empty.
  static NodeId successor_node();

  void start(const ActorType& type, std::unique_ptr<Behavior> behavior);
  void restore(const Snapshot& snapshot);
  void handle(const Letter& letter);
  void fire_timers();
  void freeze();
  void thaw();
  void destroy(const NodeId& moved_to);

  /// Any thread: skip the letters that are queued, until thaw() or for good.
  void pause() { ++pauses_; }
  void doom() { doomed_ = true; }

  // For the running handler.
  [[nodiscard]] Runtime& runtime() const { return runtime_; }
  [[nodiscard]] const Instance& instance() const { return instance_; }
  [[nodiscard]] const ActorType* type() const { return type_; }
  [[nodiscard]] const std::string& place() const { return place_; }
  std::uint64_t start_timer(Duration delay, std::string_view handler, Payload arguments);
  bool cancel_timer(std::uint64_t id);
  void move_after_handler(std::string_view node) { wish_ = node; }
  void stop_after_handler() { stopping_ = true; }

 private:
  struct Running;
  struct Pending {
    Time due;
    Timer timer;
  };

  [[nodiscard]] bool active() const { return behavior_ && pauses_ == 0 && !doomed_; }
  Result<Payload> run(std::string_view handler, const Payload& arguments);
  void finish(std::optional<Result<Payload>> answer);
  void add_timer(Timer timer);
  void set_alarm();

  Runtime& runtime_;
  Instance instance_;
  std::string place_;
  Stoppable stoppable_;
  const ActorType* type_ = nullptr;
  std::unique_ptr<Behavior> behavior_;
  std::atomic<int> pauses_ = 0;
  std::atomic<bool> doomed_ = false;
  bool stopping_ = false;
  std::optional<std::string> wish_;

  std::map<std::uint64_t, Pending> timers_;
  std::set<std::pair<Time, std::uint64_t>> timers_by_time_;
  std::uint64_t timers_started_ = 0;
  std::optional<AlarmClock::Alarm> alarm_;
};

}  // namespace ferry::detail
