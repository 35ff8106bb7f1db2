#include "actors/hosting/stage.hpp"

#include <caf/actor_system.hpp>
#include <caf/actor_system_config.hpp>
#include <caf/allowed_unsafe_message_type.hpp>
#include <caf/detail/thread_safe_actor_clock.hpp>
#include <caf/event_based_actor.hpp>
#include <caf/scheduler/abstract_coordinator.hpp>
#include <caf/send.hpp>
#include <optional>

#include "actors/hosting/elastic_pool.hpp"

#ifdef __SANITIZE_THREAD__
#include <sanitizer/tsan_interface.h>
#endif

namespace ferry::detail {

/// An empty one ends the actor. It never leaves the process, so CAF need not serialise it.
struct Job {
  mutable std::function<void()> run;
};

}  // namespace ferry::detail

CAF_ALLOW_UNSAFE_MESSAGE_TYPE(ferry::detail::Job)

namespace ferry::detail {
namespace {

/// Messages that an actor may handle before others in the queue get their turn.
constexpr std::size_t messages_per_turn = 64;

// A mailbox orders jobs by atomics inside libcaf, which TSan cannot see. These tell it.
#ifdef __SANITIZE_THREAD__
void happens_before(caf::abstract_actor* actor) { __tsan_release(actor); }
void happens_after(caf::abstract_actor* actor) { __tsan_acquire(actor); }
#else
void happens_before(caf::abstract_actor* /*actor*/) {}
void happens_after(caf::abstract_actor* /*actor*/) {}
#endif

class JobActor final : public caf::event_based_actor {
 public:
  JobActor(caf::actor_config& config, Lane lane) : event_based_actor(config), lane_(lane) {}
  ~JobActor() override { happens_after(this); }

  caf::behavior make_behavior() override {
    return {[this](const Job& job) {
      happens_after(this);
      // What it holds is destroyed here too.
      job.run ? std::exchange(job.run, nullptr)() : quit();
      happens_before(this);
    }};
  }

  [[nodiscard]] Lane lane() const { return lane_; }

 private:
  Lane lane_;
};

/// CAF's own schedulers have a fixed number of threads, which blocking handlers would use up, and
/// the default one polls. This one resumes CAF's actors on elastic pools.
class Scheduler final : public caf::scheduler::abstract_coordinator {
 public:
  using abstract_coordinator::abstract_coordinator;

  void enqueue(caf::resumable* actor) override {
    const auto* ours = dynamic_cast<const JobActor*>(actor);
    auto& pool = ours != nullptr && ours->lane() == Lane::task ? task_pool_ : system_pool_;
    pool->run([this, actor] { resume(actor); });
  }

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

class ActorMailbox final : public Stage::Mailbox {
 public:
  explicit ActorMailbox(caf::actor actor) : actor_(std::move(actor)) {}
  ~ActorMailbox() override { send(nullptr); }
  void post(std::function<void()> job) override { send(std::move(job)); }

 private:
  void send(std::function<void()> job) {
    auto message =
        caf::make_mailbox_element(nullptr, caf::make_message_id(), {}, Job{std::move(job)});
    auto* receiver = caf::actor_cast<caf::abstract_actor*>(actor_);
    happens_before(receiver);
    receiver->enqueue(std::move(message), nullptr);
    happens_before(receiver);  // Its end.
  }

  caf::actor actor_;
};

struct Config : caf::actor_system_config {
  Config() {
    module_factories.emplace_back([](caf::actor_system& system) { return new Scheduler(system); });
  }
};

}  // namespace

struct Stage::System {
  Config config;
  caf::actor_system actors{config};
};

Stage::Stage() : system_(std::make_unique<System>()) {}
Stage::~Stage() = default;

std::unique_ptr<Stage::Mailbox> Stage::spawn(Lane lane) {
  return std::make_unique<ActorMailbox>(system_->actors.spawn<JobActor, caf::lazy_init>(lane));
}

}  // namespace ferry::detail
