// Turns a plain struct and its handlers into a Behavior. None of it is for apps.
#pragma once

#include <tuple>
#include <type_traits>
#include <typeinfo>
#include <utility>

#include "ferry/detail/signature.hpp"
#include "ferry/detail/unsaved_members.hpp"
#include "ferry/detail/untyped.hpp"

namespace ferry::detail {

/// One handler's member pointer, as a type, and its name on the wire.
template <auto Member>
struct Handler {
  static constexpr auto member = Member;
  std::string_view name;
};

/// What FERRY_ACTOR records about a struct.
template <class... Handlers>
struct Description : Handlers... {
  std::string_view type_name;
  std::uint32_t version;

  template <class Visitor>
  bool any_handler(Visitor visitor) const {
    return (visitor(static_cast<const Handlers&>(*this)) || ...);
  }
};

template <class... Handlers>
constexpr Description<Handlers...> describe(std::string_view name, std::uint32_t version,
                                            Handlers... handlers) {
  return {handlers..., name, version};
}

/// FERRY_FUNCTION may stand in any namespace, and no lookup would find what it declares there. So
/// it defines this friend, by instantiating a FunctionRegistration.
template <auto Function>
struct FunctionKey {
#pragma GCC diagnostic push
#ifndef __clang__
#pragma GCC diagnostic ignored "-Wnon-template-friend"
#endif
  friend constexpr auto ferry_function_label(FunctionKey);
#pragma GCC diagnostic pop
};

template <auto Function>
  requires requires { ferry_function_label(FunctionKey<Function>()); }
constexpr auto ferry_describe(std::type_identity<FunctionActor<Function>> /*type*/) {
  using Label = decltype(ferry_function_label(FunctionKey<Function>()));
  return describe(Label::type_name, Label::type_version,
                  Handler<&FunctionActor<Function>::run>{"run"});
}

template <class A>
concept IsDescribed = requires { ferry_describe(std::type_identity<A>()); };

template <class A>
constexpr auto describe_or_refuse() {
  static_assert(IsDescribed<A>,
                "Ferry does not know this actor type or function: put FERRY_ACTOR after the "
                "struct, in its namespace, or FERRY_FUNCTION after the function");
  if constexpr (IsDescribed<A>) {
    return ferry_describe(std::type_identity<A>());
  } else {
    return describe("", 0);
  }
}

/// Only the bodies of functions that are not constexpr may use it. Compilers instantiate those at
/// the end of the file, so a handler that is defined in its struct can come before FERRY_ACTOR.
template <class A>
constexpr auto description_of = describe_or_refuse<A>();

template <class A, auto Member>
std::string_view handler_name() {
  constexpr bool is_listed = std::is_base_of_v<Handler<Member>, decltype(description_of<A>)>;
  static_assert(is_listed || !IsDescribed<A>,
                "this function is not among the handlers that FERRY_ACTOR lists for the actor");
  if constexpr (is_listed) {
    return static_cast<const Handler<Member>&>(description_of<A>).name;
  } else {
    return {};
  }
}

template <class A>
class TypedBehavior;
template <class A, class... Arguments>
std::unique_ptr<Behavior> make_behavior(Arguments&&... arguments);

/// Holds the arguments as they are, so that they are packed only for a move or a checkpoint.
template <class A, auto Member>
class TypedStep final : public NextStep {
 public:
  using Traits = Signature<decltype(Member)>;

  explicit TypedStep(typename Traits::Arguments arguments) : arguments_(std::move(arguments)) {}

  [[nodiscard]] const ActorType& actor_type() const override { return TypedBehavior<A>::type(); }
  [[nodiscard]] std::string_view handler() const override { return handler_name<A, Member>(); }
  [[nodiscard]] Payload pack_arguments() const override { return pack_value(arguments_); }
  Payload run(Behavior& actor) override {
    return Traits::run(static_cast<TypedBehavior<A>&>(actor).actor(), Member, arguments_);
  }

