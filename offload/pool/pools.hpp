#pragma once

#include "actors/runtime/runtime.hpp"
#include "offload/pool/messages.hpp"
#include "offload/pool/retrying_job.hpp"
#include "persistence/base/mutex.hpp"

namespace ferry::detail::pool {

/// A device's side of the pools that it has joined. The device knows only a few members of each:
/// some gateways, which it asks for advice, and the members that it has work on. Any thread may
/// call it. Failures throw.
class Pools {
 public:
  /// A member is forgotten only while `is_only_user` says that no other app may have work on it.
  Pools(Runtime& runtime, Roster& roster, Store& store, std::chrono::milliseconds absence,
        std::function<bool()> is_only_user)
      : runtime_(runtime),
        roster_(roster),
        store_(store),
        absence_(absence),
        is_only_user_(std::move(is_only_user)) {}

  /// Every hook but `record_changed`. This object must last until the runtime has shut down.
  PoolHooks hooks();
  void stop() { job_.stop(); }

  /// Just after joining: waits a little for the other members to know this node, and learns of
  /// them. Returns whether they know it.
  bool settle_in(const std::string& pool);

  NodeId choose_for_program(const std::string& pool);

  /// The pool's known members, with the connected ones first.
  [[nodiscard]] std::vector<NodeId> members_of(const std::string& pool) const;
  /// Lets this node call a member that another has named.
  void introduce(const std::string& pool, const MemberCard& card);

 private:
  /// A task that its home has lost sight of.
  struct Search {
    Time since = Clock::now();
    Time wanted_since = never;
    Time unsure_since = never;
  };

  // pools.cpp
  NodeId choose(const std::string& pool, Demand demand);
  NodeId choose_for(const effect::ChooseHost& choice);
  Result<> shift(const Address& actor);
  Advice inquire(const std::string& pool, const std::optional<Demand>& demand);
  [[nodiscard]] Duration patience_for(const NodeId& member) const;
  void adopt_gateways(const std::string& pool, const std::vector<MemberCard>& gateways);
  Time maintain();

  // search.cpp
  Time search();
  /// `keeper` is the name of a pool, or of a single server.
  void search(const std::string& keeper, std::span<const Home::MissingTask> tasks);
  std::vector<TaskLocation> ask_about(const std::string& keeper,
                                      std::span<const Home::MissingTask> tasks);

  Runtime& runtime_;
  Roster& roster_;
  Store& store_;
  std::chrono::milliseconds absence_;  ///< How long a single server is waited for.
  std::function<bool()> is_only_user_;
  mutable Mutex mutex_;
  std::map<NodeId, Time> used_at_ FERRY_GUARDED_BY(mutex_);
  NodeId last_adviser_ FERRY_GUARDED_BY(mutex_);
  std::set<std::string> stale_pools_ FERRY_GUARDED_BY(mutex_);
  std::atomic<bool> is_searching_ = false;
  std::map<Address, Search> searches_;  ///< Only `job_` uses it.
  RetryingJob job_{[this] { return maintain(); }};
};

}  // namespace ferry::detail::pool
