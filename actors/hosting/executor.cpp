#include "actors/hosting/executor.hpp"

#include <caf/allowed_unsafe_message_type.hpp>
#include <caf/send.hpp>

#include "actors/hosting/scheduler.hpp"

#ifdef __SANITIZE_THREAD__
#include <sanitizer/tsan_interface.h>
#include "persistence/base/mutex.hpp"
#endif

namespace ferry::detail {

struct Executor::Mailbox {
  ThreadClass thread_class;
  bool is_abandoned = false;
  std::uint32_t jobs = 0;
  caf::actor actor;
};

/// A job with no mailbox ends the actor. A job never leaves the process, so CAF need not serialise
/// it.
struct Job {
  mutable std::shared_ptr<Executor::Mailbox> mailbox;
  mutable std::function<void()> run;
};

}  // namespace ferry::detail

CAF_ALLOW_UNSAFE_MESSAGE_TYPE(ferry::detail::Job)

namespace ferry::detail {
namespace {

constexpr std::size_t most_spare_actors = 256;

// A mailbox orders jobs by atomics inside libcaf, which TSan cannot see. These tell it.
#ifdef __SANITIZE_THREAD__
void happens_before(caf::abstract_actor* actor) { __tsan_release(actor); }
void happens_after(caf::abstract_actor* actor) { __tsan_acquire(actor); }
#else
void happens_before(caf::abstract_actor* /*actor*/) {}
void happens_after(caf::abstract_actor* /*actor*/) {}
#endif

class JobActor final : public ThreadClassActor {
 public:
  using AfterJob = std::function<void(Executor::Mailbox&)>;

  JobActor(caf::actor_config& config, ThreadClass thread_class, AfterJob after_job)
      : ThreadClassActor(config, thread_class), after_job_(std::move(after_job)) {}
  ~JobActor() override { happens_after(this); }

  caf::behavior make_behavior() override {
    return {[this](const Job& job) {
      happens_after(this);
      if (job.mailbox) {
        std::exchange(job.run, nullptr)();  // What it holds is destroyed here too.
        after_job_(*std::exchange(job.mailbox, nullptr));
      } else {
        quit();
      }
      happens_before(this);
    }};
  }

 private:
  AfterJob after_job_;
};

/// CAF makes a thread that starts a system or spawns an actor hold the system's logger. The system
/// could then not end before that thread does.
void release_logger() { caf::logger::set_current_actor_system(nullptr); }

void send(const caf::actor& actor, Job job) {
  auto message = caf::make_mailbox_element(nullptr, caf::make_message_id(), {}, std::move(job));
  auto* receiver = caf::actor_cast<caf::abstract_actor*>(actor);
  happens_before(receiver);
  receiver->enqueue(std::move(message), nullptr);
  happens_before(receiver);  // Its end.
}

}  // namespace

class Executor::System {
 public:
  System() { release_logger(); }

  ~System() {
    const MutexLock lock(mutex_);
    room_ = 0;
    for (auto& spares : spares_) {
      for (const auto& actor : std::exchange(spares, {})) send(actor, {});
    }
  }

  caf::actor begin_job(Mailbox& mailbox) {
    const MutexLock lock(mutex_);
    if (mailbox.jobs++ > 0) return mailbox.actor;
    ++busy_count_of(mailbox);
    auto& spares = spares_of(mailbox);
    if (spares.empty()) {
      const JobActor::AfterJob after_job = [this](Mailbox& done) { end_job(done); };
      spares.push_back(actors_.spawn<JobActor, caf::lazy_init>(mailbox.thread_class, after_job));
      release_logger();
    }
    mailbox.actor = std::move(spares.back());
    spares.pop_back();
    return mailbox.actor;
  }

  bool has_jobs() {
    const MutexLock lock(mutex_);
    return busy_ + busy_and_abandoned_ > 0;
  }

  bool is_busy() { return static_cast<Scheduler&>(actors_.scheduler()).is_busy(); }

  void abandon(Mailbox& mailbox) {
    const MutexLock lock(mutex_);
    if (std::exchange(mailbox.is_abandoned, true) || mailbox.jobs == 0) return;
    --busy_;
    ++busy_and_abandoned_;
  }

  bool wait_until_idle(std::chrono::milliseconds grace) {
    MutexLock lock(mutex_);
    idle_.wait(lock, [&]() FERRY_REQUIRES(mutex_) { return busy_ == 0; });
    return idle_.wait_for(lock, grace,
                          [&]() FERRY_REQUIRES(mutex_) { return busy_and_abandoned_ == 0; });
  }

 private:
  std::size_t& busy_count_of(const Mailbox& mailbox) FERRY_REQUIRES(mutex_) {
    return mailbox.is_abandoned ? busy_and_abandoned_ : busy_;
  }

  void end_job(Mailbox& mailbox) {
    const MutexLock lock(mutex_);
    if (--mailbox.jobs > 0) return;
    if (--busy_count_of(mailbox) == 0) idle_.notify_all();
    auto actor = std::exchange(mailbox.actor, {});
    auto& spares = spares_of(mailbox);
    if (spares.size() < room_) {
      spares.push_back(std::move(actor));
    } else {
      send(actor, {});
    }
  }

  std::vector<caf::actor>& spares_of(const Mailbox& mailbox) FERRY_REQUIRES(mutex_) {
    return spares_.at(static_cast<std::size_t>(mailbox.thread_class));
  }

  Mutex mutex_;
  // The mailboxes that have jobs.
  std::size_t busy_ FERRY_GUARDED_BY(mutex_) = 0;
  std::size_t busy_and_abandoned_ FERRY_GUARDED_BY(mutex_) = 0;
  CondVar idle_;
  std::array<std::vector<caf::actor>, 2> spares_ FERRY_GUARDED_BY(mutex_);
  std::size_t room_ FERRY_GUARDED_BY(mutex_) = most_spare_actors;
  Scheduler::Config config_;
  caf::actor_system actors_{config_};  ///< It waits for its actors, which use the rest.
};

Executor::Executor() : system_(std::make_unique<System>()) {}
Executor::~Executor() = default;

std::shared_ptr<Executor::Mailbox> Executor::make_mailbox(ThreadClass thread_class) {
  return std::make_shared<Mailbox>(Mailbox{thread_class});
}

void Executor::post(std::shared_ptr<Mailbox> mailbox, std::function<void()> job) {
  const auto actor = system_->begin_job(*mailbox);
  send(actor, {std::move(mailbox), std::move(job)});
}

bool Executor::has_jobs() const { return system_->has_jobs(); }
bool Executor::is_busy() const { return system_->is_busy(); }

void Executor::abandon(Mailbox& mailbox) { system_->abandon(mailbox); }

bool Executor::wait_until_idle(std::chrono::milliseconds grace) {
  return system_->wait_until_idle(grace);
}

}  // namespace ferry::detail
