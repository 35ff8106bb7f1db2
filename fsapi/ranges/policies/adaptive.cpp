#include "fsapi/ranges/policies/adaptive.hpp"

#include "fsapi/vfs/limits.hpp"

namespace ferry::detail {
namespace {

/// Handing over too soon costs a round trip, and doing so in time saves a half or a whole one.
bool usually_ends_a_burst(std::uint32_t ended, std::uint32_t seen) {
  return ended > 0 && 4 * ended >= 3 * seen;
}

/// Counts are halved here, so that a change of behaviour is followed.
constexpr std::uint32_t longest_memory = 16;
/// Nothing is foreseen from fewer bursts, nor after this many hand-overs in a row that nobody took.
constexpr std::uint32_t bursts_to_trust = 4;
constexpr std::uint32_t most_wasted = 2;
/// A shorter period could not be met across a mobile link.
constexpr Duration shortest_period = std::chrono::milliseconds(200);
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
  end_burst(now);
  return was_idle;
}

void Adaptive::on_grant(const Grant& grant, Time now) {
  if (!grant.bursts_conflict) next_wants_.reset();
  if (!handed_over_ || grant.rights.empty()) return;
  handed_over_ = false;
  if (grant.others_have_used_it) return end_burst(now);
  // The hand-over was too soon, and the burst goes on. Or the other node is done, and will ask if
  // it is not.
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
    is_last |= usually_ends_a_burst(record.ended, record.seen);
    if (record.seen == longest_memory) record = {record.seen / 2, record.ended / 2};
    ++record.seen;
  }
  return is_last && bursts_ >= bursts_to_trust ? hand_over() : Claim();
}

Time Adaptive::deadline() const {
  if (!next_wants_ || handed_over_ || operations_ == 0 || bursts_ < bursts_to_trust) return never;
  return std::min(last_at_ + 2 * longest_pause_ + shortest_wait, next_poll());
}

Time Adaptive::next_poll() const {
  const auto latest = bursts_ended_[0] - bursts_ended_[1];
  const auto [shorter, longer] = std::minmax({latest, bursts_ended_[1] - bursts_ended_[2]});
  if (bursts_ < bursts_ended_.size() || longer > shorter * 5 / 4 || shorter < shortest_period)
    return never;
  const auto due = bursts_ended_[0] + shorter;
  // Once the other node is overdue, its visits no longer count as periodic.
  return last_at_ < due + shorter / 4 ? due - shorter / 8 : never;
}

void Adaptive::end_burst(Time now) {
  handed_over_ = false;
  if (std::exchange(operations_, 0) == 0) return;
  for (const auto mark : last_marks_) ++records_[mark].ended;
  ++bursts_;
  bursts_ended_ = {now, bursts_ended_[0], bursts_ended_[1]};
  wasted_ = 0;
  last_shape_ = 0;
  longest_pause_ -= longest_pause_ / 16;
}

Claim Adaptive::hand_over() {
  handed_over_ = true;
  return Claim::of(*next_wants_, everything);
}

}  // namespace ferry::detail
