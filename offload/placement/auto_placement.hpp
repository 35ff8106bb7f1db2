#pragma once

#include "ferry/node_options.hpp"
#include "offload/placement/experience.hpp"
#include "offload/placement/link_speeds.hpp"

namespace ferry::detail {

/// Estimates a job on each node, lets the policy choose, moves the actor, and learns from what the
/// job then takes. Any thread may call it.
class AutoPlacement final : public Dispatcher {
 public:
  AutoPlacement(Runtime& runtime, Store& store, const Roster& roster, const NodeOptions& options);

  /// Failures throw.
  Decision place(const Address& actor, Job job);

  Result<> place(const Address& actor) override;
  void learn(const effect::Learn& news) override;
  void save() override;

 private:
  using Seconds = Estimate::Seconds;

  struct Candidate {
    NodeId node;
    std::optional<LinkSpeed> link;  ///< Empty for the home.
    std::uint64_t uncached_bytes = 0;
  };

  struct Subject {
    Placement placement;
    std::uint64_t state_bytes = 0;
    std::uint64_t file_bytes = 0;
    std::vector<Candidate> candidates;
  };

  /// A job that has been placed and has not ended.
  struct Running {
    std::string key;
    double size = 1;
    std::uint64_t file_bytes = 0;
    NodeId node;
    Estimate estimate;
    Time placed_at;
    Time moved_at;
    Usage usage;
    bool has_strayed = false;  ///< Part of it ran elsewhere, so it teaches nothing.
  };

  Subject survey(const Address& actor, Favour favour);
  Decision decide(const Subject& subject, const Job& job);

  // These need the lock.
  Experience& experience(const std::string& key);
  Estimate estimate(const Subject& subject, const Candidate& candidate, const Job& job);
  Seconds work_on(const Experience& known, const NodeId& node, double size,
                  bool& is_measured) const;
  [[nodiscard]] Seconds wait_on(const NodeId& node, const Address& actor) const;
  void conclude(Running& running);

  Runtime& runtime_;
  Store& store_;
  const Roster& roster_;
  Favour favour_;
  PlacementPolicy policy_;
  LinkSpeeds links_;
  std::mutex deciding_;  ///< So that each decision counts on those before it.
  std::mutex saving_;    ///< So that an older experience is not stored over a newer one.
  std::mutex
      mutex_;  ///< Guards what follows. It is never held while calling the runtime or writing.
  std::map<std::string, std::string> unsaved_;
  std::map<std::string, Experience> experience_;
  std::map<Address, Running> running_;
  std::map<std::pair<std::string, NodeId>, Time> shunned_until_;  ///< By the type that it refused.
};

}  // namespace ferry::detail
