// How a Home recovers a task on another node: after the crash of its worker, or after the loss of
// its host if it may not run at home.
#include <fmt/core.h>

#include <algorithm>

#include "actors/base/limits.hpp"
#include "actors/protocol/home/home.hpp"

namespace ferry::detail {

void Home::on(const NodeId& peer, const Crashed& crashed) {
  auto* record = find(crashed.actor);
  if (record == nullptr || !record->is_recorded() || record->phase >= Phase::searching) return;
  if (record->frozen_on == peer && record->frozen_epoch == crashed.epoch) {
    // The instance had handed over all that it had, so only the way back to it is lost.
    record->frozen_on = {};
    const bool stays = record->phase == Phase::saving && record->moves.front().destination == peer;
    if (stays || (record->phase == Phase::rewinding && record->host == peer))
      record->resumes_on = peer;
    return;
  }
  // The epoch may be an old one, if the worker ended while a Resume was on its way.
  if (record->host != peer || !record->has_host() || crashed.epoch < record->offered_epoch) return;

  if (record->phase == Phase::offering) {
    // The task has arrived, as it has begun to run. Its old instance must not repeat that.
    if (const auto old_host = std::exchange(record->frozen_on, {}))
      send(old_host, Dismiss{record->actor, record->frozen_epoch, peer});
    const auto& move = record->moves.front();
    report(*record, move, move.destination == peer ? std::nullopt : move.failure);
    record->moves.pop_front();
  }
  if (crashed.crash) note_crash(*record, peer, *crashed.crash);
  record->resumes_on = peer;
  // One checkpoint after the replay is enough, however often the worker crashes.
  record->moves.remove_if(
      [](const Move& move) { return move.kind == Move::Kind::checkpoint && !move.request; });
  recover(*record);
}

void Home::note_crash(Record& record, const NodeId& host, const Crash& crash) {
  auto& crashes = record.crashes ? *record.crashes : record.crashes.emplace();
  auto known = std::ranges::find_if(crashes, [&](const Crash& each) {
    return each.turn && crash.turn ? each.turn->is(*crash.turn) : !each.turn && !crash.turn;
  });
  if (known == crashes.end()) known = crashes.insert(known, {crash.turn, {}, 0});
  ++known->count;
  known->cause =
      fmt::format("{} crashed on \"{}\" {}: {}", record.type, names_.name_of(host),
                  known->count == 1 ? "once" : fmt::format("{} times", known->count), crash.cause);
  if (known->count == 1)
    effects_.emplace_back(effect::Warn{known->cause.substr(0, known->cause.find('\n'))});
  known->is_given_up |= known->count > record.settings.restart_limit;
  // With no turn to pass over, the task cannot go on.
  if ((known->is_given_up && !known->turn) || crashes.size() > limits::remembered_crashes)
    record.loss = Error(Errc::crashed, known->cause);
}

std::vector<Crash> Home::give_up_crashed_turns(Record& record, bool is_at_home) {
  std::vector<Crash> given_up;
  if (!record.crashes) return given_up;
  for (auto& crash : *record.crashes) {
    if (!crash.turn) continue;
    crash.is_given_up |= is_at_home && !record.journal.has_ended(*crash.turn);
    if (crash.is_given_up) given_up.push_back(crash);
  }
  return given_up;
}

Later<std::vector<Crash>> Home::crashes_after_checkpoint(Record& record) {
  if (!record.crashes) return {};
  const auto& image = *record.handed_over;
  const auto is_past = [&](const Crash& crash) {
    if (!crash.turn) return false;
    const auto& id = crash.turn->id;
    if (crash.turn->kind == Turn::Kind::own_message || crash.turn->kind == Turn::Kind::step)
      return id.number <= image.own_turns.value_or(0);
    if (crash.turn->kind == Turn::Kind::timer) {
      return id.number <= image.snapshot.timers_started &&
             std::ranges::count(image.snapshot.timers, id.number, &Timer::id) == 0;
    }
    const auto* message = record.journal.incoming(id);
    return message == nullptr || message->answered;
  };
  auto crashes = record.crashes;
  std::erase_if(*crashes, is_past);
  return crashes->empty() ? Later<std::vector<Crash>>() : crashes;
}

void Home::note_loss(Record& record, const NodeId& host, const Error& cause) const {
  const auto policy = record.settings.loss_policy();
  if (policy == OnHostLoss::fail || (policy == OnHostLoss::wait && cause.code() == Errc::denied))
    record.loss = cause.within(fmt::format("it was lost with \"{}\"", names_.name_of(host)));
}

void Home::on_remote_loss(Record& record, const NodeId& peer, const Error& cause) {
  if (record.phase == Phase::awaiting_host) {
    record.moves.remove_if([&](const Move& move) {
      const bool has_failed =
          move.kind == Move::Kind::move && resolve(record, move).value_or(NodeId()) == peer;
      if (has_failed) report(record, move, cause);
      return has_failed;
    });
  }
  if (peer == record.resumes_on) {
    note_loss(record, peer, cause);
    if (record.settings.may_resume_at_home() && !record.loss) record.resumes_on = self_;
  }
  if (record.phase == Phase::offering && record.host == peer) return rewind(record);
  if (record.phase == Phase::awaiting_host && (record.loss || record.resumes_on == self_))
    resume_remotely(record);
}

void Home::on_remote_refusal(Record& record, const Error& refusal) {
  const auto host = record.host;
  const auto asked_for = record.moves.remove_if([&](const Move& move) {
    const bool has_failed = host != record.resumes_on && move.kind == Move::Kind::move &&
                            resolve(record, move).value_or(NodeId()) == host;
    if (has_failed) report(record, move, refusal);
    return has_failed;
  });
  if (record.settings.may_resume_at_home()) {
    record.resumes_on = self_;
  } else if (refusal.code() == Errc::unreachable) {
    record.refused_by = host;
  } else if (asked_for == 0) {
    record.loss = refusal.within(fmt::format("\"{}\" refuses it", names_.name_of(host)));
  }
  rewind(record);
}

// The node that the task was on comes first, so that a turn that has crashed is tried there again.
NodeId Home::host_to_resume_on(const Record& record) const {
  const auto takes_work = [&](const NodeId& node) {
    return is_up(node) && node != record.refused_by;
  };
  if (takes_work(record.resumes_on)) return record.resumes_on;
  for (const auto& move : record.moves) {
    const auto destination = resolve(record, move);
    if (move.kind == Move::Kind::move && destination && *destination != record.resumes_on)
      return *destination;
  }
  const auto co_member = std::ranges::find_if(up_, [&](const NodeId& peer) {
    return takes_work(peer) && are_of_one_pool(peer, record.resumes_on);
  });
  return co_member != up_.end() ? *co_member : record.resumes_on;
}

void Home::resume_remotely(Record& record) {
  // The move that led here has failed, and its caller must not wait for the recovery.
  if (auto& first = record.moves.front(); first.kind != Move::Kind::recovery) {
    report(record, first, first.failure);
    first = {.kind = Move::Kind::recovery};
  }
  const auto host = host_to_resume_on(record);
  // A caller may have asked for another node, which the task's policy does not speak of.
  if (const auto loss = record.loss.take(); loss && (host != self_ || record.resumes_on == self_)) {
    return put_to_sleep(record, loss);
  }
  if (is_up(host) && host != record.refused_by) {
    record.host = host;
    return offer(record);
  }
  const bool is_news = std::exchange(record.phase, Phase::awaiting_host) != Phase::awaiting_host;
  if (!is_up(host)) send(host, LinkProbe{record.actor});
  if (is_news && record.refused_by) effects_.emplace_back(effect::Retry{record.actor});
  if (is_news && !record.refused_by) {
    effects_.emplace_back(effect::Warn{fmt::format(
        "{} {} waits for \"{}\"", record.type, short_name(record.actor), names_.name_of(host))});
  }
}

}  // namespace ferry::detail
