#include "fsapi/ranges/replica.hpp"

#include "fsapi/vfs/limits.hpp"

namespace ferry::detail {

using Kind = Operation::Kind;

namespace {

/// Fails an operation whose task has gone on elsewhere. The home would refuse such a write, but
/// until then the other sessions that share this cache would see it.
bool fail_if_orphaned(Operation& operation) {
  if (operation.task == nullptr || !operation.task->is_over()) return false;
  operation.result = fail(Errc::shut_down, "its task no longer runs here");
  return true;
}

}  // namespace

Mode Operation::mode() const {
  if (kind == Kind::section) return section->mode;
  const bool changes = kind == Kind::command ? takes_all_rights(action) || action == Action::update
                                             : kind == Kind::write || kind == Kind::append;
  return changes ? Mode::write : Mode::read;
}

Replica::Replica(Content& content) : content_(content), strategy_(Strategy::of(state_.policy)) {
  if (content.is_cache()) return;
  state_.rights.grant(Claim::of(Mode::write, everything));
  private_ = true;
  lease_ends_ = renew_at_ = never;
}

void Replica::submit(Operation& operation, Time now) {
  operation.started = now;
  if (failure_) {
    operation.result = tl::unexpected(*failure_);
    return;
  }
  if (!operation.is_for_cache) note_use(operation.mode(), now);
  start(operation, now);
  if (!operation.result) waiting_.push_back(&operation);
}

void Replica::start(Operation& operation, Time now) {
  if (fail_if_orphaned(operation) || awaits_recall(operation)) return;
  if (operation.kind == Kind::write && strategy_->updates_copies() && !operation.is_for_cache) {
    const auto range = need_of(operation).range;
    if (!state_.rights.write.covers(range)) {
      operation.kind = Kind::command;
      operation.action = Action::update;
      give_up(Claim::of(Mode::write, range), now);
      burst_.write.add(range);
    }
  }
  if (operation.kind != Kind::command) return advance(operation, now);

  if (takes_all_rights(operation.action)) {
    give_up(Claim::of(Mode::write, everything), now);
  } else if (operation.action != Action::update) {
    write_back();
  }
  operation.ticket = ++state_.tickets;
  send_command(operation);
}

void Replica::send_command(const Operation& operation) {
  const std::string bytes(reinterpret_cast<const char*>(operation.data.data()),
                          operation.data.size());
  requests_.emplace_back(Command{operation.ticket, operation.grant, operation.action,
                                 operation.offset, bytes, operation.author});
}

void Replica::command(Action action, std::uint64_t number) {
  if (!failure_) requests_.emplace_back(Command{.action = action, .number = number});
}

Replica::Need Replica::need_of(const Operation& operation) const {
  if (operation.kind == Kind::section) return {operation.section->mode, everything, {}};
  if (operation.kind == Kind::write) {
    return {Mode::write, {operation.offset, operation.offset + operation.data.size()}, {}};
  }
  const Range asked{operation.offset, operation.offset + operation.buffer.size()};
  // This spares asking the disk for the size.
  if (operation.kind == Kind::read && private_) return {Mode::read, asked, asked};
  const auto size = content_.size();
  if (operation.kind == Kind::append) return {Mode::write, {size, endless}, {}};
  if (operation.kind == Kind::size) return {Mode::read, {size, endless}, {}};
  if (asked.end <= size) return {Mode::read, asked, asked};
  return {Mode::read, {std::min(asked.begin, size), endless}, asked.within({0, size})};
}

bool Replica::may_run(const Operation& operation, const Need& need) const {
  if (!content_.has(need.bytes)) return false;
  // An operation that began within the lease can count as having happened within it.
  const auto as_of =
      operation.started - (need.mode == Mode::read ? operation.relaxation : Duration());
  if (as_of >= lease_ends_) return false;
  if (state_.rights.to(need.mode).covers(need.range)) return true;
  if (as_of == operation.started) return false;

  RangeSet missing(state_.rights.read.outside(need.range));
  for (const auto& lapse : lapses_) {
    if (lapse.at > as_of) missing -= lapse.ranges;
  }
  return missing.empty();
}

bool Replica::awaits_recall(const Operation& operation) const {
  return delegated_ && !operation.is_for_cache && conflicts_with_delegation(operation.mode());
}

/// Starts the write-back that `write` must wait for, if there is one.
bool Replica::awaits_write_back(const Operation& write, Range range) {
  const bool is_congested = content_.is_congested();
  if (is_congested || (write.author != state_.author && content_.is_dirty())) write_back();
  // A StartReclaim sends unconfirmed bytes again from the cache, so they must stay their author's.
  return is_congested || std::ranges::any_of(state_.unconfirmed, [&](const Unconfirmed& sent) {
           return sent.author != write.author && sent.ranges.touches(range);
         });
}

void Replica::advance(Operation& operation, Time now) {
  if (fail_if_orphaned(operation) || awaits_recall(operation)) return;
  const auto need = need_of(operation);
  if (may_run(operation, need)) {
    if (operation.kind == Kind::section) return run_section(operation);
    if (need.mode == Mode::write && awaits_write_back(operation, need.range)) return;
    run(operation, need, now);
  } else if (operation.ticket == 0) {
    ask(operation, need, now);
  }
  if (!operation.ahead.empty() && !private_ && content_.size() > 0) {
    read_ahead(operation, now);
    operation.ahead = {};
  }
}

void Replica::advance_waiting(Time now) {
  waiting_.remove_if([&](Operation* operation) {
    if (operation->result) return true;
    if (operation->kind != Kind::command) {
      advance(*operation, now);
    } else if (operation->ticket == 0) {
      start(*operation, now);  // The command has been waiting for a recall.
    }
    return operation->result.has_value();
  });
}

void Replica::run(Operation& operation, const Need& need, Time now) {
  auto bytes = need.bytes;
  if (operation.kind == Kind::read) {
    operation.result = content_.read(operation.offset, operation.buffer);
  } else if (operation.kind == Kind::size) {
    operation.result = need.range.begin;
  } else {
    bytes = {need.range.begin, need.range.begin + operation.data.size()};
    state_.author = operation.author;
    operation.result = content_.write_as(operation.author, bytes.begin, operation.data,
                                         operation.kind == Kind::append);

    if (!content_.is_cache() && !private_) changed_.add(bytes);
    if (content_.wants_write_back() || changed_.count() > limits::tracked_ranges) write_back();
    for (auto* other : waiting_) other->overtaken = content_.is_cache();
    if (content_.is_dirty()) {
      write_back_at_ = std::min(write_back_at_, now + limits::write_back_delay);
    }
  }
  if (state_.writeback_errors.count > 0)
    operation.report.writeback_errors = state_.writeback_errors;
  if (private_) return;

  for (auto* use : {&burst_, &used_}) {
    if (use->count() > limits::tracked_ranges) *use = {};
    use->add(need.mode, need.range);
  }
  auto due = strategy_->after(need.mode, bytes, now);
  // Appended bytes are no use to a reader without the new end of the file.
  if (operation.kind == Kind::append && (!due.empty() || strategy_->updates_copies())) {
    due.read.add(need.range);
  }
  if (!due.empty()) offer(due, now);
  if (now >= renew_at_) acquire({.grant = operation.grant}, now);
}

void Replica::run_section(Operation& operation) {
  if (!private_) changed_.add(operation.section->changed);
  operation.result = operation.section->run().map([] { return std::uint64_t{0}; });
}

void Replica::ask(Operation& operation, const Need& need, Time now) {
  Acquire request{.grant = operation.grant, .mode = need.mode, .need = need.range};
  request.is_urgent = operation.is_for_cache && delegated_;
  if (operation.kind == Kind::read) {
    for (const auto& [ticket, asked] : asked_) {
      if (asked.fetch.within(need.bytes).empty()) continue;
      operation.ticket = ticket;
      return;
    }
    request.fetch = Range{operation.offset, operation.offset + operation.buffer.size()}.rounded(
        limits::block_bytes);
  }
  // In a full cache, the bytes that it has are evicted while it waits for the others, each time.
  if (++operation.requests <= 2) request.cached = content_.cached(request.fetch);
  operation.ticket = acquire(std::move(request), now);
}

void Replica::read_ahead(const Operation& operation, Time now) {
  auto ahead = operation.ahead.within({0, content_.size()});
  // The operation's own request brings the rest of its last block.
  if (!operation.result) ahead.begin = Range{0, ahead.begin}.rounded(limits::block_bytes).end;
  while (!ahead.empty()) {
    const auto piece =
        Range{ahead.begin, ahead.begin + 1}.rounded(limits::read_ahead_piece_bytes).within(ahead);
    ahead.begin = piece.end;
    if (state_.rights.read.covers(piece) && content_.has(piece)) continue;
    const auto ticket = acquire(
        {.grant = operation.grant, .need = piece, .fetch = piece, .cached = content_.cached(piece)},
        now);
    asked_.at(ticket).fetch = piece;
  }
}

Ticket Replica::acquire(Acquire request, Time now) {
  request.ticket = ++state_.tickets;
  request.grants_seen = state_.grants_seen;
  request.wants_lease = now >= renew_at_ || now >= lease_ends_;
  if (request.wants_lease) renew_at_ = never;
  asked_[state_.tickets] = {now, {}};
  requests_.emplace_back(std::move(request));
  return state_.tickets;
}

void Replica::receive(const Order& order, Time now) {
  if (failure_) return;
  std::visit([&](const auto& each) { on(each, now); }, order);
  advance_waiting(now);
}

void Replica::fail(const Error& cause) {
  if (failure_) return;
  failure_ = cause;
  for (auto* operation : std::exchange(waiting_, {})) operation->result = tl::unexpected(cause);
  state_.rights = {};
  private_ = false;
  delegated_.reset();
  held_back_.clear();
  write_back_at_ = never;
}

void Replica::leave(const Error& cause) {
  if (failure_) return;
  requests_.emplace_back(Leave{});
  fail(cause);
}

void Replica::note_use(Mode mode, Time now) {
  last_use_ = now;
  if (mode == Mode::write) last_change_ = now;
}

std::optional<Mode> Replica::delegable(Mode most, Time now) const {
  const auto recently = now - limits::session_idle_time;
  if (failure_ || last_change_ > recently || wanted_recall()) return std::nullopt;
  return last_use_ > recently ? Mode::read : most;
}

void Replica::delegate(Mode mode) { delegated_ = std::max(delegated_.value_or(mode), mode); }

std::optional<Mode> Replica::wanted_recall() const {
  std::optional<Mode> wanted;
  if (!delegated_) return wanted;
  const auto want = [&](Mode mode) { wanted = std::max(wanted.value_or(mode), mode); };
  for (const auto& revoke : held_back_) want(revoke.mode);
  for (const auto* operation : waiting_) {
    if (awaits_recall(*operation)) want(operation->mode());
  }
  return wanted;
}

void Replica::recalled(Mode mode, Time now) {
  if (!conflicts_with_delegation(mode)) return;
  delegated_ = mode == Mode::read ? std::optional(Mode::read) : std::nullopt;
  // The sessions here go first, while the rights are at hand.
  advance_waiting(now);
  for (const auto& revoke : std::exchange(held_back_, {})) on(revoke, now);
  advance_waiting(now);
}

void Replica::restore(Image image, Time now) {
  state_ = std::move(image);
  strategy_ = Strategy::of(state_.policy);
  if (content_.is_dirty()) write_back_at_ = now + limits::write_back_delay;
}

std::vector<Request> Replica::take(Time now) {
  if (now >= write_back_at_) write_back();
  if (!failure_ && now >= strategy_->deadline()) offer(strategy_->at_deadline(), now);
  return std::exchange(requests_, {});
}

Time Replica::deadline() const {
  return failure_ ? never : std::min(write_back_at_, strategy_->deadline());
}

}  // namespace ferry::detail
