#pragma once

#include "actors/identity/roster.hpp"
#include "offload/control/client.hpp"
#include "offload/device/device_directory.hpp"

namespace ferry::detail {

/// What one node asks of another node of its device, on that one's control socket.
namespace sibling {

/// The pairings have changed, or the main node has started.
struct Refresh {
  FERRY_FIELDS()
};
/// A byte follows, with an end of a local connection. The asker may then keep the control
/// connection open, and a node that runs on demand stays for as long as it does.
struct Attach {
  std::uint32_t number = 0;
  FERRY_FIELDS(number)
};
// These three are as in StoredTasks.
struct ListTasks {
  FERRY_FIELDS()
};
struct ReadTask {
  Address task;
  FERRY_FIELDS(task)
};
struct EraseTask {
  Address task;
  FERRY_FIELDS(task)
};

}  // namespace sibling

using SiblingRequest = std::variant<sibling::Refresh, sibling::Attach, sibling::ListTasks,
                                    sibling::ReadTask, sibling::EraseTask>;

/// The other running nodes of this data directory. Any thread may call it. Failures throw.
class Siblings {
 public:
  Siblings(DeviceDirectory& directory, Roster& roster) : directory_(directory), roster_(roster) {}

  /// Lets this node have links to its siblings, or with null, no longer.
  void use_runtime(Runtime* runtime);

  [[nodiscard]] std::vector<std::uint32_t> numbers() const;
  /// Returns once each has taken in the current pairings. One that is suspended does so later.
  void refresh_all() const;
  /// Runs a command on each, and returns the results by number. That of a silent node is empty.
  [[nodiscard]] std::map<std::uint32_t, std::string> run_on_all(const std::string& command) const;
  [[nodiscard]] std::string run_on(std::uint32_t number, const std::string& command) const;
  /// Nothing if that node no longer runs.
  [[nodiscard]] std::optional<std::string> ask(std::uint32_t number,
                                               const SiblingRequest& request) const;

  /// Links this node to the main node, if that runs. It relays for the peers that dial in.
  void link_to_main();
  /// Returns the node that has the device's volumes, with a link to it. Empty if no sibling does.
  NodeId link_to_store_holder();
  /// The node that stands for this device when a command names that: the main node or an app, with
  /// a link to it, or else this node.
  NodeId link_to_resident();

  /// Serves sibling::Refresh and sibling::Attach.
  void refresh();
  void accept(const sibling::Attach& request, ControlChannel& asker, const Descriptor& stop);

 private:
  /// Returns false if that node no longer runs.
  bool link_to(std::uint32_t number);
  [[nodiscard]] NodeId id_of(std::uint32_t number) const {
    return numbered_node(roster_.main_node(), number);
  }

  DeviceDirectory& directory_;
  Roster& roster_;
  Mutex linking_;  ///< Held for all of link_to(). It comes before `mutex_`.
  std::map<std::uint32_t, std::unique_ptr<ControlClient>> kept_running_ FERRY_GUARDED_BY(linking_);
  Mutex mutex_;
  Runtime* runtime_ FERRY_GUARDED_BY(mutex_) = nullptr;
};

}  // namespace ferry::detail
