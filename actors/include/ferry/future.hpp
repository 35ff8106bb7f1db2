// Futures: the results of calls, which an app can wait for, be called back with, or co_await.
#pragma once

#include <atomic>
#include <chrono>
#include <coroutine>
#include <functional>
#include <memory>
#include <type_traits>
#include <utility>
#include <vector>

#include "ferry/detail/untyped.hpp"
#include "ferry/detail/values.hpp"

namespace ferry {

template <class T>
class Future;

/// Anything that takes a job and runs it later, such as a function that posts to an event loop.
/// Ferry calls it on one of its own threads.
using CallbackExecutor = std::function<void(std::function<void()>)>;

namespace detail {

template <class T>
class LocalPromise;
template <class T>
struct Awaiter;
template <class T>
struct CoroutinePromise;

template <class T>
struct Unwrapped {
  using Type = T;
};
template <class T>
struct Unwrapped<Future<T>> {
  using Type = T;
};

/// Runs `job` once `future` is ready: through `executor`, or if that is empty, on a thread of
/// Ferry.
inline void call_back(const UntypedFuture& future, CallbackExecutor executor,
                      std::function<void()> job) {
  future.call_back([executor = std::move(executor), job = std::move(job)]() mutable {
    executor ? executor(std::move(job)) : job();
  });
}

}  // namespace detail

/// The answer to a call, when it comes. It can be copied and used from any thread. Dropping it does
/// not cancel the call. A coroutine can co_await it, and can have it as its return type.
template <class T>
class Future {
 public:
  using Value = T;
  using promise_type = detail::CoroutinePromise<T>;  // NOLINT(readability-identifier-naming)

  Future() = default;
  explicit Future(detail::UntypedFuture answer) : Future(std::move(answer), &read_answer) {}
  /// For Ferry's own use.
  Future(detail::UntypedFuture answer, T (*read)(const detail::UntypedFuture&))
      : answer_(std::move(answer)), read_(read) {}

  /// Waits, then returns the handler's result or throws its exception. A ferry::Error keeps its
  /// code; any other exception arrives as Errc::handler_failed with the same what().
  T get() const {  // NOLINT(modernize-use-nodiscard): callers may want only to wait
    std::ignore = answer_.get();
    return read_(answer_);  // NOLINT(*.CallAndMessage): an empty future has thrown by now
  }

  /// Returns whether the answer came within `timeout`.
  [[nodiscard]] bool wait_for(std::chrono::nanoseconds timeout) const {
    return answer_.wait_for(timeout);
  }

  /// Unless the answer is here, makes get() throw Errc::cancelled at once. The message is withdrawn
  /// if it has not begun, and otherwise its handler can see this_actor::is_cancelled(). A future
  /// from then(), when_all() or when_any() cancels the futures that it waits for.
  void cancel() const { answer_.cancel(); }

  /// Calls `callback(Future<T> done)` once there is a result or a failure, on one of Ferry's
  /// threads, where it may block. No thread waits meanwhile. Returns a future of what the callback
  /// returns or throws; if it returns a future, then of that one's result.
  ///
  /// It is for apps. A handler uses Ref::reply_to(), which follows its actor through moves.
  template <class Callback>
  auto then(Callback callback) const {
    return then(CallbackExecutor(), std::move(callback));
  }

  /// The same, but `executor` runs the callback.
  template <class Callback>
  auto then(CallbackExecutor executor, Callback callback) const {
    using Result = std::decay_t<std::invoke_result_t<Callback&, Future>>;
    const detail::LocalPromise<typename detail::Unwrapped<Result>::Type> next({answer_});
    detail::call_back(answer_, std::move(executor),
                      [done = *this, next, held = std::make_shared<Callback>(std::move(callback))] {
                        next.resolve_by([&]() -> Result { return (*held)(Future(done)); });
                      });
    return next.future();
  }

  /// The coroutine goes on on one of Ferry's threads, unless the result is here already.
  detail::Awaiter<T> operator co_await() const { return {*this, {}}; }
  /// `co_await future.on(executor)` goes on through `executor`.
  [[nodiscard]] detail::Awaiter<T> on(CallbackExecutor executor) const {
    return {*this, std::move(executor)};
  }

  /// For Ferry's own use.
  [[nodiscard]] const detail::UntypedFuture& untyped() const { return answer_; }

  /// A future is unpacked only as the first argument of a reply handler, and is never packed.
  void msgpack_unpack(const msgpack::object& object) {
    *this = Future(detail::UntypedFuture::unpack(object.as<std::string_view>()));
  }
  template <class Packer>
  void msgpack_pack(Packer& /*packer*/) const {
    static_assert(detail::always_false<Packer>,
                  "a ferry::Future cannot be sent or saved: use Ref::reply_to() to get a reply "
                  "as a message, and return a ferry::Postponed to answer later");
  }

 private:
  static T read_answer(const detail::UntypedFuture& answer) {
    return detail::unpack_result<T>(answer.runtime(), answer.get());
  }

