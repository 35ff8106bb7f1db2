#include "fsapi/ranges/policies/habits.hpp"

#include "fsapi/vfs/limits.hpp"

namespace ferry::detail {
namespace {

constexpr std::size_t remembered_turns = 4;
constexpr std::uint32_t turns_to_trust_calm = 2;

}  // namespace

void Habits::set_scheme(Scheme scheme) {
  if (scheme != scheme_) *this = {};
  scheme_ = scheme;
}

void Habits::record(const Address& holder, const Claim& used, bool asked) {
  if (used.empty()) {
    // Two requests in one turn: splitting the file has cost more than passing it round would.
    if (asked) calm_turns_ = 0;
    return;
  }
  auto& turns = turns_[holder];
  const bool new_turn = users_.empty() || users_.front() != holder;
  if (new_turn && !users_.empty()) {
    const bool conflict = used.conflicts_with(turns_[users_.front()].front());
    calm_turns_ = conflict ? 0 : std::min(calm_turns_ + 1, turns_to_trust_calm);
  }
  // The paper's policies know only whether a node has a copy, so they keep one turn for ever.
  if (turns.empty() || (new_turn && takes_turns(scheme_))) turns.emplace_front();
  if (turns.size() > remembered_turns) turns.pop_back();
  turns.front() |= used;
  if (turns.front().count() > limits::tracked_ranges) turns.front() = {};
  users_.remove(holder);
  users_.push_front(holder);
}

void Habits::forget(const Address& holder) {
  turns_.erase(holder);
  users_.remove(holder);
}

Claim Habits::use_of(const Address& holder) const {
  Claim use;
  if (const auto found = turns_.find(holder); found != turns_.end()) {
    for (const auto& turn : found->second) use |= turn;
  }
  return use;
}

bool Habits::turns_conflict() const { return calm_turns_ < turns_to_trust_calm; }

Claim Habits::wish_of(const Address& holder, Mode mode) const {
  if (!takes_turns(scheme_)) return {};
  auto use = use_of(holder);
  if (!turns_conflict()) return use;
  return Claim::of(use.write.empty() ? mode : Mode::write, everything);
}

RangeSet Habits::reads_of(const Address& holder) const {
  const auto use = use_of(holder);
  return takes_turns(scheme_) ? use.read : use.all();
}

Address Habits::last_user_but(const Address& holder) const {
  for (const auto& user : users_) {
    if (user != holder) return user;
  }
  return {};
}

bool Habits::others_used_it_after(const Address& holder) const {
  return !users_.empty() && users_.front() != holder;
}

}  // namespace ferry::detail
