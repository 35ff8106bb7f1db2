#pragma once

#include "actors/protocol/host/host.hpp"

namespace ferry::detail {

/// Which tasks of other nodes run in workers.
struct WorkerPolicy {
  bool takes_code = false;  ///< Those whose type this program lacks, with their home's code.
  bool isolates = false;    ///< Those whose type this program has, with this program's code.
  /// With no version, whether it has any.
  std::function<bool(const std::string& type, std::optional<std::uint32_t> version)> has_type;
};

/// What is known of the end of a worker's process.
struct WorkerExit {
  /// An actor whose code was running.
  struct Running {
    Address actor;
    std::optional<Turn> turn;  ///< Nothing if it was being unpacked, packed or destroyed.
    bool has_crashed = false;  ///< Its thread is the one that ended the process.
  };
  enum class Blame : std::uint8_t {
    nobody,   ///< This node has stopped it.
    running,  ///< It was killed from outside, perhaps for the sake of memory.
    anybody,  ///< It has crashed, or has passed its memory limit.
  };

  Error cause{Errc::crashed, ""};
  Blame blame = Blame::nobody;
  bool was_attached = false;  ///< If so, the transport reports its loss too, before or after.
  std::vector<Running> running;
};

/// Stands in front of the node's Host, and takes the same frames from the actors' homes. It passes
/// those of some tasks on to workers: confined processes, each a node with a Host of its own. One
/// worker has the tasks of one home and one program. While a task retries a turn that has crashed,
/// it is in a second worker, so that the others are not interrupted again.
///
/// What a worker answers leaves this node as if its own Host had said it. So to a home, and to the
/// rest of a pool, the task is on this node. Only its file traffic goes straight to its home.
class WorkerProxy {
 public:
  /// The Instance of a task that is in a worker has this number, which no activation has.
  static constexpr std::uint64_t no_activation = 0;

  /// Workers are numbered from `first_serial`, which should differ from run to run.
  WorkerProxy(NodeId self, std::uint32_t first_serial, Host& host, Effects& effects)
      : self_(self), next_serial_(first_serial), host_(host), effects_(effects) {}

  void set(WorkerPolicy policy) { policy_ = std::move(policy); }

  /// Starts the worker for the task that `home` is about to offer, if it is sure to need one.
  void prepare(const NodeId& home, const LinkProbe& probe);

  // As in Host.
  void on(const Offer& offer);
  void on(const Forward& forward, Time now);
  void on(const RequestHandover& request);
  void on(const Resume& resume, Time now);
  void on(const Dismiss& dismiss);
  void on(const Cancel& cancel);
  void on(const DirectMessage& direct, Time now);
  void on(const DirectConfirmed& confirmed);
  void report_turns(const Address& actor) { host_.report_turns(actor); }
  /// Also stops the workers that this leaves with no task.
  void evict(const NodeId& home, const std::set<Address>& except = {});
  [[nodiscard]] std::optional<Instance> instance_of(const Address& actor) const;
  [[nodiscard]] std::size_t guests_from(const NodeId& home) const;
  [[nodiscard]] std::vector<Placement> placements() const;

  /// See effect::CutOff. It does nothing if the actor is not here.
  void cut_off(const Address& actor);
  /// Returns false if no task in a worker waits for the reply.
  bool pass_on(const OutgoingReply& returned);
  bool pass_on(const DirectReply& direct);

  /// Whether what `peer` says of `actor` is for on_frame(), and not for this node's Home.
  [[nodiscard]] bool is_report(const NodeId& peer, const Address& actor) const {
    return actor && actor.home != self_ && workers_.contains(peer);
  }
  /// Whether the actor's current instance is in that worker.
  [[nodiscard]] bool runs_in(const NodeId& worker, const Address& actor) const;
  void on_frame(const NodeId& worker, Frame frame);
  void on(const NodeId& worker, const Dismissed& dismissed);

  void peer_up(const NodeId& peer);
  /// Call it after evict().
  void peer_lost(const NodeId& peer, const Error& cause);
  /// Follows effect::StartWorker.
  void exited(const NodeId& worker, WorkerExit exit);

  /// Whether this node has such a worker, whose process may still run.
  [[nodiscard]] bool has(const NodeId& worker) const { return workers_.contains(worker); }
  /// How many tasks are in workers.
  [[nodiscard]] std::size_t size() const { return guests_.size(); }
  [[nodiscard]] std::size_t tasks_in(const NodeId& worker) const;
  /// Stops the worker, unless it has a task. No task is given to it afterwards.
  void stop_if_idle(const NodeId& worker);

 private:
  struct Worker {
    NodeId home;
    Secret program;
    bool is_for_retries = false;
    bool is_up = false;
    bool is_stopping = false;
    bool is_lost = false;
    std::optional<WorkerExit> exit;
    std::vector<Frame> unsent;  ///< Until it is up.
    std::set<Address> guests;
    /// For each actor, how many Dismiss frames it has not answered.
    std::map<Address, std::size_t> dismissals;
  };
  struct Guest {
    NodeId worker;
    std::string type;
    Epoch epoch{};
    bool is_starting = true;  ///< Until its OfferResult.
    bool is_frozen = false;
    bool is_orphan = false;  ///< As in Dismiss. It stays a guest until its instance has ended.
    std::size_t queued = 0;
  };
  /// A task's message that its home has yet to answer.
  struct Awaited {
    NodeId worker;
    NodeId home;
    Address to;
  };

  Guest* find(const Address& actor);
  /// Nothing if the task is for this node's own Host.
  [[nodiscard]] std::optional<Secret> program_for(const Offer& offer) const;
  Result<NodeId> worker_for(const NodeId& home, const Secret& program, bool is_for_retries);
  Result<NodeId> worker_for(const Offer& offer, const Secret& program);
  void send(const NodeId& worker, Frame frame);
  void remove(const Address& actor);
  void stop(const NodeId& worker);
  /// Once its process has ended and its last frame is here, tells the homes of its tasks.
  void conclude(const NodeId& worker);
  [[nodiscard]] Frame report_of_end(const Address& actor, const Worker& worker) const;

  NodeId self_;
  std::uint32_t next_serial_;
  Host& host_;
  Effects& effects_;
  WorkerPolicy policy_;
  std::map<NodeId, Worker> workers_;
  std::unordered_map<Address, Guest> guests_;
  std::map<MessageId, Awaited> awaited_;
  /// The turn that each task is to retry apart from the others, until the task is offered again.
  std::map<Address, Turn> retries_;
};

}  // namespace ferry::detail
