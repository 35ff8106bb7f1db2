// What ferry/stream.hpp calls. A value of a stream is a message to its reader, and the reply to
// that message says that the reader has room for it. So the journal, which lets no message be sent
// twice, does the same for values.
#include "actors/base/limits.hpp"
#include "actors/runtime/activation.hpp"
#include "actors/runtime/calls.hpp"
#include "actors/runtime/value_queue.hpp"
#include "ferry/detail/untyped.hpp"

namespace ferry::detail {
namespace {

constexpr std::string_view value_handler = "value";

struct PackedYield {
  Address reader;
  std::string handler;
  FERRY_FIELDS(reader, handler)
};

/// Holds back the replies to the values that have come while the app has too many to read.
class ReadWindow {
 public:
  /// Calls `reply` now, or once enough values have been read.
  void add(std::int64_t bytes, std::function<void()> reply) {
    MutexLock lock(mutex_);
    held_.emplace_back(bytes, std::move(reply));
    admit(lock);
  }

  void note_read(std::int64_t bytes) {
    MutexLock lock(mutex_);
    --values_;
    bytes_ -= bytes;
    admit(lock);
  }

 private:
  void admit(MutexLock& lock) FERRY_RELEASES(mutex_) {
    std::vector<std::function<void()>> replies;
    for (; !held_.empty() && std::cmp_less(values_, limits::unread_values) &&
           std::cmp_less(bytes_, limits::unread_bytes);
         held_.pop_front()) {
      ++values_;
      bytes_ += held_.front().first;
      replies.push_back(std::move(held_.front().second));
    }
    lock.unlock(mutex_);
    for (const auto& reply : replies) reply();
  }

  Mutex mutex_;
  std::deque<std::pair<std::int64_t, std::function<void()>>> held_ FERRY_GUARDED_BY(mutex_);
  // Values that have been replied to, less those that were read. A cancelled stream drops values
  // that have had no reply yet, so these can be below 0.
  std::int64_t values_ FERRY_GUARDED_BY(mutex_) = 0;
  std::int64_t bytes_ FERRY_GUARDED_BY(mutex_) = 0;
};

/// The system actor that receives the values of an app's Stream.
class StreamReader final : public Behavior {
 public:
  explicit StreamReader(std::shared_ptr<ValueQueue> values) : values_(std::move(values)) {}

  Payload handle(std::string_view handler, const Payload& arguments) override {
    // The arguments are an array of one value, whose header is one byte.
    if (handler != value_handler || !arguments.bytes.starts_with('\x91'))
      throw Error(Errc::denied, "that actor takes no such message");
    const auto bytes = std::ssize(arguments.bytes);
    window_->add(bytes, [reply = Activation::current()->postpone_reply()] { reply(Payload()); });
    values_->push(Payload{arguments.bytes.substr(1), arguments.remote_refs},
                  [window = window_, bytes] { window->note_read(bytes); });
    return {};
  }

  Payload save() override { throw Error(Errc::invalid_argument, "a stream stays with its app"); }

 private:
  std::shared_ptr<ValueQueue> values_;
  std::shared_ptr<ReadWindow> window_ = std::make_shared<ReadWindow>();
};

class CallStream final : public UntypedStream {
 public:
  CallStream(Runtime& runtime, std::shared_ptr<ValueQueue> values, UntypedFuture call)
      : runtime_(runtime.shared_from_this()), values_(std::move(values)), call_(std::move(call)) {}
  CallStream(const CallStream&) = delete;
  CallStream& operator=(const CallStream&) = delete;
  ~CallStream() override { cancel(); }

  UntypedFuture next() override { return {runtime_, values_->next()}; }
  UntypedFuture result() override { return call_; }

  void cancel() override {
    call_.withdraw();
    values_->abort(error_of(Skip::cancelled));
  }

 private:
  std::shared_ptr<Runtime> runtime_;
  std::shared_ptr<ValueQueue> values_;
  UntypedFuture call_;
};

}  // namespace

std::shared_ptr<UntypedStream> open_stream(Runtime& runtime,
                                           const std::function<UntypedFuture(UntypedYield)>& call) {
  if (running_task()) {
    throw Error(Errc::invalid_argument,
                "a handler cannot read a Stream, which could not move with it (pass "
                "this_actor::yield_to() to get the values as messages)");
  }
  static const ActorType type{"ferry.stream", 1};
  const auto values = std::make_shared<ValueQueue>();
  const auto reader = runtime.spawn(type, std::make_unique<StreamReader>(values),
                                    {.thread_class = ThreadClass::system, .is_listed = false});
  UntypedFuture answer;
  try {
    answer = call({reader.actor, std::string(value_handler)});
  } catch (...) {
    runtime.retire(reader);
    throw;
  }
  answer.when_ready([&runtime, reader, values, answer] {
    const auto result = as_result([&] { std::ignore = answer.get(); });
    const auto finish = [values, result] {
      values->finish(result ? std::nullopt : std::optional(result.error()));
    };
    // The values are in the reader's mailbox by now, but perhaps not in the queue.
    if (!runtime.run_in_activation(reader, [finish](Activation&) { finish(); })) finish();
    runtime.retire(reader);
  });
  return std::make_shared<CallStream>(runtime, values, std::move(answer));
}

void UntypedYield::send(const std::function<Payload(Runtime&)>& arguments) const {
  if (!reader) return;
  auto* activation = Activation::current();
  if (activation == nullptr)
    throw Error(Errc::invalid_argument, "a ferry::Yield works only on a handler's own thread");
  prepare_output();
  activation->yield(
      {.to = reader, .handler = handler, .arguments = arguments(activation->runtime())});
}

std::string UntypedYield::pack() const {
  return reader ? encode(PackedYield{reader, handler}).bytes : "";
}

UntypedYield UntypedYield::unpack(std::string_view bytes) {
  if (bytes.empty()) return {};
  auto [reader, handler] = value_or_throw(decode<PackedYield>(bytes));
  if (auto* turn = TurnState::current(); turn != nullptr && turn->arguments == &Packing::current())
    turn->readers.push_back(reader);
  return {reader, std::move(handler)};
}

}  // namespace ferry::detail
