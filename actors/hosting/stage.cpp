#include "actors/hosting/stage.hpp"

#include <caf/allowed_unsafe_message_type.hpp>
#include <caf/send.hpp>

#include "actors/hosting/scheduler.hpp"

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

// A mailbox orders jobs by atomics inside libcaf, which TSan cannot see. These tell it.
#ifdef __SANITIZE_THREAD__
void happens_before(caf::abstract_actor* actor) { __tsan_release(actor); }
void happens_after(caf::abstract_actor* actor) { __tsan_acquire(actor); }
#else
void happens_before(caf::abstract_actor* /*actor*/) {}
void happens_after(caf::abstract_actor* /*actor*/) {}
#endif

class JobActor final : public LanedActor {
 public:
  using LanedActor::LanedActor;
  ~JobActor() override { happens_after(this); }

  caf::behavior make_behavior() override {
    return {[this](const Job& job) {
      happens_after(this);
      // What it holds is destroyed here too.
      job.run ? std::exchange(job.run, nullptr)() : quit();
      happens_before(this);
    }};
  }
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

}  // namespace

struct Stage::System {
  Scheduler::Config config;
  caf::actor_system actors{config};
};

Stage::Stage() : system_(std::make_unique<System>()) {}
Stage::~Stage() = default;

std::unique_ptr<Stage::Mailbox> Stage::spawn(Lane lane) {
  return std::make_unique<ActorMailbox>(system_->actors.spawn<JobActor, caf::lazy_init>(lane));
}

}  // namespace ferry::detail
