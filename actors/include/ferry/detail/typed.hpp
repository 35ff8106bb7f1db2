// Turns a plain struct and its handlers into a Behavior. None of it is for apps.
#pragma once

#include <algorithm>
#include <tuple>
#include <type_traits>
#include <typeinfo>
#include <utility>

#include "ferry/detail/fingerprint.hpp"
#include "ferry/detail/untyped.hpp"
#include "ferry/detail/views.hpp"
#include "ferry/error.hpp"

namespace ferry::detail {

struct ByteSink {
  std::string& bytes;
  void write(const char* data, std::size_t size) { bytes.append(data, size); }
};

/// Needs a Packing on this thread, and takes the remote references that it gathered.
template <class T>
Payload pack_value(const T& value) {
  Payload payload;
  ByteSink sink{payload.bytes};
  msgpack::pack(sink, value);
  payload.remote_refs.swap(Packing::current().remote_refs);
  return payload;
}

/// MessagePack bytes, parsed. Views that are made from it point into `bytes` or into this object.
class Parsed {
 public:
  // The default zone starts with 8 KiB, which costs more than all the rest of a small call.
  explicit Parsed(std::string_view bytes)
      : zone_(std::clamp<std::size_t>(bytes.size(), 256, 8192)) {
    check_message_pack(bytes);
    const auto in_place = [](msgpack::type::object_type, std::size_t, void*) { return true; };
    object_ = msgpack::unpack(zone_, bytes.data(), bytes.size(), +in_place);
  }

  [[nodiscard]] const msgpack::object& object() const { return object_; }

 private:
  msgpack::zone zone_;
  msgpack::object object_;
};

template <class T>
void unpack_value(const Parsed& parsed, T& value, std::string_view what) {
  const auto& object = parsed.object();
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
  static_assert((!nests_carrier<std::decay_t<Parameters>> && ...),
                "a container in a message cannot hold a const char*, or a std::span of anything "
                "but const bytes: use std::string_view, std::string or std::vector");
  using Actor = A;
  using Returned = Owned<std::decay_t<R>>;
  using Arguments = std::tuple<typename Carrier<std::decay_t<Parameters>>::Type...>;

  static std::string shape() {
    Shapes shapes;
    auto text = shapes.of_all(std::type_identity<std::tuple<Owned<std::decay_t<Parameters>>...>>());
    if constexpr (!std::is_void_v<R>) text += " -> " + shapes.of<Returned>();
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
    const Parsed parsed(packed.bytes);
    Arguments arguments;
    unpack_value(parsed, arguments, "the arguments");
    const auto run = [&](auto&... each) -> decltype(auto) {
      return (actor.*handler)(Carrier<std::decay_t<Parameters>>::argument(each)...);
    };
    if constexpr (std::is_void_v<R>) {
      std::apply(run, arguments);
      return {};
    } else {
      return pack_value(Carrier<std::decay_t<R>>::packable(std::apply(run, arguments)));
    }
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
  explicit TypedBehavior(Arguments&&... arguments) : actor_{std::forward<Arguments>(arguments)...} {
    register_fingerprint_once();
  }

  static const ActorType& type() {
    static const auto* const type =
        new ActorType{std::string(description_of<A>.type_name), description_of<A>.version, &restore,
                      typeid(A).name(), can_upgrade ? &upgrade : nullptr};
    return *type;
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

  // Members can be listed only on an object, and making one just for that would run the app's code.
  void register_fingerprint_once() const {
    [[maybe_unused]] static const bool is_registered = [this] {
      std::string lines;
      if constexpr (ListsMembers<A>) {
        for (const auto& member : Shapes().members_of(actor_)) lines += "member " + member + '\n';
      }
      description_of<A>.any_handler([&]<auto Member>(const Handler<Member>& each) {
        lines += "handler " + std::string(each.name) + ": " + Signature<decltype(Member)>::shape() +
                 '\n';
        return false;
      });
      return register_fingerprint(type().name, lines);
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
    if constexpr (!std::is_empty_v<A>) {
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
      if constexpr (!std::is_empty_v<A>) unpack_value(parsed, actor, "its state");
    });
  }

  /// Null unless a member of the actor is a view into the state that it was rebuilt from.
  std::unique_ptr<SavedState> restored_from_;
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
