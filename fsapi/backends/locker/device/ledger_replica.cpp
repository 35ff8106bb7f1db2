#include "fsapi/backends/locker/device/ledger_replica.hpp"

#include <fmt/core.h>
#include <cerrno>

#include "actors/hosting/elastic_pool.hpp"
#include "persistence/base/disk_space.hpp"
#include "persistence/base/finally.hpp"

namespace ferry::detail::locker {
namespace {

using namespace std::chrono_literals;

constexpr const char* orchestrator_key = "locker/orchestrator";
constexpr auto call_patience = 2min;
/// For a question that the device's own copy could answer.
constexpr auto look_patience = 3s;
constexpr auto ledger_freshness = 1s;

bool is_out_of_reach(const Error& error) {
  return error.code() == Errc::unreachable || error.code() == Errc::denied;
}

}  // namespace

bool LedgerReplica::exists_in(const Store& store) {
  return value_or_throw(store.get(orchestrator_key)).has_value();
}

LedgerReplica::LedgerReplica(Runtime& runtime, const Roster& roster, Store& store,
                             DeviceClient& client, ChunkPlanner& planner, const StopFlag& stop,
                             Callbacks callbacks)
    : runtime_(runtime),
      roster_(roster),
      store_(store),
      client_(client),
      planner_(planner),
      stop_(stop),
      callbacks_(std::move(callbacks)),
      ledger_(store, "locker/replica/") {
  if (const auto bytes = value_or_throw(store_.get(orchestrator_key))) {
    client_.set_orchestrator(value_or_throw(decode<NodeId>(*bytes)));
  }
  planner_.load(ledger_);
}

Traits LedgerReplica::traits() {
  const MutexLock lock(mutex_);
  return ledger_.membership().traits_of(runtime_.id());
}

std::optional<Version> LedgerReplica::find(const Secret& id) {
  MutexLock lock(mutex_);
  if (ledger_.get(id) == nullptr) {
    current_at_ = {};
    const Unlocked unlocked(lock);
    catch_up();
  }
  const auto* version = ledger_.get(id);
  return version != nullptr ? std::optional(*version) : std::nullopt;
}

void LedgerReplica::wait_for_change(std::uint64_t position, Duration time) {
  const ElasticPool::Waiting waiting;
  MutexLock lock(mutex_);
  if (ledger_.position() == position) changed_.wait_for(lock, time);
  lock.unlock();
  stop_.check()();
}

void LedgerReplica::mark_outdated() {
  const MutexLock lock(mutex_);
  is_outdated_ = true;
  callbacks_.on_check_in_due();
}

bool LedgerReplica::is_outdated() const {
  const MutexLock lock(mutex_);
  return is_outdated_;
}

bool LedgerReplica::is_dialling() const { return Clock::now() < started_ + look_patience; }

std::optional<Error> LedgerReplica::problem() const {
  const MutexLock lock(mutex_);
  return problem_;
}

Error LedgerReplica::offline() const {
  const auto node = client_.orchestrator();
  const auto problem = runtime_.link_to(node).problem;
  return store_error(EHOSTUNREACH,
                     fmt::format("its orchestrator {} is not in reach{}{}", roster_.name_of(node),
                                 problem.empty() ? "" : ": ", problem));
}

void LedgerReplica::await_link() {
  while (!client_.reaches_orchestrator()) {
    if (!is_dialling()) {
      const auto failure = offline();
      const MutexLock lock(mutex_);
      problem_ = failure;
      is_outdated_ = true;
      throw Error(failure);
    }
    pause_for(2ms);
  }
}

std::string LedgerReplica::call(const NodeId& orchestrator, const ToOrchestrator& message) try {
  const CancellationScope in_time(stop_.check());
  return DeviceClient::await(
      client_.ask(address_of(orchestrator, Service::orchestrator), encode(message)), call_patience);
} catch (const Error& error) {
  const auto name = roster_.name_of(orchestrator);
  if (error.code() == Errc::actor_gone) {
    throw store_error(EHOSTUNREACH, name + " has no locker (run ferry locker init there)");
  }
  if (error.code() != Errc::unreachable) throw;
  throw store_error(EHOSTUNREACH,
                    fmt::format("its orchestrator {} is not in reach: {}", name, error.what()));
}

void LedgerReplica::attach(const NodeId& orchestrator, const Traits& traits) {
  if (const MutexLock lock(mutex_); std::exchange(is_attaching_, true)) {
    throw Error(Errc::busy, "it is being attached already");
  }
  {
    const Finally done([&] {
      const MutexLock lock(mutex_);
      is_attaching_ = false;
    });
    send_ledger(orchestrator);
    call(orchestrator, Attach{runtime_.id(), traits});
    adopt(orchestrator);
  }
  check_in({});
}

void LedgerReplica::send_ledger(const NodeId& orchestrator) {
  MutexLock lock(mutex_);
  const auto& versions = ledger_.versions();
  for (auto next = versions.begin(); next != versions.end();) {
    LedgerExcerpt excerpt{ledger_.membership()};
    for (; next != versions.end() && excerpt.versions.size() < rows_per_message; ++next) {
      excerpt.versions.push_back(next->second);
    }
    const Unlocked unlocked(lock);
    call(orchestrator, excerpt);
  }
}

void LedgerReplica::adopt(const NodeId& orchestrator) {
  const MutexLock lock(mutex_);
  value_or_throw(ledger_.save());
  // Another orchestrator counts positions in its own way.
  for (auto [id, version] : ledger_.versions()) {
    version.position = 0;
    ledger_.put(std::move(version));
  }
  auto membership = ledger_.membership();
  membership.position = 0;
  ledger_.put(std::move(membership));
  ledger_.set_position(0);
  ledger_.commit();
  value_or_throw(store_.commit({{orchestrator_key, encode(orchestrator).bytes}}));
  client_.set_orchestrator(orchestrator);
}

void LedgerReplica::require_current() {
  await_link();
  check_in({});
}

void LedgerReplica::catch_up() {
  MutexLock lock(mutex_);
  const bool is_in_doubt = requests_in_doubt_ > 0;
  const bool is_recent = !is_outdated_ && Clock::now() < current_at_ + ledger_freshness;
  const bool is_known_down = problem_.has_value();
  lock.unlock();
  // The copy must not answer while it may lack one of this device's own changes.
  if (is_in_doubt) return require_current();
  if (is_recent || is_known_down) return;
  try {
    const CancellationScope in_time(CancellationScope::after(look_patience));
    require_current();
  } catch (const Error& error) {
    throw_if_cancelled();
    if (!is_out_of_reach(error) && !is_disk_full(error.os_error())) throw;
  }
}

void LedgerReplica::submit(ChangeRequest request) {
  await_link();
  check_in({.request = std::move(request)});
}

void LedgerReplica::check_in(CheckIn message) {
  const bool has_request = message.request.has_value();
  const bool is_routine = message.self_report.has_value();
  MutexLock lock(mutex_);
  const auto start = Clock::now();
  const auto unclaimed = planner_.unclaimed();
  const auto in_doubt_before = requests_in_doubt_;
  is_outdated_ = false;
  std::optional<Error> refusal;
  try {
    const Unlocked unlocked(lock);
    refusal = exchange(std::move(message));
  } catch (const Error& error) {
    if (is_out_of_reach(error)) problem_ = error;
    // An orchestrator whose disk is full has surely not made the change.
    if (has_request && !is_disk_full(error.os_error())) ++requests_in_doubt_;
    is_outdated_ = true;
    // A routine check-in is tried again only after a pause.
    if (!is_routine) callbacks_.on_check_in_due();
    throw;
  }
  // The orchestrator takes a device's messages in order, so all earlier ones have had their effect.
  if (requests_in_doubt_ == in_doubt_before) requests_in_doubt_ = 0;
  planner_.checked_in(unclaimed);
  current_at_ = std::max(current_at_, start);
  const bool is_back = std::exchange(problem_, {}).has_value();
  const bool have_names_changed = std::exchange(have_names_changed_, false);
  lock.unlock();
  if (is_back || have_names_changed) callbacks_.on_names_changed();
  if (refusal) throw Error(*refusal);
}

std::optional<Error> LedgerReplica::exchange(CheckIn message) {
  MutexLock lock(mutex_);
  const auto orchestrator = client_.orchestrator();
  std::optional<Error> refusal;
  for (bool has_more = true; has_more; message = {}) {
    message.node = runtime_.id();
    message.since = ledger_.position();
    lock.unlock();
    auto reply = value_or_throw(decode<CheckInReply>(call(orchestrator, message)));
    lock.lock();
    if (is_attaching_ || orchestrator != client_.orchestrator() ||
        message.since > ledger_.position()) {
      throw store_error(EHOSTUNREACH, "this device is being attached anew");
    }
    has_more = reply.has_more;
    if (reply.refusal) refusal = reply.refusal;
    take(std::move(reply));
  }
  return refusal;
}

void LedgerReplica::take(CheckInReply reply) {
  if (reply.membership && reply.membership->position > ledger_.membership().position) {
    ledger_.put(std::move(*reply.membership));
    planner_.membership_changed();
  }
  for (auto& version : reply.versions) {
    const auto* known = ledger_.get(version.id);
    if (version.k == 0)
      throw Error(Errc::corrupt, "the orchestrator has sent a file with no chunks");
    if (known != nullptr && known->position >= version.position) continue;
    have_names_changed_ |=
        known != nullptr ? known->stamp != version.stamp : version.creator != runtime_.id();
    planner_.version_arrives(ledger_, version);
    ledger_.put(std::move(version));
  }
  ledger_.set_position(std::max(ledger_.position(), reply.position));
  // The orchestrator has it all, so on a full disk the device goes on from memory.
  if (!ledger_.save()) planner_.ledger_not_saved();
  changed_.notify_all();
}

}  // namespace ferry::detail::locker
