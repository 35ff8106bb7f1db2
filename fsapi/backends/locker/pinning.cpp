#include "fsapi/backends/locker/pinning.hpp"

#include <fmt/core.h>

#include <bitset>
#include <cerrno>
#include <numeric>

#include "ferry/object_store.hpp"

namespace ferry::detail::locker {
namespace {

using IndexSet = std::bitset<256>;

/// With `each` different chunks on each of `devices`, k are left after the losses.
struct Stripe {
  std::size_t devices = 0;
  std::size_t each = 0;

  [[nodiscard]] std::size_t chunks() const { return devices * each; }
};

/// From the smallest.
std::vector<Stripe> stripes_for(std::size_t k, std::size_t survive, std::size_t backups) {
  std::vector<Stripe> stripes;
  for (auto devices = survive + 1; devices <= std::min(backups, k + survive); ++devices) {
    stripes.push_back({devices, (k + devices - survive - 1) / (devices - survive)});
  }
  std::ranges::stable_sort(stripes, {}, &Stripe::chunks);
  return stripes;
}

bool is_backup(const Member& member) { return member.is_active() && member.traits.is_backup; }
bool is_available(const Member& member) { return member.is_active() && member.traits.is_available; }
bool is_powered(const Member& member) {
  return member.is_active() && member.is_online && !member.traits.has_battery;
}

std::optional<std::string> shortage_of(const Membership& membership) {
  const auto backups = std::ranges::count_if(membership.members, is_backup);
  const int survive = membership.rules.survive;
  if (backups > survive) return std::nullopt;
  return fmt::format(
      "the locker has {} backup device{}, and needs {} to survive the loss of {} "
      "(attach more, or lower --survive with ferry locker init)",
      backups, backups == 1 ? "" : "s", survive + 1, survive);
}

/// One run of the passes, for one file.
class Planner {
 public:
  Planner(Version& version, const Membership& membership, const Loads& loads)
      : version_(version), membership_(membership), loads_(loads), k_(version.k) {
    std::erase_if(version.copies, [&](const Copy& copy) {
      const auto* member = membership.find(copy.node);
      return member == nullptr || !member->is_active();
    });
  }

  std::optional<Error> run() {
    const auto capacity = capacity_of(membership_);
    if (capacity.least() == capacity.for_backup) stack();
    const bool is_backed_up = stripe_as_well_as_possible();
    const bool is_stacked = stack();
    prune();
    if (version_.is_metadata()) spread_metadata();
    write(is_backed_up);

    if (const auto why = shortage_of(membership_)) return store_error(ENOSPC, *why);
    if (is_backed_up && is_stacked) return std::nullopt;
    return store_error(ENOSPC, fmt::format("the locker is full: its {} devices have no room for it "
                                           "(remove files, or attach more storage)",
                                           is_backed_up ? "available" : "backup"));
  }

 private:
  template <class Test>
  [[nodiscard]] std::size_t count_on(const std::vector<Copy>& copies, const Member& member,
                                     Test test) const {
    return std::ranges::count_if(
        copies, [&](const Copy& copy) { return copy.node == member.node && test(copy); });
  }
  [[nodiscard]] std::size_t planned_on(const Member& member) const {
    return count_on(targets_, member, std::mem_fn(&Copy::is_target));
  }
  [[nodiscard]] std::size_t held_on(const Member& member) const {
    return count_on(version_.copies, member, std::mem_fn(&Copy::is_held));
  }
  [[nodiscard]] Load load_of(const Member& member) const {
    const auto found = loads_.find(member.node);
    return found != loads_.end() ? found->second : Load();
  }
  [[nodiscard]] std::uint64_t room_on(const Member& member) const {
    return member.traits.pinnable() - std::min(member.traits.pinnable(), load_of(member).lasting);
  }
  [[nodiscard]] std::uint64_t bytes_of(std::size_t chunks) const {
    return chunks * version_.striping().chunk_bytes();
  }
  [[nodiscard]] const Member& member_of(const Copy& copy) const {
    return *membership_.find(copy.node);
  }

