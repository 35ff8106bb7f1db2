// Actors: plain structs whose member functions handle messages, one at a time, on any node.
//
//   struct Counter {
//     int total = 0;
//     int add(int n) { return total += n; }
//     MSGPACK_DEFINE_MAP(total);            // the state that moves
//   };
//   FERRY_ACTOR(Counter, "example.counter", 1, add);
//
// A handler may compute or block for as long as it needs. Its arguments and result are any types
// that MessagePack can carry, and also enums, paths, durations, Ref, File and Directory. Members
// that MSGPACK_DEFINE_MAP does not list start afresh after a move or a recovery; an optional
// `void before_save()` runs before each checkpoint, to put what they hold somewhere that lasts. If
// it throws, there is no checkpoint and the actor stays where it is.
//
// A std::string_view, std::span or const char* parameter is valid until the handler returns. A
// caller gets such a result as a std::string or a std::vector.
//
// An optional `void upgrade(std::uint32_t version, const msgpack::object& state)` fills a new actor
// from the checkpoint of an older version, when its home starts with a newer program.
#pragma once

#include <chrono>
#include <cstdint>
#include <string>
#include <string_view>

#include "ferry/detail/typed.hpp"
#include "ferry/error.hpp"
#include "ferry/future.hpp"
#include "ferry/step.hpp"
#include "ferry/stream.hpp"

/// Makes a default-constructible struct an actor type. Put it in the struct's namespace, after the
/// struct. `name` is the same on all nodes; raise `version` when the state changes shape, and nodes
/// with another version refuse the actor. The rest are the names of its handlers.
#define FERRY_ACTOR(Type, name, version, ...)                                                 \
  [[maybe_unused]] constexpr auto ferry_describe(std::type_identity<Type>) {                  \
    return ::ferry::detail::describe(name, version FERRY_DETAIL_HANDLERS(Type, __VA_ARGS__)); \
  }                                                                                           \
  [[maybe_unused]] inline const bool ferry_registered_##Type = /* NOLINT(*-naming) */         \
      ::ferry::detail::register_type(::ferry::detail::TypedBehavior<Type>::type())

/// In an actor's struct, lists the members that are meant to start afresh after a move or a
/// recovery. Ferry warns of a member that neither this nor MSGPACK_DEFINE_MAP lists, if it can
/// tell.
#define FERRY_TRANSIENT(...)                           \
  template <class Members>                             \
  void ferry_transient(Members& ferry_members) const { \
    ferry_members.add(__VA_ARGS__);                    \
  }

namespace ferry {

template <class Actor, auto OnReply>
class ReplyingRef;

/// Reaches an actor wherever it is. It can be copied, used from any thread, kept in an actor's
/// state and sent in messages. The messages of one sender are handled once each and in order; all
/// threads of an app count as one sender.
template <class Actor>
class Ref {
 public:
  Ref() = default;
  explicit Ref(detail::UntypedRef ref) : ref_(std::move(ref)) {}

  /// Sends a message and returns at once, unless the actor is too far behind: then it waits.
  template <auto Handler, class... Arguments>
  auto call(Arguments&&... arguments) const {
    using Traits = detail::Signature<decltype(Handler)>;
    return Future<typename Traits::Returned>(
        ref_.call(detail::handler_name<Actor, Handler>(),
                  Traits::pack(ref_.runtime(), std::forward<Arguments>(arguments)...)));
  }

  /// Like call(), with no answer. A failure is logged on the sender's node.
  template <auto Handler, class... Arguments>
  void tell(Arguments&&... arguments) const {
    using Traits = detail::Signature<decltype(Handler)>;
    ref_.tell(detail::handler_name<Actor, Handler>(),
              Traits::pack(ref_.runtime(), std::forward<Arguments>(arguments)...));
  }

  /// Like call(), but it waits neither for the actor nor for a disk. If the actor is too far
  /// behind, the message is not sent, and the future fails with Errc::limit.
  template <auto Handler, class... Arguments>
  auto try_call(Arguments&&... arguments) const {
    using Traits = detail::Signature<decltype(Handler)>;
    return Future<typename Traits::Returned>(
        ref_.try_call(detail::handler_name<Actor, Handler>(),
                      Traits::pack(ref_.runtime(), std::forward<Arguments>(arguments)...)));
  }

  /// The same for tell(). Returns false if the message is not sent.
  template <auto Handler, class... Arguments>
  [[nodiscard]] bool try_tell(Arguments&&... arguments) const {
    using Traits = detail::Signature<decltype(Handler)>;
    return ref_.try_tell(detail::handler_name<Actor, Handler>(),
                         Traits::pack(ref_.runtime(), std::forward<Arguments>(arguments)...));
  }

