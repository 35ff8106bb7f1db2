// Calls that outlast one run of a handler: work in steps, and answers that are given later.
#pragma once

#include <optional>

#include "ferry/detail/typed.hpp"

namespace ferry {

/// What a handler or a function returns if it works in steps: its result, or a next_step(). Between
/// two steps the actor can move, take a checkpoint or be cancelled. It handles no other message and
/// no timer until the last step, and the caller gets one answer, of type T.
///
///   ferry::Step<long> count(long from, long to, long found) {
///     if (from >= to) return found;
///     return ferry::next_step<&Primes::count>(from + 1000, to, found + primes_in(from, 1000));
///   }
template <class T>
class Step {
 public:
  template <class Result = T>
    requires std::is_convertible_v<Result, T>
  Step(Result&& result)  // NOLINT(*-explicit-*, bugprone-forwarding-reference-overload)
      : result_(std::forward<Result>(result)) {}

  // For Ferry's own use.
  explicit Step(std::unique_ptr<detail::NextStep> next) : next_(std::move(next)) {}
  detail::Payload end_turn() && {
    if (result_) return detail::pack_value(detail::Carrier<T>::packable(*result_));
    detail::go_on_with(std::move(next_));
    return {};
  }

 private:
  std::optional<T> result_;
  std::unique_ptr<detail::NextStep> next_;
};

/// `return {};` ends the work.
template <>
class Step<void> {
 public:
  Step() = default;

  // For Ferry's own use.
  explicit Step(std::unique_ptr<detail::NextStep> next) : next_(std::move(next)) {}
  detail::Payload end_turn() && {
    if (next_) detail::go_on_with(std::move(next_));
    return {};
  }

 private:
  std::unique_ptr<detail::NextStep> next_;
};

/// Return this to go on with `Next(arguments...)`: a handler of the same actor that returns the
/// same Step, or else the running function itself. The arguments move and are saved with the actor.
template <auto Next, class... Values>
[[nodiscard]] auto next_step(Values&&... arguments) {
  using Traits = detail::SignatureOf<Next>;
  static_assert(detail::is_step<typename Traits::Result>, "a next step must return a ferry::Step");
  static_assert(!Traits::has_views,
                "a next step cannot take a view, as its bytes would be gone: take a std::string or "
                "a std::vector");
  return
      typename Traits::Result(detail::make_step<typename Traits::Actor, detail::as_handler<Next>()>(
          typename Traits::Arguments(std::forward<Values>(arguments)...)));
}

/// The answer to a call, which a later handler of the same actor gives. The handler of the call
/// gets it from this_actor::postpone(), keeps a copy in the actor's state, and returns it. The
/// actor then handles other messages, holds no thread, and can move. If it stops first, the call
/// fails.
template <class T>
class Postponed {
 public:
  using Value = T;

  Postponed() = default;

  /// Answers the call when the running handler returns. Only the first answer or failure counts.
  template <class Result = T>
    requires(!std::is_void_v<T>)
  void answer(const std::type_identity_t<Result>& result) const {
    detail::give_answer(token_, [&](detail::Runtime& runtime) {
      const detail::Packing packing(runtime);
      return detail::pack_value(detail::Carrier<Result>::packable(result));
    });
  }
  void answer() const
    requires std::is_void_v<T>
  {
    detail::give_answer(token_, [](detail::Runtime&) { return detail::Payload(); });
  }
  void fail(const Error& failure) const { detail::give_failure(token_, failure); }

  explicit operator bool() const { return !token_.empty(); }

  template <class Packer>
  void msgpack_pack(Packer& packer) const {
    detail::pack_bytes(packer, token_);
  }
  void msgpack_unpack(const msgpack::object& object) { token_ = object.as<std::string>(); }

  // For Ferry's own use.
  explicit Postponed(std::string token) : token_(std::move(token)) {}
  [[nodiscard]] detail::Payload end_turn() const {
    detail::postpone_answer(token_);
    return {};
  }

 private:
  std::string token_;
};

namespace this_actor {

/// The answer to the call that is being handled. It is postponed only if the handler returns it.
template <class T>
[[nodiscard]] Postponed<T> postpone() {
  return Postponed<T>(detail::running_call());
}

}  // namespace this_actor
}  // namespace ferry
