#pragma once

#include "actors/runtime/runtime.hpp"
#include "fsapi/backends/locker/reach/discovery.hpp"

namespace ferry::detail::locker {

/// Where an open finds a file, from the cheapest.
enum class Level : std::uint8_t { cache, local, lan, reachable, relay };

struct Contact {
  NodeId node;
  std::string name;
  Level level{};
  bool has_battery = false;
};

/// Pairs a device with the members that the orchestrator introduces, and finds a way to each.
/// Any thread may call it, but only one may call update().
class Neighbourhood {
 public:
  /// `on_change` runs on any thread when update() has something to do.
  Neighbourhood(Runtime& runtime, Roster& roster, Store& store, std::uint16_t beacon_port,
                std::function<void()> on_change);

  /// Returns when to call it again, if nothing changes.
  Time update(const Roll& roll, const NodeId& orchestrator);
  /// With the addresses and the members that it admits.
  [[nodiscard]] Greeting greeting() const;
  /// The other members that may answer now.
  [[nodiscard]] std::vector<Contact> contacts() const;

 private:
  struct Attempt {
    Time down_since = never;
    Time due;
    std::size_t count = 0;
    std::string nearby;
  };

  [[nodiscard]] std::shared_ptr<const Roll> roll() const;
  Time discover(const Roll& roll, const NodeId& orchestrator);
  void introduce(const Roll& roll);
  /// Has it dialled at its next address, if that is due.
  void approach(const Member& member, const Member& self, const std::string& nearby);

  Runtime& runtime_;
  Roster& roster_;
  Store& store_;
  std::string address_;
  std::uint16_t beacon_port_;
  std::function<void()> on_change_;

  std::vector<NodeId> introduced_;  ///< Not those that the user has paired.
  std::map<NodeId, Attempt> attempts_;
  std::vector<std::string> announced_to_;
  Time next_beacon_;

  mutable std::mutex mutex_;
  std::shared_ptr<const Roll> roll_ = std::make_shared<Roll>();
  std::unique_ptr<Discovery> discovery_;
};

}  // namespace ferry::detail::locker
