// How a device finds its tasks again in a pool or on a server that has kept them, and when it gives
// up.
#include "actors/runtime/promise.hpp"
#include "actors/runtime/system_actor.hpp"
#include "offload/pool/pools.hpp"

namespace ferry::detail::pool {
namespace {

using namespace std::chrono_literals;

/// For a pool that answers, and has not found a member for the task.
constexpr auto longest_doubt = 30s;
constexpr auto finder_patience = 5s;

}  // namespace

Time Pools::search() {
  std::vector<Home::MissingTask> all;
  runtime_.step([&](Router& router) { all = router.home().missing_tasks(); });
  std::map<std::string, std::vector<Home::MissingTask>> by_keeper;
  is_searching_ = !all.empty();
  auto earlier = std::exchange(searches_, {});
  auto latest = Time::min();
  for (const auto& task : all) {
    auto& search = searches_[task.actor] = earlier[task.actor];
    if (task.is_wanted) search.wanted_since = std::min(search.wanted_since, Clock::now());
    latest = std::max(latest, search.wanted_since != never ? search.wanted_since : search.since);
    const auto pool = roster_.pool_of(task.last_host);
    by_keeper[pool.empty() ? roster_.name_of(task.last_host) : pool].push_back(task);
  }
  for (const auto& [keeper, tasks] : by_keeper) {
    for (std::size_t at = 0; at < tasks.size(); at += most_searched_at_once)
      search(keeper,
             std::span(tasks).subspan(at, std::min(most_searched_at_once, tasks.size() - at)));
  }
  if (all.empty()) return never;
  // A device that stays offline should sleep.
  return Clock::now() + std::clamp<Duration>((Clock::now() - latest) / 8, 250ms, 30s);
}

void Pools::search(const std::string& keeper, std::span<const Home::MissingTask> tasks) {
  const auto found = ask_about(keeper, tasks);
  for (std::size_t index = 0; index < tasks.size(); ++index) {
    const auto& task = tasks[index];
    auto& search = searches_.at(task.actor);
    const auto is = [&](TaskLocation::Kind kind) {
      return !found.empty() && found[index].kind == kind;
    };
    const auto has_waited = [](Time since, Duration limit) {
      return since != never && Clock::now() - since >= limit;
    };
    const auto take_back = [&](const std::string& why, const std::string& then_to) {
      runtime_.step([&](Router& router) {
        router.home().take_back(task.actor, fmt::format("\"{}\" {}", keeper, why), then_to);
      });
    };
    search.unsure_since =
        is(TaskLocation::Kind::unsure) ? std::min(search.unsure_since, Clock::now()) : never;
    if (is(TaskLocation::Kind::held)) {
      // The holder offers the task by itself, once it is connected and no handler runs.
      if (!roster_.is_pool(keeper)) continue;
      introduce(keeper, found[index].holder);
      if (runtime_.link_to(node_id_of(found[index].holder.public_key)).up) continue;
    }
    const auto last_host = roster_.find(task.last_host);
    Duration keeps_for = last_host ? absence_ : 0s;
    if (last_host && roster_.keeps_tasks(task.last_host))
      keeps_for = last_host->pool->card.keeps_for;
    if (is(TaskLocation::Kind::nowhere) || has_waited(search.unsure_since, longest_doubt)) {
      take_back("has lost a task", task.is_wanted ? "" : keeper);
    } else if (has_waited(search.wanted_since, runtime_.peer_timeout()) ||
               has_waited(search.since, keeps_for)) {
      take_back("cannot be reached", {});
    }
  }
}

// A member may hold a task that etcd does not know of, so all that are connected are asked.
std::vector<TaskLocation> Pools::ask_about(const std::string& keeper,
                                           std::span<const Home::MissingTask> tasks) {
  std::vector<Address> actors;
  actors.reserve(tasks.size());
  for (const auto& task : tasks) actors.push_back(task.actor);
  std::vector<std::shared_ptr<Promise>> replies;
  const bool is_pool = roster_.is_pool(keeper);
  for (const auto& member : is_pool ? members_of(keeper) : std::vector{tasks.front().last_host}) {
    if (runtime_.link_to(member).up)
      replies.push_back(runtime_.call(address_of(member, Service::finder), "", encode(actors)));
  }
  std::vector<TaskLocation> best;
  const auto deadline = Clock::now() + finder_patience;
  for (const auto& promise : replies) {
    const auto* reply = promise->wait(std::max<Duration>(deadline - Clock::now(), {}));
    // A node that has no finder keeps no tasks.
    if (reply != nullptr && !*reply && reply->error().code() == Errc::actor_gone)
      best.resize(tasks.size());
    if (reply == nullptr || !*reply) continue;
    const auto found = read_message<std::vector<TaskLocation>>(**reply);
    if (found.size() != tasks.size()) continue;
    best.resize(found.size());
    for (std::size_t index = 0; index < found.size(); ++index) {
      if (found[index].kind > best[index].kind) best[index] = found[index];
    }
  }
  return best;
}

}  // namespace ferry::detail::pool