 private:
  typename Traits::Arguments arguments_;
};

template <class A, auto Member>
std::unique_ptr<NextStep> make_step(typename Signature<decltype(Member)>::Arguments arguments) {
  return std::make_unique<TypedStep<A, Member>>(std::move(arguments));
}

template <class A>
class TypedBehavior final : public Behavior {
 public:
  template <class... Arguments>
  explicit TypedBehavior(Arguments&&... arguments) : actor_{std::forward<Arguments>(arguments)...} {
    register_fingerprint_once();
  }

  static const ActorType& type() {
    static const auto* const type = new ActorType{std::string(description_of<A>.type_name),
                                                  description_of<A>.version,
                                                  &restore,
                                                  typeid(A).name(),
                                                  can_upgrade ? &upgrade : nullptr,
                                                  &make_behavior<A>,
                                                  &describe_handlers};
    return *type;
  }

  A& actor() { return actor_; }

  void check_members_once() const {
    [[maybe_unused]] static const bool is_checked = [this] {
      if (has_unsaved_member(actor_)) warn_of_unsaved_member(type().name);
      return true;
    }();
  }

  Payload handle(std::string_view name, const Payload& arguments) override {
    Payload result;
    const bool found = description_of<A>.any_handler([&]<auto Member>(const Handler<Member>& each) {
      if (each.name == name)
        result = Signature<decltype(Member)>::invoke(actor_, Member, arguments);
      return each.name == name;
    });
    if (!found) throw Error(Errc::not_found, type().name + " has no handler " + std::string(name));
    return result;
  }

  std::unique_ptr<NextStep> unpack_step(std::string_view name, std::string_view packed) override {
    std::unique_ptr<NextStep> step;
    description_of<A>.any_handler([&]<auto Member>(const Handler<Member>& each) {
      using Traits = Signature<decltype(Member)>;
      if constexpr (is_step<typename Traits::Result> &&
                    std::is_default_constructible_v<typename Traits::Arguments>) {
        if (each.name != name) return false;
        typename Traits::Arguments arguments;
        unpack_value(Parsed(packed), arguments, "the arguments of its next step");
        step = make_step<A, Member>(std::move(arguments));
      }
      return step != nullptr;
    });
    return step;
  }

  Payload save() override {
    if constexpr (requires { actor_.before_save(); }) actor_.before_save();
    return peek();
  }

  Payload peek() override {
    if constexpr (!has_state()) {
      return pack_value(msgpack::type::nil_t());
    } else {
      return pack_value(actor_);
    }
  }

 private:
  static constexpr bool can_upgrade =
      requires(A actor, const msgpack::object& state) { actor.upgrade(std::uint32_t{}, state); };

  /// Without FERRY_ACTOR that is the one mistake to report.
  static constexpr bool has_state() { return !std::is_empty_v<A> && IsDescribed<A>; }

  static std::string describe_handlers() {
    std::string lines;
    description_of<A>.any_handler([&]<auto Member>(const Handler<Member>& each) {
      lines +=
          "handler " + std::string(each.name) + ": " + Signature<decltype(Member)>::shape() + '\n';
      return false;
    });
    return lines;
  }

  // Members can be listed only on an object, and making one just for that would run the app's code.
  void register_fingerprint_once() const {
    [[maybe_unused]] static const bool is_registered = [this] {
      std::string lines;
      if constexpr (ListsMembers<A>) {
        for (const auto& member : Shapes().members_of(actor_)) lines += "member " + member + '\n';
      }
      return register_fingerprint(type().name, lines + describe_handlers());
    }();
  }

  struct SavedState {
    std::string bytes;
    Parsed parsed{bytes};
  };

  /// Makes an actor, and has `fill` set its members from `state`.
  template <class Fill>
  static std::unique_ptr<Behavior> rebuild(const Payload& state, Fill fill) {
    auto behavior = std::make_unique<TypedBehavior>();
    auto& saved = behavior->restored_from_;
    saved.reset(new SavedState{state.bytes});  // NOLINT(modernize-make-unique): it is an aggregate
    fill(behavior->actor_, saved->parsed);
    if constexpr (has_state()) {
      if (points_into(behavior->actor_, saved->bytes)) return behavior;
    }
    saved.reset();
    return behavior;
  }

