#include "fsapi/session/home/old_leases.hpp"

#include <thread>

#include "actors/hosting/elastic_pool.hpp"
#include "actors/identity/token.hpp"
#include "actors/runtime/promise.hpp"
#include "actors/runtime/runtime.hpp"

namespace ferry::detail {
namespace {

constexpr const char* prefix = "lease/";

struct Lessee {
  NodeId peer;
  std::chrono::seconds until{};  ///< Unix time, which unlike the clock of leases outlasts a boot.
  Duration lease{};
  FERRY_FIELDS(peer, until, lease)
};

}  // namespace

OldLeases::OldLeases(Runtime& runtime, Store& store) : runtime_(runtime), store_(store) {
  std::vector<Store::Change> ended;
  for (const auto& [key, bytes] : value_or_throw(store.scan(prefix))) {
    const auto lessee = decode<Lessee>(bytes).value_or(Lessee());
    const auto left = std::min<Duration>(lessee.until - unix_time(), lessee.lease);
    if (left > Duration::zero()) {
      earlier_[lessee.peer] = Clock::now() + left;
    } else {
      ended.push_back({key});
    }
  }
  if (!ended.empty()) std::ignore = store.commit(ended, Store::Survives::kill);
}

void OldLeases::note(const NodeId& peer, Duration lease) {
  const MutexLock lock(mutex_);
  auto& until = noted_until_[peer];
  if (Clock::now() + lease <= until) return;
  // The next note is then due only a lease later. A power cut and a boot take longer than both.
  until = Clock::now() + 2 * lease;
  const Lessee lessee{peer, unix_time() + std::chrono::ceil<std::chrono::seconds>(2 * lease),
                      lease};
  std::ignore =
      store_.commit({{prefix + to_hex(peer), encode(lessee).bytes}}, Store::Survives::kill);
}

void OldLeases::wait_out() {
  for (const auto& [peer, ends] : earlier_) {
    while (Clock::now() < ends && !runtime_.has_shut_down() && !has_dropped_leases(peer, ends)) {
      const ElasticPool::Waiting waiting;
      std::this_thread::sleep_for(std::chrono::milliseconds(5));
    }
  }
}

bool OldLeases::has_dropped_leases(const NodeId& peer, Time deadline) {
  if (const MutexLock lock(mutex_); dropped_.contains(peer)) return true;
  if (!is_ended_worker(peer, deadline) && !has_answered(peer, deadline)) return false;
  const MutexLock lock(mutex_);
  // With its record gone, the next run need not ask about this peer again.
  if (dropped_.insert(peer).second && !noted_until_.contains(peer))
    std::ignore = store_.commit({{prefix + to_hex(peer)}}, Store::Survives::kill);
  return true;
}

bool OldLeases::is_ended_worker(const NodeId& peer, Time deadline) {
  const auto supervisor = runtime_.supervisor_of(peer);
  return supervisor && answers_gone({.to = {supervisor, random_secret()},
                                     .handler = std::string(find_worker_handler),
                                     .arguments = encode(peer)},
                                    deadline);
}

// The peer has no such actor, and says so only after it has dealt with the end of the last session.
bool OldLeases::has_answered(const NodeId& peer, Time deadline) {
  return answers_gone({.to = {peer, random_secret()}}, deadline);
}

bool OldLeases::answers_gone(Message question, Time deadline) {
  if (!runtime_.link_to(question.to.home).up) return false;
  const auto promise = runtime_.request(nullptr, std::move(question));
  const auto* reply = promise->wait(std::max(deadline - Clock::now(), Duration::zero()));
  return reply != nullptr && !*reply && reply->error().code() == Errc::actor_gone;
}

}  // namespace ferry::detail
