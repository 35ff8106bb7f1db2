// Carries out what the router asks for.

#include <thread>

#include "actors/runtime/activation.hpp"
#include "actors/runtime/runtime.hpp"
#include "persistence/base/finally.hpp"
#include "persistence/base/log.hpp"

namespace ferry::detail {

namespace {

std::string why_replayed(const effect::Orphaned& orphan) {
  return "actor " + short_name(orphan.actor) +
         " is replayed, as a task that it called or was called by is";
}

void print_tagged(const std::string& tag, const effect::Print& output) {
  std::string text;
  for (std::string_view rest = output.lines; !rest.empty();) {
    const auto line = rest.substr(0, rest.find('\n'));
    text += fmt::format("[{}] {}\n", tag, line);
    rest.remove_prefix(std::min(line.size() + 1, rest.size()));
  }
  auto* stream = output.is_error_stream ? stderr : stdout;
  std::fwrite(text.data(), 1, text.size(), stream);
  std::fflush(stream);
}

}  // namespace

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

void Runtime::finish_step(MutexLock& lock, JournalWriter writer, const NodeId& lost) {
  Completed completed;
  ++steps_;
  const auto entries_before = journal_.added();
  router_.take(Clock::now(), effects_);
  if (!effects_.empty()) {
    const Finally emptied([&]() FERRY_REQUIRES(mutex_) { effects_.clear(); });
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
      step([this](Router& router) FERRY_REQUIRES(mutex_) {
        tick_.first = never;
        router.host().tick(Clock::now());
      });
    });
  }
  const auto entries = journal_.added();
  const bool is_grouped = writer == JournalWriter::group || writer == JournalWriter::large_group;
  const auto staged = is_grouped ? to_stage(entries_before) : std::nullopt;
  is_gathering_ |= staged && writer == JournalWriter::large_group;
  const bool must_last = writer == JournalWriter::caller || is_grouped;
  const bool writes_here = must_last && entries != entries_before && !staged;
  if (entries != entries_before && writer != JournalWriter::after_delivery)
    last_own_entry_ = entries;
  if (writes_here) ++coming_writers_;
  if (writer != JournalWriter::after_delivery) schedule_journal();
  lock.unlock(mutex_);
  for (auto& [completion, result] : completed) completion(std::move(result));
  if (staged && archive_->stage(entries, *staged)) {
    last_staged_entry_ = entries;
    return;
  }
  if (!writes_here && !staged) return;

  lock.lock(mutex_);
  if (staged) ++coming_writers_;
  const bool must_write = journal_.wait_to_write(lock, entries);
  --coming_writers_;
  if (must_write) return write_journal(lock);
  schedule_journal();
  lock.unlock(mutex_);
}

// A message that survived a kill without the one before it would wait for that in vain.
std::optional<Received> Runtime::to_stage(std::uint64_t entries_before) const {
  if (journal_.added() != entries_before + 1 || has_refused_messages_ ||
      last_own_entry_ > std::max(journal_.answered(), last_staged_entry_.load())) {
    return std::nullopt;
  }
  const auto* received = std::get_if<Received>(&journal_.last());
  if (received == nullptr || !received->may_be_refused() ||
      !received->message->arguments.remote_refs.empty()) {
    return std::nullopt;
  }
  return *received;
}

void Runtime::schedule_journal() {
  if (shut_down_ || !journal_.can_write() || coming_writers_ > 0) return;
  ++coming_writers_;
  executor_->post(Executor::make_mailbox(ThreadClass::system), [this] {
    MutexLock lock(mutex_);
    if (is_gathering_) {
      const Unlocked unlocked(lock);
      std::this_thread::sleep_for(limits::gathering_time);
    }
    is_gathering_ = false;
    --coming_writers_;
    write_journal(lock);
  });
}

void Runtime::write_journal(MutexLock& lock) {
  if (!journal_.can_write()) return lock.unlock(mutex_);
  const auto [ends, failure] = journal_.write(lock, *archive_);
  if (failure) has_refused_messages_ = true;
  if (shut_down_) return lock.unlock(mutex_);
  if (failure) retry_backlog();
  for (const auto& [actor, end] : ends) router_.home().journalled(actor, end, failure);
  finish_step(lock);
}

void Runtime::retry_backlog() {
  if (std::exchange(is_retrying_backlog_, true)) return;
  after_disk_pause([this] {
    step([this](Router&) FERRY_REQUIRES(mutex_) { is_retrying_backlog_ = false; });
    if (!archive_->write_backlog())
      step([this](Router&) FERRY_REQUIRES(mutex_) { retry_backlog(); });
  });
}

void Runtime::after_disk_pause(std::function<void()> job) {
  alarms_->at(Clock::now() + limits::full_disk_retry, [this, job = std::move(job)] {
    step([&](Router&) { executor_->post(Executor::make_mailbox(ThreadClass::system), job); });
  });
}

