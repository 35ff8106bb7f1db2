#include "fsapi/ranges/policies/access_history.hpp"

#include "fsapi/vfs/limits.hpp"

namespace ferry::detail {
namespace {

constexpr std::size_t remembered_bursts = 4;
constexpr std::uint32_t disjoint_bursts_to_trust = 2;

}  // namespace

void AccessHistory::set_policy(RangePolicy policy) {
  if (policy != policy_) *this = {};
  policy_ = policy;
}

void AccessHistory::record(const Address& holder, const Claim& used, bool asked) {
  if (used.empty()) {
    // Two requests in one burst: splitting the file has cost more than passing it round would.
    if (asked) disjoint_bursts_ = 0;
    return;
  }
  auto& bursts = bursts_[holder];
  const bool new_burst = users_.empty() || users_.front() != holder;
  if (new_burst && !users_.empty()) {
    const bool conflict = used.conflicts_with(bursts_[users_.front()].front());
    disjoint_bursts_ = conflict ? 0 : std::min(disjoint_bursts_ + 1, disjoint_bursts_to_trust);
  }
  // The paper's policies know only whether a node has a copy, so they keep one burst for ever.
  if (bursts.empty() || (new_burst && follows_bursts(policy_))) bursts.emplace_front();
  if (bursts.size() > remembered_bursts) bursts.pop_back();
  bursts.front() |= used;
  if (bursts.front().count() > limits::tracked_ranges) bursts.front() = {};
  users_.remove(holder);
  users_.push_front(holder);
}

void AccessHistory::forget(const Address& holder) {
  bursts_.erase(holder);
  users_.remove(holder);
}

Claim AccessHistory::use_of(const Address& holder) const {
  Claim use;
  if (const auto found = bursts_.find(holder); found != bursts_.end()) {
    for (const auto& burst : found->second) use |= burst;
  }
  return use;
}

bool AccessHistory::bursts_conflict() const { return disjoint_bursts_ < disjoint_bursts_to_trust; }

Claim AccessHistory::wish_of(const Address& holder, Mode mode) const {
  if (!follows_bursts(policy_)) return {};
  auto use = use_of(holder);
  if (!bursts_conflict()) return use;
  return Claim::of(use.write.empty() ? mode : Mode::write, everything);
}

RangeSet AccessHistory::reads_of(const Address& holder) const {
  const auto use = use_of(holder);
  return follows_bursts(policy_) ? use.read : use.all();
}

Address AccessHistory::last_user_but(const Address& holder) const {
  for (const auto& user : users_) {
    if (user != holder) return user;
  }
  return {};
}

bool AccessHistory::others_used_it_after(const Address& holder) const {
  return !users_.empty() && users_.front() != holder;
}

}  // namespace ferry::detail
