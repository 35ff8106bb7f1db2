#include "actors/runtime/activation.hpp"

#include <sched.h>

#include "actors/hosting/effort.hpp"
#include "actors/hosting/registry.hpp"
#include "actors/hosting/turn_table.hpp"
#include "actors/runtime/guarded.hpp"
#include "actors/runtime/runtime.hpp"
#include "actors/runtime/unread_values.hpp"
#include "persistence/base/mutex.hpp"

namespace ferry::detail {
namespace {

thread_local Activation* current_activation = nullptr;
thread_local NodeId current_successor;
thread_local NodeId current_sending_peer;

constexpr std::chrono::milliseconds shortest_idle_time{5};

std::size_t usable_cores() {
  cpu_set_t allowed;
  if (::sched_getaffinity(0, sizeof allowed, &allowed) != 0)
    return std::thread::hardware_concurrency();
  return static_cast<std::size_t>(CPU_COUNT(&allowed));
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
    if (snapshot.blocks) {
      incarnation_->set_blocks(runtime_.extension<Extension>().restore_blocks(*snapshot.blocks));
      if (snapshot.blocks->is_cut_off) incarnation_->cut_off();
    }
    const auto state = value_or_throw(saved_state_.restore(snapshot));
    auto restored = snapshot.version == type_->version ? type_->restore(state)
                                                       : type_->upgrade(snapshot.version, state);
    incarnation_->keep_blocks(true);
    return restored;
  });
  // Only now has the type an object here, and so a fingerprint. It may explain a failure, too.
  if (type_ != nullptr && snapshot.fingerprint && !runtime_.has_code_of(instance_.actor.home)) {
    if (const auto same = check_fingerprint(snapshot.type, *snapshot.fingerprint); !same)
      behavior = tl::unexpected(same.error());
  }
  if (behavior) {
    behavior_ = std::move(*behavior);
    timers_started_ = snapshot.timers_started;
    for (const auto& timer : snapshot.timers) timers().add(timer, runtime_.timer_clock().now());
  }
  auto failure = behavior ? std::nullopt : std::optional(behavior.error());
  if (!failure && snapshot.next_step) {
    const auto restored = guarded([&] {
      const TurnTable::Mark mark(instance_.actor, std::nullopt);
      restore_step(*snapshot.next_step);
      return true;
    });
    if (!restored) failure = restored.error();
  }
  // A checkpoint puts the blocks that have just been fetched into the host's store.
  const bool has_fetched = snapshot.blocks && !snapshot.blocks->is_cut_off && !activate.replays;
  runtime_.step([&](Router& router) {
    router.host().activated(instance_, failure);
    if (has_fetched) router.host().request_move(instance_, {});
  });
  set_alarm();
}

void Activation::restore_step(const SavedStep& saved) {
  const Running running(*this);
  auto next = behavior_->unpack_step(saved.handler, saved.arguments);
  if (!next) {
    throw Error(Errc::version_mismatch,
                fmt::format("{} has no step {} to go on with", type_->name, saved.handler));
  }
  stepping_ = SteppingCall{std::move(next), saved.readers};
  for (const auto& reader : saved.readers) unread_values().inherit(reader);
}

// A call that is paused between two steps is the first to be delivered again.
void Activation::handle(const Message& message, Skip skip, std::uint64_t disk_version) {
  if (!active()) return;
  running_ = message.id;
  do {
    if (stepping_ && !replaying_) wait_for_readers();
  } while (active() && take_turn(message, skip, disk_version));
  running_ = {};
  if (!has_cancelled_ || stepping_) return;
  const MutexLock lock(interruptions_mutex);
  std::erase(interruptions_->cancelled, message.id);
  has_cancelled_ = !interruptions_->cancelled.empty();
}

