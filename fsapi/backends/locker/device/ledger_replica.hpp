#pragma once

#include "fsapi/backends/locker/device/chunk_planner.hpp"
#include "fsapi/backends/locker/device/stop_flag.hpp"
#include "fsapi/backends/locker/network/device_client.hpp"

namespace ferry::detail::locker {

/// A device's copy of the ledger, and the check-ins that keep it up to date and carry the device's
/// requests to the orchestrator. Any thread may call it. Failures throw.
class LedgerReplica {
 public:
  struct Callbacks {
    /// check_in() should be called soon. It must not block.
    std::function<void()> on_check_in_due;
    /// Another device has changed a name, or the orchestrator is back. It runs with no lock held.
    std::function<void()> on_names_changed;
  };

  /// Whether a device has ever attached with this store.
  static bool exists_in(const Store& store);

  LedgerReplica(Runtime& runtime, const Roster& roster, Store& store, DeviceClient& client,
                ChunkPlanner& planner, const StopFlag& stop, Callbacks callbacks);

  /// Returns what `use` does, which runs under the ledger's lock and must not call the replica.
  template <class Use>
  auto with_ledger(const Use& use) {
    const MutexLock lock(mutex_);
    return use(ledger_);
  }
  /// This device's.
  Traits traits();
  /// Asks the orchestrator if the copy lacks the version.
  std::optional<Version> find(const Secret& id);
  /// Waits for at most `time` while the ledger is at `position`.
  void wait_for_change(std::uint64_t position, Duration time);

  /// Joins the locker of `orchestrator`, and tells it all that this device remembers.
  void attach(const NodeId& orchestrator, const Traits& traits);
  /// Brings the copy up to date, unless it is recent or the orchestrator is out of reach.
  void catch_up();
  /// Brings the copy up to date, or throws.
  void require_current();
  /// Returns once the orchestrator has made the change, and the copy has it.
  void submit(ChangeRequest request);
  /// One round with the orchestrator, and more while the copy is behind.
  void check_in(CheckIn message);

  /// The orchestrator has changes that the copy may lack.
  void mark_outdated();
  [[nodiscard]] bool is_outdated() const;
  /// Whether the node has only just started, and may not have had the time to dial.
  [[nodiscard]] bool is_dialling() const;
  /// Why the last check-in did not reach the orchestrator, or was refused.
  [[nodiscard]] std::optional<Error> problem() const;
  /// The error for an orchestrator to which there is no link.
  [[nodiscard]] Error offline() const;

 private:
  void await_link();
  std::string call(const NodeId& orchestrator, const ToOrchestrator& message);
  void send_ledger(const NodeId& orchestrator);
  void adopt(const NodeId& orchestrator);
  /// Sends `message`, and takes replies until there are no more. Returns the request's refusal.
  std::optional<Error> exchange(CheckIn message);
  void take(CheckInReply reply) FERRY_REQUIRES(mutex_);

  Runtime& runtime_;
  const Roster& roster_;
  Store& store_;
  DeviceClient& client_;
  ChunkPlanner& planner_;
  const StopFlag& stop_;
  Callbacks callbacks_;
  Time started_ = Clock::now();

  mutable Mutex mutex_;
  CondVar changed_;
  Ledger ledger_ FERRY_GUARDED_BY(mutex_);
  Time current_at_ FERRY_GUARDED_BY(mutex_);  ///< When the last successful check-in began.
  std::optional<Error> problem_ FERRY_GUARDED_BY(mutex_);
  bool is_outdated_ FERRY_GUARDED_BY(mutex_) = true;
  bool is_attaching_ FERRY_GUARDED_BY(mutex_) = false;
  bool have_names_changed_ FERRY_GUARDED_BY(mutex_) = false;  ///< Since on_names_changed last ran.
  /// How many requests the orchestrator may or may not have carried out.
  std::size_t requests_in_doubt_ FERRY_GUARDED_BY(mutex_) = 0;
};

}  // namespace ferry::detail::locker
