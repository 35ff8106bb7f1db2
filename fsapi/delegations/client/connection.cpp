#include "fsapi/delegations/client/connection.hpp"

namespace ferry::detail::delegations {
namespace {

/// A step back of the home's clock that no delay of its responses explains.
constexpr std::chrono::seconds clock_step{5};

/// Whether a recorded task's request has an effect at the home that no undo log takes back.
bool needs_permit(const Operation& operation) {
  return is_one_of<Make, Link, Remove, Rename, SetStatus, OpenSession, GrantDirectory>(operation);
}

}  // namespace

void Connection::open(const NodeId& home) {
  is_open_ = true;
  home_ = home;
}

bool Connection::has_awaited_changes() const {
  return std::ranges::any_of(
      pending_, [](const auto& entry) { return entry.second.is_change && !entry.second.deferred; });
}

void Connection::close(const Error& cause, const Error& cause_for_changes) {
  for (const auto& [ticket, request] : std::exchange(pending_, {})) {
    request.awaited->response =
        Response{.ticket = ticket, .error = request.is_change ? cause_for_changes : cause};
  }
  pending_deferred_ = 0;
  unstored_bytes_ = 0;
  fetching_bytes_ = 0;
  lease_ends_ = {};
  is_open_ = false;
}

PendingRequest& Connection::send(Operation operation, PendingRequest::Effect effect) {
  auto& pending = send_request({.operation = std::move(operation)});
  pending.effect = std::move(effect);
  return pending;
}

PendingRequest& Connection::send_deferred(Operation operation, DeferredChange change) {
  auto& pending = send_request({.operation = std::move(operation), .is_deferred = true});
  change.is_replayable |= pending.has_permit;
  pending.deferred = std::move(change);
  ++pending_deferred_;
  return pending;
}

PendingRequest& Connection::send_request(Request request) {
  if (!is_open_) {
    throw Error(Errc::unreachable, "the home of " + context_.options.name + " was lost", EIO);
  }
  if (needs_permit(request.operation)) request.permit = context_.port.issue_permit();
  auto& pending = add_pending();
  request.ticket = last_ticket_;
  pending.is_change = is_change(request.operation);
  pending.has_permit = static_cast<bool>(request.permit);
  if (const auto* write = std::get_if<Write>(&request.operation)) {
    for (const auto& extent : write->extents) pending.written_bytes += extent.bytes.size();
  }
  unstored_bytes_ += pending.written_bytes;
  context_.port.send(std::move(request));
  return pending;
}

PendingRequest& Connection::add_pending() {
  auto& pending = pending_[++last_ticket_];
  pending.awaited = std::make_shared<Awaited>();
  pending.awaited->ticket = last_ticket_;
  pending.sent_at = context_.now;
  return pending;
}

std::shared_ptr<const Awaited> Connection::fetch(std::vector<PendingRequest::Fetch> fetches) {
  Read read;
  for (const auto& each : fetches) read.pieces.push_back(each.piece);
  return note_fetches(send(std::move(read)), std::move(fetches));
}

std::shared_ptr<const Awaited> Connection::load(std::vector<PendingRequest::Fetch>& fetches,
                                                const std::vector<content::WantedBytes>& wanted) {
  if (!is_open_ || !context_.port.load(last_ticket_ + 1, wanted)) return nullptr;
  return note_fetches(add_pending(), std::exchange(fetches, {}));
}

std::shared_ptr<const Awaited> Connection::note_fetches(
    PendingRequest& request, std::vector<PendingRequest::Fetch> fetches) {
  for (const auto& each : fetches) fetching_bytes_ += each.piece.range.size();
  request.fetches = std::move(fetches);
  return request.awaited;
}

std::optional<PendingRequest> Connection::take(Ticket ticket) {
  auto entry = pending_.extract(ticket);
  if (!entry) return std::nullopt;
  auto& request = entry.mapped();
  if (request.deferred) --pending_deferred_;
  unstored_bytes_ -= request.written_bytes;
  for (const auto& each : request.fetches) fetching_bytes_ -= each.piece.range.size();
  return std::move(request);
}

std::optional<PendingRequest> Connection::take_answered(const Response& response) {
  auto request = take(response.ticket);
  if (!request) return std::nullopt;

  if (const auto* greeting = std::get_if<Greeting>(&response.outcome)) greeting_ = *greeting;
  const auto lease = std::min<Duration>(greeting_.lease, limits::longest_lease);
  // A tenth is left for the two clocks to run at different rates.
  lease_ends_ = std::max(lease_ends_, request->sent_at + lease * 9 / 10);
  renew_at_ = lease_ends_ - lease / 2;
  free_bytes_ = response.free_bytes;
  follow_clock(response.now);
  return request;
}

void Connection::follow_clock(Moment home_time) {
  const auto offset = std::chrono::seconds(home_time.seconds) + Duration(home_time.nanoseconds) -
                      context_.now.time_since_epoch();
  const bool has_stepped_back = offset < clock_offset_ - clock_step;
  if (has_stepped_back) last_moment_ = {};
  if (has_stepped_back || offset > clock_offset_) clock_offset_ = offset;
}

Moment Connection::next_moment() {
  last_moment_ =
      std::max(last_moment_ + Duration(1), context_.now.time_since_epoch() + clock_offset_);
  const auto seconds = std::chrono::floor<std::chrono::seconds>(last_moment_);
  return {seconds.count(), static_cast<std::uint32_t>((last_moment_ - seconds).count())};
}

Step<> Connection::keep_lease() {
  if (context_.now >= lease_ends_) return ask(Renew{});
  if (context_.now >= renew_at_) {
    renew_at_ = never;
    send(Renew{});
  }
  return {};
}

Step<> Connection::await_deferred(Ticket last) const {
  for (auto entry = pending_.upper_bound(last); entry != pending_.begin();) {
    const auto& request = (--entry)->second;
    if (!request.deferred) continue;
    return after(request.awaited, [this, last] { return await_deferred(last); });
  }
  return {};
}

}  // namespace ferry::detail::delegations
