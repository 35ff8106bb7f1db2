#include "offload/node/device_volumes.hpp"

#include "actors/runtime/runtime.hpp"
#include "fsapi/backends/memory/checkpointer.hpp"
#include "fsapi/device/user_activity.hpp"
#include "offload/volumes/locker_roles.hpp"
#include "persistence/base/cancellation.hpp"
#include "persistence/base/log.hpp"
#include "persistence/state/known_directories.hpp"

namespace ferry::detail {
namespace {

using namespace std::chrono_literals;

/// For a holder that is starting or stopping.
constexpr auto patience_for_holder = 15s;

}  // namespace

/// A locker knows a device by its main node. A process that has another number runs this beside its
/// own node, for the locker alone.
struct DeviceVolumes::MainNode {
  MainNode(SharedStore& pairings, Duration peer_timeout)
      : roster(pairings), runtime(std::make_shared<Runtime>(store, roster, "", peer_timeout)) {
    runtime->step([](Router& router) { router.tenants().close(true); });
  }
  MainNode(const MainNode&) = delete;
  MainNode& operator=(const MainNode&) = delete;
  ~MainNode() { runtime->shut_down(); }

  MemoryStore store;
  Roster roster;
  std::shared_ptr<Runtime> runtime;
};

DeviceVolumes::DeviceVolumes(DeviceDirectory& directory, const NodeOptions& options, Roster& roster,
                             Siblings& siblings, std::shared_ptr<PowerMonitor> power)
    : directory_(directory),
      options_(options),
      roster_(roster),
      siblings_(siblings),
      power_(std::move(power)),
      known_directories_(std::make_shared<KnownDirectories>(
          &directory.device_store(),
          options.temporary ? KnownMounts() : KnownMounts(options.data))),
      remote_(std::make_shared<RemoteVolumes>(directory.device_store(), options, roster.main_node(),
                                              known_directories_, power_)),
      memory_(std::make_shared<Checkpointer>(
          directory.device_store(), options.memory, known_directories_->mounts(),
          [data = options.data] { return user_idle_time(data); })),
      is_holding_(directory.device_store().is_held()),
      waiting_for_store_([this] { return try_hold() ? never : Clock::now() + 1s; }) {
  if (is_holding_) memory_->recover();
}

DeviceVolumes::~DeviceVolumes() { stop(Clock::now()); }

bool DeviceVolumes::has_locker(const Store& store) {
  return locker::Orchestrator::exists_in(store) || locker::Device::exists_in(store);
}

void DeviceVolumes::start(Runtime& runtime, bool is_resident) {
  runtime_ = &runtime;
  is_resident_ = is_resident;
  const MutexLock lock(mutex_);
  if (is_holding_) resume();
  if (!is_holding_ && directory_.role() == NodeRole::server)
    waiting_for_store_.wake_at(Clock::now() + 1s);
}

void DeviceVolumes::resume() {
  if (!is_resident_) return;
  if (has_locker(directory_.device_store())) {
    try {
      start_locker();
    } catch (const Error& error) {
      if (error.code() != Errc::busy) throw;
      log(Severity::warning, error.within("cannot run the locker").what());
    }
  }
  remote_->resume();
}

void DeviceVolumes::stop(Time deadline) {
  waiting_for_store_.stop();
  MutexLock lock(mutex_);
  has_stopped_ = true;
  auto* locker = locker_.get();
  auto* main_node = main_node_.get();
  lock.unlock();
  memory_->stop();
  remote_->stop(deadline);
  if (locker != nullptr) locker->stop();
  if (main_node != nullptr) main_node->runtime->shut_down();
}

bool DeviceVolumes::try_hold() {
  const MutexLock lock(mutex_);
  if (has_stopped_ && !is_holding_) throw Error(Errc::shut_down, "its node has stopped");
  if (is_holding_ || !directory_.try_acquire_store()) return is_holding_;
  is_holding_ = true;
  memory_->recover();
  resume();
  return true;
}

void DeviceVolumes::hold() {
  if (!try_hold()) value_or_throw(directory_.device_store().get(store_format_key));
}

NodeId DeviceVolumes::find_holder() {
  for (const auto deadline = Clock::now() + patience_for_holder; Clock::now() < deadline;
       pause_for(10ms)) {
    if (try_hold()) return roster_.id();
    if (const auto holder = siblings_.link_to_store_holder()) return holder;
  }
  hold();
  return roster_.id();
}

LockerRoles& DeviceVolumes::locker() {
  hold();
  const MutexLock lock(mutex_);
  if (!locker_ && has_stopped_) throw Error(Errc::shut_down, "its node has stopped");
  if (!locker_) start_locker();
  return *locker_;
}

void DeviceVolumes::start_locker() {
  const bool needs_main_node = directory_.number() != 0;
  if (needs_main_node) {
    directory_.reserve_main_number();
    main_node_ = std::make_unique<MainNode>(directory_.pairings(), options_.peer_timeout);
    main_node_->roster.announce_with([this] {
      roster_.reload();
      siblings_.refresh_all();
    });
  }
  locker_ = std::make_unique<LockerRoles>(
      locker::Device::Setting{needs_main_node ? *main_node_->runtime : *runtime_,
                              needs_main_node ? main_node_->roster : roster_,
                              directory_.device_store(), options_.data / "chunks", options_.locker,
                              is_resident_, known_directories_->mounts(), power_},
      *remote_, options_.name);
  if (!needs_main_node) return;
  main_roster_ = &main_node_->roster;
  main_node_->runtime->start();
}

void DeviceVolumes::note_power_change() {
  const MutexLock lock(mutex_);
  if (locker_) locker_->note_power_change();
}

void DeviceVolumes::reload_roster() {
  if (auto* roster = main_roster_.load()) roster->reload();
}

}  // namespace ferry::detail
