#include "fsapi/ranges/policies/adaptive.hpp"

#include "fsapi/vfs/limits.hpp"

namespace ferry::detail {
namespace {

/// Handing over too soon costs a round trip, and doing so in time saves a half or a whole one.
bool mostly_ends_turns(std::uint32_t ended, std::uint32_t seen) {
  return ended > 0 && 4 * ended >= 3 * seen;
}

/// Counts are halved here, so that a change of habit is followed.
constexpr std::uint32_t longest_memory = 16;
/// Nothing is foreseen from fewer turns, nor after this many hand-overs in a row that nobody took.
constexpr std::uint32_t turns_to_trust = 4;
constexpr std::uint32_t most_wasted = 2;
/// A quicker one could not be met across a mobile link.
constexpr Duration shortest_beat = std::chrono::milliseconds(200);
constexpr Duration shortest_wait = std::chrono::milliseconds(2);

std::uint64_t mix(std::uint64_t left, std::uint64_t right) {
  const auto sum = (left ^ left >> 29U) * 0x9e3779b97f4a7c15U + right;
  return sum ^ sum >> 32U;
}

}  // namespace

bool Adaptive::on_revoke(const Revoke& revoke, bool was_idle, Time now) {
  next_wants_.reset();
  if (revoke.wish.read.covers(everything)) next_wants_ = Mode::read;
  if (revoke.wish.write.covers(everything)) next_wants_ = Mode::write;
  end_turn(now);
  return was_idle;
}

void Adaptive::on_grant(const Grant& grant, Time now) {
  if (!grant.turns_conflict) next_wants_.reset();
  if (!handed_over_ || grant.rights.empty()) return;
  handed_over_ = false;
  if (grant.others_had_a_turn) return end_turn(now);
  // It was too soon, and the turn goes on. Or the other node is done, and will ask if it is not.
  if (++wasted_ >= most_wasted) next_wants_.reset();
}

Claim Adaptive::after(Mode mode, Range range, Time now) {
  // A reader that comes next is not held up by reads.
  if (!next_wants_ || (mode == Mode::read && next_wants_ == Mode::read)) return {};
  if (operations_ > 0) longest_pause_ = std::max(longest_pause_, now - last_at_);
  last_at_ = now;

  const auto shape = mix(static_cast<std::uint64_t>(mode), range.size());
  const auto pair = mix(std::exchange(last_shape_, shape), shape);
  last_marks_ = {mix(1, ++operations_), mix(2, pair), mix(mix(3, pair), range.begin)};
  if (records_.size() > limits::tracked_ranges) records_.clear();

  bool is_last = false;
  for (const auto mark : last_marks_) {
    auto& record = records_[mark];
    is_last |= mostly_ends_turns(record.ended, record.seen);
    if (record.seen == longest_memory) record = {record.seen / 2, record.ended / 2};
    ++record.seen;
  }
  return is_last && turns_ >= turns_to_trust ? hand_over() : Claim();
}

Time Adaptive::deadline() const {
  if (!next_wants_ || handed_over_ || operations_ == 0 || turns_ < turns_to_trust) return never;
  return std::min(last_at_ + 2 * longest_pause_ + shortest_wait, next_poll());
}

Time Adaptive::next_poll() const {
  const auto latest = turns_ended_[0] - turns_ended_[1];
  const auto [shorter, longer] = std::minmax({latest, turns_ended_[1] - turns_ended_[2]});
  if (turns_ < turns_ended_.size() || longer > shorter * 5 / 4 || shorter < shortest_beat)
    return never;
  const auto due = turns_ended_[0] + shorter;
  // Once it is overdue, the beat is broken.
  return last_at_ < due + shorter / 4 ? due - shorter / 8 : never;
}

void Adaptive::end_turn(Time now) {
  handed_over_ = false;
  if (std::exchange(operations_, 0) == 0) return;
  for (const auto mark : last_marks_) ++records_[mark].ended;
  ++turns_;
  turns_ended_ = {now, turns_ended_[0], turns_ended_[1]};
  wasted_ = 0;
  last_shape_ = 0;
  longest_pause_ -= longest_pause_ / 16;
}

Claim Adaptive::hand_over() {
  handed_over_ = true;
  return Claim::of(*next_wants_, everything);
}

}  // namespace ferry::detail
