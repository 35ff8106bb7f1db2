#include "fsapi/backends/locker/device/chunk_planner.hpp"

#include "fsapi/backends/locker/pinning.hpp"
#include "fsapi/backends/store/records.hpp"
#include "persistence/base/log.hpp"

namespace ferry::detail::locker {
namespace {

template <class Test>
ChunkIndices indices_on(const Version& version, const NodeId& node, Test test) {
  ChunkIndices indices;
  for (const auto& copy : version.copies) {
    if (copy.node == node && std::invoke(test, copy)) indices.push_back(copy.index);
  }
  return indices;
}

}  // namespace

ChunkPlanner::ChunkPlanner(Options options, ChunkStore& chunks, ChunkQueue& queue,
                           const PowerMonitor& power, std::function<void()> on_review_due)
    : options_(options),
      chunks_(chunks),
      queue_(queue),
      power_(power),
      on_review_due_(std::move(on_review_due)) {}

void ChunkPlanner::load(Ledger& ledger) {
  const MutexLock lock(mutex_);
  for (const auto& [id, version] : ledger.versions()) {
    if (std::ranges::count(version.copies, options_.self, &Copy::node) > 0) to_review_.insert(id);
  }
  look_at_disk(ledger);
}

void ChunkPlanner::membership_changed() {
  // A device may have come that has what was missing.
  queue_.retry_now();
  on_review_due_();
}

void ChunkPlanner::version_arrives(const Ledger& ledger, const Version& version) {
  const auto& membership = ledger.membership();
  const bool is_first_check_in = ledger.position() == 0;
  const bool prefetches = options_.acquires_ahead && !is_first_check_in &&
                          membership.traits_of(options_.self).is_interactive;
  const bool is_new_elsewhere = ledger.get(version.id) == nullptr &&
                                version.creator != options_.self &&
                                wall_clock() - version.created < membership.rules.window;
  const MutexLock lock(mutex_);
  if (prefetches && is_new_elsewhere && version.has_chunks()) to_prefetch_.insert(version.id);
  to_review_.insert(version.id);
}

void ChunkPlanner::ledger_not_saved() {
  const MutexLock lock(mutex_);
  if (!disk_problem_) on_review_due_();
}

void ChunkPlanner::resume_deferred() {
  const MutexLock lock(mutex_);
  to_review_.merge(deferred_);
}

void ChunkPlanner::begin_creation(const Secret& id) {
  const MutexLock lock(mutex_);
  creating_.insert(id);
}

bool ChunkPlanner::end_creation(const Ledger& ledger, const Secret& id) {
  const MutexLock lock(mutex_);
  const bool is_known = ledger.get(id) != nullptr;
  (is_known ? to_review_ : unclaimed_).insert(creating_.extract(id));
  on_review_due_();
  return is_known;
}

std::set<Secret> ChunkPlanner::unclaimed() const {
  const MutexLock lock(mutex_);
  return unclaimed_;
}

void ChunkPlanner::checked_in(const std::set<Secret>& unclaimed) {
  const MutexLock lock(mutex_);
  for (const auto& id : unclaimed) to_review_.insert(unclaimed_.extract(id));
  if (!to_review_.empty() && !disk_problem_) on_review_due_();
}

ChunkPlanner::Review ChunkPlanner::review(Ledger& ledger, bool is_linked) {
  const MutexLock lock(mutex_);
  const bool has_chunks = look_at_disk(ledger);
  const bool may_report = is_linked && !disk_problem_;
  Review review{.disk_problem = disk_problem_};
  to_review_.merge(chunks_.take_changes());
  if (may_report) to_review_.merge(unreported_);
  while (has_chunks && !to_review_.empty() && review.holdings.size() < rows_per_message) {
    auto holding = review_one(ledger, to_review_.extract(to_review_.begin()).value());
    if (!holding) continue;
    unreported_.insert(holding->id);
    if (may_report) review.holdings.push_back(std::move(*holding));
  }
  return review;
}

void ChunkPlanner::holdings_reported() {
  const MutexLock lock(mutex_);
  unreported_.clear();
}

std::optional<Error> ChunkPlanner::disk_problem() const {
  const MutexLock lock(mutex_);
  return disk_problem_;
}

ChunkPlanner::Wanted ChunkPlanner::begin_fetch(const Ledger& ledger, const Version& version) {
  const MutexLock lock(mutex_);
  auto wanted = wanted_of(ledger.membership(), version);
  if (!wanted.indices.empty()) to_prefetch_.erase(version.id);
  return wanted;
}

void ChunkPlanner::end_fetch(const Secret& id, const std::optional<Error>& failure) {
  const MutexLock lock(mutex_);
  queue_.finish_fetch(id, failure);
  to_review_.insert(id);
  on_review_due_();
}

void ChunkPlanner::cancel_prefetch(const Secret& id) {
  const MutexLock lock(mutex_);
  to_prefetch_.erase(id);
}

bool ChunkPlanner::look_at_disk(Ledger& ledger) {
  const auto found = chunks_.look_at_directory();
  for (const auto& id : found.value_or(std::vector<Secret>())) {
    (ledger.get(id) != nullptr ? to_review_ : unclaimed_).insert(id);
  }
  // A chunk counts as kept only by a device that would still know of its pin after a restart.
  const auto usable = found ? ledger.save() : tl::unexpected(found.error());
  if (!usable && !disk_problem_) {
    log(Severity::warning, usable.error().within("cannot take the locker's chunks").what());
  }
  disk_problem_ = usable ? std::nullopt : std::optional(usable.error());
  return found.has_value();
}

std::optional<Holding> ChunkPlanner::review_one(const Ledger& ledger, const Secret& id) {
  if (creating_.contains(id) || unclaimed_.contains(id)) return std::nullopt;
  const auto* version = ledger.get(id);
  if (version == nullptr) {
    chunks_.settle(id, {}, true);
    return std::nullopt;
  }
  const auto& membership = ledger.membership();
  const auto mine = membership.traits_of(options_.self);
  const auto pinned = indices_on(*version, options_.self, &Copy::is_pinned);
  const bool is_settled = is_safe(*version, membership);
  Holding holding{id, chunks_.settle(id, pinned, version->retired.has_value())};
  if (!mine.is_interactive && !version->retired && is_settled) {
    chunks_.drop_released(id);
    holding.held = chunks_.inventory(id).sound;
  }
  std::ranges::set_intersection(holding.held, pinned, std::back_inserter(holding.kept));
  if (!mine.holds_pins()) holding.held = holding.kept;

  const bool holds_back =
      version->urgency == Urgency::held_back && version->creator == options_.self;
  const bool may_travel = allows_transfer(power_, *version, mine, membership.rules);
  holding.is_released = holds_back && may_travel && !version->retired;
  if (version->retired || holding.held.size() >= version->k) to_prefetch_.erase(id);
  if (!version->retired && (holding.kept != pinned || holds_back || to_prefetch_.contains(id))) {
    deferred_.insert(id);
  }
  if (wanted_of(membership, *version).indices.empty()) {
    queue_.cancel_fetch(id);
  } else {
    queue_.add_fetch(id);
  }
  const bool is_known = holding.held == indices_on(*version, options_.self, &Copy::is_held) &&
                        holding.kept == indices_on(*version, options_.self, &Copy::is_kept);
  return is_known && !holding.is_released ? std::nullopt : std::optional(holding);
}

ChunkPlanner::Wanted ChunkPlanner::wanted_of(const Membership& membership,
                                             const Version& version) const {
  if (version.retired || version.urgency == Urgency::held_back) return {};
  const auto held = chunks_.inventory(version.id).sound;
  const auto awaited = indices_on(version, version.coder, [&](const Copy& copy) {
    return copy.node != options_.self && copy.is_pinned() && !copy.is_held;
  });
  auto wanted = indices_on(version, options_.self, [&](const Copy& copy) {
    return copy.is_pinned() && !has(held, copy.index) && !has(awaited, copy.index);
  });
  const auto mine = membership.traits_of(options_.self);
  if (!wanted.empty()) {
    if (!allows_transfer(power_, version, mine, membership.rules)) return {};
    return {wanted, true};
  }

  const auto now = power_of(power_, mine);
  if (!to_prefetch_.contains(version.id) || !is_safe(version, membership) || !*now.has_charger ||
      *now.is_metered || !options_.is_resident || version.size > chunks_.spare_limit() / 4) {
    return {};
  }
  // Each device starts at another chunk, so that all of them come to exist.
  const auto count = chunk_count(membership, version.k);
  const std::size_t start = membership.find(options_.self) - membership.members.data();
  for (std::size_t each = 0; each < count && held.size() + wanted.size() < version.k; ++each) {
    const auto index = static_cast<ChunkIndex>((start + each) % count);
    if (!has(held, index)) wanted.push_back(index);
  }
  return {wanted, false};
}

}  // namespace ferry::detail::locker
