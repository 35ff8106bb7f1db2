#pragma once

#include "ferry/node_options.hpp"
#include "offload/pool/member/takeover.hpp"
#include "persistence/state/known_directories.hpp"

namespace ferry::detail::pool {

/// This node as a member of a pool. Any thread may call it. Failures throw.
class Member {
 public:
  struct Setting {
    Runtime& runtime;
    Roster& roster;
    const NodeOptions& options;
    std::string address;  ///< Where the node listens.
    std::function<std::size_t()> count_programs;
    std::function<double()> cpu_percent_of_workers;
    std::shared_ptr<KnownDirectories> directories;
  };

  explicit Member(Setting setting);
  ~Member();

  /// PoolHooks::record_changed. The runtime must shut down before this object is destroyed.
  void record_changed(const Address& actor) { writer_->changed(actor); }

  /// Call it before the runtime starts.
  void start();
  /// Call it before the runtime shuts down. It gives this member's tasks to the others, as far as
  /// it can until `deadline`.
  void leave(Time deadline);
  /// Call it after leave(), once the remaining actors have gone home.
  void stop();

  /// Takes no more work, and returns once all tasks have gone and all programs have ended. The
  /// member takes no work even if this throws or is cancelled. Returns how many tasks there were.
  std::size_t drain();
  void undrain();

  void revoke(const PeerRecord& device) { registry_.revoke(device); }
  void change_rights(const PeerRecord& device,
                     const std::function<PeerRights(const PeerRights&)>& change) {
    registry_.change_rights(device, change);
  }

  /// The member that has the service `name`, for good. If none has it yet and `may_take` is set,
  /// this one takes it, unless it is draining.
  std::optional<MemberCard> owner_of_service(const std::string& name, bool may_take);

  /// Null unless the pool stores checkpoints.
  [[nodiscard]] const StorePtr& checkpoint_volume() const { return checkpoint_volume_; }

  struct Report {
    Members members;
    std::string problem;
    std::string checkpoint_problem;
  };
  [[nodiscard]] Report report() const;

 private:
  class Drain;

  Registration describe();
  Advice advise(const Inquiry& inquiry);
  TaskLocation find(const Address& actor);
  void set_draining(bool is_draining);

  Setting setting_;
  MemberCard card_;
  std::atomic<bool> is_draining_ = false;
  std::atomic<bool> has_drain_call_ = false;  ///< A call of drain() is under way.
  std::pair<Time, Duration> cpu_sample_;      ///< Only describe() uses these two.
  std::uint64_t cpu_percent_ = 0;
  std::deque<std::tuple<Time, NodeId, std::uint64_t>> choices_;  ///< Only advise() uses it.

  Etcd etcd_;
  MemberRegistry registry_;
  // These four exist only if the pool stores checkpoints.
  StorePtr checkpoint_volume_;
  std::optional<TaskStore> task_store_;
  std::optional<CheckpointWriter> writer_;
  std::optional<Takeover> takeover_;
};

}  // namespace ferry::detail::pool
