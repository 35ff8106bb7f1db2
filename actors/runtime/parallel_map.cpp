// Node::map(): sends items to the actors that a MapSchedule chooses, and puts the results in order.
#include <fmt/core.h>

#include "actors/base/limits.hpp"
#include "actors/identity/token.hpp"
#include "actors/runtime/function.hpp"
#include "actors/runtime/guarded.hpp"
#include "actors/runtime/map_schedule.hpp"
#include "actors/runtime/value_queue.hpp"
#include "ferry/detail/untyped.hpp"

namespace ferry::detail {
namespace {

using NextArguments = std::function<std::optional<Payload>()>;

/// All of its work is done by run(), on one thread at a time. Other threads queue events for that.
class ParallelMap : public std::enable_shared_from_this<ParallelMap> {
 public:
  ParallelMap(Runtime& runtime, const ActorType& type, RunOptions options, NextArguments next)
      : runtime_(runtime.shared_from_this()),
        type_(type),
        options_(std::move(options)),
        next_arguments_(std::move(next)) {}

  void start() {
    done_->when_set([self = shared_from_this()] { self->on_done(); });
    runtime_->post([self = shared_from_this()] { self->find_nodes(); });
  }

  UntypedFuture next() { return {runtime_, results_.next()}; }
  UntypedFuture result() { return {runtime_, done_}; }

  /// Returns once the app's range is no longer used.
  void cancel() {
    done_->set(tl::unexpected(error_of(Skip::cancelled)));
    results_.abort(error_of(Skip::cancelled));
    let_go_of_range();
  }

 private:
  struct Item {
    Payload arguments;  ///< Kept until its runner has arrived, in case that fails to.
    std::optional<std::size_t> runner;
    std::shared_ptr<Promise> call;  ///< Null until it is sent.
    bool is_answered = false;
  };

  void queue(std::function<void()> event) {
    MutexLock lock(mutex_);
    events_.push_back(std::move(event));
    if (std::exchange(is_running_, true)) return;
    lock.unlock();
    runtime_->post([self = shared_from_this()] { self->run(); });
  }

  void run() {
    for (MutexLock lock(mutex_); (is_running_ = !events_.empty()); lock.lock()) {
      const auto events = std::exchange(events_, {});
      lock.unlock();
      for (const auto& event : events) event();
      if (is_done()) continue;
      const auto sent = as_result([&] { send_items(); });
      pass_on_results();
      if (!sent) end(sent.error());
      end_if_over();
    }
  }

  [[nodiscard]] bool is_done() const { return done_->wait(Duration::zero()) != nullptr; }

  // It has a thread of its own, because asking a pool takes round trips.
  void find_nodes() {
    std::optional<Error> failure;
    for (std::vector<NodeId> found; found.size() < limits::map_nodes && !is_done();) {
      const auto node = runtime_->choose_helper(options_.node, type_, found);
      if (!node && found.empty()) failure = node.error().within(action());
      if (!node || std::ranges::count(found, *node) > 0) break;
      found.push_back(*node);
      queue([this, node] { schedule_.add_node(*node); });
    }
    queue([this, failure] {
      has_all_nodes_ = true;
      if (!start_failure_) start_failure_ = failure;
    });
  }

  [[nodiscard]] std::string action() const {
    return fmt::format("cannot run {} on \"{}\"", type_.name, options_.node);
  }

  void send_items() {
    while (schedule_.has_room() && (!unsent_.empty() || take_item())) {
      const auto number = *unsent_.begin();
      unsent_.erase(unsent_.begin());
      const auto runner = schedule_.choose();
      if (!schedule_.runners[runner].actor) start_runner(runner);
      send(number, runner);
    }
  }

  bool take_item() {
    const auto number = passed_on_ + items_.size();
    if (has_all_items_ || number - read_ >= options_.in_flight) return false;
    auto arguments = guarded([&] {
      const MutexLock lock(range_mutex_);
      auto next = next_arguments_ ? next_arguments_() : std::nullopt;
      if (next) value_or_throw(check_size(*next, "an item"));
      return next;
    });
    if (!arguments) range_failure_ = arguments.error();
    has_all_items_ = !arguments || !*arguments;
    if (has_all_items_) return false;
    items_.push_back({std::move(**arguments)});
    unsent_.insert(number);
    return true;
  }

  void start_runner(std::size_t runner) {
    const auto& node = schedule_.runners[runner].node;
    const auto name = node == runtime_->id() ? std::string(home_name) : to_hex(node);
    const auto cores = start_function_actor(*runtime_, type_, options_, name, cores_handler, {});
    schedule_.runners[runner].actor = cores->actor();
    cores->when_set([self = shared_from_this(), runner, cores] {
      self->queue([map = self.get(), runner, cores, now = Clock::now()] {
        map->on_arrival(runner, *cores->wait(), now);
      });
    });
  }

  void on_arrival(std::size_t runner, const Result<Payload>& cores, Time now) {
    if (cores) return schedule_.arrived(runner, decode<std::size_t>(cores->bytes).value_or(1), now);
    schedule_.failed(runner);
    if (!start_failure_) start_failure_ = cores.error();
    for (std::size_t index = 0; index < items_.size(); ++index) {
      if (items_[index].runner != runner) continue;
      items_[index] = {std::move(items_[index].arguments)};
      unsent_.insert(passed_on_ + index);
    }
  }

