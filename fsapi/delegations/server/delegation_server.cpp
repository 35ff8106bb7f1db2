#include "fsapi/delegations/server/delegation_server.hpp"

#include "fsapi/vfs/limits.hpp"

namespace ferry::detail {
namespace {

using delegations::Request;
using delegations::Response;

/// A program at home may change a directory faster than a reservation can be extended to cover it.
constexpr int most_extensions = 4;
/// A cache may send releases and write-backs beyond its limit of unanswered requests.
constexpr std::size_t most_requests = 2 * limits::unanswered_calls;

Error not_open() { return {Errc::denied, "the tree is not open", ESTALE}; }

Error ended_early() {
  return {Errc::unreachable, "the connection to its home ended before the request was made", EIO};
}

void fail(const DelegationServer::Completion& completion, const Error& error) {
  if (completion) completion(tl::unexpected(error));
}

}  // namespace

void DelegationServer::receive(Request request, Time now) {
  if (const auto* hello = std::get_if<delegations::Hello>(&request.operation); hello && !cache_) {
    cache_ = hello->cache;
  }
  if (has_ended_ || !cache_) throw not_open();
  if (waiting_.size() + unstarted_.size() > most_requests) detail::refuse(EAGAIN);
  unstarted_.push_back(std::move(request));
  start_permitted(now);
}

void DelegationServer::wake(Time now) {
  if (has_ended_ || !cache_) return;
  serve_batch(now);
  files_.notice_outside_changes();
  // Without delegations, the cache asks before its next change, and so hears of the shortage.
  if (has_told_of_room_ && files_.free_bytes() < limits::spare_bytes) {
    has_told_of_room_ = false;
    delegations_.recall_all();
  }
  waiting_.remove_if([&](Started& each) { return serve(each, now); });
  Response notices;
  add_recalls(notices);
  if (!notices.recalls.empty() || !notices.moves.empty()) host_.send(cache_, notices);
  schedule_poll(now);
}

void DelegationServer::permit(const Secret& secret, Completion completion, Time now) {
  add_verdict(secret, {.completion = std::move(completion)}, now);
}

void DelegationServer::refuse(const Secret& secret, const Error& error, Time now) {
  add_verdict(secret, {.refusal = error}, now);
}

void DelegationServer::end() {
  if (std::exchange(has_ended_, true)) return;
  delegations_.remove();
  unstarted_.clear();
  batch_.clear();
  for (const auto& each : std::exchange(waiting_, {})) fail(each.verdict.completion, ended_early());
  for (const auto& [secret, verdict] : std::exchange(verdicts_, {})) {
    fail(verdict.completion, ended_early());
  }
}

void DelegationServer::add_verdict(const Secret& secret, Verdict verdict, Time now) {
  // A request whose verdict is dropped would hold up the connection for ever.
  if (verdicts_.size() > most_requests) end();
  if (has_ended_) return fail(verdict.completion, ended_early());
  if (verdicts_.contains(secret)) {
    return fail(verdict.completion, {Errc::invalid_argument, "the permit was given twice", EINVAL});
  }
  verdicts_.emplace(secret, std::move(verdict));
  start_permitted(now);
}

void DelegationServer::start_permitted(Time now) {
  while (!unstarted_.empty()) {
    Verdict verdict;
    if (const auto& secret = unstarted_.front().permit; secret != Secret()) {
      auto given = verdicts_.extract(secret);
      if (!given) return;
      verdict = std::move(given.mapped());
    }
    Started next{std::move(unstarted_.front()), delegations_.begin(), std::move(verdict)};
    unstarted_.pop_front();
    start(std::move(next), now);
  }
}

void DelegationServer::start(Started started, Time now) {
  if (joins_batch(started.request)) {
    if (batch_.empty()) host_.wake_at(now);
    return batch_.push_back(std::move(started));
  }
  if (!may_overtake_batch(started.request)) serve_batch(now);
  const bool leaves = delegations::is_one_of<delegations::Leave>(started.request.operation);
  if (!serve(started, now)) waiting_.push_back(std::move(started));
  if (leaves) end();
}

bool DelegationServer::joins_batch(const Request& request) {
  if (request.permit || batch_.size() >= limits::batched_requests) return false;
  if (delegations::is_one_of<delegations::Close>(request.operation)) return !batch_.empty();
  const auto* write = std::get_if<delegations::Write>(&request.operation);
  return write != nullptr && request.is_deferred && settings_.is_writable && failures_.empty() &&
         files_.prepare_for_batch(*write);
}

bool DelegationServer::may_overtake_batch(const Request& request) const {
  if (const auto* make = std::get_if<delegations::Make>(&request.operation)) {
    return request.is_deferred && S_ISREG(make->mode);
  }
  const auto* open = std::get_if<delegations::OpenSession>(&request.operation);
  const auto is_about_its_file = [&](const Started& batched) {
    const auto& operation = batched.request.operation;
    const auto* write = std::get_if<delegations::Write>(&operation);
    return open->ino ==
           (write != nullptr ? write->ino : std::get<delegations::Close>(operation).ino);
  };
  return open != nullptr && std::ranges::none_of(batch_, is_about_its_file);
}

void DelegationServer::serve_batch(Time now) {
  for (auto& each : std::exchange(batch_, {})) {
    if (!serve(each, now)) waiting_.push_back(std::move(each));
  }
}

bool DelegationServer::serve(Started& started, Time now) {
  const auto& request = started.request;
  Response response{request.ticket};
  try {
    check_allowed(started);
    if (!has_reserved(started, now)) return false;
    perform(started, response);
  } catch (const Error& error) {
    response.error = error;
  }
  if (response.error && request.is_deferred) {
    note_deferred_failure(request.operation, *response.error);
  }
  answer(response, now);
  delegations_.end(started.reservation);
  if (const auto completion = std::exchange(started.verdict.completion, nullptr)) {
    if (response.error) {
      fail(completion, *response.error);
    } else {
      completion(std::move(response.outcome));
    }
  }
  return true;
}

void DelegationServer::check_allowed(const Started& started) {
  if (started.verdict.refusal) throw Error(*started.verdict.refusal);
  const auto& operation = started.request.operation;
  // The cache may have opened a new file before it heard that the file could not be made.
  if (const auto* open = std::get_if<delegations::OpenSession>(&operation)) {
    const auto cause = failures_.blocker_of({.inodes = {open->ino}});
    if (cause && !files_.key_for(open->ino)) throw Error(*cause);
  }
  if (!delegations::is_change(operation)) return;
  if (!settings_.is_writable) detail::refuse(EROFS);
  if (failures_.empty()) return;
  if (const auto cause = failures_.blocker_of(files_.write_set_of(operation))) throw Error(*cause);
}

bool DelegationServer::has_reserved(const Started& started, Time now) {
  // What the request needs may change while it waits.
  for (int round = 0; try_run(started.reservation, now); ++round) {
    if (started.request.is_deferred || round == most_extensions) return true;
    const auto needs = files_.needs_of(started.request.operation);
    if (!delegations_.need(started.reservation, needs)) return true;
  }
  return false;
}

bool DelegationServer::try_run(DelegationTable::Reservation reservation, Time now) {
  if (delegations_.try_run(reservation, now)) return true;
  const auto deadline = delegations_.deadline(reservation);
  const bool has_earlier_alarm = lapse_alarm_at_ > now && lapse_alarm_at_ <= deadline;
  if (deadline != never && !has_earlier_alarm) {
    lapse_alarm_at_ = deadline;
    host_.wake_at(deadline);
  }
  return false;
}

void DelegationServer::perform(const Started& started, Response& response) {
  const auto& operation = started.request.operation;
  if (const auto* release = std::get_if<delegations::Release>(&operation)) {
    std::vector<std::pair<InodeKey, Right>> kept;
    for (const auto& [ino, keep] : release->released) {
      const auto key =
          keep == Right::exclusive ? DelegationTable::every_inode : files_.key_for(ino);
      if (key) kept.emplace_back(*key, keep);
    }
    delegations_.release(kept);
  }
  if (delegations::is_one_of<delegations::Resume>(operation)) {
    // The cache has dropped all delegations, even on inodes that it has made since the failure.
    failures_.clear();
    delegations_.recall_all();
  }
  files_.perform(started.request, started.reservation, response);
  if (auto* greeting = std::get_if<delegations::Greeting>(&response.outcome)) {
    greeting->is_writable = settings_.is_writable;
    greeting->lease = settings_.lease;
  }
}

void DelegationServer::note_deferred_failure(const delegations::Operation& change,
                                             const Error& cause) {
  if (failures_.empty()) delegations_.recall_all();
  failures_.add(files_.write_set_of(change), cause);
  if (!settings_.is_writable) return;
  if (const auto* write = std::get_if<delegations::Write>(&change)) {
    files_.note_unstored(*write, cause);
  }
  // A failed resize must be reported too, but leaves no bytes missing.
  if (const auto* set = std::get_if<delegations::SetStatus>(&change); set && set->change.size) {
    files_.note_unstored({.ino = set->ino}, cause);
  }
}

// The cache counts its lease from when it sent the request, which was before `now`.
void DelegationServer::answer(Response& response, Time now) {
  response.now = files_.calendar_time();
  response.free_bytes = files_.free_bytes();
  has_told_of_room_ = settings_.is_writable && response.free_bytes >= limits::spare_bytes;
  lease_ends_ = now + settings_.lease;
  add_recalls(response);
  host_.send(cache_, response);
  schedule_poll(now);
}

void DelegationServer::add_recalls(Response& response) {
  files_.add_notices(response);
  for (const auto& [key, keep] : delegations_.renew_and_take_recalls(lease_ends_)) {
    response.recalls.push_back(
        {key != DelegationTable::every_inode ? files_.ino_for(key) : 0, keep});
  }
}

// Polls look for changes that inotify misses, and for a disk that others have filled. A cache
// without a lease must send a request before it uses anything, and each request polls if that is
// due. So a connection that nobody uses costs the disk nothing.
void DelegationServer::schedule_poll(Time now) {
  if (now < poll_alarm_at_ || now > lease_ends_) return;
  const Time room_due = has_told_of_room_ ? now + limits::poll_interval : never;
  if (const auto due = std::min(files_.poll_due(), room_due); due != never) {
    poll_alarm_at_ = due;
    host_.wake_at(due);
  }
}

}  // namespace ferry::detail
