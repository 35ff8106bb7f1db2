// What ferry/actor.hpp calls.

#include "actors/hosting/cell.hpp"
#include "actors/promise.hpp"
#include "actors/runtime.hpp"
#include "ferry/actor.hpp"
#include "persistence/log.hpp"

namespace ferry::detail {
namespace {

thread_local Packing* current_packing = nullptr;
thread_local const Spawning* current_spawning = nullptr;

Cell& current_cell() {
  if (Cell::current() == nullptr) {
    throw Error(Errc::invalid_argument, "ferry::this_actor works only on a handler's own thread");
  }
  return *Cell::current();
}

/// The cell of `actor`, if this thread is running one of its handlers.
Cell* inside(const Address& actor) {
  auto* cell = Cell::current();
  return cell != nullptr && cell->instance().actor == actor ? cell : nullptr;
}

Promise& checked(const std::shared_ptr<Promise>& promise) {
  if (!promise) throw Error(Errc::invalid_argument, "this ferry::Future is empty");
  return *promise;
}

}  // namespace

Spawning::Spawning(const Runtime& runtime)
    : actor_{runtime.id(), random_secret()}, outer_(std::exchange(current_spawning, this)) {}

Spawning::~Spawning() { current_spawning = outer_; }

const Spawning* Spawning::current() { return current_spawning; }

Packing::Packing(Runtime& runtime, bool for_move)
    : runtime_(runtime), for_move_(for_move), outer_(std::exchange(current_packing, this)) {}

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

UntypedRef UntypedRef::spawn(Runtime& runtime, const Address& address, const ActorType& type,
                             std::unique_ptr<Behavior> actor) {
  if (is_system_type(type.name)) {
    throw Error(Errc::invalid_argument,
                "cannot spawn " + type.name + ": names that start with ferry. are Ferry's own");
  }
  runtime.spawn(type, std::move(actor), {.secret = address.secret});
  return {runtime.shared_from_this(), address};
}

UntypedRef UntypedRef::current(const ActorType* type) {
  const auto& cell = current_cell();
  if (type != nullptr && type->name != cell.type()->name) {
    throw Error(Errc::invalid_argument,
                fmt::format("this actor is a {}, not a {}", cell.type()->name, type->name));
  }
  return {cell.runtime().shared_from_this(), cell.instance().actor};
}

Runtime& UntypedRef::runtime() const {
  if (!runtime_) throw Error(Errc::invalid_argument, "this ferry::Ref is empty");
  return *runtime_;
}

UntypedFuture UntypedRef::call(std::string_view handler, Payload arguments) const {
  return {runtime_, runtime().call(address_, handler, std::move(arguments))};
}

void UntypedRef::tell(std::string_view handler, Payload arguments) const {
  runtime().send_when_room(
      {.to = address_, .handler = std::string(handler), .arguments = std::move(arguments)},
      [actor = address_, name = std::string(handler)](const Result<Payload>& result) {
        if (result || result.error().code() == Errc::shut_down) return;
        log(Severity::warning, fmt::format("{} of actor {} failed: {}", name, short_name(actor),
                                           result.error().what()));
      });
}

void UntypedRef::move_to(std::string_view node) const {
  if (auto* cell = inside(address_)) return cell->move_after_handler(node);
  std::ignore = call(move_handler, {std::string(node), {}}).get();
}

std::string UntypedRef::where() const {
  if (const auto* cell = inside(address_)) return cell->place();
  return call(where_handler, {}).get().bytes;
}

void UntypedRef::stop() const {
  if (auto* cell = inside(address_)) return cell->stop_after_handler();
  const auto promise = runtime().call(address_, stop_handler, {});
  const auto& result = *promise->wait();
  if (!result && result.error().code() != Errc::actor_gone) throw Error(result.error());
}

std::string UntypedRef::pack() const { return address_ ? encode(address_).bytes : ""; }

UntypedRef UntypedRef::unpack(std::string_view bytes) {
  if (bytes.empty()) return {};
  return {Packing::current().runtime().shared_from_this(), value_or_throw(decode<Address>(bytes))};
}

std::uint64_t start_timer(std::chrono::nanoseconds delay, std::string_view handler,
                          Payload arguments) {
  return current_cell().start_timer(delay, handler, std::move(arguments));
}

}  // namespace ferry::detail

namespace ferry::this_actor {

bool cancel(TimerId timer) { return detail::current_cell().cancel_timer(timer); }
void move_to(std::string_view node) { detail::current_cell().move_after_handler(node); }
std::string where() { return detail::current_cell().place(); }
void stop() { detail::current_cell().stop_after_handler(); }

}  // namespace ferry::this_actor
