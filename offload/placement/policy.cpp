#include <fmt/core.h>

#include <algorithm>

#include "actors/identity/names.hpp"
#include "ferry/placement.hpp"
#include "offload/config/units.hpp"
#include "offload/placement/settling_time.hpp"

namespace ferry {
namespace {

using Seconds = Estimate::Seconds;

// The power that a phone draws, roughly. Only their ratios matter.
constexpr double computing_watts = 2.5;
constexpr double radio_watts = 1.5;
constexpr double waiting_watts = 0.15;

/// What a second is worth to one who pays for data.
constexpr double bytes_per_second_saved = 10'000;

/// An actor that was placed before moves only if that cuts its cost by `least_gain`. Within
/// `settling_time` of its last move, the cut must be `least_early_gain`.
constexpr double least_gain = 0.25;
constexpr double least_early_gain = 0.6;
using detail::settling_time;

/// The rest of a batch counts for less than it is, as a slow node must not be the last to finish.
constexpr double trust_in_queue = 0.5;

/// The home also serves the other nodes' files. Any slower than this, it would cost them more by
/// working than it adds.
constexpr double slowest_helping_home = 3;

double cost_of(const Estimate& estimate, Favour favour) {
  if (favour == Favour::data) {
    return estimate.total().count() + static_cast<double>(estimate.bytes) / bytes_per_second_saved;
  }
  if (favour == Favour::time) return estimate.total().count();
  const auto computing = estimate.node == detail::home_name ? estimate.work : Seconds();
  return (computing_watts * computing + radio_watts * (estimate.transfer + estimate.round_trips) +
          waiting_watts * estimate.total())
      .count();
}

std::string describe(const Estimate& estimate, Favour favour) {
  auto text = fmt::format("{} {:.2f} s (work {:.2f}{}", estimate.node, estimate.total().count(),
                          estimate.work.count(), estimate.is_measured ? "" : " guessed");
  if (estimate.wait > Seconds()) text += fmt::format(", queue {:.2f}", estimate.wait.count());
  if (estimate.bytes > 0) {
    text += fmt::format(", round trips {:.2f}, {} in {:.2f}", estimate.round_trips.count(),
                        detail::format_size(estimate.bytes), estimate.transfer.count());
  }
  return text +
         (favour == Favour::battery ? fmt::format(", {:.1f} J)", cost_of(estimate, favour)) : ")");
}

/// The time from one job of a batch to the next. A link carries both ways at once.
Seconds pace_of(const Estimate& estimate) { return std::max(estimate.work, estimate.transfer / 2); }

bool is_too_slow_to_help(const Estimate& estimate, const Estimate& other) {
  return estimate.node == detail::home_name &&
         estimate.work > slowest_helping_home * pace_of(other);
}

/// Whether the job would slow a home that much quicker jobs need for their bytes.
bool holds_up_others(const Estimate& estimate, const Situation& situation) {
  return std::ranges::any_of(situation.estimates, [&](const Estimate& other) {
    return other.is_measured && other.wait > Seconds() && other.transfer > Seconds() &&
           is_too_slow_to_help(estimate, other);
  });
}

/// An idle node that would be done with the job before `best` is with the whole batch.
const Estimate* helper_for(const Estimate& best, const Situation& situation) {
  if (best.wait <= Seconds()) return nullptr;
  const auto jobs_queued = situation.job.queued / situation.job.size;
  const auto batch_ends = best.total() + trust_in_queue * jobs_queued * pace_of(best);
  const Estimate* helper = nullptr;
  for (const auto& other : situation.estimates) {
    if (other.wait > Seconds() || other.total() > batch_ends) continue;
    if (is_too_slow_to_help(other, best)) continue;
    if (helper == nullptr || other.total() < helper->total()) helper = &other;
  }
  return helper;
}

}  // namespace

Decision choose_node(const Situation& situation) {
  const auto& estimates = situation.estimates;
  if (estimates.size() <= 1) {
    return {std::string(estimates.empty() ? detail::home_name : estimates.front().node),
            "no other node that takes it is connected"};
  }
  const auto favour = situation.job.favour.value_or(Favour::time);
  const auto cost = [&](const Estimate& estimate) {
    const bool holds_up = favour == Favour::time && holds_up_others(estimate, situation);
    return cost_of(estimate, favour) * (holds_up ? slowest_helping_home : 1);
  };
  const auto* chosen = &*std::ranges::min_element(estimates, {}, cost);
  const char* why = favour == Favour::time      ? "it is the quickest"
                    : favour == Favour::battery ? "it takes the least battery"
                                                : "it is best for the data that it takes";
  if (favour == Favour::time &&
      chosen != &*std::ranges::min_element(estimates, {}, &Estimate::total))
    why = "the home would hold up the other jobs";

  const auto current = std::ranges::find_if(estimates, &Estimate::is_current);
  if (situation.since_move && current != estimates.end()) {
    const auto gain = *situation.since_move < settling_time ? least_early_gain : least_gain;
    if (chosen != &*current && cost(*chosen) > (1 - gain) * cost(*current)) {
      chosen = &*current;
      why = "a move would gain too little";
    }
  } else if (const auto* helper =
                 favour == Favour::time ? helper_for(*chosen, situation) : nullptr) {
    chosen = helper;
    why = "it is idle, and would finish before the batch does";
  }

  auto reason = fmt::format("{}: {}", why, describe(*chosen, favour));
  for (const auto& other : estimates) {
    if (&other != chosen) reason += "; " + describe(other, favour);
  }
  return {chosen->node, reason};
}

}  // namespace ferry