  /// Those that pass `test`, from the highest `rank`.
  template <class Test, class Rank>
  [[nodiscard]] std::vector<const Member*> ranked(Test test, Rank rank) const {
    std::vector<const Member*> members;
    for (const auto& member : membership_.members) {
      if (test(member)) members.push_back(&member);
    }
    std::ranges::stable_sort(members, std::greater(), [&](auto* member) { return rank(*member); });
    return members;
  }

  Copy* target(const NodeId& node, ChunkIndex index) {
    const auto found = std::ranges::find_if(
        targets_, [&](const Copy& copy) { return copy.node == node && copy.index == index; });
    return found != targets_.end() ? &*found : nullptr;
  }

  /// Unless that is taken, or the device has no room.
  bool pin(const Member& member, ChunkIndex index, PinReason reason, IndexSet& taken) {
    if (taken[index]) return false;
    if (auto* planned = target(member.node, index)) {
      if (reason == PinReason::backup) planned->reason = reason;
    } else if (bytes_of(planned_on(member) + 1) <= room_on(member)) {
      targets_.push_back({member.node, index, reason});
    } else {
      return false;
    }
    taken.set(index);
    return true;
  }

  /// Pins on `devices` until `is_done` says so of each: first what needs no transfer.
  void fill(const std::vector<const Member*>& devices, PinReason reason, IndexSet& taken,
            const std::function<bool(const Member&)>& is_done) {
    const auto reuse = [&](const std::vector<Copy>& copies, const auto& test) {
      for (const auto& copy : copies) {
        const auto& member = member_of(copy);
        if (has(devices, &member) && test(copy) && !is_done(member)) {
          pin(member, copy.index, reason, taken);
        }
      }
    };
    reuse(version_.copies, [](const Copy& copy) { return copy.reason == PinReason::backup; });
    reuse(version_.copies, std::mem_fn(&Copy::is_target));
    reuse(std::vector(targets_), std::mem_fn(&Copy::is_target));
    reuse(version_.copies, std::mem_fn(&Copy::is_held));
    for (const auto* member : devices) {
      for (std::size_t index = 0; index < taken.size() && !is_done(*member); ++index) {
        if (!taken[index] && !pin(*member, static_cast<ChunkIndex>(index), reason, taken)) break;
      }
    }
  }

  bool stripe(const Stripe& stripe, bool waits_for_the_absent) {
    const auto is_duty = [](const Copy& copy) { return copy.reason == PinReason::backup; };
    auto devices = ranked(
        [&](const Member& member) {
          return is_backup(member) && bytes_of(stripe.each) <= room_on(member) &&
                 (waits_for_the_absent || member.is_online ||
                  count_on(version_.copies, member, std::mem_fn(&Copy::is_kept)) >= stripe.each);
        },
        [&](const Member& member) {
          return std::tuple(std::min(count_on(version_.copies, member, is_duty), stripe.each),
                            std::min(held_on(member), stripe.each), member.is_online,
                            planned_on(member) > 0, room_on(member));
        });
    if (devices.size() < stripe.devices) return false;
    devices.resize(stripe.devices);
    // A stack must not take the room that the backup needs. The second pass makes up for it.
    std::erase_if(targets_, [&](const Copy& copy) {
      const auto& member = member_of(copy);
      return has(devices, &member) && bytes_of(k_ + stripe.each) > room_on(member);
    });
    IndexSet taken;
    fill(devices, PinReason::backup, taken,
         [&](const Member& member) { return count_on(targets_, member, is_duty) == stripe.each; });
    return true;
  }

  /// Returns whether it survives as many losses as it should.
  bool stripe_as_well_as_possible() {
    const auto backups = std::ranges::count_if(membership_.members, is_backup);
    for (int survive = membership_.rules.survive; survive >= 0; --survive) {
      for (const bool waits : {false, true}) {
        for (const auto& each : stripes_for(k_, survive, backups)) {
          if (stripe(each, waits)) return survive == membership_.rules.survive;
        }
      }
    }
    return false;
  }

