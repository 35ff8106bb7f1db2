#include "offload/jobs/server/exec_service.hpp"

#include <fmt/format.h>

#include <thread>

#include "actors/identity/roster.hpp"
#include "actors/runtime/activation.hpp"
#include "actors/runtime/runtime.hpp"
#include "actors/runtime/system_actor.hpp"
#include "offload/jobs/job_record.hpp"
#include "persistence/base/log.hpp"
#include "persistence/state/known_mounts.hpp"

namespace ferry::detail {
namespace {

using namespace std::chrono_literals;
using State = JobStatus::State;

constexpr std::size_t most_programs = 256;
/// Of one device. Past this, the oldest job that is done is forgotten.
constexpr std::size_t most_kept_jobs = 256;

/// A peer must not have the job send to another device.
void check_is_own(const NodeId& peer, const Address& address) {
  if (address.home != peer) throw Error(Errc::denied, "that is another node's address");
}

void check_paths(const job_request::Start& request) {
  if (!is_job_id(request.id)) throw Error(Errc::invalid_argument, "the job has no valid id");
  if (request.program.arguments.empty()) throw Error(Errc::invalid_argument, "no program is named");
  for (const auto& share : request.shares) {
    if (!share.directory.starts_with('/') || share.directory.size() < 2) refuse(EINVAL);
  }
}

}  // namespace

ExecService::ExecService(Services services, const Roster& roster, const NodeOptions& options,
                         bool keeps_jobs)
    : node_(std::move(services)), roster_(roster), options_(options) {
  static const ActorType type{"ferry.exec", 1};
  const auto handle = [this](const Payload& arguments) { return answer(arguments); };
  self_ = node_.runtime.spawn(
      type, std::make_unique<SystemActor>(handle, "programs stay with their machine"),
      {.thread_class = ThreadClass::system, .well_known = exec_service_number});
  if (!keeps_jobs) return;
  const MutexLock lock(mutex_);
  for (const auto& directory : job_directories(options_.data / "hosted")) {
    auto record = read_job_record<HostedJobRecord>(directory);
    if (record) add(std::move(*record), std::nullopt);
    if (!record) log(Severity::warning, record.error().within(directory.string()).what());
  }
  if (!jobs_.empty()) sweeper_.wake();
}

ExecService::~ExecService() { stop(Clock::now()); }

Payload ExecService::answer(const Payload& arguments) {
  namespace request = job_request;
  const auto sender = Activation::sending_peer();
  const auto peer = sender ? sender : roster_.id();
  Payload reply;
  const auto cases =
      Overloaded{[&](const request::Probe&) { check_right(peer); },
                 [&](const request::Start& asked) { start(peer, asked); },
                 [&](const request::Provide& asked) {
                   check_is_own(peer, asked.provider);
                   const auto job = find(peer, asked.id);
                   job->provide(asked.provider);
                   reply = encode(job->record().status);
                 },
                 [&](const request::Follow& asked) {
                   check_is_own(peer, asked.follower);
                   if (asked.following.takes_part()) check_right(peer);
                   find(peer, asked.id)->follow(asked.follower, asked.following);
                 },
                 [&](request::Pass& asked) {
                   find(peer, asked.id)->pass(asked.follower, std::move(asked.message));
                 },
                 [&](const request::Stop& asked) { find(peer, asked.id)->end({}, asked.at_once); },
                 [&](const request::Forget& asked) {
                   if (find(peer, asked.id)->record().status.state == State::done) forget(asked.id);
                 },
                 [&](const request::List&) {
                   std::vector<JobStatus> statuses;
                   for (const auto& job : all()) {
                     if (const auto record = job->record(); same_device(record.device, peer))
                       statuses.push_back(record.status);
                   }
                   reply = encode(statuses);
                 }};
  auto asked = read_message<request::Any>(arguments);
  std::visit(cases, asked);
  return reply;
}

void ExecService::check_right(const NodeId& peer) const {
  if (roster_.rights_of(peer).has(PeerRight::exec)) return;
  throw Error(Errc::denied,
              fmt::format("this device may not run programs there (run ferry allow {} exec there)",
                          roster_.name_of(peer)));
}

std::optional<Confinement> ExecService::confinement_for(const NodeId& peer,
                                                        const job_request::Start& request) const {
  const auto rights = roster_.rights_of(peer);
  if (!request.program.is_confined && !options_.confine_exec && rights.has(PeerRight::unconfined))
    return std::nullopt;
  if (request.program.wants_preload || request.shares.empty())
    throw Error(Errc::denied, "a confined program gets its files through FUSE (omit --preload)");
  const auto& workers = options_.workers;
  return Confinement{workers.memory_bytes, workers.allow_network && rights.has(PeerRight::network),
                     real_path(options_.data)};
}

void ExecService::start(const NodeId& peer, const job_request::Start& request) {
  check_right(peer);
  check_is_own(peer, request.provider);
  check_paths(request);
  const auto device = roster_.main_node_of(peer);
  JobProgram program{request, confinement_for(peer, request),
                     real_path(options_.data) / "scratch" / short_name(device), node_.rescuer,
                     node_.wal_indexes};
  const bool is_full = running() >= most_programs;
  MutexLock lock(mutex_);
  if (is_stopped_) throw Error(Errc::shut_down, "it is stopping");
  if (!jobs_.contains(request.id)) {
    if (is_full)
      throw Error(Errc::limit, fmt::format("it runs {} programs already", most_programs));
    const auto state = request.program.prefetches ? State::fetching : State::running;
    add({device, request.shares, request.is_detached, {request.id, state}}, std::move(program));
    sweeper_.wake_at(jobs_.size() > most_kept_jobs ? Clock::now() : Clock::now() + 1h);
  }
  lock.unlock();
  find(peer, request.id)->provide(request.provider);
}

std::shared_ptr<HostedJob> ExecService::add(HostedJobRecord record,
                                            std::optional<JobProgram> program) {
  HostedJob::Services services{
      {node_.runtime, node_.directories, node_.open_files, options_.job_bytes},
      node_.peer_losses,
      options_.absence,
      [this](Message message, std::function<void()> on_failure) {
        // The completion may run before send() returns, and so under a lock of the job's.
        node_.runtime.send(&self_, std::move(message),
                           [counted = unanswered_, &alarms = node_.runtime.alarms(),
                            on_failure = std::move(on_failure)](const Result<Payload>& reply) {
                             if (!reply && on_failure) alarms.soon(on_failure);
                           });
      }};
  const auto id = record.status.id;
  return jobs_[id] = std::make_shared<HostedJob>(std::move(services), options_.data / "hosted" / id,
                                                 std::move(record), std::move(program));
}

std::shared_ptr<HostedJob> ExecService::find(const NodeId& peer, const std::string& id) {
  const MutexLock lock(mutex_);
  const auto found = jobs_.find(id);
  if (found != jobs_.end() && same_device(found->second->record().device, peer))
    return found->second;
  throw Error(Errc::not_found, "its node no longer has the job");
}

std::vector<std::shared_ptr<HostedJob>> ExecService::all() {
  const MutexLock lock(mutex_);
  std::vector<std::shared_ptr<HostedJob>> jobs;
  jobs.reserve(jobs_.size());
  for (const auto& [id, job] : jobs_) jobs.push_back(job);
  return jobs;
}

void ExecService::revoke(const NodeId& device) {
  const auto rights = roster_.rights_of(device);
  for (const auto& job : all()) {
    if (!same_device(job->record().device, device)) continue;
    if (!rights.has(PeerRight::exec) ||
        !job->fits(rights.has(PeerRight::unconfined), rights.has(PeerRight::network)))
      job->end("its device may no longer run programs like it there", /*at_once=*/true);
  }
}

std::size_t ExecService::running() {
  return std::ranges::count_if(
      all(), [](const auto& job) { return job->record().status.state <= State::running; });
}

void ExecService::forget(const std::string& id) {
  const MutexLock lock(mutex_);
  if (auto job = jobs_.extract(id)) forgotten_.push_back(std::move(job.mapped()));
  sweeper_.wake();
}

Time ExecService::sweep() {
  std::map<NodeId, std::multimap<std::chrono::nanoseconds, std::string, std::greater<>>> done;
  for (const auto& job : all()) {
    const auto [device, shares, is_detached, status, ended_at] = job->record();
    if (status.state == State::done) done[device].emplace(ended_at, status.id);
    if (status.state > State::running && wall_clock() > ended_at + kept_job_time + options_.absence)
      forget(status.id);
  }
  for (const auto& [device, newest_first] : done) {
    std::size_t count = 0;
    for (const auto& [ended_at, id] : newest_first) {
      if (++count > most_kept_jobs) forget(id);
    }
  }
  MutexLock lock(mutex_);
  const auto forgotten = std::exchange(forgotten_, {});
  const bool has_jobs = !jobs_.empty();
  lock.unlock();
  for (const auto& job : forgotten) job->erase();
  return has_jobs ? Clock::now() + 1h : never;
}

void ExecService::stop(Time deadline) {
  MutexLock lock(mutex_);
  if (std::exchange(is_stopped_, true)) return;
  lock.unlock();
  sweeper_.stop();
  sweep();
  const auto jobs = all();
  for (const auto& job : jobs) job->begin_shutdown(deadline);
  for (const auto& job : jobs) job->await_thread();
  // The goodbye of a node that stops could overtake a job's outcome.
  while (unanswered_.use_count() > 1 && Clock::now() < deadline) std::this_thread::sleep_for(1ms);
}

}  // namespace ferry::detail
