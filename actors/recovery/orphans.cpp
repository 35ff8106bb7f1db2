#include "actors/recovery/orphans.hpp"

#include <algorithm>

#include "actors/recovery/incremental_state.hpp"

namespace ferry::detail {
namespace {

/// Tasks by their addresses, as a Ref or a message packs them.
using Candidates = std::map<std::string, const SavedTask*, std::less<>>;

bool is_root(const ActorSettings& settings, bool has_listener) {
  return !settings.name.empty() || settings.tenant ||
         settings.has_remote_ancestor.value_or(has_listener);
}

/// Everything that the task holds, as bytes. Nothing if part of it cannot be read.
std::optional<std::string> contents_of(const SavedTask& task) {
  if (!task.checkpoint.image) return std::nullopt;
  const auto state = IncrementalState().restore(task.checkpoint.image->snapshot);
  if (!state) return std::nullopt;
  auto rest = task.checkpoint;
  auto image = std::make_shared<Image>(*rest.image);
  image->snapshot.layers.clear();
  rest.image = std::move(image);
  return state->bytes + encode(rest).bytes + encode(task.journal).bytes;
}

/// Moves the candidates whose addresses are in `bytes` to `reached`. It needs no code of the task's
/// type, which this program may lack.
void take_mentioned(std::string_view bytes, Candidates& candidates,
                    std::vector<const SavedTask*>& reached) {
  // All have the same home, so their addresses begin alike.
  const auto& first = candidates.begin()->first;
  const std::string prefix(first.begin(),
                           std::ranges::mismatch(first, candidates.rbegin()->first).in1);
  for (auto at = bytes.find(prefix); at < bytes.size(); at = bytes.find(prefix, at + 1)) {
    auto match = candidates.upper_bound(bytes.substr(at));
    if (match == candidates.begin()) continue;
    --match;
    if (!bytes.substr(at).starts_with(match->first)) continue;
    reached.push_back(match->second);
    candidates.erase(match);
  }
}

}  // namespace

std::set<Address> find_orphans(const std::vector<SavedTask>& tasks, bool has_listener) {
  Candidates candidates;
  std::vector<const SavedTask*> reached;
  for (const auto& task : tasks) {
    if (is_root(task.header.settings, has_listener)) {
      reached.push_back(&task);
    } else {
      candidates.emplace(encode(task.header.actor).bytes, &task);
    }
  }
  while (!reached.empty() && !candidates.empty()) {
    const auto contents = contents_of(*reached.back());
    reached.pop_back();
    if (!contents) return {};  // It may refer to any of them.
    take_mentioned(*contents, candidates, reached);
  }
  std::set<Address> orphans;
  for (const auto& [address, task] : candidates) orphans.insert(task->header.actor);
  return orphans;
}

}  // namespace ferry::detail
