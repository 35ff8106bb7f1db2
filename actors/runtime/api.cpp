// What ferry::Ref calls.

#include "actors/base/limits.hpp"
#include "actors/runtime/activation.hpp"
#include "actors/runtime/calls.hpp"
#include "ferry/detail/untyped.hpp"
#include "persistence/base/log.hpp"

namespace ferry::detail {
namespace {

thread_local Packing* current_packing = nullptr;
thread_local const Spawning* current_spawning = nullptr;

Message message_for(const Address& actor, std::string_view handler, Payload arguments = {}) {
  return {.to = actor, .handler = std::string(handler), .arguments = std::move(arguments)};
}

std::string name_of_call(const Address& actor, std::string_view handler) {
  return fmt::format("{} of actor {}", handler, short_name(actor));
}

/// A completion for a message whose reply nobody waits for.
Runtime::Completion logging(const Address& actor, std::string_view handler) {
  return [actor, name = std::string(handler)](const Result<Payload>& result) {
    if (result || result.error().code() == Errc::shut_down) return;
    log(Severity::warning,
        fmt::format("{} failed: {}", name_of_call(actor, name), result.error().what()));
  };
}

enum class Waits : bool { no, yes };

/// Sends the message, and withdraws it if `timeout` passes before its reply. If it does not wait
/// and there is no room, the promise fails.
std::shared_ptr<Promise> make_call(Runtime& runtime, Message message,
                                   std::optional<Duration> timeout, Waits waits) {
  auto promise = std::make_shared<Promise>(message.to, running_task());
  const auto name = timeout ? name_of_call(message.to, message.handler) : "";
  const auto since = timeout ? runtime.timer_clock().now() : Time();
  const auto id = waits == Waits::no
                      ? runtime.try_send(std::move(message), completing(promise))
                      : runtime.send_when_room(std::move(message), completing(promise),
                                               timeout ? Clock::now() + *timeout : never,
                                               Runtime::Expects::reply);
  if (!id) promise->set(tl::unexpected(id.error()));
  promise->set_message(id.value_or(MessageId()));
  if (timeout) set_deadline(runtime, promise, since, *timeout, name);
  return promise;
}

ActorSettings settings_of(const SpawnOptions& options) {
  if (options.name.size() > limits::actor_name_length) {
    throw Error(Errc::limit,
                fmt::format("an actor's name has at most {} bytes", limits::actor_name_length));
  }
  if (options.checkpoint_interval.count() < 0 ||
      options.checkpoint_interval > limits::checkpoint_interval) {
    throw Error(Errc::invalid_argument, "a checkpoint_interval is from 0, for none, to a year");
  }
  if (options.restart_limit == 0) {
    throw Error(Errc::invalid_argument, "a restart_limit is at least 1");
  }
  ActorSettings settings{options.name,
                         options.checkpoint_interval,
                         options.restart_limit,
                         {options.has_relaxed_durability}};
  if (options.on_host_loss != OnHostLoss::resume_at_home)
    settings.on_host_loss = {options.on_host_loss};
  if (options.is_detached) settings.is_detached = {true};
  return settings;
}

}  // namespace

Spawning::Spawning(const Runtime& runtime)
    : actor_{runtime.id(), random_secret()}, outer_(std::exchange(current_spawning, this)) {}

Spawning::~Spawning() { current_spawning = outer_; }

const Spawning* Spawning::current() { return current_spawning; }

Packing::Packing(Runtime& runtime, Purpose purpose)
    : runtime_(runtime), purpose_(purpose), outer_(std::exchange(current_packing, this)) {}

Packing::~Packing() { current_packing = outer_; }

Packing& Packing::current() {
  if (current_packing == nullptr) {
    throw Error(Errc::invalid_argument,
                "a Ref, File or Directory can be packed only in a message or an actor's state");
  }
  return *current_packing;
}

UntypedRef UntypedRef::spawn(Runtime& runtime, const Address& address, const ActorType& type,
                             const SpawnOptions& options, std::unique_ptr<Behavior> actor) {
  if (is_system_type(type.name)) {
    throw Error(Errc::invalid_argument,
                "cannot spawn " + type.name + ": names that start with ferry. are Ferry's own");
  }
  prepare_output();
  runtime.spawn(type, std::move(actor),
                {.secret = address.secret, .settings = settings_of(options)});
  UntypedRef spawned(runtime.shared_from_this(), address);
  if (options.name.empty()) return spawned;
  try {
    spawned.checkpoint();
  } catch (const Error& error) {
    spawned.stop();
    throw error.within("cannot spawn " + options.name);
  }
  return spawned;
}

UntypedRef UntypedRef::find(Runtime& runtime, const std::string& name, const ActorType& type) {
  const auto found = runtime.named(name);
  if (!found) return {};
  if (found->type != type.name) {
    throw Error(Errc::invalid_argument,
                fmt::format("the actor {} is a {}, not a {}", name, found->type, type.name));
  }
  return {runtime.shared_from_this(), found->actor};
}

UntypedRef UntypedRef::current(const ActorType* type) {
  const auto& activation = current_activation();
  if (type != nullptr && type->name != activation.type()->name) {
    throw Error(Errc::invalid_argument,
                fmt::format("this actor is a {}, not a {}", activation.type()->name, type->name));
  }
  return {activation.runtime().shared_from_this(), activation.instance().actor};
}

Runtime& UntypedRef::runtime() const {
  if (!runtime_) throw Error(Errc::invalid_argument, "this ferry::Ref is empty");
  return *runtime_;
}

UntypedFuture UntypedRef::call(std::string_view handler, Payload arguments) const {
  prepare_output();
  return {runtime_, make_call(runtime(), message_for(address_, handler, std::move(arguments)),
                              timeout_, Waits::yes)};
}

UntypedFuture UntypedRef::try_call(std::string_view handler, Payload arguments) const {
  prepare_output();
  return {runtime_, make_call(runtime(), message_for(address_, handler, std::move(arguments)),
                              timeout_, Waits::no)};
}

void UntypedRef::tell(std::string_view handler, Payload arguments) const {
  prepare_output();
  auto message = message_for(address_, handler, std::move(arguments));
  if (!timeout_) {
    return runtime().check_recorded(
        runtime().send_when_room(std::move(message), logging(address_, handler)));
  }
  const auto promise = make_call(runtime(), std::move(message), timeout_, Waits::yes);
  promise->when_set([promise, then = logging(address_, handler)] { then(*promise->wait()); });
  runtime().check_recorded(promise->message());
}

bool UntypedRef::try_tell(std::string_view handler, Payload arguments) const {
  prepare_output();
  const auto promise = make_call(runtime(), message_for(address_, handler, std::move(arguments)),
                                 timeout_, Waits::no);
  if (promise->message() == MessageId()) return false;
  promise->when_set([promise, then = logging(address_, handler)] { then(*promise->wait()); });
  return true;
}

void UntypedRef::request(std::string_view handler, Payload arguments, ReplyTarget reply_to) const {
  auto* turn = TurnState::current();
  if (turn == nullptr || timeout_) {
    throw Error(Errc::invalid_argument,
                timeout_ ? "reply_to() takes no deadline (set a timer with this_actor::after)"
                         : "reply_to() works only in a handler");
  }
  if (++turn->reply_handlers > limits::reply_handlers_per_turn) {
    throw Error(Errc::limit, fmt::format("one run of a handler can use reply_to() {} times",
                                         limits::reply_handlers_per_turn));
  }
  value_or_throw(check_size(reply_to.arguments, "the reply handler's arguments"));
  prepare_output();
  auto message = message_for(address_, handler, std::move(arguments));
  message.reply_handler = {std::make_shared<const ReplyHandler>(ReplyHandler{
      std::string(reply_to.handler), reply_to.argument_count, std::move(reply_to.arguments)})};
  // Once the message is sent, the home gives any failure to the reply handler.
  const auto promise = std::make_shared<Promise>(address_);
  if (runtime().send_when_room(std::move(message), completing(promise)) == MessageId())
    value_or_throw(*promise->wait());
}

UntypedFuture UntypedRef::async_move_to(std::string_view node) const {
  return try_call(move_handler, {std::string(node), {}});
}

UntypedFuture UntypedRef::async_stop() const {
  prepare_output();
  auto promise = std::make_shared<Promise>(address_, running_task());
  const auto completion = [promise](Result<Payload> reply) {
    const bool had_stopped = !reply && reply.error().code() == Errc::actor_gone;
    promise->set(had_stopped ? Payload() : std::move(reply));
  };
  promise->set_message(
      value_or_throw(runtime().try_send(message_for(address_, stop_handler), completion)));
  return {runtime_, std::move(promise)};
}

UntypedRef UntypedRef::within(std::chrono::nanoseconds timeout) const {
  auto limited = *this;
  limited.timeout_ = std::clamp<Duration>(timeout, {}, std::chrono::years(100));
  return limited;
}

UntypedFuture UntypedRef::monitor(std::string_view handler) const {
  return call(watch_handler, {std::string(handler), {}});
}

void UntypedRef::checkpoint() const {
  if (auto* activation = inside(address_)) return activation->checkpoint_after_handler();
  std::ignore = call(checkpoint_handler, {}).get();
}

void UntypedRef::move_to(std::string_view node) const {
  if (auto* activation = inside(address_)) return activation->move_after_handler(node);
  std::ignore = call(move_handler, {std::string(node), {}}).get();
}

std::string UntypedRef::where() const {
  if (const auto* activation = inside(address_)) return activation->host_name();
  return call(where_handler, {}).get().bytes;
}

void UntypedRef::stop() const {
  if (auto* activation = inside(address_)) return activation->stop_after_handler();
  try {
    std::ignore = call(stop_handler, {}).get();
  } catch (const Error& error) {
    if (error.code() != Errc::actor_gone) throw;
  }
}

void UntypedRef::kill() const {
  if (auto* activation = inside(address_)) return activation->stop_after_handler();
  try {
    std::ignore = call(kill_handler, {}).get();
  } catch (const Error& error) {
    if (error.code() != Errc::actor_gone) throw;
  }
}

std::string UntypedRef::pack() const { return address_ ? encode(address_).bytes : ""; }

UntypedRef UntypedRef::unpack(std::string_view bytes) {
  if (bytes.empty()) return {};
  return {Packing::current().runtime().shared_from_this(), value_or_throw(decode<Address>(bytes))};
}

}  // namespace ferry::detail
