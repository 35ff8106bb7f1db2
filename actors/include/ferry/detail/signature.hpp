// How a handler's arguments and result are packed, and how it is run. None of it is for apps.
#pragma once

#include <tuple>
#include <type_traits>
#include <utility>

#include "ferry/detail/fingerprint.hpp"
#include "ferry/detail/values.hpp"

namespace ferry::detail {

/// `Type` is what answers a call whose handler returns an R.
template <class R>
struct Answering {
  using Type = R;
};
template <class T>
struct Answering<ferry::Step<T>> {
  using Type = T;
};
template <class T>
struct Answering<Postponed<T>> {
  using Type = T;
};

template <class R>
inline constexpr bool is_step = false;
template <class T>
inline constexpr bool is_step<ferry::Step<T>> = true;

template <class Parameter>
inline constexpr bool is_mutable_reference =
    std::is_lvalue_reference_v<Parameter> && !std::is_const_v<std::remove_reference_t<Parameter>>;

template <class Pointer>
struct Signature;

template <class A, class R, class... Parameters, bool NoExcept>
struct Signature<R (A::*)(Parameters...) noexcept(NoExcept)> {
  using Actor = A;
  using Result = std::decay_t<R>;
  using Returned = Owned<typename Answering<Result>::Type>;
  using Arguments = std::tuple<typename Carrier<std::decay_t<Parameters>>::Type...>;

  static constexpr bool has_views =
      !(std::is_same_v<Owned<std::decay_t<Parameters>>, std::decay_t<Parameters>> && ...);

  static std::string shape() {
    Shapes shapes;
    auto text = shapes.of_all(std::type_identity<std::tuple<Owned<std::decay_t<Parameters>>...>>());
    if constexpr (!std::is_void_v<Returned>) text += " -> " + shapes.of<Returned>();
    return text;
  }

  static Payload pack(Runtime& runtime, const std::decay_t<Parameters>&... arguments) {
    const Packing packing(runtime);
    const auto pack_all = [](const auto&... each) { return pack_value(std::tie(each...)); };
    return pack_all(Carrier<std::decay_t<Parameters>>::packable(arguments)...);
  }

  /// Runs `handler`, and packs its result while the arguments that it may point into still exist.
  template <class Object, class Member>
  static Payload invoke(Object& actor, Member handler, const Payload& packed) {
    static_assert(!(is_mutable_reference<Parameters> || ...),
                  "a handler or a function gets copies of its arguments, so it cannot take a "
                  "non-const reference: take the argument by value, and return the result");
    static_assert((!nests_carrier<std::decay_t<Parameters>> && ...),
                  "a container in a message cannot hold a const char*, or a std::span of anything "
                  "but const bytes: use std::string_view, std::string or std::vector");
    if constexpr (std::is_default_constructible_v<Arguments>) {
      const Parsed parsed(packed.bytes);
      Arguments arguments;
      unpack_value(parsed, arguments, "the arguments");
      return run(actor, handler, arguments);
    } else {
      (require_default_constructor<typename Carrier<std::decay_t<Parameters>>::Type>(), ...);
      return {};
    }
  }

  template <class Object, class Member>
  static Payload run([[maybe_unused]] Object& actor, [[maybe_unused]] Member handler,
                     Arguments& arguments) {
    if constexpr ((is_mutable_reference<Parameters> || ...)) {
      return {};  // invoke() has refused to compile.
    } else {
      const auto call = [&](auto&... each) -> decltype(auto) {
        return (actor.*handler)(Carrier<std::decay_t<Parameters>>::argument(each)...);
      };
      if constexpr (std::is_void_v<R>) {
        std::apply(call, arguments);
        return {};
      } else if constexpr (!std::is_same_v<typename Answering<Result>::Type, Result>) {
        return std::apply(call, arguments).end_turn();
      } else {
        return pack_value(Carrier<Result>::packable(std::apply(call, arguments)));
      }
    }
  }

 private:
  template <class T>
  static void require_default_constructor() {
    if constexpr (!std::is_default_constructible_v<T>) static_cast<void>(CannotBePacked<T>());
  }
};

template <class A, class R, class... Parameters, bool NoExcept>
struct Signature<R (A::*)(Parameters...) const noexcept(NoExcept)>
    : Signature<R (A::*)(Parameters...)> {};

/// The actor type that runs a function. It has no state, and one handler.
template <auto Function, class Pointer = decltype(Function)>
struct FunctionActor;

template <auto Function, class R, class... Parameters, bool NoExcept>
struct FunctionActor<Function, R (*)(Parameters...) noexcept(NoExcept)> {
  // NOLINTNEXTLINE(modernize-use-nodiscard): R may be void
  R run(Parameters... arguments) const { return Function(std::forward<Parameters>(arguments)...); }
};

/// A handler as it is, or else the handler that runs a function.
template <auto Callable>
constexpr auto as_handler() {
  if constexpr (std::is_member_function_pointer_v<decltype(Callable)>) {
    return Callable;
  } else {
    return &FunctionActor<Callable>::run;
  }
}

template <auto Callable>
using SignatureOf = Signature<decltype(as_handler<Callable>())>;

}  // namespace ferry::detail