void Runtime::carry_out(Effect& effect, Completed& completed) {
  // The log may be on a slow disk, so it is written like a completion, without the lock.
  const auto log_later = [&](Severity severity, std::string text) {
    completed.emplace_back([severity, text = std::move(text)](const auto&) { log(severity, text); },
                           Payload());
  };
  const auto cases = Overloaded{
      [&](effect::Send& send) FERRY_REQUIRES(mutex_) {
        auto* forward = std::get_if<Forward>(&send.frame);
        // One that is passed on to a worker keeps the version of its home's disk.
        if (forward != nullptr && extension_ && forward->message->to.home == id_)
          forward->disk_version = extension_->disk_version();
        send_frame(send.peer, send.frame);
      },
      [&](effect::Complete& complete) FERRY_REQUIRES(mutex_) {
        room_.notify_all();
        auto& reply = complete.reply;
        if (auto entry = completions_.extract(reply.id)) {
          completed.emplace_back(std::move(entry.mapped()),
                                 reply.error ? tl::unexpected(*reply.error)
                                             : Result<Payload>(std::move(reply.result)));
        }
      },
      [&](effect::Append& append) FERRY_REQUIRES(mutex_) { journal_.add(std::move(append)); },
      [&](effect::Save& save) {
        const auto actor = save.header.actor;
        archive(actor, [this, save = std::move(save)] {
          const auto& [header, checkpoint, dirty] = save;
          const auto written =
              dirty ? extension_->write_blocks(header.actor, header.epoch, *dirty) : Result<>();
          return written ? archive_->save(header, checkpoint) : written;
        });
      },
      [&](const effect::Rewind& rewind) {
        archive(rewind.header.actor, [this, rewind] { return archive_->rewind(rewind.header); });
      },
      [&](const effect::Erase& erase) {
        archive(erase.actor, [this, erase] { return archive_->erase(erase.actor); });
      },
      [&](const effect::Retry& retry) FERRY_REQUIRES(mutex_) {
        after_disk_pause([this, retry] {
          const auto loaded =
              retry.needs_loading ? std::optional(archive_->load_again(retry.actor)) : std::nullopt;
          step([&](Router& router) { router.home().retry(retry.actor, loaded); });
        });
      },
      [&](const effect::Gone& gone) FERRY_REQUIRES(mutex_) {
        if (auto watcher = end_watchers_.extract(gone.actor)) alarms_->soon(watcher.mapped());
      },
      [&](const effect::AutoPlace& place) FERRY_REQUIRES(mutex_) { dispatch(place); },
      [&](const effect::ChooseHost& choose) FERRY_REQUIRES(mutex_) { dispatch(choose); },
      [&](const effect::WatchPlacement& watch) FERRY_REQUIRES(mutex_) {
        if (placer_) placer_->watch(watch.actor);
      },
      [&](const effect::FindMissingTasks&) { pools_.find_missing_tasks(); },
      [&](const effect::RecordChanged& changed) { pools_.record_changed(changed.actor); },
      [&](const effect::ReportUsage& report) FERRY_REQUIRES(mutex_) {
        if (!placer_) return;
        placer_->learn(report);
        if (report.is_last)
          executor_->post(Executor::make_mailbox(ThreadClass::system),
                          [to = placer_] { to->save(); });
      },
      [&](effect::Moved& moved) FERRY_REQUIRES(mutex_) { note(std::move(moved)); },
      [&](const effect::StartWorker& start) { supervisor_->start(start); },
      [&](const effect::StopWorker& stop) { supervisor_->stop(stop); },
      [&](effect::Print& print) {
        const auto tag = names_.name_of(print.host);
        completed.emplace_back(
            [tag, output = std::move(print)](const auto&) { print_tagged(tag, output); },
            Payload());
      },
      [&](const effect::Orphaned& orphan) { log_later(Severity::info, why_replayed(orphan)); },
      [&](effect::Warn& warn) { log_later(Severity::warning, std::move(warn.text)); },
      [&](ForActivation auto& for_activation)
          FERRY_REQUIRES(mutex_) { pass_to_activation(for_activation); },
  };
  std::visit(cases, effect);
}