  [[nodiscard]] IndexSet available() const {
    IndexSet indices;
    for (const auto& copy : targets_) {
      if (is_available(member_of(copy))) indices.set(copy.index);
    }
    return indices;
  }

  /// Returns whether the available devices have k chunks, or there are no such devices.
  bool stack() {
    const auto devices = ranked(is_available, [&](const Member& member) {
      return std::tuple(member.is_online, room_on(member));
    });
    auto taken = available();
    fill(devices, PinReason::extra, taken, [&](const Member&) { return taken.count() >= k_; });
    return devices.empty() || taken.count() >= k_;
  }

  /// Drops the stacked chunks that the stripe has made needless.
  void prune() {
    for (auto at = targets_.size(); at-- > 0;) {
      if (targets_[at].reason != PinReason::extra) continue;
      const auto before = targets_;
      const auto needed = std::min(k_, available().count());
      targets_.erase(targets_.begin() + static_cast<std::ptrdiff_t>(at));
      if (available().count() < needed) targets_ = before;
    }
  }

  void spread_metadata() {
    for (const auto& member : membership_.members) {
      // A device that holds no other pins needs its room for its own new files.
      const auto reserve = member.traits.holds_pins() ? 0 : member.traits.capacity / 2;
      if (!member.is_active() || bytes_of(k_) + reserve > room_on(member)) continue;
      IndexSet taken;
      for (const auto& copy : targets_) {
        if (copy.node == member.node) taken.set(copy.index);
      }
      fill({&member}, PinReason::extra, taken, [&](const Member&) { return taken.count() >= k_; });
    }
  }

  /// One device on wall power makes what the others lack, so that a battery sends each byte once.
  void choose_coder() {
    auto& copies = version_.copies;
    IndexSet missing;
    for (const auto& copy : copies) {
      if (copy.is_target() && !copy.is_held && member_of(copy).is_online) missing.set(copy.index);
    }
    for (const auto& copy : copies) {
      if (copy.is_held && is_powered(member_of(copy))) missing.reset(copy.index);
    }
    const auto coders = ranked(
        [&](const Member& member) {
          const auto more = count_on(copies, member, [&](const Copy& copy) {
            return copy.is_target() && !missing[copy.index];
          });
          return is_powered(member) &&
                 bytes_of(missing.count() + more) + load_of(member).passing <= room_on(member);
        },
        [&](const Member& member) {
          return std::tuple(member.node == version_.coder, std::min(held_on(member), k_),
                            planned_on(member), room_on(member));
        });
    const bool is_needed =
        missing.any() && !coders.empty() && version_.urgency != Urgency::held_back;
    version_.coder = is_needed ? coders.front()->node : NodeId();
    for (std::size_t index = 0; is_needed && index < missing.size(); ++index) {
      if (!missing[index]) continue;
      auto& copy = copy_at(version_.coder, static_cast<ChunkIndex>(index));
      if (!copy.is_pinned()) copy.reason = PinReason::passing;
    }
  }

  Copy& copy_at(const NodeId& node, ChunkIndex index) {
    for (auto& copy : version_.copies) {
      if (copy.node == node && copy.index == index) return copy;
    }
    return version_.copies.emplace_back(Copy{node, index});
  }

  void write(bool is_backed_up) {
    bool is_complete = is_backed_up;
    IndexSet awaited;
    IndexSet arrived;
    for (const auto& each : targets_) {
      const bool is_kept = copy_at(each.node, each.index).is_kept;
      is_complete &= is_kept || each.reason != PinReason::backup;
      (is_kept ? arrived : awaited).set(each.index);
    }
    for (auto& copy : version_.copies) {
      if (const auto* planned = target(copy.node, copy.index)) {
        copy.reason = planned->reason;
      } else {
        const bool is_needed = !is_complete || (awaited[copy.index] && !arrived[copy.index]);
        copy.reason =
            copy.is_pinned() && copy.is_held && is_needed ? PinReason::passing : PinReason::spare;
      }
    }
    choose_coder();
    for (auto& copy : version_.copies) copy.is_kept &= copy.is_pinned();
    std::erase_if(version_.copies, [&](const Copy& copy) {
      return !copy.is_pinned() && (!copy.is_held || !member_of(copy).traits.holds_pins());
    });
    std::ranges::sort(version_.copies, {},
                      [](const Copy& copy) { return std::pair(copy.index, copy.node); });
  }

