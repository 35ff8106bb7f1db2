#pragma once

#include "actors/hosting/background.hpp"
#include "actors/runtime/runtime.hpp"
#include "fsapi/backends/locker/ledger_editor.hpp"

namespace ferry::detail::locker {

/// The actor that keeps a locker's ledger: the adapter between its LedgerEditor and the links.
/// Any thread may call it. It must last until the runtime has shut down.
class Orchestrator {
 public:
  static bool exists_in(const Store& store);

  /// `name` is what its own node is called, should that attach too.
  Orchestrator(Runtime& runtime, Store& store, const Roster& roster, std::string name);
  Orchestrator(const Orchestrator&) = delete;
  Orchestrator& operator=(const Orchestrator&) = delete;
  ~Orchestrator() { stop(); }

  void stop();
  /// The first call makes the locker.
  void change_rules(const RulesChange& change);
  void give_up(const std::string& name);
  void inspect(const std::function<void(const Ledger&)>& look);

 private:
  /// What a device has been told over its present link.
  struct Subscriber {
    std::uint64_t position = 0;
    /// A LedgerChanged that is lost with its link clears it, on any thread.
    std::shared_ptr<std::atomic<bool>> is_notified = std::make_shared<std::atomic<bool>>();
  };

  Payload answer(const Payload& message);
  /// Runs `decision` under the lock, commits the ledger, and tells the devices of the change.
  void decide(const std::function<void(LedgerEditor&)>& decision);
  void attach(const Attach& attach);
  void relay(const Relay& relay);
  [[nodiscard]] bool is_linked(const NodeId& node) const;
  /// Notes the devices that have gone offline. Returns when to look again.
  Time watch_links();

  Runtime& runtime_;
  const Roster& roster_;
  std::string name_;
  std::shared_ptr<std::atomic<std::size_t>> relaying_;

  Mutex mutex_;
  Ledger ledger_ FERRY_GUARDED_BY(mutex_);
  LedgerEditor editor_ FERRY_GUARDED_BY(mutex_);
  std::map<NodeId, Subscriber> subscribers_ FERRY_GUARDED_BY(mutex_);

  Time started_ = Clock::now();
  std::string last_failure_;  ///< Of watch_links(), so that the log has it only once.
  RecurringJob watcher_{[this] { return watch_links(); }};
};

}  // namespace ferry::detail::locker
