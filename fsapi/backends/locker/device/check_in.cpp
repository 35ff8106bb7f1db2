// How a Device and its orchestrator keep each other up to date.
#include <fmt/core.h>

#include <cerrno>

#include "fsapi/backends/locker/device/device.hpp"
#include "fsapi/backends/locker/device/power.hpp"
#include "fsapi/backends/store/records.hpp"
#include "persistence/base/disk_space.hpp"
#include "persistence/base/finally.hpp"
#include "persistence/base/log.hpp"

namespace ferry::detail::locker {
namespace {

using namespace std::chrono_literals;

constexpr auto call_patience = 2min;
/// For a look that the device's own copy could answer.
constexpr auto look_patience = 3s;
constexpr auto ledger_freshness = 1s;
constexpr auto retry_interval = 5s;
constexpr auto disk_interval = 1s;
constexpr auto power_interval = 60s;

}  // namespace

Error Device::offline() const {
  const auto node = post_.orchestrator();
  const auto problem = setting_.runtime.link_to(node).problem;
  return store_error(EHOSTUNREACH, fmt::format("its orchestrator {} is not in reach{}{}",
                                               setting_.roster.name_of(node),
                                               problem.empty() ? "" : ": ", problem));
}

void Device::await_link() {
  // A node that has just started has not had the time to dial.
  while (!post_.reaches_orchestrator()) {
    if (Clock::now() > started_ + look_patience) {
      const auto failure = offline();
      const std::lock_guard lock(mutex_);
      problem_ = failure;
      is_poked_ = true;
      throw Error(failure);
    }
    pause_for(2ms);
  }
}

std::string Device::call(const NodeId& orchestrator, const ToOrchestrator& message) try {
  const CancellationScope in_time(at_stop());
  return Post::await(post_.ask(address_of(orchestrator, Service::orchestrator), encode(message)),
                     call_patience);
} catch (const Error& error) {
  const auto name = setting_.roster.name_of(orchestrator);
  if (error.code() == Errc::actor_gone) {
    throw store_error(EHOSTUNREACH, name + " has no locker (run ferry locker init there)");
  }
  if (error.code() != Errc::unreachable) throw;
  throw store_error(EHOSTUNREACH,
                    fmt::format("its orchestrator {} is not in reach: {}", name, error.what()));
}

void Device::attach(const NodeId& orchestrator, const Traits& traits) {
  Lock lock(mutex_);
  if (std::exchange(is_attaching_, true)) throw Error(Errc::busy, "it is being attached already");
  {
    const Finally done([&] {
      if (!lock) lock.lock();
      is_attaching_ = false;
    });
    const auto& versions = ledger_.versions();
    for (auto next = versions.begin(); next != versions.end();) {
      Recall recall{ledger_.roll()};
      for (; next != versions.end() && recall.versions.size() < rows_per_message; ++next) {
        recall.versions.push_back(next->second);
      }
      lock.unlock();
      call(orchestrator, recall);
      lock.lock();
    }
    lock.unlock();
    call(orchestrator, Attach{self_, traits});
    lock.lock();
    value_or_throw(ledger_.save());
    // Another orchestrator counts in its own way.
    for (auto [id, version] : versions) {
      version.position = 0;
      ledger_.put(std::move(version));
    }
    auto roll = ledger_.roll();
    roll.position = 0;
    ledger_.put(std::move(roll));
    ledger_.set_position(0);
    ledger_.commit();
    value_or_throw(setting_.store.commit({{orchestrator_key, encode(orchestrator).bytes}}));
    post_.set_orchestrator(orchestrator);
  }
  lock.unlock();
  exchange({});
  share_out_space();
  cache_.expire();
}

void Device::catch_up(bool must) {
  Lock lock(mutex_);
  must |= doubts_ > 0;
  if (!must && !is_poked_ && Clock::now() < caught_up_ + ledger_freshness) return;
  const bool is_known_down = problem_.has_value();
  lock.unlock();
  if (!must && is_known_down) return;
  try {
    const auto outer = CancellationScope::current();
    const CancellationScope in_time(must ? outer : CancellationScope::after(look_patience));
    await_link();
    exchange({});
  } catch (const Error& error) {
    throw_if_cancelled();
    const bool may_pass = error.code() == Errc::unreachable || error.code() == Errc::denied ||
                          is_disk_full(error.os_error());
    if (must || !may_pass) throw;
  }
}

void Device::wish(Wish wish) {
  await_link();
  exchange({.wish = std::move(wish)});
}

void Device::exchange(CheckIn check_in) {
  Lock lock(mutex_);
  const auto start = Clock::now();
  const auto orchestrator = post_.orchestrator();
  const auto unclaimed = unclaimed_;
  const auto doubts = doubts_;
  const bool has_wish = check_in.wish.has_value();
  std::optional<Error> refusal;
  is_poked_ = false;
  try {
    for (bool has_more = true; has_more; check_in = {}) {
      check_in.node = self_;
      check_in.since = ledger_.position();
      lock.unlock();
      auto news = value_or_throw(decode<News>(call(orchestrator, check_in)));
      lock.lock();
      if (is_attaching_ || orchestrator != post_.orchestrator() ||
          check_in.since > ledger_.position()) {
        throw store_error(EHOSTUNREACH, "this device is being attached anew");
      }
      has_more = news.has_more;
      if (news.refusal) refusal = news.refusal;
      take(std::move(news));
    }
  } catch (const Error& error) {
    if (!lock) lock.lock();
    if (error.code() == Errc::unreachable || error.code() == Errc::denied) problem_ = error;
    // An orchestrator whose disk is full has surely not granted the wish.
    doubts_ += has_wish && !is_disk_full(error.os_error()) ? 1 : 0;
    is_poked_ = is_awake_ = true;
    if (has_wish || !check_in.greeting) clerk_.notify_one();
    throw;
  }
  // The orchestrator takes a device's messages in order, so all earlier ones have had their effect.
  if (doubts_ == doubts) doubts_ = 0;
  for (const auto& id : unclaimed) touched_.insert(unclaimed_.extract(id));
  caught_up_ = std::max(caught_up_, start);
  is_stale_ |= std::exchange(problem_, {}).has_value();
  const bool expires = std::exchange(is_stale_, false);
  if (!touched_.empty() && !disk_problem_) is_awake_ = true;
  if (is_awake_) clerk_.notify_one();
  lock.unlock();
  if (expires) cache_.expire();
  if (refusal) throw Error(*refusal);
}

void Device::take(News news) {
  const bool is_first = ledger_.position() == 0;
  if (news.roll && news.roll->position > ledger_.roll().position) {
    ledger_.put(std::move(*news.roll));
    is_awake_ = true;
    // Someone may have come who has what was missing.
    for (auto& [id, errand] : errands_) errand.due = {};
    porters_.notify_all();
  }
  const bool acquires = traits().is_interactive && *setting_.options.acquires_ahead && !is_first;
  for (auto& version : news.versions) {
    const auto* known = ledger_.get(version.id);
    if (version.k == 0)
      throw Error(Errc::corrupt, "the orchestrator has sent a file with no chunks");
    if (known != nullptr && known->position >= version.position) continue;
    const bool is_others = known == nullptr && version.creator != self_;
    if (is_others && acquires && version.has_chunks() &&
        wall_clock() - version.created < ledger_.roll().charter.window) {
      fresh_.insert(version.id);
    }
    is_stale_ |= is_others || (known != nullptr && known->stamp != version.stamp);
    touched_.insert(version.id);
    ledger_.put(std::move(version));
  }
  ledger_.set_position(std::max(ledger_.position(), news.position));
  // The orchestrator has it all, so on a full disk the device goes on from memory.
  if (!ledger_.save() && !disk_problem_) is_awake_ = true;
  changed_.notify_all();
}

void Device::run_clerk() {
  const CancellationScope in_time(at_stop());
  Lock lock(mutex_);
  std::string last_failure;
  for (Time last_look; !is_stopping_;) {
    is_awake_ = false;
    const auto interval =
        std::clamp<Duration>(Duration(ledger_.roll().charter.window) / 20, 100ms, power_interval);
    const bool looks = Clock::now() >= last_look + interval;
    if (looks) {
      last_look = Clock::now();
      touched_.merge(deferred_);
    }
    lock.unlock();
    const auto power = looks ? std::optional(read_power()) : std::nullopt;
    lock.lock();
    system_power_ = power.value_or(system_power_);
    lock.unlock();
    auto next = last_look + interval;
    try {
      next = std::min(next, do_round());
      lock.lock();
    } catch (const Error& error) {
      const bool is_news = std::exchange(last_failure, error.what()) != error.what();
      if (is_news && error.code() != Errc::shut_down && error.code() != Errc::unreachable) {
        log(Severity::warning, error.within("cannot check in with the locker").what());
      }
      next = Clock::now() + retry_interval;
      lock.lock();
      is_awake_ = false;
    }
    clerk_.wait_for(lock, next - Clock::now(), [&] { return is_awake_ || is_stopping_; });
  }
}

Time Device::do_round() {
  Lock lock(mutex_);
  const auto roll = ledger_.roll();
  if (roll.find(self_) == nullptr && !post_.orchestrator()) return never;
  lock.unlock();
  auto next = neighbourhood_.update(roll, post_.orchestrator());
  share_out_space();
  // Otherwise the orchestrator pokes it once there is a link.
  const bool is_linked = post_.reaches_orchestrator();
  CheckIn check_in{.greeting = neighbourhood_.greeting()};

  lock.lock();
  const bool has_chunks = look_at_disk();
  const bool may_tell = is_linked && !disk_problem_;
  touched_.merge(chunks_.take_changes());
  if (may_tell) touched_.merge(untold_);
  while (has_chunks && !touched_.empty() && check_in.holdings.size() < rows_per_message) {
    auto holding = review(touched_.extract(touched_.begin()).value());
    if (!holding) continue;
    untold_.insert(holding->id);
    if (may_tell) check_in.holdings.push_back(std::move(*holding));
  }
  if (setting_.is_resident && !disk_problem_) plan_scrub();
  const auto tell = [&](const Error& problem) {
    check_in.greeting->problem = problem.what();
    check_in.greeting->is_full.emplace(is_disk_full(problem.os_error()));
  };
  if (!failures_.empty()) tell(failures_.begin()->second);
  if (disk_problem_) {
    tell(disk_problem_->within("chunks"));
    next = std::min(next, Clock::now() + disk_interval);
  }
  const auto* self = roll.find(self_);
  const bool has_news = is_poked_ || !check_in.holdings.empty() || self == nullptr ||
                        self->greeting != check_in.greeting;
  lock.unlock();
  share_out_space();
  if (!is_linked) return Clock::now() < started_ + look_patience ? Clock::now() + 20ms : next;
  if (has_news) exchange(std::move(check_in));
  lock.lock();
  if (may_tell) untold_.clear();
  return next;
}

bool Device::look_at_disk() {
  const auto found = chunks_.look_at_directory();
  for (const auto& id : found.value_or(std::vector<Secret>())) {
    (ledger_.get(id) != nullptr ? touched_ : unclaimed_).insert(id);
  }
  // A chunk counts as kept only by a device that would still know of its pin after a restart.
  const auto usable = found ? ledger_.save() : tl::unexpected(found.error());
  if (!usable && !disk_problem_) {
    log(Severity::warning, usable.error().within("cannot take the locker's chunks").what());
  }
  disk_problem_ = usable ? std::nullopt : std::optional(usable.error());
  return found.has_value();
}

void Device::share_out_space() {
  Lock lock(mutex_);
  const auto mine = traits();
  lock.unlock();
  if (mine.capacity == 0) return;
  const auto unpinned = mine.capacity - std::min(mine.capacity, chunks_.pinned());
  const auto for_files = std::clamp(unpinned, mine.capacity / 4, mine.capacity / 2);
  const auto in_use = cache_.set_limit(for_files);
  chunks_.set_limit(mine.capacity - (mine.is_interactive
                                         ? for_files
                                         : std::clamp(in_use, mine.capacity / 4, for_files)));
}

}  // namespace ferry::detail::locker