  Version& version_;
  const Membership& membership_;
  const Loads& loads_;
  std::size_t k_;
  std::vector<Copy> targets_;
};

}  // namespace

Capacity capacity_of(const Membership& membership) {
  Capacity capacity;
  std::vector<std::uint64_t> backups;
  for (const auto& member : membership.members) {
    if (is_backup(member)) backups.push_back(member.traits.pinnable());
    if (!is_available(member)) continue;
    capacity.for_availability = capacity.for_availability.value_or(0) + member.traits.pinnable();
  }
  const auto& rules = membership.rules;
  const auto stripes = stripes_for(rules.k, rules.survive, backups.size());
  if (stripes.empty()) return capacity;
  std::ranges::sort(backups);
  // All must fit on those that are left when the largest are lost, and so must the parity.
  const auto left = std::reduce(backups.begin(), backups.end() - rules.survive);
  const auto all = std::reduce(backups.begin(), backups.end());
  capacity.for_backup = std::min(left, all / stripes.front().chunks() * rules.k);
  return capacity;
}

std::vector<std::string> warnings_of(const Ledger& ledger) {
  constexpr int nearly_full_percent = 90;
  if (const auto why = shortage_of(ledger.membership())) return {*why};
  const auto percent =
      ledger.used() / std::max<std::uint64_t>(capacity_of(ledger.membership()).least() / 100, 1);
  if (percent < nearly_full_percent) return {};
  return {fmt::format("the locker is {}% full (remove files, or attach more storage)", percent)};
}

std::size_t chunk_count(const Membership& membership, std::size_t k) {
  const std::size_t backups = std::ranges::count_if(membership.members, is_backup);
  const auto stripes = stripes_for(k, membership.rules.survive, backups);
  return std::max({k, backups, stripes.empty() ? 0 : stripes.front().chunks()});
}

std::optional<Error> plan_pins(Version& version, const Membership& membership, const Loads& loads) {
  return version.has_chunks() ? Planner(version, membership, loads).run() : std::nullopt;
}

int losses_survived(const Version& version, const Membership& membership, Counted counted) {
  // Each chunk is credited to one device, and the devices with the most are lost first.
  std::map<NodeId, std::size_t> credited;
  std::map<NodeId, std::size_t> held;
  IndexSet seen;
  for (const bool is_backup_duty : {true, false}) {
    for (const auto& copy : version.copies) {
      const auto* member = membership.find(copy.node);
      if ((copy.reason == PinReason::backup) != is_backup_duty || member == nullptr ||
          !is_backup(*member) || !(counted == Counted::planned ? copy.is_target() : copy.is_kept) ||
          (counted == Counted::reachable && !member->is_online)) {
        continue;
      }
      ++held[copy.node];
      if (!seen[copy.index]) ++credited[copy.node];
      seen.set(copy.index);
    }
  }
  std::multiset<std::size_t, std::greater<>> counts;
  for (const auto& [node, count] : credited) counts.insert(count);
  int losses = -1;
  for (auto left = seen.count(); const auto count : counts) {
    if (left < version.k) break;
    ++losses;
    left -= count;
  }
  const auto wholes =
      std::ranges::count_if(held, [&](const auto& each) { return each.second >= version.k; });
  return std::max(losses, static_cast<int>(wholes) - 1);
}

std::size_t chunks_left(const Version& version, const Membership& membership, Counted counted) {
  IndexSet seen;
  for (const auto& copy : version.copies) {
    const auto* member = membership.find(copy.node);
    if (copy.is_held && member != nullptr && member->is_active() &&
        (counted != Counted::reachable || member->is_online)) {
      seen.set(copy.index);
    }
  }
  return seen.count();
}

}  // namespace ferry::detail::locker
