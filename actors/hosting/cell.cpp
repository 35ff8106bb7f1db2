#include "actors/hosting/cell.hpp"

#include "actors/hosting/registry.hpp"
#include "actors/limits.hpp"
#include "actors/runtime.hpp"
#include "persistence/log.hpp"

namespace ferry::detail {
namespace {

thread_local Cell* current_cell = nullptr;
thread_local NodeId current_successor;

/// So that a time can always be added to it.
constexpr Duration longest_delay = std::chrono::years(100);

/// Runs an app's code, whatever it throws.
template <class Code>
auto guarded(Code code) -> Result<decltype(code())> {
  try {
    return code();
  } catch (const Error& error) {
    return tl::unexpected(error);
  } catch (const std::exception& error) {
    return fail(Errc::handler_failed, error.what());
  } catch (...) {
    return fail(Errc::handler_failed, "it threw something that is not a std::exception");
  }
}

}  // namespace

struct Cell::Running {
  Running(Cell& cell, bool for_move) : packing(cell.runtime_, for_move) { current_cell = &cell; }
  ~Running() { current_cell = nullptr; }
  Packing packing;
};

Cell::Cell(Runtime& runtime, Instance instance, std::string place, Stoppable stoppable)
    : runtime_(runtime), instance_(instance), place_(std::move(place)), stoppable_(stoppable) {}

Cell* Cell::current() { return current_cell; }

NodeId Cell::successor_node() { return current_successor; }

void Cell::start(const ActorType& type, std::unique_ptr<Behavior> behavior) {
  type_ = &type;
  behavior_ = std::move(behavior);
}

void Cell::restore(const Snapshot& snapshot) {
  auto behavior = guarded([&] {
    const Running running(*this, true);
    type_ = value_or_throw(find_type(snapshot.type, snapshot.version));
    return type_->restore(snapshot.state);
  });
  if (behavior) {
    behavior_ = std::move(*behavior);
    timers_started_ = snapshot.timers_started;
    for (const auto& timer : snapshot.timers) add_timer(timer);
  }
  const auto failure = behavior ? std::nullopt : std::optional(behavior.error());
  runtime_.step([&](Router& router) { router.host().activated(instance_, failure); });
  set_alarm();
}

void Cell::handle(const Letter& letter) {
  if (!active()) return;
  if (letter.handler == where_handler) {
    finish(Payload{place_, {}});
  } else if (letter.handler == stop_handler && stoppable_ == Stoppable::yes) {
    stopping_ = true;
    finish(Payload{});
  } else {
    finish(run(letter.handler, letter.arguments));
  }
}

Result<Payload> Cell::run(std::string_view handler, const Payload& arguments) {
  return guarded([&] {
    const Running running(*this, false);
    auto result = behavior_->handle(handler, arguments);
    value_or_throw(check_size(result, "the result"));
    return result;
  });
}

void Cell::finish(std::optional<Result<Payload>> answer) {
  if (stopping_) {
    // Its files are closed before anyone hears that it has stopped.
    const Running running(*this, false);
    behavior_.reset();
  }
  runtime_.step([&](Router& router) {
    // The wish comes first, so that the caller's next letter cannot slip in before the move.
    if (wish_ && !stopping_) router.host().wish(instance_, std::move(*wish_));
    if (answer) router.host().handled(instance_, std::move(*answer));
    if (stopping_) router.host().ended(instance_);
  });
  wish_.reset();
  set_alarm();
}

void Cell::freeze() {
  if (!behavior_ || doomed_) return;
  auto snapshot = guarded([&] {
    const Running running(*this, true);
    Snapshot made{type_->name, type_->version, behavior_->save()};
    value_or_throw(check_size(made.state, "its state"));
    made.timers_started = timers_started_;
    const auto now = Clock::now();
    for (const auto& [id, pending] : timers_) {
      made.timers.push_back(pending.timer);
      made.timers.back().remaining = pending.due - now;
    }
    return made;
  });
  runtime_.step([&](Router& router) { router.host().frozen(instance_, std::move(snapshot)); });
}

void Cell::thaw() {
  --pauses_;
  set_alarm();
}

void Cell::destroy(const NodeId& moved_to) {
  set_alarm();
  current_successor = moved_to;
  behavior_.reset();
  current_successor = {};
  timers_.clear();
}

std::uint64_t Cell::start_timer(Duration delay, std::string_view handler, Payload arguments) {
  if (timers_.size() >= limits::timers_per_actor) {
    throw Error(Errc::limit, fmt::format("an actor can have {} timers", limits::timers_per_actor));
  }
  value_or_throw(check_size(arguments, "the message"));
  add_timer({++timers_started_, delay, std::string(handler), std::move(arguments)});
  return timers_started_;
}

void Cell::add_timer(Timer timer) {
  const auto id = timer.id;
  const auto due = Clock::now() + std::clamp(timer.remaining, -longest_delay, longest_delay);
  if (timers_.emplace(id, Pending{due, std::move(timer)}).second) timers_by_time_.emplace(due, id);
}

bool Cell::cancel_timer(std::uint64_t id) {
  const auto entry = timers_.extract(id);
  if (entry) timers_by_time_.erase({entry.mapped().due, id});
  return !entry.empty();
}

void Cell::fire_timers() {
  const auto now = Clock::now();
  if (alarm_ && alarm_->first <= now) alarm_.reset();
  while (active() && !timers_by_time_.empty() && timers_by_time_.begin()->first <= now) {
    const auto timer = std::move(timers_.at(timers_by_time_.begin()->second).timer);
    cancel_timer(timer.id);
    if (const auto result = run(timer.handler, timer.arguments); !result) {
      log(Severity::warning, fmt::format("timer {} of actor {} failed: {}", timer.handler,
                                         short_name(instance_.actor), result.error().what()));
    }
    finish(std::nullopt);
  }
  set_alarm();
}

void Cell::set_alarm() {
  const auto due = active() && !timers_by_time_.empty() ? timers_by_time_.begin()->first : never;
  if (due == (alarm_ ? alarm_->first : never)) return;
  if (alarm_) runtime_.alarms().cancel(*std::exchange(alarm_, std::nullopt));
  if (due == never) return;
  alarm_ = runtime_.alarms().at(due, [&runtime = runtime_, instance = instance_] {
    runtime.run_in_cell(instance, [](Cell& cell) { cell.fire_timers(); });
  });
}

}  // namespace ferry::detail
