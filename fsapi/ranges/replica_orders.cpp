// How a Replica follows the authority's orders, and gives rights back.
#include "fsapi/ranges/replica.hpp"
#include "fsapi/vfs/limits.hpp"

namespace ferry::detail {
namespace {

/// Forgetting a lapse only makes a relaxed read wait.
constexpr std::size_t remembered_lapses = 64;

}  // namespace

void Replica::on(const Grant& grant, Time now) {
  follow(grant.policy);
  ++state_.grants_seen;
  state_.rights.grant(grant.rights);
  content_.fill(grant);
  // To the paper's policies a pushed copy is a copy like any other, whether or not it is read.
  if (grant.ticket == 0 && !follows_bursts(grant.policy)) used_.read |= grant.rights.read;
  if (grant.writeback_errors.count > state_.writeback_errors.count)
    state_.writeback_errors = grant.writeback_errors;
  private_ |= grant.alone && !content_.is_cache() && state_.rights.write.covers(everything);
  const auto asked = asked_.find(grant.ticket);
  if (asked != asked_.end() && content_.is_cache() && grant.size) {
    // A tenth is left for the two clocks to run at different rates.
    const auto lease = std::min<Duration>(grant.lease, limits::longest_lease);
    lease_ends_ = std::max(lease_ends_, asked->second.at + lease * 9 / 10);
    renew_at_ = lease_ends_ - lease / 2;
  }
  strategy_->on_grant(grant, now);
  answered(grant.ticket, grant.read_failure);
}

void Replica::on(const Revoke& revoke, Time now) {
  note_use(revoke.mode, now);
  if (conflicts_with_delegation(revoke.mode)) return held_back_.push_back(revoke);
  follow(revoke.policy);
  auto claim = revoke.wish;
  // The range that is asked for is widened over the bytes that were never used here.
  const auto in_the_way = revoke.mode == Mode::write ? used_.all() : used_.write;
  claim.add(revoke.mode, strategy_->on_revoke(revoke, burst_.empty(), now)
                             ? everything
                             : in_the_way.widened(revoke.need));
  // A shared delegation rests on the right to read the whole file.
  give_up(delegated_ ? Claim::of(Mode::read, claim.all()) : claim, now);
}

void Replica::on(const Patch& patch, Time /*now*/) {
  content_.patch(patch.extent);
  requests_.emplace_back(Patched{patch.ticket});
}

void Replica::on(const Stored& stored, Time /*now*/) {
  content_.stored();
  if (!state_.unconfirmed.empty()) state_.unconfirmed.pop_front();
  state_.writeback_errors = stored.writeback_errors;
}

void Replica::on(const Done& done, Time now) {
  for (auto* operation : waiting_) {
    if (operation->ticket != done.ticket || done.ticket == 0 || done.error) continue;
    if (operation->action == Action::settle && std::exchange(operation->overtaken, false)) {
      // The home lacked some of the later writes, so the file may never have had the size it saw.
      // Without rights, the next ones queue behind the second try.
      give_up(Claim::of(Mode::read, everything), now);
      start(*operation, now);
      continue;
    }
    // Even a relaxed read sees this node's own truncation.
    if (operation->action == Action::truncate) lapses_.clear();
    const bool is_write = operation->action == Action::update;
    if (is_write) {
      const auto* bytes = reinterpret_cast<const char*>(operation->data.data());
      content_.patch({operation->offset, {bytes, operation->data.size()}});
      used_.write.add({operation->offset, operation->offset + operation->data.size()});
    }
    operation->result = is_write ? operation->offset : done.report.attributes.size;
    operation->report = done.report;
  }
  answered(done.ticket, done.error);
}

void Replica::on(const Expel& expel, Time /*now*/) { fail({Errc::denied, expel.reason}); }

void Replica::on(const StartReclaim& /*reclaim*/, Time now) {
  state_.grants_seen = 0;
  private_ = false;
  if (content_.is_cache()) lease_ends_ = renew_at_ = Time::min();
  asked_.clear();
  held_back_.clear();
  for (const auto& [ranges, author] : state_.unconfirmed) {
    requests_.emplace_back(Release{.written = content_.extents_of(ranges), .author = author});
  }
  write_back();
  for (auto* operation : waiting_) {
    if (operation->kind != Operation::Kind::command) operation->ticket = 0;
    if (operation->ticket != 0) send_command(*operation);
  }
  // This comes last, because the authority serves nobody until it has this Release.
  on(Revoke{state_.policy, Mode::write, everything, {}}, now);
}

void Replica::answered(Ticket ticket, const std::optional<Error>& error) {
  const auto asked = asked_.extract(ticket);
  // Read-ahead may fail for reasons that do not concern a waiting read, so that read asks again.
  const bool shared = asked && !asked.mapped().fetch.empty();
  for (auto* operation : waiting_) {
    if (ticket == 0 || operation->ticket != ticket) continue;
    operation->ticket = 0;
    if (error && !shared) operation->result = tl::unexpected(*error);
  }
}

void Replica::follow(RangePolicy policy) {
  if (std::exchange(state_.policy, policy) != policy) strategy_ = Strategy::of(policy);
}

void Replica::offer(const Claim& claim, Time now, std::optional<RangeSet> to_push) {
  if (failure_ || delegated_) return;
  auto& release = give_up(claim, now);
  release.offered = true;
  release.to_push = std::move(to_push);
}

void Replica::before_patch(Range range, Time now) {
  if (!failure_ && range.end > content_.size()) give_up(Claim::of(Mode::write, everything), now);
}

Claim Replica::all_but_own(const Claim& next) const {
  const RangeSet whole(everything);
  return {whole - (used_.write - next.all()),
          whole - (used_.all() - next.all()) - (next.read - next.write)};
}

Release& Replica::give_up(const Claim& claim, Time now) {
  if (auto lapsed = claim.write & state_.rights.read; !lapsed.empty()) {
    // Once the lease has ended, others may have written without waiting for this Release.
    lapses_.push_front({std::move(lapsed), std::min(now, lease_ends_)});
    if (lapses_.size() > remembered_lapses) lapses_.pop_back();
  }
  private_ = false;
  state_.rights.yield_to(claim);
  used_.read |= used_.write & claim.read;
  used_.write -= claim.all();
  used_.read -= claim.write;
  return std::get<Release>(requests_.emplace_back(Release{.grants_seen = state_.grants_seen,
                                                          .written = take_dirty(claim.all()),
                                                          .given = claim,
                                                          .changed = std::exchange(changed_, {}),
                                                          .used = std::exchange(burst_, {}),
                                                          .author = state_.author}));
}

std::vector<Extent> Replica::take_dirty(const RangeSet& ranges) {
  auto extents = content_.take_dirty(ranges);
  if (extents.empty()) return extents;
  auto& sent = state_.unconfirmed.emplace_back(Unconfirmed{{}, state_.author});
  for (const auto& extent : extents) sent.ranges.add(extent.range());
  return extents;
}

void Replica::write_back() {
  write_back_at_ = never;
  if (!content_.is_dirty() && changed_.empty()) return;
  requests_.emplace_back(Release{.grants_seen = state_.grants_seen,
                                 .written = take_dirty(RangeSet(everything)),
                                 .changed = std::exchange(changed_, {}),
                                 .author = state_.author});
}

}  // namespace ferry::detail
