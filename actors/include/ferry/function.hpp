// Functions that run on any node, through Node::run(), Node::stream() and Node::map().
//
//   long square(long n) { return n * n; }
//   FERRY_FUNCTION(square, "app.square", 1);
//
//   long sixteen = node.run<square>("cloud", 4).get();
//
// A function runs as the one handler of an actor that has no state. So its arguments, its result
// and its promises are a handler's, and it can use ferry::this_actor.
#pragma once

#include "ferry/actor.hpp"
#include "ferry/run_options.hpp"

/// Put it after the function's declaration, in its namespace. `name` is the same on all nodes;
/// raise `version` when the function changes, and nodes that have loaded another version refuse it.
#define FERRY_FUNCTION(function, name, version)                                           \
  struct ferry_label_of_##function { /* NOLINT(*-naming) */                               \
    static constexpr std::string_view type_name = name;                                   \
    static constexpr std::uint32_t type_version = version;                                \
  };                                                                                      \
  [[maybe_unused]] inline const bool ferry_registered_##function = /* NOLINT(*-naming) */ \
      ::ferry::detail::FunctionRegistration<function, ferry_label_of_##function>::add()

namespace ferry::detail {

template <auto Function, class... Arguments>
auto run(Runtime& runtime, const RunOptions& options, Arguments&&... arguments) {
  using Traits = SignatureOf<Function>;
  return Future<typename Traits::Returned>(
      run_function(runtime, TypedBehavior<FunctionActor<Function>>::type(), options,
                   Traits::pack(runtime, std::forward<Arguments>(arguments)...)));
}

/// Walks a range, and packs each item with the other arguments. `Range` is a reference if the
/// caller keeps the range.
template <auto Function, class Range, class... Others>
class MapArguments {
 public:
  explicit MapArguments(Range&& items, Others... others)
      : items_(std::forward<Range>(items)), others_(std::move(others)...) {}

  std::optional<Payload> next(Runtime& runtime) {
    // The iterator advances only now, as that may be what waits for or makes the next item.
    if (std::exchange(has_begun_, true)) ++position_;
    if (position_ == std::end(items_)) return std::nullopt;
    const auto pack = [&](const auto&... others) {
      return SignatureOf<Function>::pack(runtime, *position_, others...);
    };
    return std::apply(pack, others_);
  }

 private:
  Range items_;
  std::tuple<Others...> others_;
  decltype(std::begin(items_)) position_ = std::begin(items_);
  bool has_begun_ = false;
};

template <auto Function, class Range, class... Others>
auto map(Runtime& runtime, const RunOptions& options, Range&& items, Others&&... others) {
  using Returned = typename SignatureOf<Function>::Returned;
  const auto arguments = std::make_shared<MapArguments<Function, Range, std::decay_t<Others>...>>(
      std::forward<Range>(items), std::forward<Others>(others)...);
  return Stream<std::conditional_t<std::is_void_v<Returned>, std::monostate, Returned>>(
      map_function(runtime, TypedBehavior<FunctionActor<Function>>::type(), options,
                   [arguments, &runtime] { return arguments->next(runtime); }));
}

}  // namespace ferry::detail
