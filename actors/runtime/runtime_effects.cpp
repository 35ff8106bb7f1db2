// Carries out what the router asks for.

#include "actors/runtime/activation.hpp"
#include "actors/runtime/runtime.hpp"
#include "persistence/base/finally.hpp"
#include "persistence/base/log.hpp"

namespace ferry::detail {

template <class Kind>
concept ForActivation = requires(Kind effect) { effect.instance; };

template <class Job>
void Runtime::queue(const Instance& instance, Job job) {
  const auto found = hosted_.find(instance.number);
  if (found == hosted_.end()) return;
  const auto& hosted = found->second;
  executor_->post(hosted.mailbox, [activation = hosted.activation, job = std::move(job)] {
    std::invoke(job, *activation);
  });
}

void Runtime::finish_step(std::unique_lock<std::mutex> lock, JournalWriter writer,
                          const NodeId& lost) {
  Completed completed;
  const auto entries_before = journal_.added();
  router_.take(Clock::now(), effects_);
  if (!effects_.empty()) {
    const Finally emptied([&] { effects_.clear(); });
    for (auto& effect : effects_) carry_out(effect, completed);
    transport_->dispatch();
  }
  if (lost) {
    ref_table_->forget(lost);
    transport_->unmute(lost);
  }
  if (const auto deadline = router_.host().deadline(); deadline < tick_.first) {
    alarms_->cancel(tick_);
    tick_ = alarms_->at(deadline, [this] {
      step([this](Router& router) {
        tick_.first = never;
        router.host().tick(Clock::now());
      });
    });
  }
  const auto entries = journal_.added();
  const bool writes_here = writer == JournalWriter::caller && entries != entries_before;
  if (writes_here) ++coming_writers_;
  if (writer != JournalWriter::after_delivery) schedule_journal();
  lock.unlock();
  for (auto& [completion, result] : completed) completion(std::move(result));
  if (!writes_here) return;

  lock.lock();
  const bool must_write = journal_.wait_to_write(lock, entries);
  --coming_writers_;
  must_write ? write_journal(std::move(lock)) : schedule_journal();
}

void Runtime::schedule_journal() {
  if (shut_down_ || !journal_.can_write() || coming_writers_ > 0) return;
  ++coming_writers_;
  executor_->post(Executor::make_mailbox(ThreadClass::system), [this] {
    std::unique_lock lock(mutex_);
    --coming_writers_;
    write_journal(std::move(lock));
  });
}

void Runtime::write_journal(std::unique_lock<std::mutex> lock) {
  if (!journal_.can_write()) return;
  const auto [ends, failure] = journal_.write(lock, *archive_);
  if (shut_down_) return;
  if (failure) retry_backlog();
  for (const auto& [actor, end] : ends) router_.home().journalled(actor, end, failure);
  finish_step(std::move(lock));
}

void Runtime::retry_backlog() {
  if (std::exchange(is_retrying_backlog_, true)) return;
  after_disk_pause([this] {
    step([this](Router&) { is_retrying_backlog_ = false; });
    if (!archive_->write_backlog()) step([this](Router&) { retry_backlog(); });
  });
}

void Runtime::after_disk_pause(std::function<void()> job) {
  alarms_->at(Clock::now() + limits::full_disk_retry, [this, job = std::move(job)] {
    step([&](Router&) { executor_->post(Executor::make_mailbox(ThreadClass::system), job); });
  });
}

void Runtime::carry_out(Effect& effect, Completed& completed) {
  const auto cases = Overloaded{
      [&](const effect::Send& send) { send_frame(send.peer, send.frame); },
      [&](effect::Complete& complete) {
        room_.notify_all();
        auto& reply = complete.reply;
        if (auto entry = completions_.extract(reply.id)) {
          completed.emplace_back(std::move(entry.mapped()),
                                 reply.error ? tl::unexpected(*reply.error)
                                             : Result<Payload>(std::move(reply.result)));
        }
      },
      [&](effect::Append& append) { journal_.add(std::move(append)); },
      [&](effect::Save& save) {
        const auto actor = save.head.actor;
        archive(actor, [this, save = std::move(save)] {
          return archive_->save(save.head, save.checkpoint);
        });
      },
      [&](const effect::Rewind& rewind) {
        archive(rewind.head.actor, [this, rewind] { return archive_->rewind(rewind.head); });
      },
      [&](const effect::Erase& erase) {
        archive(erase.actor, [this, erase] { return archive_->erase(erase.actor); });
      },
      [&](const effect::Retry& retry) {
        after_disk_pause([this, retry] {
          const auto loaded =
              retry.needs_loading ? std::optional(archive_->load_again(retry.actor)) : std::nullopt;
          step([&](Router& router) { router.home().retry(retry.actor, loaded); });
        });
      },
      [&](const effect::Gone& gone) {
        if (auto watcher = end_watchers_.extract(gone.actor)) alarms_->soon(watcher.mapped());
      },
      [&](const effect::Place& place) { dispatch(place); },
      [&](const effect::Choose& choose) { dispatch(choose); },
      [&](const effect::Seek&) { pools_.seek(); },
      [&](const effect::Keep& keep) { pools_.keep(keep.actor); },
      [&](const effect::Learn& news) {
        if (!dispatcher_) return;
        dispatcher_->learn(news);
        if (news.is_last)
          executor_->post(Executor::make_mailbox(ThreadClass::system),
                          [to = dispatcher_] { to->save(); });
      },
      [&](effect::Moved& moved) { note(std::move(moved)); },
      [&](effect::Warn& warn) {
        // The log may be on a slow disk, so it is written like a completion, without the lock.
        completed.emplace_back(
            [message = std::move(warn.message)](const auto&) { log(Severity::warning, message); },
            Payload());
      },
      [&](ForActivation auto& for_activation) { pass_to_activation(for_activation); },
  };
  std::visit(cases, effect);
}

template <class ActivationEffect>
void Runtime::pass_to_activation(ActivationEffect& effect) {
  const auto& instance = effect.instance;
  const auto activation_here = [&]() -> Activation& {
    return *hosted_.at(instance.number).activation;
  };
  const auto cases = Overloaded{
      [&](const effect::Activate& activate) {
        const bool system = is_system_type(activate.image->snapshot.type);
        host(instance, activate.place, system ? ThreadClass::system : ThreadClass::task);
        queue(instance, [activate](Activation& activation) { activation.restore(activate); });
      },
      [&](effect::Deliver& deliver) {
        ++activity_.messages;
        queue(instance, [message = std::move(deliver.message), skip = deliver.skip](
                            Activation& activation) { activation.handle(*message, skip); });
      },
      [&](const effect::Fire& fire) {
        queue(instance, [fire](Activation& activation) { activation.fire(fire.timer, fire.skip); });
      },
      [&](const effect::GoLive&) { queue(instance, &Activation::go_live); },
      [&](const effect::Interrupt& interrupt) { activation_here().interrupt(interrupt.id); },
      [&](const effect::CutOff&) { activation_here().cut_off(); },
      [&](const effect::Freeze& freeze) {
        activation_here().pause();
        queue(instance,
              [stays = freeze.stays](Activation& activation) { activation.freeze(stays); });
      },
      [&](const effect::Thaw& thaw) {
        queue(instance, [epoch = thaw.epoch](Activation& activation) { activation.thaw(epoch); });
      },
      [&](const effect::Discard& discard) {
        activation_here().doom();
        queue(instance,
              [to = discard.moved_to](Activation& activation) { activation.destroy(to); });
        if (not_waited_for_.contains(instance.actor))
          executor_->abandon(*hosted_.at(instance.number).mailbox);
        leaders_.erase(instance.actor);
        hosted_.erase(instance.number);
      },
  };
  cases(effect);
}

void Runtime::send_frame(const NodeId& peer, const Frame& frame) {
  auto encoded = encode_frame(frame);
  ref_table_->lend(peer, encoded.remote_refs);
  transport_->send(peer, channel_of(frame), std::move(encoded.bytes));
}

// An actor has one such job at a time. Those of different actors share their syncs.
void Runtime::archive(const Address& actor, std::function<Result<>()> job) {
  executor_->post(Executor::make_mailbox(ThreadClass::system), [this, actor, job = std::move(job)] {
    // The job may drop the last record of a message that another task's entry has taken over.
    if (std::unique_lock lock(mutex_); journal_.wait_to_write(lock, journal_.added()))
      write_journal(std::move(lock));
    const auto done = job();
    const auto failure = done ? std::nullopt : std::optional(done.error());
    const bool has_backlog = archive_->has_backlog();
    step([&](Router& router) {
      if (has_backlog) retry_backlog();
      router.home().stored(actor, failure);
    });
  });
}

void Runtime::dispatch(const effect::Place& place) {
  executor_->post(
      Executor::make_mailbox(ThreadClass::task), [this, place, dispatcher = dispatcher_] {
        const auto done = place.stays_in_pool ? pools_.shift(place.actor)
                          : dispatcher        ? dispatcher->place(place.actor)
                                       : fail(Errc::not_found, "this node does no placement");
        const auto failure = done ? std::nullopt : std::optional(done.error());
        step([&](Router& router) { router.home().placed(place, failure); });
      });
}

void Runtime::dispatch(const effect::Choose& choose) {
  executor_->post(Executor::make_mailbox(ThreadClass::system), [this, choose] {
    const auto member = pools_.choose(choose);
    step([&](Router& router) { router.home().chosen(choose.actor, member); });
  });
}

Runtime::Hosted& Runtime::host(const Instance& instance, std::string place,
                               ThreadClass thread_class) {
  const auto stoppable =
      thread_class == ThreadClass::task ? Activation::Stoppable::yes : Activation::Stoppable::no;
  return hosted_[instance.number] = {
             std::make_shared<Activation>(*this, instance, std::move(place), stoppable),
             Executor::make_mailbox(thread_class)};
}

void Runtime::note(effect::Moved moved) {
  ++(moved.is_recovery ? activity_.recoveries : activity_.moves);
  auto& recent = activity_.recent_moves;
  if (recent.size() == limits::remembered_moves) recent.pop_back();
  recent.push_front({std::move(moved), std::chrono::system_clock::now()});
}

void Runtime::run_in_activation(const Instance& instance, std::function<void(Activation&)> job) {
  const std::lock_guard lock(mutex_);
  queue(instance, std::move(job));
}

}  // namespace ferry::detail
