// What ferry/future.hpp calls.
#include "actors/runtime/activation.hpp"
#include "actors/runtime/calls.hpp"
#include "actors/runtime/guarded.hpp"
#include "ferry/detail/untyped.hpp"
#include "persistence/base/log.hpp"

namespace ferry::detail {
namespace {

/// What a callback or a coroutine has thrown. It is logged unless someone asks for it.
class Thrown {
 public:
  explicit Thrown(std::exception_ptr failure) : failure_(std::move(failure)) {}
  Thrown(const Thrown&) = delete;
  Thrown& operator=(const Thrown&) = delete;

  ~Thrown() {
    if (is_seen_) return;
    const auto error = guarded([&]() -> bool { std::rethrow_exception(failure_); }).error();
    if (error.code() == Errc::cancelled || error.code() == Errc::shut_down) return;
    log(Severity::warning, error.within("a callback or a coroutine has failed").what());
  }

  [[noreturn]] void rethrow() {
    is_seen_ = true;
    std::rethrow_exception(failure_);
  }

 private:
  std::exception_ptr failure_;
  std::atomic<bool> is_seen_ = false;
};

Promise& checked(const std::shared_ptr<Promise>& promise) {
  if (!promise) throw Error(Errc::invalid_argument, "this ferry::Future is empty");
  return *promise;
}

}  // namespace

UntypedFuture UntypedFuture::following(const std::vector<UntypedFuture>& sources) {
  UntypedFuture made(nullptr, std::make_shared<Promise>(Address()));
  for (const auto& source : sources) {
    if (!made.runtime_) made.runtime_ = source.runtime_;
    made.follow(source);
  }
  return made;
}

// The promise has no message, so it fails only by being cancelled.
void UntypedFuture::follow(const UntypedFuture& source) const {
  checked(source.promise_);
  promise_->when_set([promise = promise_.get(), weak_source = std::weak_ptr(source.promise_),
                      runtime = std::weak_ptr(source.runtime_)] {
    if (*promise->wait()) return;
    if (auto alive = weak_source.lock()) UntypedFuture(runtime.lock(), std::move(alive)).withdraw();
  });
}

void UntypedFuture::resolve(std::shared_ptr<void> value) const {
  promise_->set(Payload(), {std::move(value)});
}

void UntypedFuture::reject(std::exception_ptr failure) const {
  promise_->set(Payload(), {std::make_shared<Thrown>(std::move(failure)), true});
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
  if (promise.local().is_failure) static_cast<Thrown*>(local())->rethrow();
  return **result;
}

void* UntypedFuture::local() const { return promise_->local().value.get(); }

void UntypedFuture::cancel() const {
  checked(promise_);
  prepare_output();
  withdraw();
}

void UntypedFuture::withdraw() const {
  const auto cause = error_of(Skip::cancelled);
  runtime_ ? detail::withdraw(*runtime_, *promise_, cause)
           : void(promise_->set(tl::unexpected(cause)));
}

void UntypedFuture::when_ready(std::function<void()> job) const {
  checked(promise_).when_set(std::move(job));
}

void UntypedFuture::call_back(std::function<void()> job) const {
  if (running_task()) {
    throw Error(Errc::invalid_argument,
                "a handler cannot use then() or co_await, as the rest would run outside its actor "
                "(use Ref::reply_to)");
  }
  auto logged = [job = std::move(job)] {
    try {
      job();
    } catch (...) {
      const Thrown unseen(std::current_exception());
    }
  };
  when_ready([runtime = runtime_, logged = std::move(logged)]() mutable {
    runtime ? runtime->post(std::move(logged)) : logged();
  });
}

UntypedFuture UntypedFuture::unpack(std::string_view bytes) {
  auto& runtime = Packing::current().runtime();
  auto outcome = value_or_throw(decode<PackedResult>(
      bytes, [&](const Address& grant) { return runtime.ref_table().find(grant); }));
  auto promise = std::make_shared<Promise>(Address());
  outcome.error ? promise->set(tl::unexpected(*outcome.error))
                : promise->set(std::move(outcome.result));
  return {runtime.shared_from_this(), std::move(promise)};
}

}  // namespace ferry::detail
