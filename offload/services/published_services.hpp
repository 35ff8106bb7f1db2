// Both ends of a service: an actor that a node offers to its peers by name.
#pragma once

#include <map>

#include "actors/identity/roster.hpp"
#include "actors/runtime/runtime.hpp"
#include "ferry/node_options.hpp"

namespace ferry::detail {

namespace pool {
class Member;
class Pools;
}  // namespace pool

/// The services that this node publishes, and the actor that starts them and tells peers where they
/// are. It must last until `runtime` has shut down. Any thread may call it. Failures throw.
class PublishedServices {
 public:
  using Make = std::function<std::unique_ptr<Behavior>()>;

  /// `member` is null unless the node is a member of a pool.
  PublishedServices(Runtime& runtime, const Roster& roster, pool::Member* member,
                    const std::vector<PublishedService>& services);

  void publish(const std::string& name, const ActorType& type, Make make);

 private:
  struct Published {
    const ActorType* type = nullptr;
    Make make;
  };

  Payload answer(const Payload& arguments);
  Published published(const std::string& name, const PeerRights& rights);
  Address start(const std::string& name, const Published& service);

  Runtime& runtime_;
  const Roster& roster_;
  pool::Member* member_;
  Mutex mutex_;
  std::map<std::string, Published> published_ FERRY_GUARDED_BY(mutex_);
};

/// The service `name` of `node`, which is a peer, a pool or "home". Failures throw.
Address find_service(Runtime& runtime, const Roster& roster, pool::Pools& pools,
                     const std::string& node, const std::string& name, const ActorType& type);

}  // namespace ferry::detail
