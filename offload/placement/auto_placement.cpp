#include "offload/placement/auto_placement.hpp"

#include "actors/identity/token.hpp"
#include "actors/runtime/promise.hpp"
#include "fsapi/session/open_files.hpp"
#include "persistence/base/log.hpp"

namespace ferry::detail {
namespace {

constexpr double guessed_seconds = 1;
/// Until a peer is measured it counts as this much faster than the home, so that it gets a try.
constexpr double guessed_speed_up = 3;
/// A measurement counts for this long. After that, a node that was slow gets another try.
constexpr std::chrono::hours measurement_lifetime{24 * 7};
constexpr std::chrono::minutes exclusion_time{5};
/// A job is assumed to delay other jobs for at most this many times its estimate.
constexpr double overrun = 2;
constexpr std::chrono::minutes longest_doubt{1};

std::string key_of(const std::string& type, const Job& job) {
  return fmt::format("placement/{}/{}", type, job.kind);
}

/// Speeds are learnt for a device, whichever of its nodes has done the work.
NodeId main_node_of(const Roster& roster, const NodeId& node) {
  if (same_device(node, roster.id())) return roster.main_node();
  const auto peer = roster.find(node);
  return peer ? node_id_of(peer->public_key) : node;
}

double real(std::uint64_t count) { return static_cast<double>(count); }

void check(const Job& job) {
  if (!std::isfinite(job.size) || job.size <= 0 || !std::isfinite(job.queued) || job.queued < 0) {
    throw Error(Errc::invalid_argument,
                "a job's size must be above 0, and what is queued 0 or more");
  }
}

}  // namespace

AutoPlacement::AutoPlacement(Runtime& runtime, Store& store, const Roster& roster,
                             const NodeOptions& options)
    : runtime_(runtime),
      store_(store),
      roster_(roster),
      favour_(options.favour.value_or(Favour::time)),
      policy_(options.placement ? options.placement : choose_node),
      links_(runtime, store) {}

Result<> AutoPlacement::place(const Address& actor) try {
  place(actor, {});
  return {};
} catch (const Error& error) {
  return tl::unexpected(error);
} catch (const std::exception& error) {
  return fail(Errc::handler_failed, fmt::format("the placement policy failed: {}", error.what()));
}

Decision AutoPlacement::place(const Address& actor, Job job) {
  check(job);
  job.favour = job.favour.value_or(favour_);
  auto subject = survey(actor, *job.favour);
  for (std::string refusals;;) {
    auto decision = decide(subject, job);
    decision.reason += refusals;
    log(Severity::info, fmt::format("placing {} {} on \"{}\": {}", subject.placement.type,
                                    short_name(actor), decision.node, decision.reason));
    const auto promise = runtime_.call(actor, move_handler, {decision.node, {}});
    const auto& moved = *promise->wait();
    if (moved) return decision;

    const auto code = moved.error().code();
    const bool is_refused = code == Errc::unknown_type || code == Errc::version_mismatch ||
                            code == Errc::denied || code == Errc::crashed;
    const auto node = value_or_throw(roster_.resolve(decision.node));
    const auto is_it = [&](const Candidate& candidate) {
      return candidate.node == node && candidate.link;
    };
    if ((!is_refused && code != Errc::unreachable) ||
        std::erase_if(subject.candidates, is_it) == 0) {
      throw Error(moved.error());
    }
    refusals += fmt::format("; {}", moved.error().what());
    const MutexLock lock(mutex_);
    running_.erase(actor);
    if (is_refused) excluded_until_[{subject.placement.type, node}] = Clock::now() + exclusion_time;
  }
}

AutoPlacement::Subject AutoPlacement::survey(const Address& actor, Favour favour) {
  if (actor.home != runtime_.id()) {
    throw Error(Errc::invalid_argument,
                fmt::format("cannot place actor {}: only its home can (move it to \"auto\")",
                            short_name(actor)));
  }
  const auto promise = runtime_.call(actor, survey_handler, {});
  const auto answer = value_or_throw(*promise->wait());
  const auto placement = runtime_.placement_of(actor);
  if (!placement) throw gone(actor);

  Subject subject{*placement,
                  value_or_throw(decode<Survey>(answer.bytes)).state_bytes,
                  OpenFiles::uncached_bytes(answer.remote_refs, {}),
                  {{runtime_.id()}}};
  for (const auto& peer : roster_.peers()) {
    const auto node = roster_.resolve(peer.name).value_or(node_id_of(peer.public_key));
    if (const MutexLock lock(mutex_); Clock::now() < excluded_until_[{placement->type, node}])
      continue;
    if (const auto link = links_.to(node, favour != Favour::data)) {
      subject.candidates.push_back(
          {node, link, OpenFiles::uncached_bytes(answer.remote_refs, node)});
    }
  }
  return subject;
}

Decision AutoPlacement::decide(const Subject& subject, const Job& job) {
  const auto& actor = subject.placement.actor;
  const MutexLock deciding(deciding_);
  Situation situation{subject.placement.type, job};
  MutexLock lock(mutex_);
  auto moved_at = Clock::now();
  if (const auto earlier = running_.find(actor); earlier != running_.end()) {
    conclude(earlier->second);
    moved_at = earlier->second.moved_at;
    situation.since_move = Clock::now() - moved_at;
  }
  for (const auto& candidate : subject.candidates) {
    situation.estimates.push_back(estimate(subject, candidate, job));
  }
  lock.unlock();
  save();

  auto decision = policy_(situation);
  const auto node = roster_.resolve(decision.node);
  if (!node) throw node.error().within("cannot go where the placement policy chose");
  const auto chosen = std::ranges::find(situation.estimates, decision.node, &Estimate::node);
  lock.lock();
  running_[actor] = {.key = key_of(situation.type, job),
                     .size = job.size,
                     .file_bytes = subject.file_bytes,
                     .node = *node,
                     .estimate = chosen != situation.estimates.end() ? *chosen : Estimate(),
                     .placed_at = Clock::now(),
                     .moved_at = *node == subject.placement.host ? moved_at : Clock::now()};
  return decision;
}

Estimate AutoPlacement::estimate(const Subject& subject, const Candidate& candidate,
                                 const Job& job) {
  const auto& known = experience(key_of(subject.placement.type, job));
  Estimate made{.node = roster_.name_of(candidate.node),
                .is_current = candidate.node == subject.placement.host,
                .wait = wait_on(candidate.node, subject.placement.actor)};
  made.work = work_on(known, main_node_of(roster_, candidate.node), job.size, made.is_measured);
  const auto carry = [&](const LinkSpeed& link, double out, double in, double round_trips) {
    made.bytes += static_cast<std::uint64_t>(out + in);
    made.transfer += Seconds(out / real(link.rate_out) + in / real(link.rate_in));
    made.round_trips += round_trips * link.round_trip;
  };

  const auto state = made.is_current ? 0 : real(subject.state_bytes);
  const auto host = std::ranges::find(subject.candidates, subject.placement.host, &Candidate::node);
  if (!made.is_current && host != subject.candidates.end() && host->link)
    carry(*host->link, 0, state, 1);
  if (!candidate.link) return made;

  const auto read = real(candidate.uncached_bytes) * known.share_read.value_or(1) +
                    job.size * known.more_read_per_size.value_or(0);
  const auto written = job.size * known.written_per_size.value_or(0);
  const auto messages = job.size * known.message_bytes_per_size.value_or(0);
  // One round trip asks for bytes or the right to write them, and one confirms that they are
  // stored.
  const auto round_trips = known.exchanges_per_job.value_or(1) + (made.is_current ? 0 : 1) +
                           (read > 0 ? 1 : 0) + (written > 0 ? 2 : 0);
  carry(*candidate.link, state + read + messages / 2, written + messages / 2, round_trips);
  return made;
}

AutoPlacement::Seconds AutoPlacement::work_on(const Experience& known, const NodeId& node,
                                              double size, bool& is_measured) const {
  const auto speed_up_of = [&](const NodeId& each) {
    return each == roster_.main_node() ? 1 : guessed_speed_up;
  };
  std::optional<double> at_home;
  for (const auto& [each, learnt] : known.nodes) {
    if (!learnt.seconds_per_size.is_known()) continue;
    const auto seconds = size * learnt.seconds_per_size.value_or(0);
    is_measured = each == node && unix_time() - learnt.learnt_at < measurement_lifetime;
    if (is_measured) return Seconds(seconds);
    if (!at_home || each == roster_.main_node()) at_home = seconds * speed_up_of(each);
  }
  return Seconds(at_home.value_or(guessed_seconds) / speed_up_of(node));
}

// A node works on one job while another's bytes are on the link, so the longer queue counts.
AutoPlacement::Seconds AutoPlacement::wait_on(const NodeId& node, const Address& actor) const {
  Seconds work{};
  Seconds transfer{};
  for (const auto& [other, running] : running_) {
    if (running.node != node || other == actor || running.estimate.total() <= Seconds()) continue;
    const auto left = 1 - (Clock::now() - running.placed_at) / (overrun * running.estimate.total());
    work += std::max(left, 0.0) * running.estimate.work;
    // A guess may be far too low. What has taken this long may take as long again.
    if (const Seconds age = Clock::now() - running.placed_at;
        !running.estimate.is_measured && age < longest_doubt)
      work += age;
    transfer += std::max(left, 0.0) * running.estimate.transfer;
  }
  return std::max(work, transfer);
}

Experience& AutoPlacement::experience(const std::string& key) {
  const auto [found, is_new] = experience_.try_emplace(key);
  if (is_new) {
    found->second =
        decode<Experience>(store_.get(key).value_or("").value_or("")).value_or(Experience());
  }
  return found->second;
}

void AutoPlacement::learn(const effect::ReportUsage& report) {
  const MutexLock lock(mutex_);
  const auto found = running_.find(report.actor);
  if (found == running_.end()) return;
  auto& running = found->second;
  if (report.is_last) {
    conclude(running);
    running_.erase(found);
  } else if (report.host != running.node) {
    running.ran_elsewhere |= report.usage.exchanges > 0;
  } else {
    running.usage.effort += report.usage.effort;
    running.usage.exchanges += report.usage.exchanges;
    running.usage.message_bytes += report.usage.message_bytes;
    running.usage.bytes_read += report.usage.bytes_read;
    running.usage.bytes_written += report.usage.bytes_written;
  }
}

void AutoPlacement::conclude(Running& running) {
  const auto usage = std::exchange(running.usage, {});
  if (usage.exchanges == 0 || running.ran_elsewhere) return;
  auto& known = experience(running.key);
  auto& on_node = known.nodes[main_node_of(roster_, running.node)];
  on_node.seconds_per_size.add(Seconds(usage.effort).count(), running.size);
  on_node.learnt_at = unix_time();
  const auto read_of_files = std::min(usage.bytes_read, running.file_bytes);
  known.exchanges_per_job.add(real(usage.exchanges), 1);
  known.message_bytes_per_size.add(real(usage.message_bytes), running.size);
  known.share_read.add(real(read_of_files), real(running.file_bytes));
  // What a job reads twice comes from the cache.
  known.more_read_per_size.add(running.file_bytes == 0 ? real(usage.bytes_read) : 0, running.size);
  known.written_per_size.add(real(usage.bytes_written), running.size);
  unsaved_[running.key] = encode(known).bytes;
}

void AutoPlacement::save() {
  const MutexLock saving(saving_);
  MutexLock lock(mutex_);
  const auto unsaved = std::exchange(unsaved_, {});
  lock.unlock();
  for (const auto& [key, bytes] : unsaved)
    std::ignore = store_.commit({{key, bytes}}, Store::Survives::kill);
}

}  // namespace ferry::detail
