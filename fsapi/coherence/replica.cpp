#include "fsapi/coherence/replica.hpp"

#include "fsapi/limits.hpp"

namespace ferry::detail {

using Kind = Operation::Kind;

Replica::Replica(Content& content) : content_(content) {
  if (content.is_cache()) return;
  rights_.grant(everything, Mode::write);
  lease_ends_ = never;
}

void Replica::submit(Operation& operation, Time now) {
  operation.started = now;
  if (failure_) {
    operation.result = tl::unexpected(*failure_);
  } else if (operation.kind == Kind::command) {
    operation.action == Action::truncate ? make_way(everything, Mode::write) : write_back();
    operation.ticket = ++tickets_;
    requests_.emplace_back(
        Command{operation.ticket, operation.grant, operation.action, operation.offset});
  } else {
    advance(operation, now);
  }
  if (!operation.result) waiting_.push_back(&operation);
}

Replica::Need Replica::need_of(const Operation& operation) const {
  if (operation.kind == Kind::write) {
    return {Mode::write, {operation.offset, operation.offset + operation.data.size()}, {}};
  }
  const Range asked{operation.offset, operation.offset + operation.buffer.size()};
  if (operation.kind == Kind::read && !content_.is_cache() && rights_.read.covers(everything)) {
    return {Mode::read, asked, asked};  // This spares asking the disk for the size.
  }
  const auto size = content_.size();
  if (operation.kind == Kind::append) return {Mode::write, {size, endless}, {}};
  if (operation.kind == Kind::size) return {Mode::read, {size, endless}, {}};
  if (asked.end <= size) return {Mode::read, asked, asked};
  return {Mode::read, {std::min(asked.begin, size), endless}, asked.within({0, size})};
}

void Replica::advance(Operation& operation, Time now) {
  const auto need = need_of(operation);
  // An operation that began within the lease can count as having happened within it.
  if (operation.started < lease_ends_ && rights_.to(need.mode).covers(need.range) &&
      content_.has(need.bytes)) {
    if (need.mode == Mode::write && content_.is_congested()) return write_back();
    run(operation, need, now);
  } else if (operation.ticket == 0) {
    ask(operation, need, now);
  }
  if (!operation.ahead.empty() && content_.size() > 0) {
    read_ahead(operation, now);
    operation.ahead = {};
  }
}

void Replica::advance_all(Time now) {
  waiting_.remove_if([&](Operation* operation) {
    if (!operation->result && operation->kind != Kind::command) advance(*operation, now);
    return operation->result.has_value();
  });
}

void Replica::run(Operation& operation, const Need& need, Time now) {
  if (operation.kind == Kind::read) {
    operation.result = content_.read(operation.offset, operation.buffer);
  } else if (operation.kind == Kind::size) {
    operation.result = need.range.begin;
  } else {
    operation.result =
        content_.write(need.range.begin, operation.data).map([&] { return need.range.begin; });
    operation.facts.trouble = trouble_;
    if (content_.wants_write_back()) write_back();
    if (content_.is_dirty()) {
      write_back_at_ = std::min(write_back_at_, now + limits::write_back_delay);
    }
  }

  if (content_.is_cache() || !is_alone()) {
    if (used_.read.count() + used_.write.count() > limits::tracked_ranges) used_ = {};
    used_.grant(need.range, need.mode);
  }
  if (now >= renew_at_) {
    renew_at_ = never;
    acquire({.grant = operation.grant}, now);
  }
}

void Replica::ask(Operation& operation, const Need& need, Time now) {
  Acquire request{.grant = operation.grant, .mode = need.mode, .need = need.range};
  if (operation.kind == Kind::read) {
    for (const auto& [ticket, asked] : asked_) {
      if (asked.fetch.within(need.bytes).empty()) continue;
      operation.ticket = ticket;
      return;
    }
    request.fetch = Range{operation.offset, operation.offset + operation.buffer.size()}.rounded(
        limits::block_bytes);
  }
  operation.ticket = acquire(std::move(request), now);
}

void Replica::read_ahead(const Operation& operation, Time now) {
  if (!content_.is_cache() && rights_.read.covers(everything)) return;
  auto ahead = operation.ahead.within({0, content_.size()});
  // The operation's own request brings the rest of its last block.
  if (!operation.result) ahead.begin = Range{0, ahead.begin}.rounded(limits::block_bytes).end;
  while (!ahead.empty()) {
    const auto piece =
        Range{ahead.begin, ahead.begin + 1}.rounded(limits::read_ahead_piece_bytes).within(ahead);
    ahead.begin = piece.end;
    if (rights_.read.covers(piece) && content_.has(piece)) continue;
    const auto ticket = acquire({.grant = operation.grant, .need = piece, .fetch = piece}, now);
    asked_.at(ticket).fetch = piece;
  }
}

Ticket Replica::acquire(Acquire request, Time now) {
  request.ticket = ++tickets_;
  request.cached = content_.cached(request.fetch);
  asked_[tickets_] = {now, {}};
  requests_.emplace_back(std::move(request));
  return tickets_;
}

void Replica::receive(const Order& order, Time now) {
  if (failure_) return;
  std::visit([&](const auto& each) { on(each); }, order);
  advance_all(now);
}

void Replica::on(const Grant& grant) {
  ++grants_seen_;
  rights_.grant(grant.range, grant.mode);
  content_.fill(grant);
  if (const auto asked = asked_.find(grant.ticket); asked != asked_.end() && content_.is_cache()) {
    // A tenth is left for the two clocks to run at different rates.
    const auto lease = std::min<Duration>(grant.lease, limits::longest_lease);
    lease_ends_ = std::max(lease_ends_, asked->second.at + lease * 9 / 10);
    renew_at_ = lease_ends_ - lease / 2;
  }
  answered(grant.ticket, grant.read_failure);
}

void Replica::on(const Revoke& revoke) {
  // With what is asked for goes all around it that was never used here.
  const auto range = revoke.mode == Mode::read ? revoke.wish : revoke.need;
  make_way(used_.against(revoke.mode).widened(range), revoke.mode);
}

void Replica::on(const Stored& stored) {
  content_.stored();
  trouble_ = stored.trouble;
  // The cache now shows bytes, and perhaps a size, that the file does not have.
  if (!stored.succeeded) make_way(everything, Mode::write);
}

void Replica::on(const Done& done) {
  for (auto* operation : waiting_) {
    if (operation->ticket != done.ticket || done.error) continue;
    operation->result = done.facts.attributes.size;
    operation->facts = done.facts;
  }
  answered(done.ticket, done.error);
}

void Replica::on(const Expel& expel) { fail({Errc::denied, expel.reason}); }

void Replica::answered(Ticket ticket, const std::optional<Error>& error) {
  const auto asked = asked_.extract(ticket);
  // Read-ahead may fail for reasons that are not the waiting read's: that asks again for itself.
  const bool shared = asked && !asked.mapped().fetch.empty();
  for (auto* operation : waiting_) {
    if (ticket == 0 || operation->ticket != ticket) continue;
    operation->ticket = 0;
    if (error && !shared) operation->result = tl::unexpected(*error);
  }
}

void Replica::make_way(Range range, Mode mode) {
  requests_.emplace_back(Release{grants_seen_, content_.take_dirty(range), {range}, mode});
  rights_.make_way(range, mode);
  used_.make_way(range, mode);
  if (mode == Mode::write) content_.drop(range);
}

void Replica::write_back() {
  write_back_at_ = never;
  if (content_.is_dirty())
    requests_.emplace_back(Release{grants_seen_, content_.take_dirty(everything)});
}

void Replica::fail(const Error& cause) {
  if (failure_) return;
  failure_ = cause;
  for (auto* operation : std::exchange(waiting_, {})) operation->result = tl::unexpected(cause);
  rights_ = {};
  write_back_at_ = never;
  requests_.clear();
}

void Replica::leave(Pin keep_open) {
  if (failure_) return;
  write_back();
  requests_.emplace_back(Leave{std::move(keep_open)});
  failure_ = Error(Errc::invalid_argument, "it is closed");
}

std::vector<Request> Replica::take(Time now) {
  if (now >= write_back_at_) write_back();
  return std::exchange(requests_, {});
}

}  // namespace ferry::detail
