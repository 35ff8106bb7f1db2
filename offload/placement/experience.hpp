#pragma once

#include <bit>
#include <cmath>

#include "actors/wire/frames.hpp"

namespace ferry::detail {

/// A quotient of two sums, in which each new sample makes the earlier ones count less.
class Ratio {
 public:
  Ratio() = default;
  explicit Ratio(const std::vector<std::uint64_t>& bits)
      : above_(bits.size() == 2 ? std::bit_cast<double>(bits[0]) : 0),
        below_(bits.size() == 2 ? std::bit_cast<double>(bits[1]) : 0) {}
  [[nodiscard]] std::vector<std::uint64_t> on_wire() const {
    return {std::bit_cast<std::uint64_t>(above_), std::bit_cast<std::uint64_t>(below_)};
  }

  void add(double above, double below) {
    above_ = kept * above_ + above;
    below_ = kept * below_ + below;
  }
  [[nodiscard]] bool is_known() const { return below_ > 0 && std::isfinite(above_ / below_); }
  [[nodiscard]] double value_or(double guess) const { return is_known() ? above_ / below_ : guess; }

 private:
  static constexpr double kept = 0.8;
  double above_ = 0;
  double below_ = 0;
};

/// What a home has learnt about one kind of job.
struct Experience {
  struct OnNode {
    Ratio seconds_per_size;
    std::chrono::seconds learnt_at{};  ///< Unix time.
    FERRY_FIELDS(seconds_per_size, learnt_at)
  };

  std::map<NodeId, OnNode> nodes;
  Ratio exchanges_per_job;
  Ratio message_bytes_per_size;
  Ratio share_read;  ///< The part that a job reads of the files that were open at placement.
  Ratio more_read_per_size;
  Ratio written_per_size;
  FERRY_FIELDS(nodes, exchanges_per_job, message_bytes_per_size, share_read, more_read_per_size,
               written_per_size)
};

}  // namespace ferry::detail