bool Activation::take_turn(const Message& message, Skip skip, std::uint64_t disk_version) {
  if (skip == Skip::no && is_cancelled()) skip = Skip::cancelled;
  if (message.handler == refused_handler) skip = Skip::refused;
  const auto [started, given_up] = begin(0, skip);
  const TurnTable::Mark mark(instance_.actor, started);
  current_sending_peer = message.from;
  TurnState turn;
  if (stepping_) turn.readers = std::move(stepping_->readers);
  if (given_up) return finish(turn, tl::unexpected(*given_up));
  if (skip != Skip::no) return finish(turn, tl::unexpected(reason_for(skip, message)));
  return finish(turn, serve(message, turn, disk_version));
}

Result<Payload> Activation::serve(const Message& message, TurnState& turn,
                                  std::uint64_t disk_version) {
  if (message.handler == where_handler) return Payload{host_name_, {}};
  if (message.handler == flush_handler) return Payload();
  if (message.handler == cores_handler && task()) return encode(usable_cores());
  if (message.handler == survey_handler && task()) return survey();
  if (message.handler == stop_handler && task()) {
    stopping_ = true;
    return Payload();
  }
  // A step learns nothing from another actor.
  if (!stepping_) incarnation_->note_input(disk_version);
  auto result = run(turn, message.handler, message.arguments);
  // A replay would not be cut short at the same point.
  if (task() && incarnation_->is_recorded() && is_cancelled()) checkpoint_after_handler();
  return result;
}

void Activation::pause() {
  ++pauses_;
  const MutexLock lock(interruptions_mutex);
  wake();
}

void Activation::doom(Incarnation::Writes writes) {
  incarnation_->end(writes);
  const MutexLock lock(interruptions_mutex);
  wake();
}

void Activation::interrupt(const MessageId& message) {
  const MutexLock lock(interruptions_mutex);
  interruptions_.or_default().cancelled.push_back(message);
  has_cancelled_ = true;
  wake();
}

void Activation::wake() {
  if (interruptions_ && interruptions_->unread) interruptions_->unread->wake();
}

bool Activation::is_cancelled(const MessageId& message) const {
  if (incarnation_->is_over()) return true;
  if (!has_cancelled_) return false;
  const MutexLock lock(interruptions_mutex);
  return std::ranges::count(interruptions_->cancelled, message) > 0;
}

TurnStart Activation::begin(std::uint64_t timer, Skip skip) {
  TurnStart start;
  if (!task() || !incarnation_->is_recorded()) return start;
  // The journal must say which turn is running, in case the handler ends the process.
  runtime_.step([&](Router& router) { start = router.host().begin(instance_, timer, skip); },
                Runtime::JournalWriter::caller);
  return start;
}

Result<Payload> Activation::run(TurnState& turn, std::string_view handler,
                                const Payload& arguments) {
  const std::size_t argument_bytes = stepping_ ? 0 : arguments.bytes.size();
  if (usage_ && (usage_->exchanges == 0 || Clock::now() > idle_since_ + shortest_idle_time))
    ++usage_->exchanges;
  const Effort effort(usage_ ? &usage_->effort : nullptr);
  auto result = guarded([&] {
    const Running running(*this);
    turn.arguments = &running.packing;
    const auto step = stepping_ ? std::move(stepping_->next) : nullptr;
    auto returned = step ? step->run(*behavior_) : behavior_->handle(handler, arguments);
    value_or_throw(check_size(returned, "the result"));
    return returned;
  });
  if (usage_) {
    idle_since_ = Clock::now();
    usage_->message_bytes += argument_bytes + (result ? result->bytes.size() : 0);
  }
  return result;
}

void Activation::measure() {
  if (usage_) return;
  Usage before_anyone_asked;
  incarnation_->take_traffic(before_anyone_asked);
  usage_ = std::make_unique<Usage>();
}

