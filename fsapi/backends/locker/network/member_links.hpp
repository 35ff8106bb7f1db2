#pragma once

#include "actors/net/discovery.hpp"
#include "actors/runtime/runtime.hpp"
#include "fsapi/backends/locker/records.hpp"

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
class MemberLinks {
 public:
  /// `on_change` runs on any thread when update() has something to do.
  MemberLinks(Runtime& runtime, Roster& roster, Store& store, std::uint16_t beacon_port,
              std::function<void()> on_change);

  /// Returns when to call it again, if nothing changes.
  Time update(const Membership& membership, const NodeId& orchestrator);
  /// This device's addresses, and the members that it admits.
  [[nodiscard]] SelfReport self_report() const;
  /// The other members that may answer now.
  [[nodiscard]] std::vector<Contact> contacts() const;

 private:
  struct Attempt {
    Time down_since = never;
    Time due;
    std::size_t count = 0;
    std::string nearby;
  };

  [[nodiscard]] std::shared_ptr<const Membership> membership() const;
  /// The members on this LAN, with their HOST:PORT if they listen.
  [[nodiscard]] std::map<NodeId, std::string> neighbours() const;
  [[nodiscard]] Discovery* discovery() const;
  Time discover(const Membership& membership, const NodeId& orchestrator);
  void introduce(const Membership& membership);
  /// Has `member` dialled at its next address, if that is due.
  void approach(const Member& member, const Member& self, const std::string& nearby);

  Runtime& runtime_;
  Roster& roster_;
  std::map<NodeId, Later<PeerRights>> limits_applied_;  ///< Only introduce() uses it.
  Store& store_;
  std::string address_;
  std::uint16_t beacon_port_;
  std::function<void()> on_change_;

  // Only update() uses these four.
  std::vector<NodeId> introduced_;  ///< Paired by the locker, and not by the user.
  std::map<NodeId, Attempt> attempts_;
  std::vector<std::string> announced_to_;
  Time next_beacon_;

  mutable Mutex mutex_;
  std::shared_ptr<const Membership> membership_ FERRY_GUARDED_BY(mutex_) =
      std::make_shared<Membership>();
  std::unique_ptr<Discovery> discovery_ FERRY_GUARDED_BY(mutex_);
};

}  // namespace ferry::detail::locker
