#include "offload/placement/auto_placement.hpp"

#include "actors/runtime/promise.hpp"
#include "fsapi/session/open_files.hpp"
#include "offload/placement/settling_time.hpp"
#include "persistence/base/log.hpp"

namespace ferry::detail {
namespace {

constexpr std::chrono::minutes exclusion_time{5};
/// How often a survey that has no answer checks whether its actor has begun to work in steps.
constexpr std::chrono::milliseconds survey_patience{50};
/// A map counts as a batch of this many jobs.
constexpr double jobs_of_a_map = 1000;

/// Runs `work`, which calls the app's policy.
template <class Work>
auto with_policy(const Work& work) -> decltype(as_result(work)) try {
  return as_result(work);
} catch (const std::exception& error) {
  return fail(Errc::handler_failed, fmt::format("the placement policy failed: {}", error.what()));
}

void check(const Job& job) {
  if (!std::isfinite(job.size) || job.size <= 0 || !std::isfinite(job.queued) || job.queued < 0) {
    throw Error(Errc::invalid_argument,
                "a job's size must be above 0, and what is queued 0 or more");
  }
}

}  // namespace

AutoPlacement::AutoPlacement(Runtime& runtime, Store& store, const Roster& roster,
                             const NodeOptions& options, std::shared_ptr<PowerMonitor> power)
    : runtime_(runtime),
      store_(store),
      roster_(roster),
      favour_(options.favour),
      policy_(options.placement ? options.placement : choose_node),
      links_(runtime, store),
      power_(std::move(power)),
      watch_(runtime, roster, *power_,
             [this](const Address& actor, Duration so_far) { place_again(actor, so_far); }) {}

Favour AutoPlacement::favour_for(const Job& job) const {
  const auto power = power_->known();
  const auto by_default = power.is_metered.value_or(false) ? Favour::data
                          : is_battery_low(power)          ? Favour::battery
                                                           : Favour::time;
  return job.favour.value_or(favour_.value_or(by_default));
}

Result<> AutoPlacement::place(const Address& actor) {
  return with_policy([&] { place(actor, {}); });
}

Decision AutoPlacement::place(const Address& actor, const Job& job) {
  check(job);
  return decide_and_move(survey(actor, job), job);
}

void AutoPlacement::place_again(const Address& actor, Duration so_far) {
  MutexLock lock(mutex_);
  const auto job = running_.contains(actor) ? running_.at(actor).job : Job();
  lock.unlock();
  const auto placed = with_policy([&] {
    auto subject = describe_between_steps(actor, job);
    subject.so_far = so_far;
    const bool is_wanted = subject.placement.is_stepping && subject.placement.is_auto_placed;
    return is_wanted ? decide_and_move(std::move(subject), job) : Decision();
  });
  if (!placed) log(Severity::info, placed.error().within("cannot place work again").what());
}

Result<NodeId> AutoPlacement::choose(const effect::ChooseHost& choice) {
  return with_policy([&] {
    const auto& type = choice.image->snapshot.type;
    if (!choice.avoid.empty()) {
      const MutexLock lock(mutex_);
      running_.erase(choice.actor);
      excluded_until_[{type, choice.avoid.back()}] = Clock::now() + exclusion_time;
    }
    const auto decision =
        decide(describe({choice.actor, type, runtime_.id()}, *choice.image, {}), {});
    log(Severity::info,
        fmt::format("running {} on \"{}\": {}", type, decision.node, decision.reason));
    return value_or_throw(roster_.resolve(decision.node));
  });
}

Result<NodeId> AutoPlacement::choose_helper(const std::string& type,
                                            const std::vector<NodeId>& working) {
  return with_policy([&] {
    const Job job{.queued = jobs_of_a_map};
    const auto subject = describe({{}, type, runtime_.id()}, 0, {}, job);
    const MutexLock deciding(deciding_);
    auto situation = situation_of(subject, job);
    for (std::size_t index = 0; index < subject.candidates.size(); ++index) {
      if (std::ranges::count(working, subject.candidates[index].node) > 0)
        situation.estimates[index].wait += situation.estimates[index].work;
    }
    Decision decision;
    return ask_policy(situation, decision);
  });
}

Decision AutoPlacement::decide_and_move(Subject subject, const Job& job) {
  const auto actor = subject.placement.actor;
  for (std::string refusals;;) {
    auto decision = decide(subject, job);
    decision.reason += refusals;
    log(Severity::info, fmt::format("placing {} {} on \"{}\": {}", subject.placement.type,
                                    short_name(actor), decision.node, decision.reason));
    const auto promise = runtime_.call(actor, place_handler, {decision.node, {}});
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

AutoPlacement::Subject AutoPlacement::survey(const Address& actor, const Job& job) {
  if (actor.home != runtime_.id()) {
    throw Error(Errc::invalid_argument,
                fmt::format("cannot place actor {}: only its home can (move it to \"auto\")",
                            short_name(actor)));
  }
  const auto promise = runtime_.call(actor, survey_handler, {});
  while (promise->wait(survey_patience) == nullptr) {
    if (const auto now = runtime_.placement_of(actor); now && now->is_stepping)
      return describe_between_steps(actor, job);
  }
  const auto answer = value_or_throw(*promise->wait());
  const auto placement = runtime_.placement_of(actor);
  if (!placement) throw gone(actor);
  return describe(*placement, value_or_throw(decode<Survey>(answer.bytes)).state_bytes,
                  answer.remote_refs, job);
}

AutoPlacement::Subject AutoPlacement::describe_between_steps(const Address& actor, const Job& job) {
  value_or_throw(*runtime_.call(actor, checkpoint_handler, {})->wait());
  const auto placement = runtime_.placement_of(actor);
  const auto image = runtime_.image_of(actor);
  if (!placement || !image) throw gone(actor);
  return describe(*placement, *image, job);
}

AutoPlacement::Subject AutoPlacement::describe(const Placement& placement, const Image& image,
                                               const Job& job) {
  const auto& snapshot = image.snapshot;
  std::uint64_t bytes = snapshot.next_step ? snapshot.next_step->arguments.size() : 0;
  for (const auto& layer : snapshot.layers) bytes += layer->size();
  for (const auto& message : image.mailbox) bytes += message->arguments.bytes.size();
  return describe(placement, bytes, image.remote_refs(), job);
}

AutoPlacement::Subject AutoPlacement::describe(const Placement& placement,
                                               std::uint64_t state_bytes,
                                               const std::vector<RemoteRef>& grants,
                                               const Job& job) {
  power_->read_unless_recent();
  Subject subject{placement, state_bytes, OpenFiles::uncached_bytes(grants, {}), {{runtime_.id()}}};
  const bool saves_data = favour_for(job) == Favour::data;
  for (const auto& peer : roster_.peers()) {
    const auto node = roster_.resolve(peer.name).value_or(node_id_of(peer.public_key));
    if (const MutexLock lock(mutex_); Clock::now() < excluded_until_[{placement.type, node}])
      continue;
    const auto link = links_.to(node, !saves_data && !power_->is_metered());
    if (!link) continue;
    // Code crosses once for each build. The time for that is repaid by later jobs, but not the
    // data.
    const bool counts_code = saves_data && !same_device(node, placement.host);
    subject.candidates.push_back({node, link, OpenFiles::uncached_bytes(grants, node),
                                  counts_code ? code_bytes_for(placement.type, node) : 0});
  }
  return subject;
}

Situation AutoPlacement::situation_of(const Subject& subject, const Job& job) {
  Situation situation{.type = subject.placement.type, .job = job, .power = power_->known()};
  situation.job.favour = favour_for(job);
  const MutexLock lock(mutex_);
  for (const auto& candidate : subject.candidates)
    situation.estimates.push_back(estimate(subject, candidate, job));
  // What has taken this long may take as long again, whatever was expected of it.
  const auto current = std::ranges::find_if(situation.estimates, &Estimate::is_current);
  if (subject.so_far && current != situation.estimates.end() && current->work > Seconds()) {
    const auto scale = std::max(1.0, *subject.so_far / current->work);
    for (auto& each : situation.estimates) each.work *= scale;
  }
  return situation;
}

NodeId AutoPlacement::ask_policy(const Situation& situation, Decision& decision) const {
  decision = policy_(situation);
  const auto node = roster_.resolve(decision.node);
  if (!node) throw node.error().within("cannot go where the placement policy chose");
  return *node;
}

Decision AutoPlacement::decide(const Subject& subject, const Job& job) {
  const auto& actor = subject.placement.actor;
  const MutexLock deciding(deciding_);
  MutexLock lock(mutex_);
  std::optional<Running> earlier;
  if (const auto found = running_.find(actor); found != running_.end()) {
    if (!subject.so_far) conclude(found->second);
    earlier = found->second;
  }
  lock.unlock();
  auto situation = situation_of(subject, job);
  if (earlier) situation.since_move = Clock::now() - earlier->moved_at;
  save();

  Decision decision;
  const auto node = ask_policy(situation, decision);
  const auto chosen = std::ranges::find(situation.estimates, decision.node, &Estimate::node);
  const auto now = Clock::now();
  const bool stays = node == subject.placement.host;
  const Running running{.key = key_of(situation.type, job),
                        .type = situation.type,
                        .job = job,
                        .file_bytes = subject.file_bytes,
                        .node = node,
                        .estimate = chosen != situation.estimates.end() ? *chosen : Estimate(),
                        .placed_at = now,
                        .moved_at = stays && earlier ? earlier->moved_at : now,
                        .is_partial = subject.so_far.has_value()};
  // The policy may have declined only because the last move was recent.
  const auto settles_at = running.moved_at + settling_time;
  watch_.note_decision(actor, node,
                       subject.so_far && stays && now < settles_at ? settles_at : never);
  lock.lock();
  running_[actor] = running;
  return decision;
}

}  // namespace ferry::detail
