// Turns a plain struct and its handlers into a Behavior. None of it is for apps.
#pragma once

#include <algorithm>
#include <msgpack.hpp>
#include <tuple>
#include <type_traits>
#include <typeinfo>
#include <utility>

#include "ferry/detail/untyped.hpp"
#include "ferry/error.hpp"

namespace ferry::detail {

struct ByteSink {
  std::string& bytes;
  void write(const char* data, std::size_t size) { bytes.append(data, size); }
};

/// Needs a Packing on this thread, and takes the pins that it gathered.
template <class T>
Payload pack_value(const T& value) {
  Payload payload;
  ByteSink sink{payload.bytes};
  msgpack::pack(sink, value);
  payload.pins.swap(Packing::current().pins);
  return payload;
}

template <class T>
void unpack_value(const Payload& payload, T& value, std::string_view what) {
  check_message_pack(payload.bytes);
  // The default zone starts with 8 KiB, which costs more than all the rest of a small call.
  msgpack::zone zone(std::clamp<std::size_t>(payload.bytes.size(), 256, 8192));
  const auto object = msgpack::unpack(zone, payload.bytes.data(), payload.bytes.size());
  try {
    if constexpr (requires { std::tuple_size<T>::value; }) {
      // msgpack-cxx would fill a short tuple with defaults.
      if (object.type != msgpack::type::ARRAY || object.via.array.size != std::tuple_size_v<T>) {
        throw msgpack::type_error();
      }
    }
    object.convert(value);
  } catch (const msgpack::type_error&) {
    throw Error(Errc::corrupt, "cannot read " + std::string(what) +
                                   ": the types differ between the nodes (run one build on both)");
  }
}

template <class Pointer>
struct Signature;

template <class A, class R, class... Parameters, bool NoExcept>
struct Signature<R (A::*)(Parameters...) noexcept(NoExcept)> {
  static_assert((!std::is_same_v<std::decay_t<Parameters>, const char*> && ...) &&
                    !std::is_same_v<std::decay_t<R>, std::string_view>,
                "a view would dangle once it has crossed nodes: use std::string");
  using Actor = A;
  using Returned = std::decay_t<R>;
  using Arguments = std::tuple<std::decay_t<Parameters>...>;

  static Payload pack(Runtime& runtime, const std::decay_t<Parameters>&... arguments) {
    const Packing packing(runtime);
    return pack_value(std::tie(arguments...));
  }
};

template <class A, class R, class... Parameters, bool NoExcept>
struct Signature<R (A::*)(Parameters...) const noexcept(NoExcept)>
    : Signature<R (A::*)(Parameters...)> {};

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

template <class A>
constexpr auto description_of = ferry_describe(std::type_identity<A>());

template <class A, auto Member>
constexpr std::string_view handler_name() {
  static_assert(std::is_base_of_v<Handler<Member>, decltype(description_of<A>)>,
                "this function is not among the handlers that FERRY_ACTOR lists for the actor");
  return static_cast<const Handler<Member>&>(description_of<A>).name;
}

template <class A>
class TypedBehavior final : public Behavior {
 public:
  template <class... Arguments>
  explicit TypedBehavior(Arguments&&... arguments)
      : actor_{std::forward<Arguments>(arguments)...} {}

  static const ActorType& type() {
    static const auto* const type =
        new ActorType{std::string(description_of<A>.type_name), description_of<A>.version, &restore,
                      typeid(A).name(), can_upgrade ? &upgrade : nullptr};
    return *type;
  }

  Payload handle(std::string_view name, const Payload& arguments) override {
    Payload result;
    const bool found = description_of<A>.any_handler([&]<auto Member>(const Handler<Member>& each) {
      if (each.name == name) result = invoke<Member>(arguments);
      return each.name == name;
    });
    if (!found) throw Error(Errc::not_found, type().name + " has no handler " + std::string(name));
    return result;
  }

  Payload save() override {
    if constexpr (requires { actor_.before_save(); }) actor_.before_save();
    return peek();
  }

  Payload peek() override {
    if constexpr (std::is_empty_v<A>) {
      return pack_value(msgpack::type::nil_t());
    } else {
      return pack_value(actor_);
    }
  }

 private:
  static constexpr bool can_upgrade =
      requires(A actor, const msgpack::object& state) { actor.upgrade(std::uint32_t{}, state); };

  static std::unique_ptr<Behavior> upgrade([[maybe_unused]] std::uint32_t version,
                                           [[maybe_unused]] const Payload& state) {
    auto behavior = std::make_unique<TypedBehavior>();
    if constexpr (can_upgrade) {
      check_message_pack(state.bytes);
      behavior->actor_.upgrade(version, *msgpack::unpack(state.bytes.data(), state.bytes.size()));
    }
    return behavior;
  }

  static std::unique_ptr<Behavior> restore(const Payload& state) {
    auto behavior = std::make_unique<TypedBehavior>();
    if constexpr (!std::is_empty_v<A>) unpack_value(state, behavior->actor_, "its state");
    return behavior;
  }

  template <auto Member>
  Payload invoke(const Payload& packed) {
    using Traits = Signature<decltype(Member)>;
    typename Traits::Arguments arguments;
    unpack_value(packed, arguments, "the arguments");
    const auto run = [&](auto&... each) -> decltype(auto) {
      return (actor_.*Member)(std::move(each)...);
    };
    if constexpr (std::is_void_v<typename Traits::Returned>) {
      std::apply(run, arguments);
      return {};
    } else {
      return pack_value(std::apply(run, arguments));
    }
  }

  A actor_;
};

template <class A, class... Arguments>
UntypedRef spawn(Runtime& runtime, const SpawnOptions& options, Arguments&&... arguments) {
  const Spawning spawning(runtime);
  return UntypedRef::spawn(
      runtime, spawning.actor(), TypedBehavior<A>::type(), options,
      std::make_unique<TypedBehavior<A>>(std::forward<Arguments>(arguments)...));
}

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
