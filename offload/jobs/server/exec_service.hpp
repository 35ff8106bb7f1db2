#pragma once

#include "actors/protocol/effects.hpp"
#include "ferry/node_options.hpp"
#include "offload/jobs/server/hosted_job.hpp"

namespace ferry::detail {

class Roster;

/// Runs programs for the peers that have the right, and keeps each job until its device has had it.
/// It must last until the runtime has shut down.
class ExecService {
 public:
  struct Services {
    Runtime& runtime;
    Directories& directories;
    OpenFiles& open_files;
    PeerLossWatchers& peer_losses;
    std::shared_ptr<Rescuer> rescuer;
    std::shared_ptr<WalIndexes> wal_indexes;
  };

  /// With `keeps_jobs` it goes on with the jobs of earlier runs. Only one node of a device may.
  ExecService(Services services, const Roster& roster, const NodeOptions& options, bool keeps_jobs);
  ExecService(const ExecService&) = delete;
  ExecService& operator=(const ExecService&) = delete;
  ~ExecService();

  /// Ends all programs, and waits until their writes are home and their devices know, or until
  /// `deadline`.
  void stop(Time deadline);
  /// Ends the programs of a device that may run none any more.
  void revoke(const NodeId& device);
  /// How many programs run.
  std::size_t running();

 private:
  Payload answer(const Payload& arguments);
  void start(const NodeId& peer, const job_request::Start& request);
  /// Throws unless `peer` may run programs.
  void check_right(const NodeId& peer) const;
  [[nodiscard]] std::optional<Confinement> confinement_for(const NodeId& peer,
                                                           const job_request::Start& request) const;
  std::shared_ptr<HostedJob> add(HostedJobRecord record, std::optional<JobProgram> program)
      FERRY_REQUIRES(mutex_);
  /// Throws unless the job is one of `peer`'s device.
  std::shared_ptr<HostedJob> find(const NodeId& peer, const std::string& id);
  std::vector<std::shared_ptr<HostedJob>> all();
  void forget(const std::string& id);
  /// Deletes the jobs that have been forgotten or are too old. Returns when to look again.
  Time sweep();

  Services node_;
  const Roster& roster_;
  const NodeOptions& options_;
  Instance self_;
  Mutex mutex_;
  std::map<std::string, std::shared_ptr<HostedJob>> jobs_ FERRY_GUARDED_BY(mutex_);
  std::vector<std::shared_ptr<HostedJob>> forgotten_ FERRY_GUARDED_BY(mutex_);
  bool is_stopped_ FERRY_GUARDED_BY(mutex_) = false;
  /// The messages of the jobs that have not been answered. Each holds a reference to it.
  std::shared_ptr<int> unanswered_ = std::make_shared<int>();
  RecurringJob sweeper_{[this] { return sweep(); }};
};

}  // namespace ferry::detail