  detail::UntypedFuture answer_;
  T (*read_)(const detail::UntypedFuture&) = nullptr;
};

namespace detail {

/// A std::vector claims to be copyable whatever it holds.
template <class T>
inline constexpr bool is_copyable = std::is_copy_constructible_v<T>;
template <class Element>
inline constexpr bool is_copyable<std::vector<Element>> = is_copyable<Element>;

/// Completes a future whose result is made in this process, and so need not be packable.
template <class T>
class LocalPromise {
 public:
  using Reader = std::function<T()>;

  explicit LocalPromise(const std::vector<UntypedFuture>& sources)
      : future_(UntypedFuture::following(sources)) {}

  [[nodiscard]] Future<T> future() const { return Future<T>(future_, &read); }

  /// Each get() of the future calls `reader`.
  void resolve(Reader reader) const {
    future_.resolve(std::make_shared<Reader>(std::move(reader)));
  }
  void reject(std::exception_ptr failure) const { future_.reject(std::move(failure)); }

  /// Resolves with what `make` returns or throws: a T, or a Future of one.
  template <class Make>
  void resolve_by(const Make& make) const try {
    using Made = std::invoke_result_t<const Make&>;
    if constexpr (!std::is_same_v<Made, T>) {
      const Future<T> inner = make();
      future_.follow(inner.untyped());
      inner.untyped().call_back([*this, inner] { resolve([inner] { return inner.get(); }); });
    } else if constexpr (std::is_void_v<T>) {
      make();
      resolve([] {});
    } else {
      resolve(reader_of(make()));
    }
  } catch (...) {
    reject(std::current_exception());
  }

 private:
  template <class Value>
  static Reader reader_of(Value value) {
    if constexpr (is_copyable<Value>) {
      return [value = std::move(value)] { return value; };
    } else {
      return [held = std::make_shared<Value>(std::move(value)),
              is_taken = std::make_shared<std::atomic<bool>>()] {
        if (!is_taken->exchange(true)) return std::move(*held);
        throw Error(Errc::invalid_argument, "the result cannot be copied, and has been taken");
      };
    }
  }

  static T read(const UntypedFuture& future) { return (*static_cast<Reader*>(future.local()))(); }

  UntypedFuture future_;
};

template <class T>
struct Awaiter {
  Future<T> future;
  CallbackExecutor executor;

  [[nodiscard]] bool await_ready() const { return !executor && future.wait_for({}); }
  void await_suspend(std::coroutine_handle<> coroutine) const {
    // The coroutine may go on, and destroy this object, before the call returns.
    call_back(UntypedFuture(future.untyped()), executor, [coroutine] { coroutine.resume(); });
  }
  T await_resume() const { return future.get(); }  // NOLINT(modernize-use-nodiscard)
};

/// A coroutine that returns a Future starts at once, and runs to its end even if that is cancelled.
template <class T>
struct CoroutineBase {
  LocalPromise<T> promise{std::vector<UntypedFuture>()};

  [[nodiscard]] Future<T> get_return_object() const { return promise.future(); }
  [[nodiscard]] std::suspend_never initial_suspend() const noexcept { return {}; }
  [[nodiscard]] std::suspend_never final_suspend() const noexcept { return {}; }
  void unhandled_exception() const { promise.reject(std::current_exception()); }
};

template <class T>
struct CoroutinePromise : CoroutineBase<T> {
  void return_value(T value) const {
    this->promise.resolve_by([&] { return std::move(value); });
  }
};

template <>
struct CoroutinePromise<void> : CoroutineBase<void> {
  void return_void() const {
    promise.resolve([] {});
  }
};

template <class T>
std::vector<UntypedFuture> untyped(const std::vector<Future<T>>& futures) {
  std::vector<UntypedFuture> all;
  all.reserve(futures.size());
  for (const auto& each : futures) all.push_back(each.untyped());
  return all;
}

}  // namespace detail

/// Is ready once all of `futures` are. It gives their results in order, or nothing for void ones,
/// or else throws the failure of the first of them that has one.
template <class T>
[[nodiscard]] auto when_all(std::vector<Future<T>> futures) {
  using Results = std::conditional_t<std::is_void_v<T>, void, std::vector<T>>;
  const detail::LocalPromise<Results> all(detail::untyped(futures));
  const auto held = std::make_shared<const std::vector<Future<T>>>(std::move(futures));
  const auto left = std::make_shared<std::atomic<std::size_t>>(held->size() + 1);
  const auto count_one = [all, held, left] {
    if (--*left > 0) return;
    all.resolve([held] {
      if constexpr (std::is_void_v<T>) {
        for (const auto& each : *held) each.get();
      } else {
        Results results;
        results.reserve(held->size());
        for (const auto& each : *held) results.push_back(each.get());
        return results;
      }
    });
  };
  for (const auto& each : *held) each.untyped().when_ready(count_one);
  count_one();
  return all.future();
}

/// Gives the index of the first of `futures` to have a result or a failure. The others go on.
template <class T>
[[nodiscard]] Future<std::size_t> when_any(const std::vector<Future<T>>& futures) {
  if (futures.empty()) throw Error(Errc::invalid_argument, "when_any() needs at least one future");
  const detail::LocalPromise<std::size_t> first(detail::untyped(futures));
  for (std::size_t index = 0; index < futures.size(); ++index)
    futures[index].untyped().when_ready([first, index] { first.resolve([=] { return index; }); });
  return first.future();
}

}  // namespace ferry
