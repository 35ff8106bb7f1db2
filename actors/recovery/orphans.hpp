#pragma once

#include <set>

#include "actors/protocol/records.hpp"

namespace ferry::detail {

/// The saved tasks that nothing can reach in a new run of their home, and that must not run again.
///
/// The app's own references ended with its process. What remains are the tasks with names, those
/// that an actor of another node has spawned, and each task whose address one of these holds in its
/// state, timers, mailbox or journal, directly or through other tasks.
///
/// Older records do not say who spawned a task. If the node `has_listener`, it may have had guests,
/// and the tasks of such records are kept.
std::set<Address> find_orphans(const std::vector<SavedTask>& tasks, bool has_listener);

}  // namespace ferry::detail
