// What the parts of the public API share in order to make a call.
#pragma once

#include "actors/runtime/promise.hpp"
#include "actors/runtime/runtime.hpp"

namespace ferry::detail {

/// The activation whose code runs on this thread. Throws if there is none.
Activation& current_activation();
/// The activation of `actor`, if this thread is running its code.
Activation* inside(const Address& actor);
/// The task whose code runs on this thread, or null.
std::shared_ptr<Incarnation> running_task();

/// Call it before anything by which a task can tell another actor what it has done.
void prepare_output();

/// A completion that gives the reply to `promise`.
Runtime::Completion completing(std::shared_ptr<Promise> promise);

/// Gives the promise `cause` unless it has a result, and then withdraws its message, if it has one.
void withdraw(Runtime& runtime, Promise& promise, const Error& cause);

/// Withdraws the promise's message unless it is answered by `timeout` after `since`, which is a
/// time of Runtime::timer_clock(). `what` names the call in the error.
void set_deadline(Runtime& runtime, const std::shared_ptr<Promise>& promise, Time since,
                  Duration timeout, const std::string& what);

}  // namespace ferry::detail
