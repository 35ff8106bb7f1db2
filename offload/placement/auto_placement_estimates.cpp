// What AutoPlacement learns from the jobs that have run, and estimates from that.
#include "actors/identity/token.hpp"
#include "offload/placement/auto_placement.hpp"

namespace ferry::detail {
namespace {

constexpr double guessed_seconds = 1;
/// Until a peer is measured it counts as this much faster than the home, so that it gets a try.
constexpr double guessed_speed_up = 3;
/// A measurement counts for this long. After that, a node that was slow gets another try.
constexpr std::chrono::hours measurement_lifetime{24 * 7};
/// A job is assumed to delay other jobs for at most this many times its estimate.
constexpr double overrun = 2;
constexpr std::chrono::minutes longest_doubt{1};

/// Speeds are learnt for a device, whichever of its nodes has done the work.
NodeId main_node_of(const Roster& roster, const NodeId& node) {
  if (same_device(node, roster.id())) return roster.main_node();
  const auto peer = roster.find(node);
  return peer ? node_id_of(peer->public_key) : node;
}

double real(std::uint64_t count) { return static_cast<double>(count); }

}  // namespace

std::string AutoPlacement::key_of(const std::string& type, const Job& job) {
  return fmt::format("placement/{}/{}", type, job.kind);
}

std::string AutoPlacement::build_key_of(const std::string& type, const NodeId& node) const {
  return fmt::format("placed-build/{}/{}", type, to_hex(main_node_of(roster_, node)));
}

std::uint64_t AutoPlacement::code_bytes_for(const std::string& type, const NodeId& node) const {
  const auto last_build = store_.get(build_key_of(type, node)).value_or("");
  return last_build == encode(program_.key).bytes ? 0 : program_.bytes;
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
  carry(*candidate.link, state + real(candidate.code_bytes) + read + messages / 2,
        written + messages / 2, round_trips);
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
  Seconds doubt{};
  for (const auto& [other, running] : running_) {
    if (running.node != node || other == actor || running.estimate.total() <= Seconds()) continue;
    const auto left = 1 - (Clock::now() - running.placed_at) / (overrun * running.estimate.total());
    work += std::max(left, 0.0) * running.estimate.work;
    // A guess may be far too low. What has taken this long may take as long again.
    if (const Seconds age = Clock::now() - running.placed_at;
        !running.estimate.is_measured && age < longest_doubt)
      doubt = std::max(doubt, age);
    transfer += std::max(left, 0.0) * running.estimate.transfer;
  }
  return std::max(work + doubt, transfer);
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
  if (report.is_last) watch_.forget(report.actor);
  const MutexLock lock(mutex_);
  const auto found = running_.find(report.actor);
  if (found == running_.end()) return;
  auto& running = found->second;
  if (report.is_last) {
    conclude(running);
    running_.erase(found);
  } else if (report.host != running.node) {
    running.is_partial |= report.usage.exchanges > 0;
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
  if (usage.exchanges == 0 || running.is_partial) return;
  auto& known = experience(running.key);
  auto& on_node = known.nodes[main_node_of(roster_, running.node)];
  on_node.seconds_per_size.add(Seconds(usage.effort).count(), running.job.size);
  on_node.learnt_at = unix_time();
  const auto read_of_files = std::min(usage.bytes_read, running.file_bytes);
  known.exchanges_per_job.add(real(usage.exchanges), 1);
  known.message_bytes_per_size.add(real(usage.message_bytes), running.job.size);
  known.share_read.add(real(read_of_files), real(running.file_bytes));
  // What a job reads twice comes from the cache.
  known.more_read_per_size.add(running.file_bytes == 0 ? real(usage.bytes_read) : 0,
                               running.job.size);
  known.written_per_size.add(real(usage.bytes_written), running.job.size);
  unsaved_[running.key] = encode(known).bytes;
  if (running.node != runtime_.id())
    unsaved_[build_key_of(running.type, running.node)] = encode(program_.key).bytes;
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
