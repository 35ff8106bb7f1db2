#pragma once

#include <caf/actor_system.hpp>
#include <caf/actor_system_config.hpp>
#include <caf/detail/thread_safe_actor_clock.hpp>
#include <caf/event_based_actor.hpp>
#include <caf/scheduler/abstract_coordinator.hpp>
#include <optional>

#include "actors/hosting/elastic_pool.hpp"
#include "actors/hosting/executor.hpp"

namespace ferry::detail {

/// A CAF actor that tells the Scheduler which pool of threads must run it.
class ThreadClassActor : public caf::event_based_actor {
 public:
  ThreadClassActor(caf::actor_config& config, ThreadClass thread_class)
      : event_based_actor(config), thread_class_(thread_class) {}
  [[nodiscard]] ThreadClass thread_class() const { return thread_class_; }

 private:
  ThreadClass thread_class_;
};

/// CAF's own schedulers have a fixed number of threads, which blocking handlers would use up, and
/// the default one polls. This one resumes CAF's actors on elastic pools.
class Scheduler final : public caf::scheduler::abstract_coordinator {
 public:
  struct Config : caf::actor_system_config {
    Config() {
      module_factories.emplace_back(
          [](caf::actor_system& system) { return new Scheduler(system); });
    }
  };

  using abstract_coordinator::abstract_coordinator;

  void enqueue(caf::resumable* actor) override {
    const auto* ours = dynamic_cast<const ThreadClassActor*>(actor);
    auto& pool =
        ours != nullptr && ours->thread_class() == ThreadClass::task ? task_pool_ : system_pool_;
    pool->run([this, actor] { resume(actor); });
  }

  [[nodiscard]] bool is_busy() { return task_pool_->is_busy() || system_pool_->is_busy(); }

  caf::actor_clock& clock() noexcept override { return clock_; }
  [[nodiscard]] bool detaches_utility_actors() const override { return false; }

  void start() override {
    clock_thread_ = std::thread([this] { clock_.run_dispatch_loop(); });
    abstract_coordinator::start();
  }

  void stop() override {
    stop_actors();
    task_pool_.reset();
    system_pool_.reset();
    clock_.cancel_dispatch_loop();
    clock_thread_.join();
  }

 private:
  /// Messages that an actor may handle before others in the queue get their turn.
  static constexpr std::size_t messages_per_turn = 64;

  struct Unit final : caf::execution_unit {
    using execution_unit::execution_unit;
    void exec_later(caf::resumable* actor) override { system().scheduler().enqueue(actor); }
  };

  void resume(caf::resumable* actor) {
    Unit unit(&system());
    if (actor->resume(&unit, messages_per_turn) == caf::resumable::resume_later) {
      enqueue(actor);
    } else {
      intrusive_ptr_release(actor);
    }
  }

  std::optional<ElasticPool> task_pool_{"ferry.task"};
  std::optional<ElasticPool> system_pool_{"ferry.system"};
  caf::detail::thread_safe_actor_clock clock_;
  std::thread clock_thread_;
};

}  // namespace ferry::detail
