#pragma once

#include "actors/protocol/workers/worker_proxy.hpp"

namespace ferry::detail {

/// What a member of a pool grants each device.
struct TenantLimits {
  bool keeps_tasks = false;  ///< A device's tasks go on while the device is offline.
  std::size_t actors = 0;
  std::size_t queued_bytes = 0;
};

/// Keeps the devices of a pool apart on one member, and each within its limits. A device is the
/// tenant of its own actors, and of all that those spawn here. On other nodes nothing has a tenant.
class Tenants {
 public:
  Tenants(NodeId self, const Names& names, const Home& home, const WorkerProxy& host)
      : self_(self), names_(names), home_(home), host_(host) {}

  void set(const TenantLimits& settings) { limits_ = settings; }
  [[nodiscard]] bool keeps_tasks() const { return limits_ && limits_->keeps_tasks; }
  /// From now on the tasks that were spawned as detached are kept, in a pool or not.
  void keep_detached_tasks() { keeps_detached_tasks_ = true; }
  [[nodiscard]] bool keeps_task(bool is_detached) const {
    return keeps_tasks() || (is_detached && keeps_detached_tasks_);
  }
  /// While the member is closed, no actor may move in.
  void close(bool is_closed) { is_closed_ = is_closed; }

  [[nodiscard]] bool is_device(const NodeId& node) const {
    return limits_ && !same_device(node, self_) && !names_.is_co_member(node);
  }
  /// The actor's tenant. Empty if it has none.
  [[nodiscard]] NodeId of(const Address& actor) const;
  [[nodiscard]] bool may_reach(const NodeId& tenant, const Address& actor) const;

  [[nodiscard]] Result<> has_room(const NodeId& tenant) const;
  [[nodiscard]] Result<> admits(const Address& guest) const;

  /// Counts the message among the queued bytes of `device`. One that does not fit is replaced by
  /// one that fails in its turn, which keeps its sender's order.
  void charge(const NodeId& device, MessagePtr& message);
  /// Ends the charges that `effect` settles.
  void release(const Effect& effect);

 private:
  struct Charge {
    NodeId device;
    std::size_t bytes = 0;
  };
  using Charges = std::map<std::pair<Address, MessageId>, Charge>;

  Charges::iterator release(Charges::iterator charge);

  NodeId self_;
  const Names& names_;
  const Home& home_;
  const WorkerProxy& host_;
  std::optional<TenantLimits> limits_;
  bool keeps_detached_tasks_ = false;
  bool is_closed_ = false;
  Charges charges_;
  std::map<NodeId, std::size_t> queued_bytes_;  ///< By device_key().
};

}  // namespace ferry::detail
