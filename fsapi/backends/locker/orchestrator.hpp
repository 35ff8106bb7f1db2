#pragma once

#include "actors/runtime/runtime.hpp"
#include "fsapi/backends/locker/registrar.hpp"

namespace ferry::detail::locker {

/// The actor that keeps a locker's ledger: the adapter between its Registrar and the links.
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
  /// The first makes the locker.
  void amend(const Amendment& amendment);
  void give_up(const std::string& name);
  void inspect(const std::function<void(const Ledger&)>& look);

 private:
  /// What a device has been told over its present link.
  struct Audience {
    std::uint64_t position = 0;
    /// A poke that is lost with its link clears it, on any thread.
    std::shared_ptr<std::atomic<bool>> is_poked = std::make_shared<std::atomic<bool>>();
  };

  Payload answer(const Payload& message);
  void decide(const std::function<void()>& decision);
  void attach(const Attach& attach);
  void relay(const Relay& relay);
  [[nodiscard]] bool is_linked(const NodeId& node) const;
  void watch();

  Runtime& runtime_;
  const Roster& roster_;
  std::string name_;
  std::shared_ptr<std::atomic<std::size_t>> relaying_;

  std::mutex mutex_;
  Ledger ledger_;
  Registrar registrar_;
  std::map<NodeId, Audience> audience_;
  std::condition_variable stopping_;
  bool is_stopping_ = false;
  std::thread watcher_;
};

}  // namespace ferry::detail::locker
