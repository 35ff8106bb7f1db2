#pragma once

#include "ferry/node_options.hpp"
#include "offload/pool/member/heir.hpp"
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
    std::shared_ptr<KnownDirectories> directories;
  };

  explicit Member(Setting setting);
  ~Member();

  /// For the runtime, which must shut down before this goes.
  void keep(const Address& actor) { keeper_->changed(actor); }

  /// Before the runtime starts.
  void start();
  /// Before it shuts down: gives its tasks to the others, as far as it can until `deadline`.
  void leave(Time deadline);
  /// Then, once the rest have gone home.
  void stop();

  /// Takes no more work, and returns once all tasks have gone and all programs have ended. It stays
  /// drained if it throws. Returns how many tasks there were.
  std::size_t drain(const std::function<bool()>& is_interrupted);
  void undrain();

  void revoke(const PeerRecord& device) { register_.revoke(device); }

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
  Whereabouts find(const Address& actor);
  void set_draining(bool is_draining);

  Setting setting_;
  MemberCard card_;
  std::atomic<bool> is_draining_ = false;
  std::mutex draining_;
  std::pair<Time, Duration> cpu_sample_;  ///< Only for the register.
  std::uint64_t cpu_percent_ = 0;
  std::deque<std::tuple<Time, NodeId, std::uint64_t>> choices_;  ///< Only for the adviser.

  Etcd etcd_;
  Register register_;
  // Only with checkpoints.
  std::optional<Vault> vault_;
  std::optional<Keeper> keeper_;
  std::optional<Heir> heir_;
};

}  // namespace ferry::detail::pool
