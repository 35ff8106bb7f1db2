#include "offload/pool/member/takeover.hpp"

#include "actors/runtime/promise.hpp"
#include "persistence/base/log.hpp"
#include "persistence/base/mutex.hpp"
#include "persistence/base/parallel.hpp"

namespace ferry::detail::pool {
namespace {

using namespace std::chrono_literals;

constexpr auto time_to_object = 700ms;
constexpr std::size_t takeovers_at_once = 8;

}  // namespace

Time Takeover::look() {
  if (!registry_.problem().empty()) return Clock::now() + 1s;
  const auto ownerships = task_store_.ownerships();
  writer_.audit(ownerships);

  const auto members = registry_.members();
  std::vector<Ownership> mine;
  bool has_orphans = false;
  for (const auto& [task, ownership] : ownerships.by_task) {
    const auto owner = node_id_of(ownership.owner.public_key);
    const auto successor = members.contains(owner)
                               ? owner
                               : successor_of(members, task, ownership.type, ownership.version);
    has_orphans |= successor && successor != owner;
    if (successor == runtime_.id() && !writer_.holds(task)) mine.push_back(ownership);
  }
  const auto alive = still_alive(mine);
  std::erase_if(mine, [&](const Ownership& ownership) {
    return alive.contains(node_id_of(ownership.owner.public_key));
  });
  // One that fails must not hold up the rest.
  Mutex mutex;
  std::optional<Error> failure;
  in_parallel(mine.size(), takeovers_at_once, [&](std::size_t index) {
    try {
      take_over(mine[index]);
    } catch (const Error& error) {
      const MutexLock lock(mutex);
      failure = error.within("cannot take over a " + mine[index].type);
    }
  });
  if (failure) throw Error(*failure);
  return Clock::now() + (has_orphans ? 1s : std::min<Duration>(30s, own_.keeps_for / 2));
}

// A member that has only lost etcd goes on with its tasks.
std::set<NodeId> Takeover::still_alive(const std::vector<Ownership>& ownerships) {
  std::map<NodeId, std::shared_ptr<Promise>> calls;
  for (const auto& ownership : ownerships) {
    const auto owner = node_id_of(ownership.owner.public_key);
    if (owner == runtime_.id() || calls.contains(owner)) continue;
    registry_.remember(ownership.owner);
    calls[owner] =
        runtime_.call(address_of(owner, Service::adviser), "", encode(Inquiry{runtime_.id()}));
  }
  std::set<NodeId> alive;
  const auto deadline = Clock::now() + time_to_object;
  for (const auto& [owner, promise] : calls) {
    const auto* reply = promise->wait(std::max<Duration>(deadline - Clock::now(), {}));
    // It refuses a member that has joined since it was cut off.
    if (reply != nullptr && (*reply || reply->error().code() == Errc::denied)) alive.insert(owner);
  }
  return alive;
}

void Takeover::take_over(Ownership ownership) {
  const auto earlier = std::exchange(ownership.owner, own_);
  const auto earlier_id = node_id_of(earlier.public_key);
  const auto term = task_store_.give_unless(
      ownership, earlier_id != runtime_.id() ? MemberRegistry::key_of(earlier_id) : "");
  if (term == 0) return;
  auto record = task_store_.load(ownership.task, ownership.term, own_.keeps_for);
  if (record && !roster_.is_peer(record->actor.home) && registry_.knows(record->actor.home)) {
    throw Error(Errc::io, "this member has not been able to store its device's key yet");
  }
  if (!record || !roster_.is_peer(record->actor.home)) {
    task_store_.remove_before(ownership.task, term);
    return task_store_.end_ownership(ownership.task, term);
  }
  log(Severity::info, fmt::format("taking over {} {}, last on \"{}\"", ownership.type,
                                  short_name(record->actor), earlier.name));
  writer_.adopt(std::move(*record), term);
}

}  // namespace ferry::detail::pool
