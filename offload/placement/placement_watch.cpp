#include "offload/placement/placement_watch.hpp"

#include <algorithm>

namespace ferry::detail {
namespace {

constexpr std::chrono::seconds look_interval{1};
constexpr int low_battery_percent = 20;
/// Round trips that differ by less than this are alike, whatever their ratio.
constexpr std::chrono::milliseconds round_trip_noise{10};

/// A measurement that is missing on either side is no change.
template <class Quantity>
bool has_doubled_or_halved(Quantity before, Quantity now, Quantity noise = {}) {
  const auto [less, more] = std::minmax(before, now);
  return less > Quantity() && more >= 2 * less + noise;
}

}  // namespace

bool is_battery_low(const Power& power) {
  return !power.has_charger.value_or(false) &&
         power.battery_percent.value_or(100) <= low_battery_percent;
}

void PlacementWatch::note_decision(const Address& actor, const NodeId& host, Time look_again_at) {
  auto conditions = conditions_now();
  const MutexLock lock(mutex_);
  auto& placed = placed_[actor];
  placed.host = host;
  placed.conditions = std::move(conditions);
  placed.look_again_at = look_again_at;
}

void PlacementWatch::watch(const Address& actor) {
  const MutexLock lock(mutex_);
  const auto found = placed_.find(actor);
  if (found == placed_.end() || !stepping_.insert(actor).second) return;
  found->second.stepping_since = Clock::now();
  job_.wake_at(Clock::now() + look_interval);
}

void PlacementWatch::forget(const Address& actor) {
  const MutexLock lock(mutex_);
  placed_.erase(actor);
  stepping_.erase(actor);
}

PlacementWatch::Conditions PlacementWatch::conditions_now() const {
  Conditions now{.power = power_.known()};
  for (const auto& peer : roster_.peers()) {
    const auto node = node_id_of(peer.public_key);
    if (auto link = runtime_.links_to_device(node); link.up) now.links[node] = std::move(link);
  }
  return now;
}

bool PlacementWatch::differ(const Conditions& before, const Conditions& now) {
  const auto are_alike = [](const auto& one, const auto& other) {
    const auto& [old_link, link] = std::tie(one.second, other.second);
    return one.first == other.first && !has_doubled_or_halved(old_link.rate_out, link.rate_out) &&
           !has_doubled_or_halved(old_link.rate_in, link.rate_in) &&
           !has_doubled_or_halved<Duration>(old_link.round_trip.value_or(Duration()),
                                            link.round_trip.value_or(Duration()), round_trip_noise);
  };
  return before.power.has_charger != now.power.has_charger ||
         before.power.is_metered != now.power.is_metered ||
         is_battery_low(before.power) != is_battery_low(now.power) ||
         !std::ranges::equal(before.links, now.links, are_alike);
}

Time PlacementWatch::look() {
  MutexLock lock(mutex_);
  const auto actors = stepping_;
  lock.unlock();
  if (actors.empty()) return never;
  power_.read_unless_recent();
  const auto now = conditions_now();
  for (const auto& actor : actors) {
    const auto so_far = review(actor, now);
    if (!so_far) continue;
    // A move waits for the running step, which must not hold up the other actors.
    runtime_.post([this, actor, so_far] {
      place_again_(actor, *so_far);
      const MutexLock again(mutex_);
      if (const auto found = placed_.find(actor); found != placed_.end())
        found->second.is_being_placed = false;
    });
  }
  return Clock::now() + look_interval;
}

std::optional<Duration> PlacementWatch::review(const Address& actor, const Conditions& now) {
  const auto is_watched = [&](const std::optional<Placement>& placement) {
    return placement && placement->is_stepping && placement->is_auto_placed;
  };
  const auto placement = runtime_.placement_of(actor);
  MutexLock lock(mutex_);
  const auto found = placed_.find(actor);
  if (found == placed_.end() || !is_watched(placement)) {
    stepping_.erase(actor);
    lock.unlock();
    // A call of watch() may have come in between.
    if (is_watched(runtime_.placement_of(actor))) watch(actor);
    return std::nullopt;
  }
  auto& placed = found->second;
  const bool has_changed = placed.host != placement->host || differ(placed.conditions, now) ||
                           placed.look_again_at <= Clock::now();
  if (!has_changed || placement->moving || std::exchange(placed.is_being_placed, true))
    return std::nullopt;
  // If the placing fails, it is tried again only after another change.
  placed.host = placement->host;
  placed.conditions = now;
  placed.look_again_at = never;
  return Clock::now() - placed.stepping_since;
}

}  // namespace ferry::detail