  /// Calls a handler whose first parameter is a Yield, with `arguments` for the others, and returns
  /// the Stream of what it yields. It is for apps: a handler passes this_actor::yield_to() instead.
  template <auto Handler, class... Arguments>
  [[nodiscard]] auto stream(Arguments&&... arguments) const {
    return detail::stream_of<Handler>(ref_.runtime(), [&](auto yield) {
      return call<Handler>(std::move(yield), std::forward<Arguments>(arguments)...);
    });
  }

  /// In a handler: `other.reply_to<&Me::done>(context...).call<&Other::work>(...)` returns at once.
  /// The reply comes as a message to `void done(Future<Result> reply, Context...)`, wherever this
  /// actor is by then.
  template <auto OnReply, class... Context>
  [[nodiscard]] ReplyingRef<Actor, OnReply> reply_to(Context&&... context) const {
    return ReplyingRef<Actor, OnReply>(ref_, std::forward<Context>(context)...);
  }

  /// Moves the actor once its running handler returns, and waits until it has arrived. Messages
  /// that it has not yet handled go with it. `node` is "home", what its home calls a peer, or
  /// "auto" for where placement chooses. If this throws, the actor stays where it was, or is at
  /// home if that node was lost.
  void move_to(std::string_view node) const { ref_.move_to(node); }
  /// The same without waiting. Messages that are sent meanwhile may be handled on either node.
  Future<void> async_move_to(std::string_view node) const {  // NOLINT(modernize-use-nodiscard)
    return Future<void>(ref_.async_move_to(node));
  }

  /// "home", or what its home calls the node that it is on. It waits at most 0.1 s for the
  /// messages sent before it, so a long handler does not hold it up.
  [[nodiscard]] std::string where() const { return ref_.where(); }

  /// Ends the actor after the messages sent so far, and waits until its files are closed and their
  /// writes committed. Otherwise one with no name lives until its home shuts down.
  void stop() const { ref_.stop(); }
  /// The same without waiting.
  Future<void> async_stop() const {  // NOLINT(modernize-use-nodiscard)
    return Future<void>(ref_.async_stop());
  }

  /// Ends the actor now, whatever it is doing. Its unanswered calls fail with Errc::actor_gone, and
  /// file writes that have not reached their home may be lost. A handler in a worker that does not
  /// return is ended with its process, whose other actors go on in a new one. Anywhere else the
  /// handler sees this_actor::is_cancelled(), and nothing waits for it.
  void kill() const { ref_.kill(); }

  /// Takes a checkpoint once the running handler returns, and waits until it would survive a power
  /// cut. It holds the messages that the actor has been sent and has not yet handled.
  void checkpoint() const { ref_.checkpoint(); }

  /// The same actor, with a deadline: each call and tell through the result is cancelled `timeout`
  /// after it is sent, and fails with Errc::timed_out. The deadline is not packed with a Ref.
  [[nodiscard]] Ref within(std::chrono::nanoseconds timeout) const {
    return Ref(ref_.within(timeout));
  }

  /// Is answered when the actor has ended, on whichever node, and with an error if it ended in one
  /// or its home is lost. A move or a recovery is no end.
  [[nodiscard]] Future<void> monitor() const { return Future<void>(ref_.monitor()); }

  /// For Ferry's own use.
  [[nodiscard]] const detail::UntypedRef& untyped() const { return ref_; }

  /// As `ferry ps` shows it.
  [[nodiscard]] std::string id() const { return detail::short_name(ref_.address()); }

  explicit operator bool() const { return static_cast<bool>(ref_.address()); }
  bool operator==(const Ref& other) const { return ref_.address() == other.ref_.address(); }

  template <class Packer>
  void msgpack_pack(Packer& packer) const {
    detail::pack_bytes(packer, ref_.pack());
  }
  void msgpack_unpack(const msgpack::object& object) {
    ref_ = detail::UntypedRef::unpack(object.as<std::string_view>());
  }

 private:
  detail::UntypedRef ref_;
};

/// What Ref::reply_to() returns.
template <class Actor, auto OnReply>
class ReplyingRef {
 public:
  template <class... Context>
  explicit ReplyingRef(detail::UntypedRef ref, Context&&... context)
      : ref_(std::move(ref)),
        target_(target(std::type_identity<typename Replied::Arguments>(),
                       std::forward<Context>(context)...)) {}

  template <auto Handler, class... Values>
  void call(Values&&... arguments) const {
    using Traits = detail::Signature<decltype(Handler)>;
    static_assert(std::is_same_v<std::tuple_element_t<0, typename Replied::Arguments>,
                                 Future<typename Traits::Returned>>,
                  "a reply handler's first parameter is a ferry::Future of the call's result");
    ref_.request(detail::handler_name<Actor, Handler>(),
                 Traits::pack(ref_.runtime(), std::forward<Values>(arguments)...), target_);
  }

 private:
  using Replied = detail::Signature<decltype(OnReply)>;

