#include "offload/jobs/exec_service.hpp"

#include <fmt/core.h>

#include "actors/runtime/system_actor.hpp"

namespace ferry::detail {
namespace {

constexpr std::size_t most_programs = 256;

}  // namespace

ExecService::ExecService(ExecJob::Services services) : services_(std::move(services)) {
  static const ActorType type{"ferry.exec", 1};
  const auto handle = [this](const Payload& arguments) { return start(arguments); };
  services_.runtime.spawn(type,
                          std::make_unique<SystemActor>(handle, "programs stay with their machine"),
                          {.thread_class = ThreadClass::system, .well_known = exec_service_number});
}

ExecService::~ExecService() = default;

Payload ExecService::start(const Payload& arguments) {
  auto request = read_message<ExecRequest>(arguments);
  if (request.program.arguments.empty()) throw Error(Errc::invalid_argument, "no program is named");
  const MutexLock lock(mutex_);
  forget_ended();
  if (is_stopped_) throw Error(Errc::shut_down, "it is stopping");
  if (running_.size() == most_programs) {
    throw Error(Errc::limit, fmt::format("it runs {} programs already", most_programs));
  }
  const auto job = std::make_shared<ExecJob>(services_, std::move(request));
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