  static std::unique_ptr<Behavior> upgrade(std::uint32_t version, const Payload& state) {
    return rebuild(state, [&]([[maybe_unused]] A& actor, [[maybe_unused]] const Parsed& parsed) {
      if constexpr (can_upgrade) actor.upgrade(version, parsed.object());
    });
  }

  static std::unique_ptr<Behavior> restore(const Payload& state) {
    return rebuild(state, []([[maybe_unused]] A& actor, [[maybe_unused]] const Parsed& parsed) {
      if constexpr (has_state()) unpack_value(parsed, actor, "its state");
    });
  }

  /// Null unless a member of the actor is a view into the state that it was rebuilt from.
  std::unique_ptr<SavedState> restored_from_;
  A actor_;
};

/// Makes a new actor, as opposed to one that is rebuilt from its state.
template <class A, class... Arguments>
std::unique_ptr<Behavior> make_behavior(Arguments&&... arguments) {
  auto behavior = std::make_unique<TypedBehavior<A>>(std::forward<Arguments>(arguments)...);
  behavior->check_members_once();
  return behavior;
}

template <class A, class... Arguments>
UntypedRef spawn(Runtime& runtime, const SpawnOptions& options, Arguments&&... arguments) {
  const Spawning spawning(runtime);
  return UntypedRef::spawn(runtime, spawning.actor(), TypedBehavior<A>::type(), options,
                           make_behavior<A>(std::forward<Arguments>(arguments)...));
}

template <auto Function, class Label>
struct FunctionRegistration {
  friend constexpr auto ferry_function_label(FunctionKey<Function> /*key*/) { return Label(); }
  static bool add() { return register_type(TypedBehavior<FunctionActor<Function>>::type()); }
};

}  // namespace ferry::detail

// FERRY_DETAIL_HANDLERS(T, a, b) gives ", Handler<&T::a>{"a"}, Handler<&T::b>{"b"}", for up to 256
// names. Each FERRY_DETAIL_SCAN makes the preprocessor read the text again and take one more name.
#define FERRY_DETAIL_PARENS ()
#define FERRY_DETAIL_SCAN4(...) \
  FERRY_DETAIL_SCAN3(FERRY_DETAIL_SCAN3(FERRY_DETAIL_SCAN3(FERRY_DETAIL_SCAN3(__VA_ARGS__))))
#define FERRY_DETAIL_SCAN3(...) \
  FERRY_DETAIL_SCAN2(FERRY_DETAIL_SCAN2(FERRY_DETAIL_SCAN2(FERRY_DETAIL_SCAN2(__VA_ARGS__))))
#define FERRY_DETAIL_SCAN2(...) \
  FERRY_DETAIL_SCAN1(FERRY_DETAIL_SCAN1(FERRY_DETAIL_SCAN1(FERRY_DETAIL_SCAN1(__VA_ARGS__))))
#define FERRY_DETAIL_SCAN1(...) \
  FERRY_DETAIL_SCAN(FERRY_DETAIL_SCAN(FERRY_DETAIL_SCAN(FERRY_DETAIL_SCAN(__VA_ARGS__))))
#define FERRY_DETAIL_SCAN(...) __VA_ARGS__
#define FERRY_DETAIL_AGAIN() FERRY_DETAIL_HANDLER
// NOLINTBEGIN(bugprone-macro-parentheses): a member's name cannot stand in parentheses
#define FERRY_DETAIL_HANDLER(Type, name, ...)                \
  , ::ferry::detail::Handler<&Type::name>{#name} __VA_OPT__( \
        FERRY_DETAIL_AGAIN FERRY_DETAIL_PARENS(Type, __VA_ARGS__))
// NOLINTEND(bugprone-macro-parentheses)
#define FERRY_DETAIL_HANDLERS(Type, ...) \
  __VA_OPT__(FERRY_DETAIL_SCAN4(FERRY_DETAIL_HANDLER(Type, __VA_ARGS__)))
