// What ferry::this_actor and ferry/step.hpp call.
#include <fmt/core.h>

#include "actors/runtime/activation.hpp"
#include "actors/runtime/calls.hpp"
#include "actors/runtime/guarded.hpp"
#include "actors/runtime/system_actor.hpp"
#include "ferry/actor.hpp"
#include "persistence/base/finally.hpp"

namespace ferry::detail {
namespace {

TurnState& current_turn() {
  current_activation();
  if (TurnState::current() == nullptr)
    throw Error(Errc::invalid_argument, "that works only in a handler, and not in before_save()");
  return *TurnState::current();
}

OpenCall call_of(std::string_view token) {
  if (token.empty()) throw Error(Errc::invalid_argument, "this ferry::Postponed is empty");
  auto call = value_or_throw(decode<OpenCall>(token));
  if (inside(call.actor) == nullptr) {
    throw Error(Errc::invalid_argument,
                "a ferry::Postponed works only in the handlers of the actor that was called");
  }
  return call;
}

/// The outcome that an earlier run has recorded at this point, if it got so far.
std::optional<PackedResult> recall_outcome(const Activation& activation) {
  // A task that runs in a pool without its home must wait for the home before it acts.
  if (!activation.is_replaying() && !activation.task()->is_cut_off()) return std::nullopt;
  const auto asked = activation.runtime().call(activation.instance().actor, recall_handler, {});
  const auto recalled = value_or_throw(*asked->wait());
  return recalled.bytes.empty() ? std::nullopt
                                : std::optional(read_message<PackedResult>(recalled));
}

}  // namespace

std::uint64_t start_timer(std::chrono::nanoseconds delay, std::string_view handler,
                          Payload arguments) {
  return current_activation().start_timer(delay, handler, std::move(arguments));
}

void go_on_with(std::unique_ptr<NextStep> step) {
  const auto& own = current_activation().type()->name;
  if (const auto& other = step->actor_type().name; other != own) {
    throw Error(Errc::invalid_argument,
                fmt::format("{} cannot go on with a step of {}, only with its own", own, other));
  }
  current_turn().next_step = std::move(step);
}

std::string running_call() {
  const auto& activation = current_activation();
  return encode(OpenCall{activation.instance().actor, activation.running(), current_turn().readers})
      .bytes;
}

void postpone_answer(std::string_view token) {
  if (call_of(token).message != current_activation().running()) {
    throw Error(Errc::invalid_argument,
                "a handler must return the Postponed of its own call (from this_actor::postpone)");
  }
  current_turn().is_reply_postponed = true;
}

void give_answer(std::string_view token, const std::function<Payload(Runtime&)>& result) {
  auto call = call_of(token);
  auto packed = result(current_activation().runtime());
  value_or_throw(check_size(packed, "the result"));
  current_turn().late_answers.push_back({std::move(call), std::move(packed)});
}

void give_failure(std::string_view token, const Error& failure) {
  current_turn().late_answers.push_back({call_of(token), tl::unexpected(failure)});
}

Payload run_once(const std::function<Payload(Runtime&)>& action) {
  auto& turn = current_turn();
  const auto& activation = current_activation();
  auto& runtime = activation.runtime();
  prepare_output();
  if (activation.task()->is_over()) throw Error(Errc::shut_down, "the actor no longer runs here");
  const bool is_recorded = activation.task()->is_recorded();
  auto outcome = is_recorded ? recall_outcome(activation) : std::nullopt;
  if (!outcome) {
    auto result = guarded([&] {
      turn.is_in_once = true;
      const Finally leave([&] { turn.is_in_once = false; });
      auto returned = action(runtime);
      value_or_throw(check_size(returned, "the result"));
      return returned;
    });
    outcome = result ? PackedResult{{}, std::move(*result)} : PackedResult{result.error()};
    // Without the wait, a lost host could take the outcomes of many actions with it.
    if (is_recorded)
      value_or_throw(
          *runtime.call(activation.instance().actor, once_handler, encode(*outcome))->wait());
  }
  if (outcome->error) throw Error(*outcome->error);
  return std::move(outcome->result);
}

}  // namespace ferry::detail

namespace ferry::this_actor {

bool cancel(TimerId timer) { return detail::current_activation().cancel_timer(timer); }
void move_to(std::string_view node) { detail::current_activation().move_after_handler(node); }
std::string where() { return detail::current_activation().host_name(); }
bool is_cancelled() { return detail::current_activation().is_cancelled(); }
void checkpoint() { detail::current_activation().checkpoint_after_handler(); }
void stop() { detail::current_activation().stop_after_handler(); }

}  // namespace ferry::this_actor
