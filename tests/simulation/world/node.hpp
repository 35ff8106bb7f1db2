#pragma once

#include "tests/simulation/world/links.hpp"
#include "tests/simulation/world/task.hpp"

namespace ferry::test {

/// One process, which joins the shipped state machines as the Runtime does.
class SimulatedNode {
 public:
  /// What all seeds together have met.
  struct Tally {
    std::size_t checkpoints = 0;
    std::size_t deltas = 0;
    std::size_t rollbacks = 0;
    std::size_t replays = 0;
    std::size_t passes = 0;
    std::size_t takeovers = 0;
    std::size_t adoptions = 0;
    std::size_t direct_messages = 0;  ///< Taken by their receivers, as are the replies.
    std::size_t direct_replies = 0;
    std::size_t between_members = 0;  ///< Direct messages that were sent to a co-member.
    std::size_t orphans = 0;
  };

  SimulatedNode(Hardware& hardware, RangePolicy scheme, Links::Carrier carrier, Tally& tally)
      : life(hardware),
        links(life, std::move(carrier),
              [this](std::size_t peer, const Link::Event& event) { hear(peer, event); }),
        overlay(life, scheme,
                [this](std::size_t peer, const Overlay::Envelope& message) {
                  links.send(peer, 100 + message.file, file_tag + encode(message).bytes);
                }),
        names_(hardware.index, hardware.pooling == Pooling::none, hardware.pooling),
        router_(id_of(hardware.index), {hardware.index + 1, 100 + hardware.starts}, names_),
        archive_(hardware.store, overlay),
        tally_(tally) {
    life.after(hardware.real_time_until(life.now() + lease), [this] { overlay.open(); });
    if (hardware.pooling != Pooling::none && hardware.index != device)
      router_.tenants().set({hardware.pooling == Pooling::keeping, 100, limits::mib});
    overlay.rolled_back = [this](const Address& task) { stored(task, {}); };
    const auto home = id_of(hardware.index);
    step([&](Router& router) { router.home().restore(value_or_throw(archive_.load(home))); });
  }

  void spawn(std::size_t task, Duration checkpoint_interval) {
    const auto instance = router_.spawn(address_of_task(task), "simulated", {task + 1, 3},
                                        {"task" + std::to_string(task), checkpoint_interval, 1000});
    tasks[instance.number] = std::make_shared<Task>(around, instance, true);
  }

  void post(const Instance* sender, Message message, Task::Then then) {
    step([&](Router& router) {
      const auto id = router.send(sender, std::move(message), life.now());
      if (id && then) waiting_.emplace(*id, std::move(then));
    });
  }

  Router& router() { return router_; }

  void step(const std::function<void(Router&)>& input) {
    input(router_);
    const auto effects = router_.take(life.now());
    for (const auto& effect : effects) {
      std::visit([&](const auto& each) { carry_out(each); }, effect);
    }
    life.wake(alarm_, router_.host().deadline(),
              [this] { step([&](Router& router) { router.host().tick(life.now()); }); });
  }

  [[nodiscard]] std::vector<Placement> placements() const { return router_.placements(); }

  Life life;
  Links links;
  Overlay overlay;
  Task::Surroundings around{life, overlay, [this](const auto& input) { step(input); },
                            [this](const Instance* sender, Message message, Task::Then then) {
                              post(sender, std::move(message), std::move(then));
                            }};
  std::map<std::uint64_t, std::shared_ptr<Task>> tasks;
  std::function<void(const Address&)> on_keep;

 private:
  static constexpr char actor_tag = 'a';
  static constexpr char file_tag = 'f';

  void hear(std::size_t peer, const Link::Event& event) {
    if (const auto* lost = std::get_if<Link::Lost>(&event)) {
      overlay.peer_lost(peer);
      return step([&](Router& router) { router.peer_lost(id_of(peer), lost->cause, life.now()); });
    }
    const auto* arrived = std::get_if<Link::Arrived>(&event);
    if (arrived == nullptr && links.are_all_up()) overlay.open();
    if (arrived == nullptr) return step([&](Router& router) { router.peer_up(id_of(peer)); });
    const auto bytes = std::string_view(arrived->frame).substr(1);
    if (arrived->frame[0] == file_tag)
      return overlay.receive(value_or_throw(decode<Overlay::Envelope>(bytes)));
    step([&](Router& router) {
      router.receive(id_of(peer), value_or_throw(decode_frame(bytes, {})), life.now());
    });
  }

