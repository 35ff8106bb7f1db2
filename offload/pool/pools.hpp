#pragma once

#include "actors/runtime/runtime.hpp"
#include "offload/pool/messages.hpp"
#include "offload/pool/worker.hpp"

namespace ferry::detail::pool {

/// A device's side of the pools that it has joined. It knows only a few members of each: some doors
/// to ask at, and those that it has work on. Any thread may call it. Failures throw.
class Pools {
 public:
  Pools(Runtime& runtime, Roster& roster, Store& store)
      : runtime_(runtime), roster_(roster), store_(store) {}

  /// All but `keep`. This must last until the runtime has shut down.
  PoolHooks hooks();
  void stop() { worker_.stop(); }

  /// Just after joining: waits a little for the other members to know this node, and learns of
  /// them. Returns whether it has.
  bool settle_in(const std::string& pool);

  NodeId choose_for_program(const std::string& pool);

 private:
  /// A task that its home has lost sight of.
  struct Search {
    Time since = Clock::now();
    Time wanted_since = never;
    Time unsure_since = never;
  };

  // pools.cpp
  NodeId choose(const std::string& pool, Demand demand);
  NodeId choose_for(const effect::Choose& choice);
  Result<> shift(const Address& actor);
  Advice inquire(const std::string& pool, const std::optional<Demand>& demand);
  [[nodiscard]] Duration patience_for(const NodeId& member) const;
  /// Those that are connected first.
  [[nodiscard]] std::vector<NodeId> members_of(const std::string& pool) const;
  void introduce(const std::string& pool, const MemberCard& card);
  void keep_to(const std::string& pool, const std::vector<MemberCard>& doors);
  Time tend();

  // search.cpp
  Time search();
  void search(const std::string& pool, std::span<const Home::Sought> tasks);
  std::vector<Whereabouts> ask_about(const std::string& pool, std::span<const Home::Sought> tasks);

  Runtime& runtime_;
  Roster& roster_;
  Store& store_;
  mutable std::mutex mutex_;  ///< Guards the next three.
  std::map<NodeId, Time> used_at_;
  NodeId last_adviser_;
  std::set<std::string> stale_pools_;
  std::map<Address, Search> searches_;  ///< Only for the worker.
  Worker worker_{[this] { return tend(); }};
};

}  // namespace ferry::detail::pool