template <class ActivationEffect>
void Runtime::pass_to_activation(ActivationEffect& effect) {
  const auto& instance = effect.instance;
  const auto activation_here = [&]() FERRY_REQUIRES(mutex_) -> Activation& {
    return *hosted_.at(instance.number).activation;
  };
  const auto cases = Overloaded{
      [&](const effect::Activate& activate) FERRY_REQUIRES(mutex_) {
        const bool system = is_system_type(activate.image->snapshot.type);
        host(instance, activate.host_name, system ? ThreadClass::system : ThreadClass::task);
        queue(instance, [activate](Activation& activation) { activation.restore(activate); });
      },
      [&](effect::Deliver& deliver) FERRY_REQUIRES(mutex_) {
        ++activity_.messages;
        queue(instance, [message = std::move(deliver.message), skip = deliver.skip,
                         version = deliver.disk_version](Activation& activation) {
          activation.handle(*message, skip, version);
        });
      },
      [&](const effect::Fire& fire) FERRY_REQUIRES(mutex_) {
        queue(instance, [fire](Activation& activation) { activation.fire(fire.timer, fire.skip); });
      },
      [&](const effect::GoLive&) FERRY_REQUIRES(mutex_) { queue(instance, &Activation::go_live); },
      [&](const effect::Interrupt& interrupt)
          FERRY_REQUIRES(mutex_) { activation_here().interrupt(interrupt.id); },
      [&](const effect::CutOff&) FERRY_REQUIRES(mutex_) { activation_here().cut_off(); },
      [&](const effect::Freeze& freeze) FERRY_REQUIRES(mutex_) {
        activation_here().pause();
        queue(instance,
              [stays = freeze.stays](Activation& activation) { activation.freeze(stays); });
      },
      [&](const effect::Thaw& thaw) FERRY_REQUIRES(mutex_) {
        queue(instance, [epoch = thaw.epoch](Activation& activation) { activation.thaw(epoch); });
      },
      [&](const effect::Discard& discard) FERRY_REQUIRES(mutex_) {
        activation_here().doom(discard.orphan ? Incarnation::Writes::flushed
                                              : Incarnation::Writes::abandoned);
        queue(instance,
              [this, to = discard.moved_to, orphan = discard.orphan](Activation& activation) {
                activation.destroy(to);
                if (orphan) step([&](Router& router) { router.host().orphan_ended(*orphan); });
              });
        if (discard.is_forced || not_waited_for_.contains(instance.actor))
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
  if (const auto* probe = std::get_if<LinkProbe>(&frame); probe != nullptr && probe->program)
    transport_->hint(peer, {probe->type, probe->program});
  transport_->send(peer, channel_of(frame), std::move(encoded.bytes));
}

// An actor has one such job at a time. Those of different actors share their syncs.
void Runtime::archive(const Address& actor, std::function<Result<>()> job) {
  executor_->post(Executor::make_mailbox(ThreadClass::system), [this, actor, job = std::move(job)] {
    // The job may drop the last record of a message that another task's entry has taken over.
    if (MutexLock lock(mutex_); journal_.wait_to_write(lock, journal_.added())) write_journal(lock);
    const auto done = job();
    const auto failure = done ? std::nullopt : std::optional(done.error());
    const bool has_backlog = archive_->has_backlog();
    step([&](Router& router) FERRY_REQUIRES(mutex_) {
      if (has_backlog) retry_backlog();
      router.home().stored(actor, failure);
    });
  });
}

void Runtime::dispatch(const effect::AutoPlace& place) {
  executor_->post(Executor::make_mailbox(ThreadClass::task), [this, place, placer = placer_] {
    const auto done = place.stays_in_pool ? pools_.shift(place.actor)
                      : placer            ? placer->place(place.actor)
                                          : fail(Errc::not_found, "this node does no placement");
    const auto failure = done ? std::nullopt : std::optional(done.error());
    step([&](Router& router) { router.home().placed(place, failure); });
  });
}

void Runtime::dispatch(const effect::ChooseHost& choose) {
  const bool is_auto = choose.among == auto_name;
  // A placement policy is an app's code.
  const auto mailbox = Executor::make_mailbox(is_auto ? ThreadClass::task : ThreadClass::system);
  executor_->post(mailbox, [this, choose, is_auto, placer = placer_] {
    const auto host = is_auto ? placer->choose(choose) : pools_.choose(choose);
    step([&](Router& router) { router.home().chosen(choose.actor, host); });
  });
}

Runtime::Hosted& Runtime::host(const Instance& instance, std::string host_name,
                               ThreadClass thread_class) {
  const auto stoppable =
      thread_class == ThreadClass::task ? Activation::Stoppable::yes : Activation::Stoppable::no;
  return hosted_[instance.number] = {
             std::make_shared<Activation>(*this, instance, std::move(host_name), stoppable),
             Executor::make_mailbox(thread_class)};
}

void Runtime::note(effect::Moved moved) {
  ++(moved.is_recovery ? activity_.recoveries : activity_.moves);
  auto& recent = activity_.recent_moves;
  if (recent.size() == limits::remembered_moves) recent.pop_back();
  recent.push_front({std::move(moved), std::chrono::system_clock::now()});
}

bool Runtime::run_in_activation(const Instance& instance, std::function<void(Activation&)> job) {
  const MutexLock lock(mutex_);
  queue(instance, std::move(job));
  return hosted_.contains(instance.number);
}

}  // namespace ferry::detail
