#pragma once

#include <string>
#include <string_view>

#include "actors/identity/node_ids.hpp"
#include "persistence/base/result.hpp"

namespace ferry::detail {

/// What every node calls itself, when it speaks as an actor's home.
inline constexpr std::string_view home_name = "home";

/// In place of a node's name: wherever placement chooses.
inline constexpr std::string_view auto_name = "auto";

/// The name of a service's actor is this, followed by the name of the service.
inline constexpr std::string_view service_prefix = "ferry.service/";

/// What a node calls itself and the nodes that it is paired with.
class Names {
 public:
  virtual ~Names() = default;

  /// Takes a name or a full id. The error lists the names that there are.
  [[nodiscard]] virtual Result<NodeId> resolve(std::string_view name) const = 0;

  /// The peer's name, or the short form of its id if it is no peer.
  [[nodiscard]] virtual std::string name_of(const NodeId& node) const = 0;

  /// Whether `node` is of a paired device, or is another node of this device.
  [[nodiscard]] virtual bool is_peer(const NodeId& node) const = 0;
  /// The node that has started `node`, or an empty id if that is no worker.
  [[nodiscard]] virtual NodeId supervisor_of(const NodeId& /*node*/) const { return {}; }
  [[nodiscard]] bool is_worker(const NodeId& node) const { return supervisor_of(node) != NodeId(); }
  /// Whether `node` may move its tasks here.
  [[nodiscard]] virtual bool may_send_tasks(const NodeId& /*node*/) const { return true; }
  [[nodiscard]] virtual bool may_use_service(const NodeId& /*node*/,
                                             const std::string& /*service*/) const {
    return true;
  }

  // For a node that has joined pools.
  [[nodiscard]] virtual bool is_pool(std::string_view /*name*/) const { return false; }
  /// The name of the pool that `node` is a member of, or empty.
  [[nodiscard]] virtual std::string pool_of(const NodeId& /*node*/) const { return {}; }
  /// Whether `node` goes on with this node's tasks while the two are apart.
  [[nodiscard]] virtual bool keeps_tasks(const NodeId& /*node*/) const { return false; }

  /// On a member of a pool: whether `node` is another member of that pool.
  [[nodiscard]] virtual bool is_co_member(const NodeId& /*node*/) const { return false; }
};

}  // namespace ferry::detail
