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
    while (Clock::now() < ends && !runtime_.has_shut_down() && !has_answered(peer, ends)) {
      const ElasticPool::Waiting waiting;
      std::this_thread::sleep_for(std::chrono::milliseconds(5));
    }
  }
}

bool OldLeases::has_answered(const NodeId& peer, Time deadline) {
  if (const MutexLock lock(mutex_); answered_.contains(peer)) return true;
  if (!runtime_.link_to(peer).up) return false;
  // The peer has no such actor, and says so only after it has dealt with the end of the last
  // session.
  const auto promise = runtime_.request(nullptr, {.to = {peer, random_secret()}});
  const auto* reply = promise->wait(std::max(deadline - Clock::now(), Duration::zero()));
  if (reply == nullptr || *reply || reply->error().code() != Errc::actor_gone) return false;
  const MutexLock lock(mutex_);
  answered_.insert(peer);
  return true;
}

}  // namespace ferry::detail
