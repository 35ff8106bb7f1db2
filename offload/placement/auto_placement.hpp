#pragma once

#include "ferry/node_options.hpp"
#include "offload/placement/experience.hpp"
#include "offload/placement/link_speeds.hpp"
#include "offload/placement/placement_watch.hpp"

namespace ferry::detail {

/// Estimates a job on each node, lets the policy choose, moves the actor, and learns from what the
/// job then takes. Any thread may call it.
class AutoPlacement final : public AutoPlacer {
 public:
  AutoPlacement(Runtime& runtime, Store& store, const Roster& roster, const NodeOptions& options,
                std::shared_ptr<PowerMonitor> power);

  /// Call it before the runtime starts, if the app has code that a host may fetch.
  void set_program(const Secret& key, std::uint64_t bytes) { program_ = {key, bytes}; }

  /// Failures throw.
  Decision place(const Address& actor, const Job& job);
  void note_power_change() { watch_.look_now(); }
  /// Call it before the runtime shuts down.
  void stop() { watch_.stop(); }

  Result<> place(const Address& actor) override;
  Result<NodeId> choose(const effect::ChooseHost& choice) override;
  Result<NodeId> choose_helper(const std::string& type,
                               const std::vector<NodeId>& working) override;
  void learn(const effect::ReportUsage& report) override;
  void watch(const Address& actor) override { watch_.watch(actor); }
  void save() override;

 private:
  using Seconds = Estimate::Seconds;

  struct Candidate {
    NodeId node;
    std::optional<LinkSpeed> link;  ///< Empty for the home.
    std::uint64_t uncached_bytes = 0;
    std::uint64_t code_bytes = 0;  ///< What the node may have to fetch of the app's program.
  };

  /// The actor that is being placed, and the nodes that could take it.
  struct Subject {
    Placement placement;
    std::uint64_t state_bytes = 0;
    std::uint64_t file_bytes = 0;
    std::vector<Candidate> candidates;
    /// Set if the actor is placed again in the middle of its job: how long that has taken so far.
    std::optional<Seconds> so_far;
  };

  /// A job that has been placed and has not ended.
  struct Running {
    std::string key;
    std::string type;
    Job job;  ///< As it was given.
    std::uint64_t file_bytes = 0;
    NodeId node;
    Estimate estimate;
    Time placed_at;
    Time moved_at;
    Usage usage;
    bool is_partial = false;  ///< `usage` is not that of the whole job on `node`, and is ignored.
  };

  [[nodiscard]] Favour favour_for(const Job& job) const;
  /// Where the store keeps which build of the app last ran a job of `type` on `node`.
  [[nodiscard]] std::string build_key_of(const std::string& type, const NodeId& node) const;
  [[nodiscard]] std::uint64_t code_bytes_for(const std::string& type, const NodeId& node) const;
  Subject survey(const Address& actor, const Job& job);
  Subject describe(const Placement& placement, std::uint64_t state_bytes,
                   const std::vector<RemoteRef>& grants, const Job& job);
  Subject describe(const Placement& placement, const Image& image, const Job& job);
  /// Takes a checkpoint of an actor that works in steps, and so answers no survey.
  Subject describe_between_steps(const Address& actor, const Job& job);
  Situation situation_of(const Subject& subject, const Job& job);
  /// Asks the policy, and returns the node that it has named.
  NodeId ask_policy(const Situation& situation, Decision& decision) const;
  Decision decide(const Subject& subject, const Job& job);
  Decision decide_and_move(Subject subject, const Job& job);
  void place_again(const Address& actor, Duration so_far);

  /// Where the store keeps what is learnt about such jobs.
  static std::string key_of(const std::string& type, const Job& job);
  Experience& experience(const std::string& key) FERRY_REQUIRES(mutex_);
  Estimate estimate(const Subject& subject, const Candidate& candidate, const Job& job)
      FERRY_REQUIRES(mutex_);
  Seconds work_on(const Experience& known, const NodeId& node, double size,
                  bool& is_measured) const;
  [[nodiscard]] Seconds wait_on(const NodeId& node, const Address& actor) const
      FERRY_REQUIRES(mutex_);
  /// Adds what `running` has used so far to the experience of its kind of job.
  void conclude(Running& running) FERRY_REQUIRES(mutex_);

  Runtime& runtime_;
  Store& store_;
  const Roster& roster_;
  std::optional<Favour> favour_;
  PlacementPolicy policy_;
  LinkSpeeds links_;
  struct {
    Secret key;
    std::uint64_t bytes = 0;
  } program_;
  Mutex deciding_;  ///< Held for a whole decision, so that each counts the jobs placed before it.
  Mutex saving_;    ///< Held while writing, so that older experience never replaces newer.
  Mutex mutex_;     ///< Never held while calling the runtime or writing to the store.
  std::map<std::string, std::string> unsaved_ FERRY_GUARDED_BY(mutex_);
  std::map<std::string, Experience> experience_ FERRY_GUARDED_BY(mutex_);
  std::map<Address, Running> running_ FERRY_GUARDED_BY(mutex_);
  /// For an actor type and a node that lacks the type: until when that node is not tried again.
  std::map<std::pair<std::string, NodeId>, Time> excluded_until_ FERRY_GUARDED_BY(mutex_);
  std::shared_ptr<PowerMonitor> power_;
  PlacementWatch watch_;
};

}  // namespace ferry::detail