  void carry_out(const effect::Send& send) {
    tally_.passes += std::holds_alternative<ActivateTransferred>(send.frame) ? 1 : 0;
    if (const auto* taken = std::get_if<TookDirectly>(&send.frame))
      ++(taken->is_reply ? tally_.direct_replies : tally_.direct_messages);
    tally_.between_members += std::holds_alternative<DirectMessage>(send.frame) ? 1 : 0;
    links.send(index_of(send.peer), channel_of(send.frame),
               actor_tag + encode_frame(send.frame).bytes);
  }

  void carry_out(const effect::Complete& complete) {
    if (auto entry = waiting_.extract(complete.reply.id)) {
      life.after({}, [then = std::move(entry.mapped()), reply = complete.reply] { then(reply); });
    }
  }

  void carry_out(const effect::Activate& activate) {
    tally_.replays += activate.replays ? 1 : 0;
    auto& task = tasks[activate.instance.number] =
        std::make_shared<Task>(around, activate.instance, false);
    task->queue(activate);
  }

  void carry_out(const effect::Discard& discard) {
    const auto task = std::move(tasks.extract(discard.instance.number).mapped());
    task->doom();
    if (!discard.orphan) return;
    task->flush_when_doomed([this, orphan = discard.orphan] {
      step([&](Router& router) { router.host().orphan_ended(*orphan); });
    });
  }

  /// Entries are written a little later and in groups, so that a kill can find some unwritten.
  void carry_out(const effect::Append& append) {
    unwritten_.push_back(append);
    if (unwritten_.size() > 1) return;
    auto& dice = life.hardware.dice;
    life.after(dice.up_to(dice.percent(1) ? 500ms : 1ms), [this] { write_journal(); });
  }

  void write_journal() {
    const auto entries = std::exchange(unwritten_, {});
    if (entries.empty()) return;
    value_or_throw(archive_.append(entries));
    step([&](Router& router) {
      for (const auto& each : entries) router.home().journalled(each.actor, each.position + 1, {});
    });
  }

  void carry_out(const effect::Save& save) {
    on_disk([this, save] {
      write_journal();
      auto& hardware = life.hardware;
      hardware.store.is_full = !around.is_calm && hardware.dice.percent(3);
      const auto saved = archive_.save(save.header, save.checkpoint);
      hardware.store.is_full = false;
      ++tally_.checkpoints;
      tally_.adoptions += save.checkpoint->answers ? 1 : 0;
      tally_.deltas += save.checkpoint->old_layers > 0 ? 1 : 0;
      stored(save.header.actor, saved);
    });
  }

  void carry_out(const effect::Rewind& rewind) {
    ++tally_.rollbacks;
    on_disk([this, rewind] {
      write_journal();
      value_or_throw(archive_.rewind(rewind.header));
    });
  }

  void carry_out(const effect::Erase& erase) {
    on_disk([this, erase] {
      write_journal();
      stored(erase.actor, archive_.erase(erase.actor));
    });
  }

  void carry_out(const effect::CutOff& cut_off) const {
    tasks.at(cut_off.instance.number)->cut_off();
  }

  void carry_out(const effect::Orphaned& /*orphan*/) const { ++tally_.orphans; }

  void carry_out(const effect::RecordChanged& keep) const { on_keep(keep.actor); }

  void carry_out(const effect::ChooseHost& choose) {
    on_disk([this, actor = choose.actor] {
      auto& dice = life.hardware.dice;
      const auto member = !around.is_calm && dice.percent(20)
                              ? fail(Errc::unreachable, "no member answers")
                              : Result<NodeId>(id_of(1 + dice.below(2)));
      step([&](Router& router) { router.home().chosen(actor, member); });
    });
  }

  template <class Other>
  void carry_out([[maybe_unused]] const Other& effect) const {
    if constexpr (requires { effect.instance; }) tasks.at(effect.instance.number)->queue(effect);
  }

  /// Now and then the disk is slow, so that much can happen in the middle of a commit.
  void on_disk(Timeline::Event job) const {
    auto& dice = life.hardware.dice;
    life.after(dice.up_to(dice.percent(10) ? 3s : 20ms), std::move(job));
  }

  void stored(const Address& task, const Result<>& result) {
    on_disk([this, task, failure = result ? std::nullopt : std::optional(result.error())] {
      step([&](Router& router) { router.home().stored(task, failure); });
    });
  }

  SimulatedNames names_;
  Router router_;
  Archive archive_;
  std::vector<effect::Append> unwritten_;
  Tally& tally_;
  std::map<MessageId, Task::Then> waiting_;
  Time alarm_ = never;
};

}  // namespace ferry::test
