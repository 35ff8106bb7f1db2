#include "actors/runtime/calls.hpp"

#include <fmt/core.h>

#include "actors/runtime/activation.hpp"

namespace ferry::detail {

Activation& current_activation() {
  if (Activation::current() == nullptr) {
    throw Error(Errc::invalid_argument, "ferry::this_actor works only on a handler's own thread");
  }
  return *Activation::current();
}

Activation* inside(const Address& actor) {
  auto* activation = Activation::current();
  return activation != nullptr && activation->instance().actor == actor ? activation : nullptr;
}

std::shared_ptr<Incarnation> running_task() {
  const auto* activation = Activation::current();
  return activation != nullptr ? activation->task() : nullptr;
}

void prepare_output() {
  const auto* activation = Activation::current();
  if (activation == nullptr || !activation->task()) return;
  if (const auto* turn = TurnState::current(); turn != nullptr && turn->is_in_once) {
    throw Error(Errc::invalid_argument,
                "the action of this_actor::once() cannot send a message, as a replay would not");
  }
  activation->task()->run_output_waits();
}

Runtime::Completion completing(std::shared_ptr<Promise> promise) {
  return [promise = std::move(promise)](Result<Payload> reply) { promise->set(std::move(reply)); };
}

void withdraw(Runtime& runtime, Promise& promise, const Error& cause) {
  if (!promise.set(tl::unexpected(cause)) || !promise.actor()) return;
  runtime.send(nullptr,
               {.to = promise.actor(),
                .handler = std::string(cancel_handler),
                .arguments = encode(promise.message())},
               nullptr);
}

void set_deadline(Runtime& runtime, const std::shared_ptr<Promise>& promise, Time since,
                  Duration timeout, const std::string& what) {
  timeout = std::clamp<Duration>(timeout, {}, std::chrono::years(100));
  const Error late(Errc::timed_out, fmt::format("{} had no answer within {:g} s", what,
                                                std::chrono::duration<double>(timeout).count()));
  auto& clock = runtime.timer_clock();
  const auto alarm =
      clock.at(since + timeout, [&runtime, promise, late] { withdraw(runtime, *promise, late); });
  promise->when_set([&clock, alarm] { clock.cancel(alarm); });
}

}  // namespace ferry::detail
