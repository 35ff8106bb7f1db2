#include "actors/hosting/executor.hpp"

#include <caf/allowed_unsafe_message_type.hpp>
#include <caf/send.hpp>

#include "actors/hosting/scheduler.hpp"

#ifdef __SANITIZE_THREAD__
#include <sanitizer/tsan_interface.h>
#endif

namespace ferry::detail {

struct Executor::Mailbox {
  ThreadClass thread_class;
  bool is_abandoned = false;
  std::uint32_t jobs = 0;
  caf::actor actor;
};

/// One with no mailbox ends the actor. It never leaves the process, so CAF need not serialise it.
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

class JobActor final : public ClassedActor {
 public:
  using AfterJob = std::function<void(Executor::Mailbox&)>;

  JobActor(caf::actor_config& config, ThreadClass thread_class, AfterJob after_job)
      : ClassedActor(config, thread_class), after_job_(std::move(after_job)) {}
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
  ~System() {
    const std::lock_guard lock(mutex_);
    room_ = 0;
    for (auto& spares : spares_) {
      for (const auto& actor : std::exchange(spares, {})) send(actor, {});
    }
  }

  caf::actor begin_job(Mailbox& mailbox) {
    const std::lock_guard lock(mutex_);
    if (mailbox.jobs++ > 0) return mailbox.actor;
    ++busy_count_of(mailbox);
    auto& spares = spares_of(mailbox);
    if (spares.empty()) {
      const JobActor::AfterJob after_job = [this](Mailbox& done) { end_job(done); };
      spares.push_back(actors_.spawn<JobActor, caf::lazy_init>(mailbox.thread_class, after_job));
      // Or this thread would hold CAF's logger, and the system could not end before the thread.
      caf::logger::set_current_actor_system(nullptr);
    }
    mailbox.actor = std::move(spares.back());
    spares.pop_back();
    return mailbox.actor;
  }

  void abandon(Mailbox& mailbox) {
    const std::lock_guard lock(mutex_);
    if (std::exchange(mailbox.is_abandoned, true) || mailbox.jobs == 0) return;
    --busy_;
    ++busy_and_abandoned_;
  }

  bool wait_until_idle(std::chrono::milliseconds grace) {
    std::unique_lock lock(mutex_);
    idle_.wait(lock, [&] { return busy_ == 0; });
    return idle_.wait_for(lock, grace, [&] { return busy_and_abandoned_ == 0; });
  }

 private:
  std::size_t& busy_count_of(const Mailbox& mailbox) {
    return mailbox.is_abandoned ? busy_and_abandoned_ : busy_;
  }

  void end_job(Mailbox& mailbox) {
    const std::lock_guard lock(mutex_);
    if (--mailbox.jobs > 0) return;
    if (--busy_count_of(mailbox) == 0) idle_.notify_all();
    auto actor = std::exchange(mailbox.actor, {});
    auto& spares = spares_of(mailbox);
    spares.size() < room_ ? spares.push_back(std::move(actor)) : send(actor, {});
  }

  std::vector<caf::actor>& spares_of(const Mailbox& mailbox) {
    return spares_.at(static_cast<std::size_t>(mailbox.thread_class));
  }

  std::mutex mutex_;
  // The mailboxes that have jobs.
  std::size_t busy_ = 0;
  std::size_t busy_and_abandoned_ = 0;
  std::condition_variable idle_;
  std::array<std::vector<caf::actor>, 2> spares_;
  std::size_t room_ = most_spare_actors;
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

void Executor::abandon(Mailbox& mailbox) { system_->abandon(mailbox); }

bool Executor::wait_until_idle(std::chrono::milliseconds grace) {
  return system_->wait_until_idle(grace);
}

}  // namespace ferry::detail
