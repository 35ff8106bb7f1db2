#pragma once

#include "offload/pool/member/keeper.hpp"
#include "offload/pool/member/register.hpp"

namespace ferry::detail::pool {

/// Takes over this member's share of the tasks whose owners' leases have run out, those that it was
/// given, and its own from before a restart.
class Heir {
 public:
  Heir(Runtime& runtime, const Roster& roster, Register& members, Vault& vault, Keeper& keeper,
       MemberCard own)
      : runtime_(runtime),
        roster_(roster),
        register_(members),
        vault_(vault),
        keeper_(keeper),
        own_(std::move(own)) {}

  /// Any thread may call it.
  void look_soon() { worker_.poke(); }
  void stop() { worker_.stop(); }

 private:
  Time look();
  std::set<NodeId> still_alive(const std::vector<Title>& titles);
  void take_over(Title title);

  Runtime& runtime_;
  const Roster& roster_;
  Register& register_;
  Vault& vault_;
  Keeper& keeper_;
  MemberCard own_;
  Worker worker_{[this] { return look(); }};
};

}  // namespace ferry::detail::pool
