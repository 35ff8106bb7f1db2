// How a thread uses a ClientDriver's DelegationClient, and blocks on its steps.
#pragma once

#include "fsapi/backends/peer/client_driver.hpp"

namespace ferry::detail {

/// Holds the client's lock, and tells the client the time. That is enough for a call that needs
/// neither a connection nor a lease.
class ClientLock {
 public:
  explicit ClientLock(ClientDriver& driver);
  ClientLock(const ClientLock&) = delete;
  ClientLock& operator=(const ClientLock&) = delete;
  ~ClientLock();

  delegations::DelegationClient* operator->() const;

  /// Takes `step` to its end, and returns its value or throws. It lets go of the lock while it
  /// waits, and the wait can be cancelled.
  template <class Value>
  Value finish(delegations::Step<Value> step) {
    while (step.awaited) {
      wait_until([&] { return step.awaited->response.has_value(); });
      step = step.resume();
    }
    if (step.loss) throw_loss(*step.loss);
    return std::move(step.value);
  }
  /// Waits until the log has the changes that were unconfirmed at each disconnection so far.
  void await_handovers();

 private:
  friend class ClientDriver;
  friend class OperationScope;

  void wait_until(const std::function<bool()>& condition);
  /// Waits until the rescuer can say where the lost bytes are.
  [[noreturn]] void throw_loss(const Loss& loss);

  ClientDriver& driver_;
  MutexLock lock_;
};

/// A ClientLock for one operation. It connects, renews the lease, and waits until the client admits
/// the operation. No inode is forgotten while it lasts.
class OperationScope : public ClientLock {
 public:
  enum class Connects : bool { unless_switched, always };

  explicit OperationScope(ClientDriver& driver,
                          delegations::Purpose purpose = delegations::Purpose::look,
                          Connects connects = Connects::unless_switched);
  ~OperationScope();

 private:
  void connect();
};

}  // namespace ferry::detail
