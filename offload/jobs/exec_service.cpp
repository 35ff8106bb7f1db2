#include "offload/jobs/exec_service.hpp"

#include <fmt/core.h>

#include "actors/runtime/activation.hpp"
#include "actors/runtime/system_actor.hpp"
#include "persistence/state/known_mounts.hpp"

namespace ferry::detail {
namespace {

constexpr std::size_t most_programs = 256;

}  // namespace

ExecService::ExecService(ExecJob::Services services, const Roster& roster,
                         const NodeOptions& options)
    : services_(std::move(services)), roster_(roster), options_(options) {
  static const ActorType type{"ferry.exec", 1};
  const auto handle = [this](const Payload& arguments) { return start(arguments); };
  services_.runtime.spawn(type,
                          std::make_unique<SystemActor>(handle, "programs stay with their machine"),
                          {.thread_class = ThreadClass::system, .well_known = exec_service_number});
}

ExecService::~ExecService() = default;

std::optional<Confinement> ExecService::confinement_for(const ExecRequest& request) const {
  const auto peer = Activation::sending_peer();
  const auto rights = peer ? roster_.rights_of(peer) : PeerRights::all();
  // The program ends with the link to its caller, so a peer must not name another.
  if (!rights.has(PeerRight::exec) || (peer && peer != request.caller.home)) {
    throw Error(
        Errc::denied,
        fmt::format("this device may not run programs there (run ferry allow {} exec there)",
                    roster_.name_of(peer)));
  }
  if (!request.program.is_confined && !options_.confine_exec && rights.has(PeerRight::unconfined))
    return std::nullopt;
  if (request.program.wants_preload || request.shares.empty())
    throw Error(Errc::denied, "a confined program gets its files through FUSE (omit --preload)");
  const auto& workers = options_.workers;
  return Confinement{workers.memory_bytes, workers.allow_network && rights.has(PeerRight::network),
                     real_path(options_.data)};
}

Payload ExecService::start(const Payload& arguments) {
  auto request = read_message<ExecRequest>(arguments);
  if (request.program.arguments.empty()) throw Error(Errc::invalid_argument, "no program is named");
  auto confinement = confinement_for(request);
  const MutexLock lock(mutex_);
  forget_ended();
  if (is_stopped_) throw Error(Errc::shut_down, "it is stopping");
  if (running_.size() == most_programs) {
    throw Error(Errc::limit, fmt::format("it runs {} programs already", most_programs));
  }
  const auto job = std::make_shared<ExecJob>(services_, std::move(request), std::move(confinement));
  const auto address = job->spawn();
  running_.push_back({job, std::async(std::launch::async, [job] { job->run(); })});
  return encode(address);
}

std::size_t ExecService::running() {
  const MutexLock lock(mutex_);
  forget_ended();
  return running_.size();
}

void ExecService::forget_ended() {
  running_.remove_if([](const Running& each) {
    return each.thread.wait_for(std::chrono::seconds(0)) == std::future_status::ready;
  });
}

void ExecService::stop(Time deadline) {
  const MutexLock lock(mutex_);
  is_stopped_ = true;
  for (const auto& each : running_) each.job->end("its node has stopped");
  for (const auto& each : running_) each.thread.wait_for(deadline - Clock::now());
}

}  // namespace ferry::detail
