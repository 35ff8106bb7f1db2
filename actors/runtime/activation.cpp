#include "actors/runtime/activation.hpp"

#include "actors/base/limits.hpp"
#include "actors/hosting/effort.hpp"
#include "actors/hosting/registry.hpp"
#include "actors/hosting/turn_table.hpp"
#include "actors/runtime/runtime.hpp"
#include "persistence/base/log.hpp"
#include "persistence/base/mutex.hpp"

namespace ferry::detail {
namespace {

thread_local Activation* current_activation = nullptr;
thread_local NodeId current_successor;
thread_local NodeId current_sending_peer;

constexpr std::chrono::milliseconds shortest_idle_time{5};

/// Runs an app's code, whatever it throws.
template <class Code>
auto guarded(Code code) -> Result<decltype(code())> {
  try {
    return code();
  } catch (const Error& error) {
    return tl::unexpected(error);
  } catch (const std::exception& error) {
    return fail(Errc::handler_failed, error.what());
  } catch (...) {
    return fail(Errc::handler_failed, "it threw something that is not a std::exception");
  }
}

Error reason_for(Skip skip, const Message& message) {
  if (skip != Skip::refused) return error_of(skip);
  const auto cause = decode<std::optional<Error>>(message.arguments.bytes);
  return cause && *cause ? **cause : error_of(skip);
}

}  // namespace

struct Activation::Running {
  explicit Running(Activation& activation, Packing::Purpose purpose = Packing::Purpose::message)
      : packing(activation.runtime_, purpose) {
    current_activation = &activation;
  }
  ~Running() { current_activation = nullptr; }
  Packing packing;
};

Activation::Activation(Runtime& runtime, Instance instance, std::string host_name,
                       Stoppable stoppable)
    : runtime_(runtime),
      instance_(instance),
      host_name_(std::move(host_name)),
      stoppable_(stoppable),
      incarnation_(std::make_shared<Incarnation>(instance.actor)) {}

const std::shared_ptr<Incarnation>& Activation::task() const {
  static const std::shared_ptr<Incarnation> none;
  return stoppable_ == Stoppable::yes ? incarnation_ : none;
}

Activation* Activation::current() { return current_activation; }

NodeId Activation::successor_node() { return current_successor; }

NodeId Activation::sending_peer() { return current_sending_peer; }

void Activation::start(const ActorType& type, std::unique_ptr<Behavior> behavior) {
  type_ = &type;
  behavior_ = std::move(behavior);
}

void Activation::restore(const effect::Activate& activate) {
  const auto& snapshot = activate.image->snapshot;
  incarnation_->enter(activate.epoch);
  incarnation_->begin_from(snapshot.generation.value_or(0));
  replaying_ = activate.replays;
  if (snapshot.is_measured) usage_ = std::make_unique<Usage>();
  auto behavior = guarded([&] {
    const TurnTable::Mark mark(instance_.actor, std::nullopt);
    const Running running(*this);
    type_ = value_or_throw(
        find_type(snapshot.type, snapshot.version, instance_.actor.home == runtime_.id()));
    const auto state = value_or_throw(saved_state_.restore(snapshot));
    return snapshot.version == type_->version ? type_->restore(state)
                                              : type_->upgrade(snapshot.version, state);
  });
  // Only now has the type an object here, and so a fingerprint. It may explain a failure, too.
  if (type_ != nullptr && snapshot.fingerprint && !runtime_.has_code_of(instance_.actor.home)) {
    if (const auto same = check_fingerprint(snapshot.type, *snapshot.fingerprint); !same)
      behavior = tl::unexpected(same.error());
  }
  if (behavior) {
    behavior_ = std::move(*behavior);
    timers_started_ = snapshot.timers_started;
    for (const auto& timer : snapshot.timers) timers().add(timer);
  }
  const auto failure = behavior ? std::nullopt : std::optional(behavior.error());
  runtime_.step([&](Router& router) { router.host().activated(instance_, failure); });
  set_alarm();
}

void Activation::handle(const Message& message, Skip skip, std::uint64_t disk_version) {
  if (!active()) return;
  running_ = message.id;
  if (skip == Skip::no && is_cancelled()) skip = Skip::cancelled;
  if (message.handler == refused_handler) skip = Skip::refused;
  const auto [turn, given_up] = begin(0, skip);
  const TurnTable::Mark mark(instance_.actor, turn);
  current_sending_peer = message.from;
  if (given_up) {
    finish(tl::unexpected(*given_up));
  } else if (skip != Skip::no) {
    finish(tl::unexpected(reason_for(skip, message)));
  } else if (message.handler == where_handler) {
    finish(Payload{host_name_, {}});
  } else if (message.handler == survey_handler && task()) {
    finish(survey());
  } else if (message.handler == stop_handler && task()) {
    stopping_ = true;
    finish(Payload{});
  } else {
    incarnation_->note_input(disk_version);
    auto result = run(message.handler, message.arguments);
    // A replay would not be cut short at the same point.
    if (task() && incarnation_->is_recorded() && is_cancelled()) checkpoint_after_handler();
    finish(std::move(result));
  }
  running_ = {};
  if (!has_cancelled_) return;
  const MutexLock lock(cancelled_mutex);
  std::erase(cancelled_, message.id);
  has_cancelled_ = !cancelled_.empty();
}

void Activation::interrupt(const MessageId& message) {
  const MutexLock lock(cancelled_mutex);
  cancelled_.push_back(message);
  has_cancelled_ = true;
}

bool Activation::is_cancelled(const MessageId& message) const {
  if (incarnation_->is_over()) return true;
  if (!has_cancelled_) return false;
  const MutexLock lock(cancelled_mutex);
  return std::ranges::find(cancelled_, message) != cancelled_.end();
}

TurnStart Activation::begin(std::uint64_t timer, Skip skip) {
  TurnStart start;
  if (!task() || !incarnation_->is_recorded()) return start;
  // The journal must say which turn is running, in case the handler ends the process.
  runtime_.step([&](Router& router) { start = router.host().begin(instance_, timer, skip); },
                Runtime::JournalWriter::caller);
  return start;
}

Result<Payload> Activation::run(std::string_view handler, const Payload& arguments) {
  if (usage_ && (usage_->exchanges == 0 || Clock::now() > idle_since_ + shortest_idle_time))
    ++usage_->exchanges;
  const Effort effort(usage_ ? &usage_->effort : nullptr);
  auto result = guarded([&] {
    const Running running(*this);
    auto returned = behavior_->handle(handler, arguments);
    value_or_throw(check_size(returned, "the result"));
    return returned;
  });
  if (usage_) {
    idle_since_ = Clock::now();
    usage_->message_bytes += arguments.bytes.size() + (result ? result->bytes.size() : 0);
  }
  return result;
}

Result<Payload> Activation::survey() {
  if (!usage_) {
    Usage before_anyone_asked;
    incarnation_->take_traffic(before_anyone_asked);
    usage_ = std::make_unique<Usage>();
  }
  runtime_.step([&](Router& router) { report_usage(router.host()); });
  return guarded([&] {
    const Running running(*this);
    auto state = behavior_->peek();
    return Payload{encode(Survey{state.bytes.size()}).bytes, std::move(state.remote_refs)};
  });
}

void Activation::report_usage(Host& host) {
  if (!usage_) return;
  incarnation_->take_traffic(*usage_);
  host.measured(instance_, std::exchange(*usage_, {}));
}

void Activation::report_home_file_use(Router& router) {
  if (const auto use = incarnation_->take_home_file_use()) router.used_home_files(instance_, *use);
}

void Activation::move_after_handler(std::string_view node) {
  if (node.empty()) throw Error(Errc::invalid_argument, "cannot move: the node's name is empty");
  move_request_ = std::string(node);
}

std::function<void(Result<Payload>)> Activation::postpone_reply() {
  is_reply_postponed_ = true;
  return [weak_runtime = runtime_.weak_from_this(), instance = instance_,
          message = running_](Result<Payload> result) {
    const auto runtime = weak_runtime.lock();
    if (!runtime) return;
    if (const auto fits = result ? check_size(*result, "the result") : Result<>(); !fits)
      result = tl::unexpected(fits.error());
    runtime->step([&](Router& router) {
      router.host().answer_postponed(instance, message, std::move(result), Clock::now());
    });
  };
}

void Activation::finish(std::optional<Result<Payload>> answer) {
  if (incarnation_->has_output_waits()) {
    const Running running(*this);
    incarnation_->run_output_waits();
  }
  if (auto failure = incarnation_->take_turn_failure(); failure && answer && *answer) {
    answer = tl::unexpected(std::move(*failure));
  }
  if (stopping_) {
    // The actor's files are closed before anyone hears that it has stopped.
    const Running running(*this);
    behavior_.reset();
    incarnation_->bring_writes_home();
    incarnation_->retire();
  }
  const auto report = [&](Router& router) {
    report_home_file_use(router);
    auto& host = router.host();
    // The move request comes first, so that the caller's next message cannot slip in before the
    // move.
    if (move_request_ && !stopping_) host.request_move(instance_, std::move(*move_request_));
    if (stopping_) report_usage(host);
    if (!answer) {
      host.fired(instance_, Clock::now());
    } else if (is_reply_postponed_) {
      host.postpone(instance_, running_, Clock::now());
    } else {
      host.handled(instance_, std::move(*answer), Clock::now());
    }
    if (stopping_) host.ended(instance_);
  };
  runtime_.step(report, Runtime::JournalWriter::caller);
  move_request_.reset();
  is_reply_postponed_ = false;
  set_alarm();
}

void Activation::freeze(bool stays) {
  if (!behavior_ || incarnation_->is_over()) return;
  const auto since = Clock::now();
  const TurnTable::Mark mark(instance_.actor, std::nullopt);
  auto snapshot = guarded([&] {
    const Running running(*this, stays ? Packing::Purpose::checkpoint : Packing::Purpose::move);
    auto state = behavior_->save();
    value_or_throw(check_size(state, "its state"));
    incarnation_->bring_writes_home();
    Snapshot made{.type = type_->name,
                  .version = type_->version,
                  .timers_started = timers_started_,
                  .is_measured = usage_ != nullptr,
                  .generation = {incarnation_->next_generation()}};
    if (auto lines = fingerprint_of(type_->name); !lines.empty())
      made.fingerprint = {std::move(lines)};
    saved_state_.save(std::move(state), made, task() != nullptr);
    if (timers_) made.timers = timers_->save(Clock::now());
    return made;
  });
  std::ignore = incarnation_->take_turn_failure();  // The next call is not to blame for it.
  // A checkpoint that before_save() asks for is the one that is being taken.
  if (move_request_ && move_request_->empty()) move_request_.reset();
  runtime_.step([&](Router& router) {
    report_home_file_use(router);
    report_usage(router.host());
    router.host().frozen(instance_, std::move(snapshot), since);
  });
}

void Activation::thaw(Epoch epoch) {
  saved_state_.settle(epoch != incarnation_->epoch());
  incarnation_->enter(epoch);
  --pauses_;
  set_alarm();
}

void Activation::go_live() {
  replaying_ = false;
  set_alarm();
}

void Activation::destroy(const NodeId& moved_to) {
  set_alarm();
  const TurnTable::Mark mark(instance_.actor, std::nullopt);
  current_successor = moved_to;
  behavior_.reset();
  current_successor = {};
  incarnation_->run_output_waits();  // The incarnation is over, so this only drops them.
  timers_.reset();
}

std::uint64_t Activation::start_timer(Duration delay, std::string_view handler, Payload arguments) {
  if (timers().size() >= limits::timers_per_actor) {
    throw Error(Errc::limit, fmt::format("an actor can have {} timers", limits::timers_per_actor));
  }
  value_or_throw(check_size(arguments, "the message"));
  timers().add({++timers_started_, delay, std::string(handler), std::move(arguments)});
  return timers_started_;
}

Timers& Activation::timers() {
  if (!timers_) timers_ = std::make_unique<Timers>();
  return *timers_;
}

Time Activation::next_timer() const {
  return timers_ && active() && !replaying_ ? timers_->first().first : never;
}

bool Activation::cancel_timer(std::uint64_t id) { return timers().take(id).has_value(); }

void Activation::fire_timers() {
  const auto now = Clock::now();
  if (auto& alarm = timers().alarm; alarm && alarm->first <= now) alarm.reset();
  while (next_timer() <= now) fire(timers_->first().second, Skip::no);
  set_alarm();
}

void Activation::fire(std::uint64_t timer, Skip skip) {
  if (!behavior_ || incarnation_->is_over()) return;
  const auto due = timers().take(timer);
  if (!due) return finish(std::nullopt);
  const auto [turn, given_up] = begin(timer, skip);
  const TurnTable::Mark mark(instance_.actor, turn);
  incarnation_->note_input();
  const auto result = skip == Skip::no && !given_up
                          ? run(due->handler, due->arguments)
                          : tl::unexpected(given_up.value_or(error_of(skip)));
  if (!result && !incarnation_->is_over()) {
    log(Severity::warning, fmt::format("timer {} of actor {} failed: {}", due->handler,
                                       short_name(instance_.actor), result.error().what()));
  }
  finish(std::nullopt);
}

void Activation::set_alarm() {
  if (!timers_) return;
  const auto due = next_timer();
  auto& alarm = timers_->alarm;
  if (due == (alarm ? alarm->first : never)) return;
  if (alarm) runtime_.alarms().cancel(*std::exchange(alarm, std::nullopt));
  if (due == never) return;
  alarm = runtime_.alarms().at(due, [&runtime = runtime_, instance = instance_] {
    runtime.run_in_activation(instance, [](Activation& activation) { activation.fire_timers(); });
  });
}

}  // namespace ferry::detail
