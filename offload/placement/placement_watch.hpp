#pragma once

#include "actors/hosting/background.hpp"
#include "actors/identity/roster.hpp"
#include "actors/runtime/runtime.hpp"
#include "fsapi/device/power_monitor.hpp"

namespace ferry::detail {

/// Notices when the links or the battery are no longer what they were when an actor was placed, for
/// as long as that actor works in steps. With no such actor it never wakes. Any thread may call it.
class PlacementWatch {
 public:
  /// Is given how long the work has gone on. It runs on a thread that may wait, and must not throw.
  using PlaceAgain = std::function<void(const Address& actor, Duration so_far)>;

  PlacementWatch(Runtime& runtime, const Roster& roster, PowerMonitor& power,
                 PlaceAgain place_again)
      : runtime_(runtime), roster_(roster), power_(power), place_again_(std::move(place_again)) {}

  /// The actor has just been placed on `host`. If `look_again_at` is not `never`, it is placed
  /// again then, even if nothing has changed.
  void note_decision(const Address& actor, const NodeId& host, Time look_again_at);
  /// These two may be called under the runtime's lock.
  void watch(const Address& actor);
  void forget(const Address& actor);

  void look_now() { job_.wake(); }
  void stop() { job_.stop(); }

 private:
  struct Conditions {
    std::map<NodeId, LinkStatus> links;  ///< Those that are up.
    Power power;
  };
  struct Placed {
    NodeId host;
    Conditions conditions;
    Time look_again_at = never;
    Time stepping_since = never;
    bool is_being_placed = false;
  };

  [[nodiscard]] Conditions conditions_now() const;
  static bool differ(const Conditions& before, const Conditions& now);
  Time look();
  /// Returns how long the actor has worked, if it is to be placed again.
  std::optional<Duration> review(const Address& actor, const Conditions& now);

  Runtime& runtime_;
  const Roster& roster_;
  PowerMonitor& power_;
  PlaceAgain place_again_;
  Mutex mutex_;  ///< Never held while calling the runtime.
  std::map<Address, Placed> placed_ FERRY_GUARDED_BY(mutex_);
  std::set<Address> stepping_ FERRY_GUARDED_BY(mutex_);
  RecurringJob job_{[this] { return look(); }};
};

/// Whether the device runs on a battery that is nearly empty.
bool is_battery_low(const Power& power);

}  // namespace ferry::detail
