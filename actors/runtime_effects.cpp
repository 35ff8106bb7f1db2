// Carries out what the router asks for.

#include "actors/checkpoints.hpp"
#include "actors/hosting/cell.hpp"
#include "actors/runtime.hpp"
#include "persistence/log.hpp"

namespace ferry::detail {

void Runtime::finish_step(std::unique_lock<std::mutex> lock, const NodeId& lost) {
  Completed completed;
  for (auto& effect : router_.take(Clock::now())) carry_out(effect, completed);
  if (lost) {
    anchors_->forget(lost);
    transport_->unmute(lost);
  }
  if (const auto deadline = router_.host().deadline(); deadline < tick_at_) {
    tick_at_ = deadline;
    alarms_->at(deadline, [this] {
      step([this](Router& router) {
        tick_at_ = never;
        router.host().tick(Clock::now());
      });
    });
  }
  lock.unlock();
  for (auto& [completion, result] : completed) completion(std::move(result));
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
      [&](effect::Activate& activate) {
        const bool system = is_system_type(activate.image->snapshot.type);
        host(activate.instance, std::move(activate.place), {system ? Lane::system : Lane::task});
        queue(activate.instance,
              [image = activate.image](Cell& cell) { cell.restore(image->snapshot); });
      },
      [&](effect::Deliver& deliver) {
        queue(deliver.instance,
              [letter = std::move(deliver.letter)](Cell& cell) { cell.handle(*letter); });
      },
      [&](const effect::Freeze& freeze) {
        hosted_.at(freeze.instance.number).cell->pause();
        queue(freeze.instance, &Cell::freeze);
      },
      [&](const effect::Thaw& thaw) { queue(thaw.instance, &Cell::thaw); },
      [&](const effect::Discard& discard) {
        hosted_.at(discard.instance.number).cell->doom();
        queue(discard.instance, [to = discard.moved_to](Cell& cell) { cell.destroy(to); });
        leaders_.erase(discard.instance.actor);
        hosted_.erase(discard.instance.number);
      },
      [&](effect::Save& request) {
        checkpointer_->post(
            [this, checkpoint = std::move(request.checkpoint)] { save(checkpoint); });
      },
      [&](const effect::Erase& erase) {
        if (auto watcher = end_watchers_.extract(erase.actor)) alarms_->soon(watcher.mapped());
        checkpointer_->post([this, actor = erase.actor] {
          if (auto done = erase_checkpoint(store_, actor); !done)
            log(Severity::warning, done.error().what());
        });
      },
      [](const effect::Warn& warn) { log(Severity::warning, warn.message); },
  };
  std::visit(cases, effect);
}

void Runtime::send_frame(const NodeId& peer, const Frame& frame) {
  auto encoded = encode_frame(frame);
  anchors_->lend(peer, encoded.pins);
  transport_->send(peer, channel_of(frame), std::move(encoded.bytes));
}

void Runtime::save(const Checkpoint& checkpoint) {
  // A system actor means nothing once the files that this process has open are closed.
  const auto saved = is_system_type(checkpoint.image->snapshot.type)
                         ? Result<>()
                         : save_checkpoint(store_, checkpoint);
  const auto failure = saved ? std::nullopt : std::optional(saved.error());
  step([&](Router& router) { router.home().saved(checkpoint.actor, checkpoint.epoch, failure); });
}

Cell& Runtime::host(const Instance& instance, std::string place, SpawnOptions options) {
  const auto stoppable = options.lane == Lane::task ? Cell::Stoppable::yes : Cell::Stoppable::no;
  auto& hosted = hosted_[instance.number];
  hosted.cell = std::make_shared<Cell>(*this, instance, std::move(place), stoppable);
  hosted.mailbox = stage_->spawn(options.lane);
  hosted.options = std::move(options);
  return *hosted.cell;
}

void Runtime::queue(const Instance& instance, std::function<void(Cell&)> job) {
  const auto found = hosted_.find(instance.number);
  if (found == hosted_.end()) return;
  found->second.mailbox->post([cell = found->second.cell, job = std::move(job)] { job(*cell); });
}

void Runtime::run_in_cell(const Instance& instance, std::function<void(Cell&)> job) {
  const std::lock_guard lock(mutex_);
  queue(instance, std::move(job));
}

}  // namespace ferry::detail
