#include "fsapi/ranges/replica.hpp"

#include "fsapi/vfs/limits.hpp"

namespace ferry::detail {

using Kind = Operation::Kind;

namespace {

// Its home would refuse the write, but until then others that share this cache would see it.
bool is_orphan(Operation& operation) {
  if (operation.task == nullptr || !operation.task->is_over()) return false;
  operation.result = fail(Errc::shut_down, "its task no longer runs here");
  return true;
}

}  // namespace

Replica::Replica(Content& content) : content_(content), strategy_(Strategy::of(state_.scheme)) {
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
  start(operation, now);
  if (!operation.result) waiting_.push_back(&operation);
}

void Replica::start(Operation& operation, Time now) {
  if (is_orphan(operation)) return;
  if (operation.kind == Kind::write && strategy_->updates_copies()) {
    const auto range = need_of(operation).range;
    if (!state_.rights.write.covers(range)) {
      operation.kind = Kind::command;
      operation.action = Action::update;
      make_way(Claim::of(Mode::write, range), now);
      turn_.write.add(range);
    }
  }
  if (operation.kind != Kind::command) return advance(operation, now);

  if (takes_all_rights(operation.action)) {
    make_way(Claim::of(Mode::write, everything), now);
  } else if (operation.action != Action::update) {
    write_back();
  }
  operation.ticket = ++state_.tickets;
  const std::string bytes(reinterpret_cast<const char*>(operation.data.data()),
                          operation.data.size());
  requests_.emplace_back(Command{operation.ticket, operation.grant, operation.action,
                                 operation.offset, bytes, operation.author});
}

void Replica::command(Action action) {
  if (!failure_) requests_.emplace_back(Command{.action = action});
}

Replica::Need Replica::need_of(const Operation& operation) const {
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

void Replica::advance(Operation& operation, Time now) {
  if (is_orphan(operation)) return;
  const auto need = need_of(operation);
  if (may_run(operation, need)) {
    if (need.mode == Mode::write && content_.is_congested()) return write_back();
    run(operation, need, now);
  } else if (operation.ticket == 0) {
    ask(operation, need, now);
  }
  if (!operation.ahead.empty() && !private_ && content_.size() > 0) {
    read_ahead(operation, now);
    operation.ahead = {};
  }
}

void Replica::run(Operation& operation, const Need& need, Time now) {
  auto bytes = need.bytes;
  if (operation.kind == Kind::read) {
    operation.result = content_.read(operation.offset, operation.buffer);
  } else if (operation.kind == Kind::size) {
    operation.result = need.range.begin;
  } else {
    bytes = {need.range.begin, need.range.begin + operation.data.size()};
    if (operation.author != state_.author && content_.is_dirty()) write_back();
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
  if (state_.writeback_errors.count > 0) operation.facts.writeback_errors = state_.writeback_errors;
  if (private_) return;

  for (auto* use : {&turn_, &used_}) {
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
  waiting_.remove_if([&](Operation* operation) {
    if (!operation->result && operation->kind != Kind::command) advance(*operation, now);
    return operation->result.has_value();
  });
}

void Replica::fail(const Error& cause) {
  if (failure_) return;
  failure_ = cause;
  for (auto* operation : std::exchange(waiting_, {})) operation->result = tl::unexpected(cause);
  state_.rights = {};
  private_ = false;
  write_back_at_ = never;
}

void Replica::leave(const Error& cause) {
  if (failure_) return;
  write_back();
  requests_.emplace_back(Leave{});
  fail(cause);
}

void Replica::start_over(Time now) {
  state_ = {.tickets = state_.tickets};
  strategy_ = Strategy::of(state_.scheme);
  private_ = false;
  asked_.clear();
  lapses_.clear();
  for (auto* operation : waiting_) {
    operation->ticket = 0;
    start(*operation, now);
  }
  waiting_.remove_if([](const Operation* operation) { return operation->result.has_value(); });
}

void Replica::restore(Image image, Time now) {
  state_ = std::move(image);
  strategy_ = Strategy::of(state_.scheme);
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
