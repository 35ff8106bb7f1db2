// How a member gets rid of its work.
#include "actors/runtime/promise.hpp"
#include "offload/pool/member/member.hpp"
#include "persistence/base/cancellation.hpp"
#include "persistence/base/finally.hpp"

namespace ferry::detail::pool {

using namespace std::chrono_literals;

class Member::Drain {
 public:
  explicit Drain(Member& member) : member_(member), runtime_(member.setting_.runtime) {
    member.set_draining(true);
  }

  /// Starts to move each guest away, unless that is under way. Returns whether all have gone.
  bool step() {
    bool is_empty = true;
    for (const auto& [placement, detail, system] : runtime_.list()) {
      const auto& actor = placement.actor;
      if (actor.home == runtime_.id()) continue;
      is_empty = false;
      auto& guest = guests_[actor];
      guest.is_task = !system;
      if (Clock::now() < guest.next_try) continue;
      try {
        placement.is_detached ? hand_over(actor) : ask_home(actor, guest);
      } catch (const Error& error) {
        guest.next_try = Clock::now() + 500ms;
        if (++guest.failures == most_failures)
          failure = error.within(fmt::format("{} {} stays", placement.type, short_name(actor)));
      }
    }
    return is_empty;
  }

  [[nodiscard]] std::size_t tasks() const {
    return static_cast<std::size_t>(
        std::ranges::count_if(guests_, [](const auto& each) { return each.second.is_task; }));
  }

  std::optional<Error> failure;

 private:
  static constexpr int most_failures = 4;

  struct Guest {
    bool is_task = false;
    std::shared_ptr<Promise> request;
    int failures = 0;
    Time next_try;
  };

  void ask_home(const Address& actor, Guest& guest) {
    if (!guest.request) {
      guest.request = guest.is_task
                          ? runtime_.call(actor, shift_handler, {})
                          : runtime_.call(actor, move_handler, {std::string(home_name), {}});
    }
    if (guest.request->wait(Duration::zero()) == nullptr) return;
    guest.next_try = Clock::now() + 100ms;
    const auto request = std::exchange(guest.request, nullptr);
    value_or_throw(*request->wait());
  }

  void hand_over(const Address& actor) {
    bool is_at_rest = false;
    runtime_.step([&](Router& router) {
      router.failover().suspend(actor);
      is_at_rest = router.failover().state_of(actor) == FailoverProxy::State::waiting;
    });
    NodeId successor;
    const auto find_successor = [&](const Ownership& ownership) {
      auto members = member_.registry_.members();
      members.erase(runtime_.id());
      successor = successor_of(members, ownership.task, ownership.type, ownership.version);
      if (!successor)
        throw Error(Errc::not_found, "its device is offline, and no member can take it");
      return members.at(successor).card;
    };
    if (!is_at_rest || !member_.writer_->hand_over(actor, find_successor) || !successor) return;
    runtime_
        .call(address_of(successor, Service::adviser), "", encode(Inquiry{runtime_.id(), {}, true}))
        ->wait(1s);
  }

  Member& member_;
  Runtime& runtime_;
  std::map<Address, Guest> guests_;
};

void Member::set_draining(bool is_draining) {
  is_draining_ = is_draining;
  setting_.runtime.step([&](Router& router) { router.tenants().close(is_draining); });
  registry_.publish_soon();
}

void Member::undrain() { set_draining(false); }

std::size_t Member::drain() try {
  if (has_drain_call_.exchange(true)) throw Error(Errc::busy, "it is being drained already");
  const Finally ended([&] { has_drain_call_ = false; });
  Drain drain(*this);
  while (!drain.step() || setting_.count_programs() > 0) {
    if (drain.failure) throw Error(*drain.failure);
    if (!is_draining_ || setting_.runtime.has_shut_down())
      throw Error(Errc::cancelled, "it was interrupted");
    pause_for(10ms);
  }
  const auto own = std::ranges::count(setting_.runtime.list(), false, &ActorListing::system);
  if (own == 0) return drain.tasks();
  throw Error(Errc::busy,
              fmt::format("the rest have gone, but this member is the home of {} that "
                          "were spawned on it (wait for them, or see ferry ps and stop)",
                          own));
} catch (const Error& error) {
  throw error.within("cannot drain");
}

void Member::leave(Time deadline) {
  Drain drain(*this);
  while (!drain.step() && !drain.failure && Clock::now() < deadline)
    std::this_thread::sleep_for(10ms);
}

}  // namespace ferry::detail::pool
