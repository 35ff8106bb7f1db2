#include "fsapi/backends/locker/device/device.hpp"

namespace ferry::detail::locker {

Device::Device(Setting setting)
    : setting_(std::move(setting)),
      upkeep_job_([this] { return run_upkeep(); }),
      client_(setting_.runtime),
      chunks_(setting_.directory, *setting_.options.reclaim, setting_.mounts),
      queue_([this] { workers_.wake(); }),
      planner_({setting_.runtime.id(), setting_.is_resident, *setting_.options.acquires_ahead},
               chunks_, queue_, power_, upkeep_waker()),
      replica_(setting_.runtime, setting_.roster, setting_.store, client_, planner_, stop_,
               {upkeep_waker(), [this] { expire_cache(); }}),
      links_(setting_.runtime, setting_.roster, setting_.store, *setting_.options.beacon,
             upkeep_waker()),
      fetcher_(setting_.runtime, client_, links_, chunks_, setting_.options,
               [this](const SuspectChunk& chunk) { server_.note_suspect(chunk); }),
      scrubber_(setting_.store, chunks_, queue_),
      upkeep_(setting_.runtime.id(), {replica_, planner_, queue_, chunks_, cache_, power_, links_,
                                      client_, setting_.is_resident ? &scrubber_ : nullptr}),
      workers_(queue_, planner_, replica_, chunks_, fetcher_, stop_, upkeep_waker()),
      server_(replica_, chunks_, queue_, fetcher_, client_, cache_, stop_, upkeep_waker()),
      files_({setting_.is_resident, *setting_.options.delegates},
             {setting_.runtime, replica_, planner_, chunks_, fetcher_, power_, client_},
             upkeep_waker()) {}

void Device::start(FileCache cache) {
  cache_ = std::move(cache);
  power_.read_unless_recent();
  upkeep_.divide_space();
  has_started_ = true;
  server_.start(setting_.runtime, setting_.roster);
  upkeep_job_.wake();
}

void Device::stop() {
  stop_.set();
  upkeep_job_.stop();
  workers_.stop();
}

void Device::attach(const NodeId& orchestrator, const Traits& traits) {
  replica_.attach(orchestrator, traits);
  upkeep_.divide_space();
  expire_cache();
}

void Device::note_power_change() {
  planner_.resume_deferred();
  upkeep_job_.wake();
}

Device::Report Device::report() {
  auto problem = client_.reaches_orchestrator() ? replica_.problem() : replica_.offline();
  if (!problem) problem = planner_.disk_problem();
  return {.orchestrator = client_.orchestrator(),
          .problem = problem ? problem->what() : "",
          .power = power_of(power_, replica_.traits()),
          .contacts = links_.contacts(),
          .chunk_bytes = chunks_.used(),
          .reads = fetcher_.read_counts()};
}

std::function<void()> Device::upkeep_waker() {
  return [this] { upkeep_job_.wake(); };
}

Time Device::run_upkeep() {
  if (!has_started_) return never;
  const CancellationScope until_stop(stop_.check());
  return upkeep_.run();
}

void Device::expire_cache() {
  if (has_started_) cache_.expire();
}

}  // namespace ferry::detail::locker
