#include "actors/runtime/task_shutdown.hpp"

#include "actors/base/limits.hpp"
#include "persistence/base/log.hpp"

namespace ferry::detail {
namespace {

Message request(std::string_view handler, std::string_view argument = {}) {
  return {.handler = std::string(handler), .arguments = {std::string(argument), {}}};
}

Duration time_until(Time time) { return std::max(time - Clock::now(), Duration::zero()); }

}  // namespace

void TaskShutdown::clear_tasks(Time deadline) {
  const auto dismissal = [this](const ActorListing& each) { return dismissal_of(each); };
  const auto if_named = [this](const Message& message) {
    return [this, message](const ActorListing& each) {
      const auto& placement = each.placement;
      const bool stays = placement.awaits_host || placement.outlives_home ||
                         (!placement.moving && names_.keeps_tasks(placement.host));
      return placement.name.empty() || stays ? std::nullopt : std::optional(message);
    };
  };
  runtime_.step([](Router& router) {
    for (const auto& missing_tasks : router.home().missing_tasks()) {
      if (router.home().placement_of(missing_tasks.actor)->name.empty())
        router.home().take_back(missing_tasks.actor, "this node is stopping", {});
    }
  });
  // A task that goes on without this node must have been given its messages.
  ask_each(
      [](const ActorListing& each) {
        const bool is_in_reach = each.placement.outlives_home && !each.placement.is_detached;
        return is_in_reach ? std::optional(request(where_handler)) : std::nullopt;
      },
      deadline);
  // Named tasks finish their messages first, as they may need the other actors for that.
  // One that works in steps goes on from its next step in the next run.
  ask_each(
      [finish = if_named(request(where_handler, "after the mailbox"))](const ActorListing& each) {
        return each.placement.is_stepping ? std::nullopt : finish(each);
      },
      deadline);
  // A task may spawn another as it works off its mailbox.
  while (ask_each(dismissal, deadline)) {
  }
  if (ask_each(if_named(request(park_handler)), deadline)) ask_each(dismissal, deadline);
}

void TaskShutdown::erase_abandoned(Time deadline) {
  if (abandoned_.empty()) return;
  const auto stop_if_abandoned = [this](const ActorListing& each) {
    return abandoned_.contains(each.placement.actor) ? std::optional(request(stop_handler))
                                                     : std::nullopt;
  };
  ask_each(stop_if_abandoned, deadline);
}

std::optional<Message> TaskShutdown::dismissal_of(const ActorListing& actor) const {
  const auto& placement = actor.placement;
  if (actor.system || placement.actor.home != runtime_.id()) {
    const bool stays =
        actor.system ? placement.host == placement.actor.home : placement.is_detached;
    if (stays) return std::nullopt;
    return actor.system ? request(move_handler, home_name) : request(evict_handler);
  }
  const bool stops = placement.name.empty() && !placement.obstacle;
  return stops ? std::optional(request(stop_handler)) : std::nullopt;
}

bool TaskShutdown::ask_each(const MessageFor& message_for, Time deadline) {
  std::map<Address, Request> requests;
  for (const auto& each : runtime_.list()) {
    auto message = message_for(each);
    if (!message) continue;
    message->to = each.placement.actor;
    auto& sent = requests[message->to] = {std::make_shared<Promise>(message->to)};
    if (message->handler == stop_handler) {
      sent.queued = each.placement.queued + 1;
      runtime_.do_not_wait_for(message->to);
    }
    runtime_.send(nullptr, std::move(*message),
                  [reply = sent.reply](Result<Payload> result) { reply->set(std::move(result)); });
  }

  bool any = false;
  while (!requests.empty() && Clock::now() < deadline) {
    const auto next_look = std::min(Clock::now() + limits::shutdown_progress_interval, deadline);
    std::erase_if(requests, [&](const auto& entry) {
      const auto* result = entry.second.reply->wait(time_until(next_look));
      any |= result != nullptr && result->has_value() && entry.first.home == runtime_.id();
      return result != nullptr;
    });
    if (!requests.empty()) abandon_slow_tasks(requests, deadline);
  }
  return any && Clock::now() < deadline;
}

void TaskShutdown::abandon_slow_tasks(std::map<Address, Request>& requests, Time deadline) {
  const auto looks_left =
      std::chrono::duration<double>(time_until(deadline)) / limits::shutdown_progress_interval;
  for (const auto& each : runtime_.list()) {
    const auto& task = each.placement;
    const auto found = requests.find(task.actor);
    if (found == requests.end() || !found->second.queued) continue;
    const auto before = *std::exchange(found->second.queued, task.queued);
    const auto finished = before - std::min(before, task.queued);
    const bool will_finish =
        static_cast<double>(finished) * looks_left >= static_cast<double>(task.queued);
    // A task is not to blame for a large message that is still crossing the link.
    if (!will_finish && !runtime_.transport().is_carrying(task.host, channel_of(task.actor)))
      abandon(task);
  }
}

void TaskShutdown::abandon(const Placement& task) {
  bool is_abandoned = false;
  runtime_.step([&](Router& router) {
    is_abandoned = router.home().abandon(task.actor, {Errc::shut_down, "the node has shut down"});
  });
  if (!is_abandoned) return;
  abandoned_.insert(task.actor);
  log(Severity::warning,
      fmt::format("{} {} was still at work when its node stopped, and is cancelled (call stop() to "
                  "wait for it, or give it a name to go on in the next run)",
                  task.type, short_name(task.actor)));
}

}  // namespace ferry::detail
