// Carries out what the router asks for.

#include "actors/hosting/cell.hpp"
#include "actors/runtime.hpp"
#include "persistence/log.hpp"

namespace ferry::detail {

template <class Kind>
concept ForCell = requires(Kind effect) { effect.instance; };

void Runtime::finish_step(std::unique_lock<std::mutex> lock, const NodeId& lost) {
  Completed completed;
  for (auto& effect : router_.take(Clock::now())) carry_out(effect, completed);
  if (lost) {
    anchors_->forget(lost);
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
      [&](const effect::Append& append) {
        const auto done = archive_->append(append.actor, append.position, append.entry);
        if (std::exchange(journal_works_, done.has_value()) && !done) {
          log(Severity::error, done.error().within("a kill would now lose messages").what());
        }
      },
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
      [&](const effect::Gone& gone) {
        if (auto watcher = end_watchers_.extract(gone.actor)) alarms_->soon(watcher.mapped());
      },
      [&](const effect::Place& place) { dispatch(place); },
      [&](const effect::Learn& news) {
        if (dispatcher_) dispatcher_->learn(news);
      },
      [](const effect::Warn& warn) { log(Severity::warning, warn.message); },
      [&](ForCell auto& for_cell) { pass_to_cell(for_cell); },
  };
  std::visit(cases, effect);
}

template <class CellEffect>
void Runtime::pass_to_cell(CellEffect& effect) {
  const auto& instance = effect.instance;
  const auto cell_here = [&]() -> Cell& { return *hosted_.at(instance.number).cell; };
  const auto cases = Overloaded{
      [&](const effect::Activate& activate) {
        const bool system = is_system_type(activate.image->snapshot.type);
        host(instance, activate.place, {system ? Lane::system : Lane::task});
        queue(instance, [activate](Cell& cell) { cell.restore(activate); });
      },
      [&](effect::Deliver& deliver) {
        queue(instance, [letter = std::move(deliver.letter), skip = deliver.skip](Cell& cell) {
          cell.handle(*letter, skip);
        });
      },
      [&](const effect::Fire& fire) {
        queue(instance, [fire](Cell& cell) { cell.fire(fire.timer, fire.skip); });
      },
      [&](const effect::GoLive&) { queue(instance, &Cell::go_live); },
      [&](const effect::Interrupt& interrupt) { cell_here().interrupt(interrupt.id); },
      [&](const effect::Freeze& freeze) {
        cell_here().pause();
        queue(instance, [stays = freeze.stays](Cell& cell) { cell.freeze(stays); });
      },
      [&](const effect::Thaw& thaw) {
        queue(instance, [epoch = thaw.epoch](Cell& cell) { cell.thaw(epoch); });
      },
      [&](const effect::Discard& discard) {
        cell_here().doom();
        queue(instance, [to = discard.moved_to](Cell& cell) { cell.destroy(to); });
        leaders_.erase(instance.actor);
        hosted_.erase(instance.number);
      },
  };
  cases(effect);
}

void Runtime::send_frame(const NodeId& peer, const Frame& frame) {
  auto encoded = encode_frame(frame);
  anchors_->lend(peer, encoded.pins);
  transport_->send(peer, channel_of(frame), std::move(encoded.bytes));
}

// An actor has one such job at a time. Those of different actors share their syncs.
void Runtime::archive(const Address& actor, std::function<Result<>()> job) {
  stage_->spawn(Lane::system)->post([this, actor, job = std::move(job)] {
    const auto done = job();
    const auto failure = done ? std::nullopt : std::optional(done.error());
    step([&](Router& router) { router.home().stored(actor, failure); });
  });
}

void Runtime::dispatch(const effect::Place& place) {
  stage_->spawn(Lane::task)->post([this, place, dispatcher = dispatcher_] {
    const auto done = dispatcher ? dispatcher->place(place.actor)
                                 : fail(Errc::not_found, "this node does no placement");
    const auto failure = done ? std::nullopt : std::optional(done.error());
    step([&](Router& router) { router.home().placed(place, failure); });
  });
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
