// What ferry/actor.hpp calls.

#include "actors/base/limits.hpp"
#include "actors/runtime/activation.hpp"
#include "actors/runtime/promise.hpp"
#include "actors/runtime/runtime.hpp"
#include "ferry/actor.hpp"
#include "persistence/base/log.hpp"

namespace ferry::detail {
namespace {

thread_local Packing* current_packing = nullptr;
thread_local const Spawning* current_spawning = nullptr;

Activation& current_activation() {
  if (Activation::current() == nullptr) {
    throw Error(Errc::invalid_argument, "ferry::this_actor works only on a handler's own thread");
  }
  return *Activation::current();
}

/// The activation of `actor`, if this thread is running one of its handlers.
Activation* inside(const Address& actor) {
  auto* activation = Activation::current();
  return activation != nullptr && activation->instance().actor == actor ? activation : nullptr;
}

/// The task whose code runs on this thread, or null.
std::shared_ptr<Incarnation> running_task() {
  const auto* activation = Activation::current();
  return activation != nullptr ? activation->task() : nullptr;
}

/// Call it before anything by which a task can tell another actor what it has done.
void prepare_output() {
  const auto* activation = Activation::current();
  if (activation != nullptr && activation->task()) activation->task()->run_output_waits();
}

Promise& checked(const std::shared_ptr<Promise>& promise) {
  if (!promise) throw Error(Errc::invalid_argument, "this ferry::Future is empty");
  return *promise;
}

void withdraw(Runtime& runtime, Promise& promise, const Error& cause) {
  if (!promise.set(tl::unexpected(cause))) return;
  runtime.send(nullptr,
               {.to = promise.actor(),
                .handler = std::string(cancel_handler),
                .arguments = encode(promise.message())},
               nullptr);
}

/// Gives the promise its reply, or withdraws the message if `timeout` passes first.
void call_within(Runtime& runtime, Message message, Duration timeout,
                 const std::shared_ptr<Promise>& promise, const Runtime::Completion& then) {
  const auto deadline = Clock::now() + timeout;
  const Error late(Errc::timed_out, fmt::format("{} of actor {} had no answer within {:g} s",
                                                message.handler, short_name(message.to),
                                                std::chrono::duration<double>(timeout).count()));
  const auto alarm = std::make_shared<std::atomic<std::uint64_t>>(0);
  promise->set_message(runtime.send_when_room(
      std::move(message),
      [promise, alarm, deadline, then, &alarms = runtime.alarms()](Result<Payload> result) {
        if (then) then(result);
        promise->set(std::move(result));
        alarms.cancel({deadline, *alarm});
      },
      deadline));
  *alarm = runtime.alarms()
               .at(deadline, [&runtime, promise, late] { withdraw(runtime, *promise, late); })
               .second;
  if (promise->wait(Duration::zero()) != nullptr) runtime.alarms().cancel({deadline, *alarm});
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

bool UntypedFuture::wait_for(std::chrono::nanoseconds timeout) const {
  return checked(promise_).wait(timeout) != nullptr;
}

const Payload& UntypedFuture::get() const {
  auto& promise = checked(promise_);
  const auto* result =
      inside(promise.actor()) != nullptr ? promise.wait(Duration::zero()) : promise.wait();
  if (result == nullptr) {
    throw Error(Errc::invalid_argument,
                "a handler cannot wait for its own actor (call the function, or use tell)");
  }
  if (!*result) throw Error(result->error());
  return **result;
}

void UntypedFuture::cancel() const {
  auto& promise = checked(promise_);
  prepare_output();
  withdraw(*runtime_, promise, error_of(Skip::cancelled));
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
  auto promise = std::make_shared<Promise>(address_, running_task());
  Message message{
      .to = address_, .handler = std::string(handler), .arguments = std::move(arguments)};
  if (timeout_) {
    call_within(runtime(), std::move(message), *timeout_, promise, nullptr);
  } else {
    promise->set_message(runtime().send_when_room(
        std::move(message),
        [promise](Result<Payload> result) { promise->set(std::move(result)); }));
  }
  return {runtime_, std::move(promise)};
}

void UntypedRef::tell(std::string_view handler, Payload arguments) const {
  prepare_output();
  Message message{
      .to = address_, .handler = std::string(handler), .arguments = std::move(arguments)};
  auto log_failure = [actor = address_, name = message.handler](const Result<Payload>& result) {
    if (result || result.error().code() == Errc::shut_down) return;
    log(Severity::warning,
        fmt::format("{} of actor {} failed: {}", name, short_name(actor), result.error().what()));
  };
  if (timeout_) {
    const auto promise = std::make_shared<Promise>(address_);
    call_within(runtime(), std::move(message), *timeout_, promise, log_failure);
    runtime().check_recorded(promise->message());
  } else {
    runtime().check_recorded(runtime().send_when_room(std::move(message), std::move(log_failure)));
  }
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

std::uint64_t start_timer(std::chrono::nanoseconds delay, std::string_view handler,
                          Payload arguments) {
  return current_activation().start_timer(delay, handler, std::move(arguments));
}

}  // namespace ferry::detail

namespace ferry::this_actor {

bool cancel(TimerId timer) { return detail::current_activation().cancel_timer(timer); }
void move_to(std::string_view node) { detail::current_activation().move_after_handler(node); }
std::string where() { return detail::current_activation().host_name(); }
bool is_cancelled() { return detail::current_activation().is_cancelled(); }
void checkpoint() { detail::current_activation().checkpoint_after_handler(); }
void stop() { detail::current_activation().stop_after_handler(); }

}  // namespace ferry::this_actor