  void send(std::uint64_t number, std::size_t runner) {
    auto& item = items_[number - passed_on_];
    const auto& to = schedule_.runners[runner];
    const auto call = std::make_shared<Promise>(to.actor);
    const auto since = runtime_->timer_clock().now();
    // `in_flight` is the bound here, so the message waits for no room.
    call->set_message(
        runtime_->send(nullptr,
                       {.to = to.actor,
                        .handler = std::string(function_handler),
                        .arguments = to.has_arrived ? std::move(item.arguments) : item.arguments},
                       completing(call)));
    if (options_.timeout) set_deadline(*runtime_, call, since, *options_.timeout, type_.name);
    item.runner = runner;
    item.call = call;
    call->when_set([self = shared_from_this(), number, runner, sent_at = Clock::now()] {
      self->queue([map = self.get(), number, runner, sent_at, now = Clock::now()] {
        map->on_answer(number, runner, sent_at, now);
      });
    });
  }

  void on_answer(std::uint64_t number, std::size_t runner, Time sent_at, Time now) {
    if (number < passed_on_ || items_[number - passed_on_].runner != runner) return;
    auto& item = items_[number - passed_on_];
    item.is_answered = true;
    const auto& from = schedule_.runners[runner];
    schedule_.answered(runner, sent_at, runtime_->round_trip_to(from.node).value_or(Duration()),
                       now);
    const auto& result = *item.call->wait();
    if (result) return;
    // An actor that has ended would fail all the remaining items, and faster than any other.
    if (const auto placement = runtime_->placement_of(from.actor);
        !placement || placement->obstacle) {
      schedule_.failed(runner);
      if (!start_failure_) start_failure_ = result.error();
    }
  }

  void pass_on_results() {
    for (; !items_.empty() && items_.front().is_answered &&
           schedule_.runners[items_.front().runner.value()].has_arrived;
         items_.pop_front(), ++passed_on_) {
      results_.push(*items_.front().call->wait(), [weak = weak_from_this()] {
        if (const auto self = weak.lock()) self->queue([map = self.get()] { ++map->read_; });
      });
    }
  }

  void end_if_over() {
    if (has_all_items_ && items_.empty()) return end(range_failure_);
    if (!has_all_nodes_ || schedule_.can_run_items()) return;
    if (options_.node == auto_name && !schedule_.has_node(runtime_->id()))
      return queue([this] { schedule_.add_node(runtime_->id()); });
    end(start_failure_.value_or(Error(Errc::unreachable, action())));
  }

  void end(const std::optional<Error>& failure) {
    results_.finish(failure);
    failure ? done_->set(tl::unexpected(*failure)) : done_->set(Payload());
  }

  void let_go_of_range() {
    const MutexLock lock(range_mutex_);
    next_arguments_ = nullptr;
  }

  void on_done() {
    let_go_of_range();
    if (const auto& result = *done_->wait(); !result) results_.finish(result.error());
    queue([this] {
      for (const auto& item : items_) {
        if (item.call) withdraw(*runtime_, *item.call, error_of(Skip::cancelled));
      }
      for (const auto& runner : schedule_.runners) {
        if (runner.actor) stop_function_actor(*runtime_, runner.actor);
      }
    });
  }

  const std::shared_ptr<Runtime> runtime_;
  const ActorType& type_;
  const RunOptions options_;
  const std::shared_ptr<Promise> done_ = std::make_shared<Promise>(Address());
  ValueQueue results_;

  Mutex range_mutex_;
  NextArguments next_arguments_ FERRY_GUARDED_BY(range_mutex_);

  Mutex mutex_;
  std::vector<std::function<void()>> events_ FERRY_GUARDED_BY(mutex_);
  bool is_running_ FERRY_GUARDED_BY(mutex_) = false;

  // Only for run(). Items are numbered from 0.
  MapSchedule schedule_;
  std::deque<Item> items_;  ///< From the item numbered `passed_on_`.
  std::set<std::uint64_t> unsent_;
  std::uint64_t passed_on_ = 0;  ///< How many results have gone to `results_`.
  std::uint64_t read_ = 0;       ///< How many of those the app has read.
  bool has_all_items_ = false;
  bool has_all_nodes_ = false;
  std::optional<Error> range_failure_;
  std::optional<Error> start_failure_;  ///< Why the first node to fail has failed.
};

class MapStream final : public UntypedStream {
 public:
  explicit MapStream(std::shared_ptr<ParallelMap> map) : map_(std::move(map)) { map_->start(); }
  MapStream(const MapStream&) = delete;
  MapStream& operator=(const MapStream&) = delete;
  ~MapStream() override { cancel(); }

  UntypedFuture next() override { return map_->next(); }
  UntypedFuture result() override { return map_->result(); }
  void cancel() override { map_->cancel(); }

 private:
  std::shared_ptr<ParallelMap> map_;
};

}  // namespace

std::shared_ptr<UntypedStream> map_function(Runtime& runtime, const ActorType& type,
                                            const RunOptions& options,
                                            NextArguments next_arguments) {
  check_options(options, type);
  return std::make_shared<MapStream>(
      std::make_shared<ParallelMap>(runtime, type, options, std::move(next_arguments)));
}

}  // namespace ferry::detail
