#pragma once

#include <array>
#include <unordered_map>

#include "fsapi/ranges/policies/strategy.hpp"

namespace ferry::detail {

/// The default policy. While the file is being passed round, it foresees the end of this replica's
/// burst and hands over then, so that the next node waits for half a round trip, or not at all.
///
/// A burst is taken to end with an operation like those that have mostly ended bursts before, after
/// a pause well beyond those inside bursts, or just before a node that comes at a steady interval
/// is due. No write ever waits for a hand-over.
class Adaptive final : public Strategy {
 public:
  bool on_revoke(const Revoke& revoke, bool was_idle, Time now) override;
  void on_grant(const Grant& grant, Time now) override;
  Claim after(Mode mode, Range range, Time now) override;
  Claim at_deadline() override { return hand_over(); }
  [[nodiscard]] Time deadline() const override;

 private:
  /// Ways to tell one operation from another: by its place in the burst, by its size and that of
  /// the one before, and by its offset too.
  using Marks = std::array<std::uint64_t, 3>;
  struct Record {
    std::uint32_t seen = 0;
    std::uint32_t ended = 0;
  };

  void end_burst(Time now);
  [[nodiscard]] Time next_poll() const;
  Claim hand_over();

  std::optional<Mode> next_wants_;  ///< Set while the whole file is being passed round.
  std::unordered_map<std::uint64_t, Record> records_;
  std::uint32_t bursts_ = 0;
  std::uint32_t wasted_ = 0;
  Duration longest_pause_{};
  std::array<Time, 3> bursts_ended_{};  ///< The latest first.

  std::uint64_t operations_ = 0;  ///< In this burst.
  std::uint64_t last_shape_ = 0;
  Marks last_marks_{};
  Time last_at_;
  bool handed_over_ = false;
};

}  // namespace ferry::detail
