// Finds out how far a home had come with the changes that were on their way when it was lost, and
// makes the origins of their items say so. No I/O, lock or clock.
#pragma once

#include "fsapi/backends/store/planner/origins.hpp"
#include "fsapi/backends/store/posix_store.hpp"

namespace ferry::detail {

/// What the store has at each path that a Doubt names.
using Findings = std::map<std::string, std::optional<EntryInfo>>;

/// The paths to ask the store about, each with nothing found yet.
Findings paths_in_doubt(const Catalog& catalog);

/// Ends all doubts in one step, because one name may be where another one was. No operation may be
/// running. Does nothing if a doubt has been added since paths_in_doubt().
void settle_doubts(Catalog& catalog, UploadQueue& queue, const Findings& findings);

}  // namespace ferry::detail
