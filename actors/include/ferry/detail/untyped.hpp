// What the templates of the public API call. None of it is for apps.
#pragma once

#include <chrono>
#include <cstdint>
#include <exception>
#include <functional>
#include <memory>
#include <optional>
#include <string>
#include <string_view>

#include "ferry/detail/behavior.hpp"
#include "ferry/error.hpp"
#include "ferry/run_options.hpp"
#include "ferry/spawn_options.hpp"

namespace ferry::detail {

class Promise;

class UntypedFuture {
 public:
  UntypedFuture() = default;
  UntypedFuture(std::shared_ptr<Runtime> runtime, std::shared_ptr<Promise> promise)
      : runtime_(std::move(runtime)), promise_(std::move(promise)) {}

  /// A future that resolve() completes. Cancelling it cancels `sources`, which must not be empty
  /// futures.
  static UntypedFuture following(const std::vector<UntypedFuture>& sources);
  /// Adds one more source to a future from following().
  void follow(const UntypedFuture& source) const;
  /// Completes a future from following(), unless it has been cancelled. local() returns `value`.
  void resolve(std::shared_ptr<void> value) const;
  /// The same with a failure. If get() never throws it, it is logged.
  void reject(std::exception_ptr failure) const;

  [[nodiscard]] bool wait_for(std::chrono::nanoseconds timeout) const;
  [[nodiscard]] const Payload& get() const;
  /// Only after get() has returned.
  [[nodiscard]] void* local() const;
  void cancel() const;
  /// The same, for a future that is not empty. It never waits or throws.
  void withdraw() const;

  /// Runs `job` once there is a result, on the thread that brings it. `job` must not block or
  /// throw.
  void when_ready(std::function<void()> job) const;
  /// The same on a thread that may block. It throws if a handler calls it.
  void call_back(std::function<void()> job) const;

  /// Reads the reply that a reply handler is given.
  static UntypedFuture unpack(std::string_view bytes);

  /// Null for a future that follows no call.
  [[nodiscard]] Runtime* runtime() const { return runtime_.get(); }

 private:
  std::shared_ptr<Runtime> runtime_;
  std::shared_ptr<Promise> promise_;
};

/// The reading end of a stream. Destroying it cancels what makes the values.
class UntypedStream {
 public:
  virtual ~UntypedStream() = default;
  /// The next value, or one for which is_end() is true.
  virtual UntypedFuture next() = 0;
  virtual UntypedFuture result() = 0;
  virtual void cancel() = 0;

  /// No MessagePack value begins with this byte.
  static constexpr std::string_view end_mark = "\xc1";
  static bool is_end(const Payload& value) { return value.bytes == end_mark; }
};

/// Where the values of a stream go: to a handler of an actor.
struct UntypedYield {
  Address reader;  ///< Empty if they go nowhere.
  std::string handler;

  /// The running handler sends `arguments`.
  void send(const std::function<Payload(Runtime&)>& arguments) const;
  [[nodiscard]] std::string pack() const;
  static UntypedYield unpack(std::string_view bytes);
};

/// A handler of the running actor, and the arguments that it is to be given after a reply.
struct ReplyTarget {
  std::string_view handler;
  std::uint32_t argument_count = 0;
  Payload arguments;
};

class UntypedRef {
 public:
  UntypedRef() = default;
  UntypedRef(std::shared_ptr<Runtime> runtime, Address address)
      : runtime_(std::move(runtime)), address_(address) {}

  static UntypedRef spawn(Runtime& runtime, const Address& address, const ActorType& type,
                          const SpawnOptions& options, std::unique_ptr<Behavior> actor);
  /// Empty if this node has no actor of that name. Throws if it is not a `type`.
  static UntypedRef find(Runtime& runtime, const std::string& name, const ActorType& type);
  /// The actor whose handler runs on this thread. Throws if there is none, or it is not a `type`.
  static UntypedRef current(const ActorType* type = nullptr);

  [[nodiscard]] UntypedFuture call(std::string_view handler, Payload arguments) const;
  void tell(std::string_view handler, Payload arguments) const;
  /// These four never wait.
  [[nodiscard]] UntypedFuture try_call(std::string_view handler, Payload arguments) const;
  [[nodiscard]] bool try_tell(std::string_view handler, Payload arguments) const;
  [[nodiscard]] UntypedFuture async_move_to(std::string_view node) const;
  [[nodiscard]] UntypedFuture async_stop() const;
  void request(std::string_view handler, Payload arguments, ReplyTarget reply_to) const;
  void move_to(std::string_view node) const;
  [[nodiscard]] std::string where() const;
  void stop() const;
  void kill() const;
  void checkpoint() const;
  /// With a `handler`, the actor that runs on this thread gets a message too.
  [[nodiscard]] UntypedFuture monitor(std::string_view handler = {}) const;
  [[nodiscard]] UntypedRef within(std::chrono::nanoseconds timeout) const;

  [[nodiscard]] std::string pack() const;
  static UntypedRef unpack(std::string_view bytes);

  /// Throws if the reference is empty.
  [[nodiscard]] Runtime& runtime() const;
  [[nodiscard]] const Address& address() const { return address_; }

 private:
  std::shared_ptr<Runtime> runtime_;
  Address address_;
  std::optional<std::chrono::nanoseconds> timeout_;
};

/// Makes a reader, and has `call` send a message that holds a Yield to it.
std::shared_ptr<UntypedStream> open_stream(Runtime& runtime,
                                           const std::function<UntypedFuture(UntypedYield)>& call);

/// `type` is that of a FunctionActor.
UntypedFuture run_function(Runtime& runtime, const ActorType& type, const RunOptions& options,
                           Payload arguments);
/// `next_arguments` returns nothing at the end. One thread at a time calls it, and none does once
/// the stream is destroyed.
std::shared_ptr<UntypedStream> map_function(Runtime& runtime, const ActorType& type,
                                            const RunOptions& options,
                                            std::function<std::optional<Payload>()> next_arguments);

// For the running handler.
std::uint64_t start_timer(std::chrono::nanoseconds delay, std::string_view handler,
                          Payload arguments);
void go_on_with(std::unique_ptr<NextStep> step);
/// Returns a token for the call that is being handled.
std::string running_call();
void postpone_answer(std::string_view token);
void give_answer(std::string_view token, const std::function<Payload(Runtime&)>& result);
void give_failure(std::string_view token, const Error& failure);
/// Returns what `action` returns, or what it returned before a recovery.
Payload run_once(const std::function<Payload(Runtime&)>& action);

}  // namespace ferry::detail
