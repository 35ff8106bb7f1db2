// The tasks in the stores of a data directory, and how each comes to be in that of its own app.
#pragma once

#include "offload/device/siblings.hpp"

namespace ferry::detail {

/// The tasks in some stores, whatever their homes. Failures throw.
class StoredTasks {
 public:
  /// `runtime` runs those whose home it is. It may be null.
  explicit StoredTasks(std::vector<Store*> stores, Runtime* runtime = nullptr)
      : stores_(std::move(stores)), runtime_(runtime) {}
  /// Those in the stores that this node holds.
  StoredTasks(DeviceDirectory& directory, Runtime* runtime);

  [[nodiscard]] std::vector<TaskHeader> list() const;
  /// All of the task, with what would undo its file writes. A task that runs here is saved first,
  /// and does not go on.
  [[nodiscard]] std::vector<Store::Entry> read(const Address& task) const;
  /// Its file writes stay as they are.
  void erase(const Address& task) const;
  /// Answers a sibling's request for one of those three.
  [[nodiscard]] std::string serve(const SiblingRequest& request) const;

 private:
  [[nodiscard]] bool is_loaded(const Address& task) const;

  std::vector<Store*> stores_;
  Runtime* runtime_;
};

/// Whether the task is this node's to run, wherever it is stored. An app's tasks are those whose
/// home has its number. It also takes over the main node's tasks of its own types, which are those
/// that Ferry 0.1 has stored, or the app itself while it was the main node.
std::function<bool(const TaskHeader&)> own_task_filter(DeviceDirectory& directory,
                                                       const NodeId& main_node);

/// Moves this node's tasks from the other stores into its own, and makes it their home. Call it
/// before the node restores its tasks. Failures throw, and leave each task whole in some store.
void gather_tasks(DeviceDirectory& directory, const Roster& roster, const Siblings& siblings);

/// Calls `visit` for each store that no process has open.
void visit_idle_stores(DeviceDirectory& directory,
                       const std::function<void(const StoredTasks&)>& visit);

}  // namespace ferry::detail
