#pragma once

#include "actors/recovery/archive.hpp"

namespace ferry::detail {

/// The entries that an Archive has for one task.
Result<std::vector<Store::Entry>> read_task_entries(const Store& store, const Address& task);
std::vector<Store::Change> erase_task_entries(const Address& task);

/// Gives a stored task another home, which is a node of the same device. Every address of the old
/// home in its state and its messages becomes one of the new home, and that includes its Refs,
/// Files and Directories. Entries that are not the Archive's stay as they are.
Result<std::vector<Store::Entry>> rehome(std::vector<Store::Entry> entries, const Address& task,
                                         const NodeId& new_home);

}  // namespace ferry::detail
