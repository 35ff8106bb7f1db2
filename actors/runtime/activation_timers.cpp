// How an Activation keeps and fires its actor's timers.
#include "actors/base/limits.hpp"
#include "actors/hosting/turn_table.hpp"
#include "actors/runtime/activation.hpp"
#include "actors/runtime/runtime.hpp"
#include "persistence/base/log.hpp"

namespace ferry::detail {

std::uint64_t Activation::start_timer(Duration delay, std::string_view handler, Payload arguments) {
  if (timers().size() >= limits::timers_per_actor) {
    throw Error(Errc::limit, fmt::format("an actor can have {} timers", limits::timers_per_actor));
  }
  value_or_throw(check_size(arguments, "the message"));
  timers().add({++timers_started_, delay, std::string(handler), std::move(arguments)},
               runtime_.timer_clock().now());
  return timers_started_;
}

Timers& Activation::timers() {
  if (!timers_) timers_ = std::make_unique<Timers>();
  return *timers_;
}

Time Activation::next_timer() const {
  return timers_ && active() && !replaying_ && !stepping_ ? timers_->first().first : never;
}

bool Activation::cancel_timer(std::uint64_t id) { return timers().take(id).has_value(); }

void Activation::fire_timers() {
  const auto now = runtime_.timer_clock().now();
  if (auto& alarm = timers().alarm; alarm && alarm->first <= now) alarm.reset();
  while (next_timer() <= now) fire(timers_->first().second, Skip::no);
  set_alarm();
}

void Activation::fire(std::uint64_t timer, Skip skip) {
  if (!behavior_ || incarnation_->is_over()) return;
  const auto due = timers().take(timer);
  TurnState turn;
  if (!due) return void(finish(turn, std::nullopt));
  const auto [started, given_up] = begin(timer, skip);
  const TurnTable::Mark mark(instance_.actor, started);
  incarnation_->note_input();
  const auto result = skip == Skip::no && !given_up
                          ? run(turn, due->handler, due->arguments)
                          : tl::unexpected(given_up.value_or(error_of(skip)));
  if (!result && !incarnation_->is_over()) {
    log(Severity::warning, fmt::format("timer {} of actor {} failed: {}", due->handler,
                                       short_name(instance_.actor), result.error().what()));
  }
  finish(turn, std::nullopt);
}

void Activation::set_alarm() {
  if (!timers_) return;
  const auto due = next_timer();
  auto& alarm = timers_->alarm;
  if (due == (alarm ? alarm->first : never)) return;
  if (alarm) runtime_.timer_clock().cancel(*std::exchange(alarm, std::nullopt));
  if (due == never) return;
  alarm = runtime_.timer_clock().at(due, [&runtime = runtime_, instance = instance_] {
    runtime.run_in_activation(instance, [](Activation& activation) { activation.fire_timers(); });
  });
}

}  // namespace ferry::detail
