#pragma once

#include "actors/hosting/background.hpp"
#include "actors/protocol/effects.hpp"
#include "offload/jobs/device/own_jobs.hpp"
#include "persistence/base/descriptor.hpp"

namespace ferry::detail {

class Directories;
class PeerLossWatchers;
class Promise;
class Roster;
class Runtime;

/// Serves this device's directories to its jobs on other nodes, whether or not a command follows
/// them. After a lost session it finds each job again. Of the device's nodes, one provides for a
/// job at a time. Any thread may call it. Failures throw. It must last until the runtime has shut
/// down.
class JobProvider {
 public:
  struct Services {
    std::filesystem::path data;
    std::string own_name;
    const Roster& roster;
    Runtime& runtime;
    Directories& directories;
    PeerLossWatchers& peer_losses;
    std::function<NodeId()> own_node;  ///< The node that is meant by this device's own name.
    /// Keeps a node that runs only for commands from ending, for as long as the result lasts.
    std::function<std::shared_ptr<void>()> keep_node;
  };

  explicit JobProvider(Services services);
  JobProvider(const JobProvider&) = delete;
  JobProvider& operator=(const JobProvider&) = delete;
  ~JobProvider() { stop(); }

  [[nodiscard]] const OwnJobs& records() const { return records_; }
  [[nodiscard]] NodeId node_called(const std::string& name) const;
  /// Sends a request to the ExecService of `node`.
  std::shared_ptr<Promise> ask(const NodeId& node, const job_request::Any& request);

  /// Records the job, and has its node start it. It can be cancelled.
  void start(const OwnJob& job, job_request::Start request);
  /// Provides for the job from now on, unless it is done or another node of the device does.
  void resume(const OwnJob& job);
  void resume_all();
  /// Ends the job's program, now or when its node can next be reached.
  void end(const OwnJob& job, OwnJobs::Wish wish);
  /// For a job whose command has had all of it: neither end keeps anything of the job.
  void forget(const OwnJob& job);
  void stop();

 private:
  struct Provided {
    OwnJob job;
    Instance actor;  ///< Only the job's node knows its address, which is the right to connect.
    Descriptor lock;
    std::shared_ptr<void> keeps_node;
    std::shared_ptr<void> watch;
    NodeId node;
    bool is_known = false;  ///< The job's node has heard of this provider, or is being told.
    Time due;               ///< When to tell it.
    std::vector<std::weak_ptr<RemoteRef::element_type>> exports;
  };

  Payload answer(const std::string& id, const Payload& arguments);
  [[nodiscard]] ServedGrant export_directory(const DirectoryMap& share) const;
  /// Returns the provider's address, or an empty one if the job has a provider already.
  Address add(const OwnJob& job, bool is_known);
  void watch(Provided& provided, const NodeId& node) FERRY_REQUIRES(mutex_);
  void try_again(const std::string& id);
  /// Stops providing, and records the outcome if the job is done.
  void remove(const JobStatus& status);
  /// Tells the jobs that do not know it of this provider. Returns when to try again.
  Time announce();
  void announce_to(const OwnJob& job, const Address& provider);

  const Services node_;
  const OwnJobs records_;
  Mutex outcome_mutex_;  ///< So that storing an outcome cannot bring an erased record back.
  Mutex mutex_;
  std::map<std::string, Provided> provided_ FERRY_GUARDED_BY(mutex_);
  bool is_stopped_ FERRY_GUARDED_BY(mutex_) = false;
  RecurringJob announcer_{[this] { return announce(); }};
};

/// The reply to a request of JobProvider::ask(), with a plain error if the node runs no programs.
Payload reply_of_exec_service(const Result<Payload>& reply);

}  // namespace ferry::detail
