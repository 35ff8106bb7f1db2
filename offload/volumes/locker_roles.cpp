#include "offload/volumes/locker_roles.hpp"

#include "fsapi/backends/locker/locker_store.hpp"

namespace ferry::detail {

using locker::Device;
using locker::Orchestrator;

LockerRoles::LockerRoles(Device::Setting setting, RemoteVolumes& remotes, std::string name)
    : setting_(std::move(setting)), remotes_(remotes), name_(std::move(name)) {
  const MutexLock lock(mutex_);
  if (Orchestrator::exists_in(setting_.store)) start_orchestrator();
  if (Device::exists_in(setting_.store)) start_device();
}

void LockerRoles::start_orchestrator() {
  orchestrator_ =
      std::make_unique<Orchestrator>(setting_.runtime, setting_.store, setting_.roster, name_);
}

void LockerRoles::start_device() {
  auto device = std::make_unique<Device>(setting_);
  offline_cache_ = remotes_.adopt_locker(locker::connection_to(*device));
  device_ = std::move(device);
  const auto read = [offline_cache = offline_cache_](const locker::Version& version,
                                                     std::uint64_t offset, std::span<char> buffer) {
    return offline_cache->read_cached(version.path, locker::text_of(version.id), offset, buffer);
  };
  device_->start({read,
                  [offline_cache = offline_cache_](std::uint64_t bytes) {
                    return offline_cache->limit_space(bytes);
                  },
                  [offline_cache = offline_cache_] { offline_cache->expire(); }});
}

void LockerRoles::stop() {
  const MutexLock lock(mutex_);
  if (device_) device_->stop();
  if (orchestrator_) orchestrator_->stop();
}

Orchestrator& LockerRoles::init(const locker::RulesChange& change) {
  change.check();
  const MutexLock lock(mutex_);
  if (!orchestrator_) start_orchestrator();
  orchestrator_->change_rules(change);
  return *orchestrator_;
}

void LockerRoles::attach(const NodeId& orchestrator, const locker::Traits& traits) {
  MutexLock lock(mutex_);
  if (!device_) start_device();
  auto& device = *device_;
  lock.unlock();
  device.attach(orchestrator, traits);
}

void LockerRoles::set_power(const Power& power) {
  setting_.power->set_by_app(power);
  note_power_change();
}

void LockerRoles::note_power_change() {
  const MutexLock lock(mutex_);
  if (device_) device_->note_power_change();
}

Orchestrator* LockerRoles::orchestrator() const {
  const MutexLock lock(mutex_);
  return orchestrator_.get();
}

bool LockerRoles::is_attached() const {
  const MutexLock lock(mutex_);
  return device_ && Device::exists_in(setting_.store);
}

Device& LockerRoles::device() const {
  if (is_attached()) {
    const MutexLock lock(mutex_);
    return *device_;
  }
  throw Error(Errc::not_found,
              orchestrator() != nullptr
                  ? "this node is the orchestrator, which holds no files (use a device, or run "
                    "ferry locker attach local)"
                  : "this device is not attached to a locker (see ferry locker attach --help)");
}

StoreDirectory LockerRoles::volume() const {
  std::ignore = device();
  const MutexLock lock(mutex_);
  return {offline_cache_, std::string(locker_url)};
}

}  // namespace ferry::detail