Result<Payload> Activation::survey() {
  measure();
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
  TurnState::current()->is_reply_postponed = true;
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

bool Activation::finish(TurnState& turn, std::optional<Result<Payload>> answer) {
  if (incarnation_->has_output_waits()) {
    const Running running(*this);
    incarnation_->run_output_waits();
  }
  if (auto failure = incarnation_->take_turn_failure(); failure && answer && *answer) {
    answer = tl::unexpected(std::move(*failure));
  }
  const bool has_worked = answer && *answer;
  const bool is_postponed = has_worked && turn.is_reply_postponed;
  const bool has_step = has_worked && turn.next_step;
  if (stepping_ || turn.next_step) {
    // The arguments of a step that will not run may hold files.
    const Running running(*this);
    auto next = std::move(turn.next_step);
    stepping_.reset();
    if (has_step && !stopping_) stepping_ = SteppingCall{std::move(next), std::move(turn.readers)};
  }
  if (answer && !has_step && !is_postponed) flush(turn.readers);
  for (const auto& late : turn.late_answers) flush(late.call.readers);
  if (stopping_) {
    // The actor's files are closed before anyone hears that it has stopped.
    const Running running(*this);
    behavior_.reset();
    incarnation_->bring_writes_home();
    // No checkpoint will carry these, so its home must not adopt the task's end without them.
    if (const auto* blocks = incarnation_->blocks(); blocks != nullptr && blocks->is_dirty())
      incarnation_->note_write();
    incarnation_->retire();
  }
  bool goes_on = false;
  const auto report = [&](Router& router) {
    report_home_file_use(router);
    auto& host = router.host();
    const auto now = Clock::now();
    // The move request comes first, so that the caller's next message cannot slip in before the
    // move.
    if (move_request_ && !stopping_) host.request_move(instance_, std::move(*move_request_));
    if (stopping_) report_usage(host);
    if (!answer) {
      host.fired(instance_, now);
    } else if (has_step) {
      goes_on = host.stepped(instance_, now);
    } else if (is_postponed) {
      host.postpone(instance_, running_, now);
    } else {
      host.handled(instance_, std::move(*answer), now);
    }
    for (auto& [call, result] : turn.late_answers)
      host.answer_postponed(instance_, call.message, std::move(result), now);
    if (stopping_) host.ended(instance_);
  };
  runtime_.step(report, Runtime::JournalWriter::caller);
  move_request_.reset();
  if (goes_on) replaying_ = false;
  set_alarm();
  return goes_on;
}

void Activation::freeze(bool stays) {
  if (!behavior_ || incarnation_->is_over()) return;
  const auto since = Clock::now();
  const TurnTable::Mark mark(instance_.actor, std::nullopt);
  auto snapshot = guarded([&] {
    const Running running(*this, stays ? Packing::Purpose::checkpoint : Packing::Purpose::move);
    auto state = behavior_->save();
    value_or_throw(check_size(state, "its state"));
    auto step = stepping_ ? stepping_->next->pack_arguments() : Payload();
    value_or_throw(check_size(step, "its next step"));
    std::ranges::move(step.remote_refs, std::back_inserter(state.remote_refs));
    incarnation_->bring_writes_home();
    Snapshot made{.type = type_->name,
                  .version = type_->version,
                  .timers_started = timers_started_,
                  .is_measured = usage_ != nullptr,
                  .generation = {incarnation_->next_generation()}};
    if (auto* blocks = incarnation_->blocks()) {
      incarnation_->keep_blocks(stays);
      made.blocks = {blocks->save()};
    }
    if (auto lines = fingerprint_of(type_->name); !lines.empty())
      made.fingerprint = {std::move(lines)};
    saved_state_.save(std::move(state), made, task() != nullptr);
    if (timers_) made.timers = timers_->save(runtime_.timer_clock().now());
    if (stepping_) {
      made.next_step = {SavedStep{std::string(stepping_->next->handler()), std::move(step.bytes),
                                  stepping_->readers}};
    }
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
  const bool is_checkpoint = epoch != incarnation_->epoch();
  saved_state_.settle(is_checkpoint);
  if (auto* blocks = incarnation_->blocks(); blocks != nullptr && is_checkpoint)
    blocks->committed();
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
  stepping_.reset();
  behavior_.reset();
  current_successor = {};
  incarnation_->finish_writes();
  timers_.reset();
}

}  // namespace ferry::detail
