#pragma once

#include "fsapi/backends/locker/ledger.hpp"
#include "fsapi/backends/locker/messages.hpp"

namespace ferry::detail::locker {

/// What ferry locker init sets. The rest stays as it is.
struct Amendment {
  std::optional<std::uint8_t> survive;
  std::optional<std::uint8_t> k;
  std::optional<std::chrono::seconds> window;
  std::optional<std::chrono::seconds> give_up_after;

  /// Throws if it is past a limit.
  void check() const;
};

/// The orchestrator's decisions: each changes the ledger, and leaves it to the caller to commit.
/// One that throws has changed nothing. It reads no clock and uses no link.
class Registrar {
 public:
  explicit Registrar(Ledger& ledger);

  /// Call it before each decision. Stamps rise even if the clock does not.
  void set_time(Stamp now) { now_ = std::max(now, now_); }

  // registrar.cpp
  /// After the ledger has undone decisions that it could not commit.
  void start_over();
  void amend(const Amendment& amendment);
  /// `member` has its node, name, key and traits.
  void attach(Member member);
  News check_in(const CheckIn& check_in);
  /// By its name or its short id.
  void give_up(const std::string& name);
  void went_offline(const NodeId& node);
  /// Gives up on those that have been offline for too long.
  void time_out();

  // namespace.cpp
  void recall(const Recall& recall);

 private:
  // registrar.cpp
  Stamp stamp() { return now_ += Stamp(1); }
  void write(Version version);
  void write(Roll roll);
  void change_member(const NodeId& node, const std::function<void(Member&)>& change);
  [[nodiscard]] Loads loads_without(std::initializer_list<const Version*> versions) const;
  /// Writes it with new pins, if it or they differ from what the ledger has.
  void replan(Version version, bool has_changed = false);
  void replan_all();
  /// A replaced version stays pinned until what has replaced it is safe.
  [[nodiscard]] bool is_awaiting_successor(const Version& version) const;
  /// Follows all changes of one decision.
  void finish();
  void take(const NodeId& node, const Holding& holding);
  void grant(const Urge& urge);
  void grant(const GiveUp& wish) { give_up(wish.name); }

  // namespace.cpp
  void grant(const Create& create);
  void grant(const Remove& remove);
  void grant(const Rename& rename);
  void grant(const Revive& revive);
  void check_target(const std::string& path, const Expected& expected) const;
  /// Gives it its path, in place of any file there.
  void name(Version version);
  void retire(Version version, const Secret& successor);
  void make_directories(const std::string& path);
  void move_aside(Version version);
  /// Makes one tree of what devices have recalled. Where two files meet, both are kept.
  void reconcile();

  Ledger& ledger_;
  Stamp now_{};
  std::set<Secret> lingering_;  ///< Retired, and still pinned.
  std::set<Secret> cramped_;    ///< Short of a requirement.
  bool has_more_room_ = false;
};

}  // namespace ferry::detail::locker
