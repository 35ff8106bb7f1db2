#pragma once

#include "fsapi/backends/locker/ledger.hpp"
#include "fsapi/backends/locker/messages.hpp"

namespace ferry::detail::locker {

/// What ferry locker init sets. The rest stays as it is.
struct RulesChange {
  std::optional<std::uint8_t> survive;
  std::optional<std::uint8_t> k;
  std::optional<std::chrono::seconds> window;
  std::optional<std::chrono::seconds> give_up_after;

  /// Throws if it is past a limit.
  void check() const;
};

/// The orchestrator's decisions: each changes the ledger, and leaves it to the caller to commit.
/// One that throws has changed nothing. It reads no clock and uses no link.
class LedgerEditor {
 public:
  explicit LedgerEditor(Ledger& ledger);

  /// Call it before each decision. Stamps rise even if the clock does not.
  void set_time(Stamp now) { now_ = std::max(now, now_); }

  // ledger_editor.cpp
  /// Call it after the ledger has undone decisions that it could not commit.
  void start_over();
  void change_rules(const RulesChange& change);
  /// `member` has its node, name, key and traits.
  void attach(Member member);
  void set_rights(const NodeId& node, const Later<PeerRights>& limited_to);
  CheckInReply check_in(const CheckIn& check_in);
  /// Counts a device as failed. `name` may also be its short id.
  void give_up(const std::string& name);
  void went_offline(const NodeId& node);
  /// Gives up on the devices that have been offline for too long.
  void time_out();

  // ledger_editor_names.cpp
  /// Takes in what a device remembers, from which a new orchestrator rebuilds the ledger.
  void merge(const LedgerExcerpt& excerpt);

 private:
  // ledger_editor.cpp
  Stamp stamp() { return now_ += Stamp(1); }
  void write(Version version);
  void write(Membership membership);
  void change_member(const NodeId& node, const std::function<void(Member&)>& change);
  [[nodiscard]] Loads loads_without(std::initializer_list<const Version*> versions) const;
  /// Writes `version` with new pins, if it or they differ from what the ledger has.
  void replan(Version version, bool has_changed = false);
  void replan_all();
  /// A replaced version stays pinned until what has replaced it is safe.
  [[nodiscard]] bool is_awaiting_successor(const Version& version) const;
  /// Follows all changes of one decision.
  void finish();
  void take(const NodeId& node, const Holding& holding);
  void apply(const ExpediteBackup& request);
  void apply(const FailDevice& request) { give_up(request.name); }

  // ledger_editor_names.cpp
  void apply(const Create& create);
  void apply(const Remove& remove);
  void apply(const Rename& rename);
  void apply(const RestoreVersion& request);
  void check_target(const std::string& path, const Expected& expected) const;
  /// Gives `version` its path, in place of any file there.
  void name(Version version);
  void retire(Version version, const Secret& successor);
  void make_directories(const std::string& path);
  void move_aside(Version version);
  /// Makes one tree of what devices have remembered. Where two files meet, both are kept.
  void reconcile();

  Ledger& ledger_;
  Stamp now_{};
  std::set<Secret> lingering_;    ///< Retired, and still pinned.
  std::set<Secret> underpinned_;  ///< Short of a requirement.
  bool has_more_room_ = false;
};

}  // namespace ferry::detail::locker
