#pragma once

#include <deque>

#include "offload/jobs/server/job_files.hpp"
#include "offload/jobs/server/job_program.hpp"
#include "offload/jobs/server/job_streams.hpp"

namespace ferry::detail {

class PeerLossWatchers;

/// What a node keeps on its disk of a job that it runs. This is a stored format.
struct HostedJobRecord {
  NodeId device;
  std::vector<DirectoryMap> shares;
  bool is_detached = false;
  JobStatus status;
  std::chrono::nanoseconds ended_at{};  ///< The time of day, once the program has ended.
  FERRY_FIELDS(device, shares, is_detached, status, ended_at)
};

/// One job that a device runs on this node, from its start until it is forgotten. Any thread may
/// call it, and no call waits for the job.
///
/// The job has a thread while its program runs, while its writes go home, and while it has
/// followers. That thread blocks on the program's pipes.
class HostedJob : public std::enable_shared_from_this<HostedJob> {
 public:
  struct Services {
    JobFiles::Services files;
    PeerLossWatchers& peer_losses;
    Duration absence;
    /// Sends as the node's ExecService. `on_failure` may run on any thread.
    std::function<void(Message, std::function<void()> on_failure)> send;
  };

  /// With no `program` it is a job from an earlier run of this node.
  HostedJob(Services services, std::filesystem::path directory, HostedJobRecord record,
            std::optional<JobProgram> program);
  HostedJob(const HostedJob&) = delete;
  HostedJob& operator=(const HostedJob&) = delete;
  ~HostedJob() = default;

  [[nodiscard]] HostedJobRecord record() const;

  /// Whether the program needs no more than these rights.
  [[nodiscard]] bool fits(bool may_be_unconfined, bool may_use_network) const {
    return confinement_ ? may_use_network || !confinement_->allows_network : may_be_unconfined;
  }

  void provide(const Address& provider);
  void follow(const Address& follower, const Following& following);
  void pass(const Address& follower, ControlMessage message);
  /// Ends the program: `at_once` by SIGKILL, and otherwise by SIGTERM first. `why` is a failure to
  /// report, or empty.
  void end(const std::string& why, bool at_once);

  /// For a node that stops. The job gets until `deadline` to send its writes and its outcome.
  void begin_shutdown(Time deadline);
  /// Waits for the job's thread, which must have a reason to end.
  void await_thread();
  /// Deletes all that the job has on this disk, but for unsent files, which are rescued.
  void erase();

 private:
  /// Has the job's thread run `step`.
  void post(std::function<void()> step);
  void watch(const NodeId& node);
  void note_loss(const NodeId& node);

  // The job's thread runs these.
  void work();
  void run_program();
  void prefetch();
  int supervise(Launcher& launcher);
  void start_sending();
  void finish(const Result<OfflineLog::Sent>& sent);
  void report(const JobStatus& status);
  /// Waits for anything to happen, and deals with it. Returns whether `other` is readable.
  bool turn(const Descriptor* other = nullptr);
  void set_status(const std::function<void(JobStatus&)>& change);
  void save();

  const Services node_;
  const std::filesystem::path directory_;
  const std::shared_ptr<JobFiles> files_;
  const Descriptor wake_;
  const std::optional<Confinement> confinement_;

  mutable Mutex mutex_;
  CondVar thread_ended_;
  HostedJobRecord record_ FERRY_GUARDED_BY(mutex_);
  std::deque<std::function<void()>> steps_ FERRY_GUARDED_BY(mutex_);
  bool has_thread_ FERRY_GUARDED_BY(mutex_) = false;
  std::jthread thread_ FERRY_GUARDED_BY(mutex_);
  std::atomic<Time> shutdown_at_ = never;

  // Only the job's thread uses the rest.
  std::optional<JobProgram> program_;
  JobStreams streams_;
  Launcher* launcher_ = nullptr;
  std::map<NodeId, std::shared_ptr<void>> watches_;
  std::optional<std::string> ended_because_;
  Time kill_at_ = never;
  Time away_since_ = never;
  Time send_at_ = never;  ///< When to try again to send the writes home.
  bool is_sending_ = false;
  std::atomic<bool> is_cancelled_ = false;
  JobGroup background_;
};

}  // namespace ferry::detail
