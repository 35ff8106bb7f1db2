// Streams: values that a handler or a function yields, and that its caller reads as they come.
//
//   void lines(ferry::Yield<std::string> yield, ferry::File text);     // calls yield(line)
//   for (const std::string& line : reader.stream<&Reader::lines>(std::move(text))) ...
#pragma once

#include <iterator>
#include <optional>

#include "ferry/detail/signature.hpp"
#include "ferry/future.hpp"

namespace ferry {

/// The writing end of a stream. It can be copied, kept in an actor's state, and passed on to a next
/// step or to other actors. An empty one drops its values.
template <class T>
class Yield {
 public:
  using Value = T;

  Yield() = default;
  explicit Yield(detail::UntypedYield yield) : target_(std::move(yield)) {}

  /// Sends a value, which arrives once and in order, across moves and recoveries. It waits only if
  /// the reader is far behind. Once the reader has gone, values are dropped. Call it on the thread
  /// of a handler or a function.
  void operator()(const T& value) const {
    target_.send([&](detail::Runtime& runtime) {
      const detail::Packing packing(runtime);
      const auto& packable = detail::Carrier<T>::packable(value);
      return detail::pack_value(std::tie(packable));
    });
  }

  template <class Packer>
  void msgpack_pack(Packer& packer) const {
    detail::pack_bytes(packer, target_.pack());
  }
  void msgpack_unpack(const msgpack::object& object) {
    target_ = detail::UntypedYield::unpack(object.as<std::string_view>());
  }

 private:
  detail::UntypedYield target_;
};

/// The reading end of a stream of T, from a call whose result is an R. Destroying it cancels the
/// call. Any thread may use it.
template <class T, class R = void>
class Stream {
 public:
  class Iterator;

  Stream() = default;
  explicit Stream(std::shared_ptr<detail::UntypedStream> stream) : stream_(std::move(stream)) {}
  Stream(Stream&&) noexcept = default;
  Stream& operator=(Stream&&) noexcept = default;
  ~Stream() = default;

  /// The next value, or nothing after the last. If the call has failed, the future throws that
  /// after the values that came before. Cancelling this future loses no value.
  [[nodiscard]] Future<std::optional<T>> next() const { return next_of(stream()); }

  /// For a range-based `for`, which waits for each value.
  [[nodiscard]] Iterator begin() const { return Iterator(*this); }
  [[nodiscard]] std::default_sentinel_t end() const { return {}; }

  /// Reads all the remaining values, up to the first failure. The future keeps the stream alive.
  [[nodiscard]] Future<std::vector<T>> collect() const {
    const detail::LocalPromise<std::vector<T>> all({stream().result()});
    collect(stream_, std::make_shared<std::vector<T>>(), all);
    return all.future();
  }

  /// The call's own result. It may not come until most values have been read.
  [[nodiscard]] Future<R> result() const { return Future<R>(stream().result()); }

  /// Cancels the call, and drops the unread values. Reading then throws Errc::cancelled.
  void cancel() const { stream().cancel(); }

 private:
  [[nodiscard]] detail::UntypedStream& stream() const {
    if (!stream_) throw Error(Errc::invalid_argument, "this ferry::Stream is empty");
    return *stream_;
  }

  static Future<std::optional<T>> next_of(detail::UntypedStream& stream) {
    return {stream.next(), [](const detail::UntypedFuture& next) -> std::optional<T> {
              if (detail::UntypedStream::is_end(next.get())) return std::nullopt;
              return detail::unpack_result<T>(next.runtime(), next.get());
            }};
  }

  static void collect(const std::shared_ptr<detail::UntypedStream>& stream,
                      const std::shared_ptr<std::vector<T>>& values,
                      const detail::LocalPromise<std::vector<T>>& all,
                      std::optional<Future<std::optional<T>>> ready = {}) try {
    for (auto next = ready ? *ready : next_of(*stream);; next = next_of(*stream)) {
      if (!next.wait_for({}))
        return next.untyped().call_back([=] { collect(stream, values, all, next); });
      auto value = next.get();
      if (!value) return all.resolve_by([&] { return std::move(*values); });
      values->push_back(std::move(*value));
    }
  } catch (...) {
    all.reject(std::current_exception());
  }

  std::shared_ptr<detail::UntypedStream> stream_;
};

template <class T, class R>
class Stream<T, R>::Iterator {
 public:
  // NOLINTBEGIN(readability-identifier-naming): the standard library looks for these
  using value_type = T;
  using difference_type = std::ptrdiff_t;
  // NOLINTEND(readability-identifier-naming)

  explicit Iterator(const Stream& stream) : stream_(&stream), value_(stream.next().get()) {}

  T& operator*() const { return *value_; }  // NOLINT(bugprone-unchecked-optional-access)
  Iterator& operator++() {
    value_ = stream_->next().get();
    return *this;
  }
  void operator++(int) { ++*this; }
  bool operator==(std::default_sentinel_t /*end*/) const { return !value_; }

 private:
  const Stream* stream_;
  mutable std::optional<T> value_;
};

namespace detail {

template <class Arguments>
struct FirstYield {
  static_assert(
      always_false<Arguments>,
      "to be streamed, a handler or a function takes a ferry::Yield as its first parameter");
};
template <class T, class... Others>
struct FirstYield<std::tuple<Yield<T>, Others...>> {
  using Value = T;
};

/// `call` takes the Yield, calls `Callable` with it, and returns the Future.
template <auto Callable, class Call>
auto stream_of(Runtime& runtime, const Call& call) {
  using Traits = SignatureOf<Callable>;
  using Value = typename FirstYield<typename Traits::Arguments>::Value;
  return Stream<Owned<Value>, typename Traits::Returned>(open_stream(
      runtime, [&](UntypedYield yield) { return call(Yield<Value>(std::move(yield))).untyped(); }));
}

}  // namespace detail
}  // namespace ferry
