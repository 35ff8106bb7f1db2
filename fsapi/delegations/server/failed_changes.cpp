#include "fsapi/delegations/server/failed_changes.hpp"

namespace ferry::detail {

void FailedChanges::add(const WriteSet& change, const Error& cause) {
  for (const auto& name : change.names) names_.emplace(name, cause);
  if (change.product != 0) inodes_.emplace(change.product, cause);
  if (change.linked != 0) unlinked_.emplace(change.linked, cause);
  // A failed removal leaves no new version missing, so the files beside it need no protection.
  if (change.is_removal || change.directories.empty()) return;
  parents_.emplace(change.directories.front(), cause);
  for (const auto directory : change.directories) ancestors_.emplace(directory, cause);
}

std::optional<Error> FailedChanges::blocker_of(const WriteSet& change) const {
  for (const auto& name : change.names) {
    if (names_.contains(name)) return names_.at(name);
  }
  for (const auto ino : change.inodes) {
    if (inodes_.contains(ino)) return inodes_.at(ino);
  }
  if (ancestors_.contains(change.moved)) return ancestors_.at(change.moved);
  if (change.loss == WriteSet::DataLoss::none || parents_.empty()) return std::nullopt;
  if (unlinked_.contains(change.victim)) return unlinked_.at(change.victim);

  const auto beside =
      change.directories.empty() ? parents_.end() : parents_.find(change.directories.front());
  const bool removes = change.loss == WriteSet::DataLoss::removes;
  if (beside != parents_.end() && (removes || change.was_source)) return beside->second;
  if (removes && change.was_source) return parents_.begin()->second;
  return std::nullopt;
}

}  // namespace ferry::detail