  template <class Reply, class... Context>
  static detail::ReplyTarget target(
      std::type_identity<std::tuple<Reply, Context...>> /*parameters*/,
      const std::type_identity_t<Context>&... context) {
    using Self = typename Replied::Actor;
    const detail::Packing packing(
        detail::UntypedRef::current(&detail::TypedBehavior<Self>::type()).runtime());
    return {detail::handler_name<Self, OnReply>(), sizeof...(Context),
            detail::pack_value(context...)};
  }

  detail::UntypedRef ref_;
  detail::ReplyTarget target_;
};

/// Names a timer for as long as its actor lives, across moves.
using TimerId = std::uint64_t;

/// What a handler can do with its own actor. Each function throws on any other thread.
namespace this_actor {

template <class Actor>
Ref<Actor> self() {
  return Ref<Actor>(detail::UntypedRef::current(&detail::TypedBehavior<Actor>::type()));
}

/// Starts `Actor{arguments...}` on this node, which becomes its home.
template <class Actor, class... Arguments>
Ref<Actor> spawn(Arguments&&... arguments) {
  return Ref<Actor>(detail::spawn<Actor>(detail::UntypedRef::current().runtime(), {},
                                         std::forward<Arguments>(arguments)...));
}

/// Runs a handler of this actor once, no sooner than `delay` from now, wherever it is by then.
template <auto Handler, class... Arguments>
TimerId after(std::chrono::nanoseconds delay, Arguments&&... arguments) {
  using Traits = detail::Signature<decltype(Handler)>;
  using Actor = typename Traits::Actor;
  static_assert(!detail::is_step<typename Traits::Result>,
                "a timer cannot run a handler that works in steps: have the timer tell() it");
  const auto self = detail::UntypedRef::current(&detail::TypedBehavior<Actor>::type());
  return detail::start_timer(delay, detail::handler_name<Actor, Handler>(),
                             Traits::pack(self.runtime(), std::forward<Arguments>(arguments)...));
}

/// Runs `void Handler(Ref<Other> other, std::string failure)` of this actor once `other` has ended,
/// wherever both are by then. `failure` is empty unless Ref::monitor() would throw.
template <auto Handler, class Other>
void monitor(const Ref<Other>& other) {
  using Traits = detail::Signature<decltype(Handler)>;
  using Actor = typename Traits::Actor;
  static_assert(std::is_same_v<typename Traits::Arguments, std::tuple<Ref<Other>, std::string>>,
                "a monitor's handler takes the Ref and a std::string");
  detail::UntypedRef::current(&detail::TypedBehavior<Actor>::type());
  std::ignore = other.untyped().monitor(detail::handler_name<Actor, Handler>());
}

/// A Yield whose values come as messages to `void Handler(Value value)` of this actor. Pass it to a
/// handler that yields. The values come before the reply to that call.
template <auto Handler>
auto yield_to() {
  using Traits = detail::Signature<decltype(Handler)>;
  using Actor = typename Traits::Actor;
  static_assert(std::tuple_size_v<typename Traits::Arguments> == 1,
                "the handler of a Yield takes one value");
  const auto self = detail::UntypedRef::current(&detail::TypedBehavior<Actor>::type());
  return Yield<detail::Owned<std::tuple_element_t<0, typename Traits::Arguments>>>(
      detail::UntypedYield{self.address(), std::string(detail::handler_name<Actor, Handler>())});
}

/// Runs `action`, and has a replay reuse what it returned or threw instead of running it again. It
/// is for outside effects, clocks and random numbers. `action` must not send messages, use Ferry's
/// files or change the actor's state. If the host is lost before the result is home, it runs again.
template <class Action>
auto once(Action action) {
  using Result = std::decay_t<std::invoke_result_t<Action&>>;
  const auto payload = detail::run_once([&](detail::Runtime& runtime) {
    if constexpr (std::is_void_v<Result>) {
      action();
      return detail::Payload();
    } else {
      const auto& result = action();
      const detail::Packing packing(runtime);
      return detail::pack_value(detail::Carrier<Result>::packable(result));
    }
  });
  return detail::unpack_result<detail::Owned<Result>>(&detail::UntypedRef::current().runtime(),
                                                      payload);
}

/// Whether the caller of the running handler has cancelled, or its deadline has passed.
bool is_cancelled();

/// Takes a checkpoint when the handler returns, before the next message.
void checkpoint();

/// Returns false if the timer has already fired.
bool cancel(TimerId timer);

/// Moves this actor when the handler returns, before its next message. If the move fails, the
/// actor goes on where it is, and its home logs why.
void move_to(std::string_view node);

/// "home", or what its home calls the node that it is on.
std::string where();

/// Ends this actor when the handler returns. Messages still queued fail with Errc::actor_gone.
void stop();

}  // namespace this_actor
}  // namespace ferry
