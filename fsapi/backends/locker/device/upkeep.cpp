// How a Device comes by the chunks that it should have, and keeps them sound.
#include <fmt/core.h>

#include "fsapi/backends/locker/device/device.hpp"
#include "fsapi/backends/locker/device/power.hpp"
#include "fsapi/backends/locker/pinning.hpp"
#include "fsapi/backends/store/records.hpp"
#include "persistence/base/disk_space.hpp"
#include "persistence/base/log.hpp"

namespace ferry::detail::locker {
namespace {

using namespace std::chrono_literals;

const std::string scrubbed_key = "locker/scrubbed";
constexpr std::chrono::days scrub_interval{30};
constexpr auto first_pause = 250ms;
constexpr Duration longest_pause = 1min;
/// A try fails before it fetches anything if the disk is full or away, so it costs little.
constexpr Duration longest_pause_for_disk = 4s;

template <class Test>
ChunkIndices indices_on(const Version& version, const NodeId& node, Test test) {
  ChunkIndices indices;
  for (const auto& copy : version.copies) {
    if (copy.node == node && std::invoke(test, copy)) indices.push_back(copy.index);
  }
  return indices;
}

}  // namespace

bool Device::is_worth_the_battery(const Version& version) const {
  return !traits().has_battery || version.haste == Haste::urgent ||
         (version.is_metadata() && !*power().is_metered) ||
         may_transfer(power(), wall_clock() - version.created, ledger_.roll().charter.window);
}

std::optional<Holding> Device::review(const Secret& id) {
  if (creating_.contains(id) || unclaimed_.contains(id)) return std::nullopt;
  const auto* version = ledger_.get(id);
  if (version == nullptr) {
    chunks_.settle(id, {}, true);
    return std::nullopt;
  }
  const auto mine = traits();
  const auto pinned = indices_on(*version, self_, &Copy::is_pinned);
  const bool is_settled = is_safe(*version, ledger_.roll());
  Holding holding{id, chunks_.settle(id, pinned, version->retired.has_value())};
  if (!mine.is_interactive && !version->retired && is_settled) {
    chunks_.drop_released(id);
    holding.held = chunks_.offer(id).sound;
  }
  std::ranges::set_intersection(holding.held, pinned, std::back_inserter(holding.kept));
  if (!mine.holds_pins()) holding.held = holding.kept;

  const bool holds_back = version->haste == Haste::held_back && version->creator == self_;
  const bool may_travel = is_worth_the_battery(*version);
  holding.is_released = holds_back && may_travel && !version->retired;
  if (version->retired || holding.held.size() >= version->k) fresh_.erase(id);
  if (!version->retired && (holding.kept != pinned || holds_back || fresh_.contains(id))) {
    deferred_.insert(id);
  }
  if (wants(*version).first.empty()) {
    errands_.erase(id);
    failures_.erase(id);
  } else if (errands_.try_emplace(id).second) {
    porters_.notify_one();
  }
  const bool is_known = holding.held == indices_on(*version, self_, &Copy::is_held) &&
                        holding.kept == indices_on(*version, self_, &Copy::is_kept);
  return is_known && !holding.is_released ? std::nullopt : std::optional(holding);
}

std::pair<ChunkIndices, bool> Device::wants(const Version& version) const {
  if (version.retired || version.haste == Haste::held_back) return {};
  const auto held = chunks_.offer(version.id).sound;
  const auto awaited = indices_on(version, version.coder, [&](const Copy& copy) {
    return copy.node != self_ && copy.is_pinned() && !copy.is_held;
  });
  auto wanted = indices_on(version, self_, [&](const Copy& copy) {
    return copy.is_pinned() && !has(held, copy.index) && !has(awaited, copy.index);
  });
  if (!wanted.empty()) return {is_worth_the_battery(version) ? wanted : ChunkIndices(), true};

  const auto& roll = ledger_.roll();
  const auto now = power();
  if (!fresh_.contains(version.id) || !is_safe(version, roll) || !*now.has_charger ||
      *now.is_metered || !setting_.is_resident || version.size > chunks_.spare_limit() / 4) {
    return {};
  }
  // Each device starts at another chunk, so that all of them come to exist.
  const auto count = chunk_count(roll, version.k);
  const std::size_t start = roll.find(self_) - roll.members.data();
  for (std::size_t each = 0; each < count && held.size() + wanted.size() < version.k; ++each) {
    const auto index = static_cast<ChunkIndex>((start + each) % count);
    if (!has(held, index)) wanted.push_back(index);
  }
  return {wanted, false};
}

void Device::run_porter() {
  const CancellationScope in_time(at_stop());
  for (Lock lock(mutex_); !is_stopping_;) {
    auto soonest = Clock::now() + std::chrono::days(1);
    const auto due = std::ranges::find_if(errands_, [&, now = Clock::now()](const auto& each) {
      if (busy_.contains(each.first)) return false;
      soonest = std::min(soonest, each.second.due);
      return each.second.due <= now;
    });
    if (due != errands_.end()) {
      run_errand(lock, Secret(due->first));
    } else if (!suspects_.empty()) {
      const auto suspect = suspects_.front();
      suspects_.pop_front();
      verify(lock, suspect);
    } else {
      porters_.wait_for(lock, soonest - Clock::now());
    }
  }
}

void Device::run_errand(Lock& lock, const Secret& id) {
  const auto version = *ledger_.get(id);
  const auto [wanted, are_pinned] = wants(version);
  if (!wanted.empty()) fresh_.erase(id);
  busy_.insert(id);
  lock.unlock();
  std::optional<Error> failure;
  try {
    if (!wanted.empty()) gatherer_.obtain(version, wanted, are_pinned);
  } catch (const Error& error) {
    failure = error.within(version.path);
  }
  lock.lock();
  busy_.erase(id);
  if (failure && are_pinned) {
    auto& errand = errands_[id];
    const bool is_for_the_disk = is_disk_full(failure->os_error()) || failure->os_error() == ENODEV;
    errand.due =
        Clock::now() + std::min<Duration>(first_pause * (1U << std::min(errand.failures++, 16U)),
                                          is_for_the_disk ? longest_pause_for_disk : longest_pause);
    failures_.insert_or_assign(id, *failure);
  } else {
    errands_.erase(id);
    failures_.erase(id);
    if (!wanted.empty() && !are_pinned) fresh_.erase(id);
  }
  touched_.insert(id);
  is_awake_ = true;
  clerk_.notify_one();
}

void Device::verify(Lock& lock, const Suspect& suspect) {
  const auto version = *ledger_.get(suspect.id);
  lock.unlock();
  try {
    if (!chunks_.verify(version, suspect.index)) {
      log(Severity::warning, fmt::format("a chunk of {} is damaged on this disk", version.path));
      wake();
    }
  } catch (const Error& error) {
    if (!is_stopping_) log(Severity::warning, error.what());
  }
  lock.lock();
}

void Device::plan_scrub() {
  if (!*power().has_charger || Clock::now() < next_scrub_) return;
  const auto stored = value_or_throw(setting_.store.get(scrubbed_key));
  const auto last = stored ? value_or_throw(decode<Stamp>(*stored)) : Stamp();
  next_scrub_ = Clock::now() + std::chrono::hours(1);
  if (wall_clock() - last < scrub_interval) return;
  if (!setting_.store.commit({{scrubbed_key, encode(wall_clock()).bytes}})) return;
  for (const auto& id : chunks_.ids()) {
    if (ledger_.get(id) == nullptr) continue;
    for (const auto index : chunks_.offer(id).sound) suspects_.push_back({id, index});
  }
  porters_.notify_one();
}

std::pair<std::size_t, std::size_t> Device::check() {
  const CancellationScope in_time(at_stop());
  std::size_t count = 0;
  std::size_t damaged = 0;
  for (const auto& id : chunks_.ids()) {
    const auto version = find(id);
    if (!version) continue;
    const auto offer = chunks_.offer(id);
    count += offer.sound.size() + offer.damaged.size();
    damaged += offer.damaged.size();
    for (const auto index : offer.sound) damaged += chunks_.verify(*version, index) ? 0 : 1;
  }
  wake();
  return {count, damaged};
}

}  // namespace ferry::detail::locker
