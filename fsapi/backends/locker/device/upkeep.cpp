#include "fsapi/backends/locker/device/upkeep.hpp"

#include "persistence/base/disk_space.hpp"
#include "persistence/base/log.hpp"

namespace ferry::detail::locker {
namespace {

using namespace std::chrono_literals;

constexpr auto dialling_interval = 20ms;
constexpr auto retry_interval = 5s;
constexpr auto disk_interval = 1s;
constexpr auto power_interval = 60s;

}  // namespace

Time Upkeep::run() try {
  const auto membership =
      parts_.replica.with_ledger([](const Ledger& ledger) { return ledger.membership(); });
  const auto interval =
      std::clamp<Duration>(Duration(membership.rules.window) / 20, 100ms, power_interval);
  if (Clock::now() >= power_read_at_ + interval) {
    power_read_at_ = Clock::now();
    parts_.power.read_unless_recent();
    parts_.planner.resume_deferred();
  }
  return std::min(power_read_at_ + interval, make_round(membership));
} catch (const Error& error) {
  const bool is_new = std::exchange(last_failure_, error.what()) != error.what();
  if (is_new && error.code() != Errc::shut_down && error.code() != Errc::unreachable) {
    log(Severity::warning, error.within("cannot check in with the locker").what());
  }
  return Clock::now() + retry_interval;
}

Time Upkeep::make_round(const Membership& membership) {
  const auto* self = membership.find(self_);
  if (self == nullptr && !parts_.client.orchestrator()) return never;
  auto next = parts_.links.update(membership, parts_.client.orchestrator());
  divide_space();
  // Without a link there is no check-in. The orchestrator asks for one when the link is back.
  const bool is_linked = parts_.client.reaches_orchestrator();
  auto report = parts_.links.self_report();

  auto review = parts_.replica.with_ledger([&](Ledger& ledger) {
    auto result = parts_.planner.review(ledger, is_linked);
    const bool has_charger =
        *power_of(parts_.power, ledger.membership().traits_of(self_)).has_charger;
    if (parts_.scrubber != nullptr && has_charger && !result.disk_problem) {
      parts_.scrubber->start_if_due(ledger);
    }
    return result;
  });
  auto problem = parts_.queue.failure();
  if (review.disk_problem) {
    problem = review.disk_problem->within("chunks");
    next = std::min(next, Clock::now() + disk_interval);
  }
  if (problem) {
    report.problem = problem->what();
    report.is_full.emplace(is_disk_full(problem->os_error()));
  }
  divide_space();

  if (!is_linked) return parts_.replica.is_dialling() ? Clock::now() + dialling_interval : next;
  if (parts_.replica.is_outdated() || !review.holdings.empty() || self == nullptr ||
      self->self_report != report) {
    parts_.replica.check_in(
        {.self_report = std::move(report), .holdings = std::move(review.holdings)});
  }
  if (!review.disk_problem) parts_.planner.holdings_reported();
  return next;
}

void Upkeep::divide_space() const {
  const auto mine = parts_.replica.traits();
  if (mine.capacity == 0) return;
  const auto unpinned = mine.capacity - std::min(mine.capacity, parts_.chunks.pinned());
  const auto for_files = std::clamp(unpinned, mine.capacity / 4, mine.capacity / 2);
  const auto in_use = parts_.cache.set_limit(for_files);
  parts_.chunks.set_limit(mine.capacity - (mine.is_interactive
                                               ? for_files
                                               : std::clamp(in_use, mine.capacity / 4, for_files)));
}

}  // namespace ferry::detail::locker
