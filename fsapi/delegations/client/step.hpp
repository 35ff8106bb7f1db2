// How an operation of a DelegationClient waits without blocking.
#pragma once

#include <functional>
#include <memory>

#include "fsapi/delegations/messages.hpp"

namespace ferry::detail {
struct Loss;
}

namespace ferry::detail::delegations {

/// A request's ticket, with room for its response. Each request gets a response in the end: if the
/// connection is lost first, that is an error.
struct Awaited {
  Ticket ticket = 0;
  std::optional<Response> response;
};

/// How far an operation has come. It has finished with `value`, or it is refused because of `loss`,
/// or it waits for `awaited`. Any other failure is thrown, by the operation or by `resume`.
template <class Value = Done>
struct [[nodiscard]] Step {
  Value value{};
  std::shared_ptr<Loss> loss;
  std::shared_ptr<const Awaited> awaited;
  /// Takes the operation further. Call it only once `awaited` has its response.
  std::function<Step()> resume;
};

/// Waits for a response, and then calls `next`, whether or not the request has failed.
template <class Next>
auto after(std::shared_ptr<const Awaited> awaited, Next next) -> decltype(next()) {
  return {.awaited = std::move(awaited), .resume = std::move(next)};
}

/// Waits for a response, and throws its error or passes the response to `next`.
template <class Next>
auto on_success(const std::shared_ptr<const Awaited>& awaited, Next next) {
  return after(awaited, [awaited, next = std::move(next)] {
    const auto& response = *awaited->response;
    if (response.error) throw Error(*response.error);
    return next(response);
  });
}

/// The result of a request that has succeeded.
template <class Kind>
const Kind& outcome_in(const Response& response) {
  const auto* outcome = std::get_if<Kind>(&response.outcome);
  if (outcome == nullptr) refuse(EPROTO);
  return *outcome;
}

/// Waits for a response, and finishes with its result.
template <class Kind = Done>
Step<Kind> result_of(const std::shared_ptr<const Awaited>& awaited) {
  return on_success(awaited, [](const Response& response) {
    if constexpr (std::is_same_v<Kind, Done>) {
      return Step<>();
    } else {
      return Step<Kind>{outcome_in<Kind>(response)};
    }
  });
}

/// Finishes `first`, and then goes on with the step that `next` makes of its value.
template <class Value, class Next>
std::invoke_result_t<const Next&, Value> then(Step<Value> first, const Next& next) {
  if (first.loss) return {.loss = std::move(first.loss)};
  if (!first.awaited) return next(std::move(first.value));
  return {.awaited = std::move(first.awaited),
          .resume = [resume = std::move(first.resume), next] { return then(resume(), next); }};
}

}  // namespace ferry::detail::delegations
