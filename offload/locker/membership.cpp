#include "offload/locker/membership.hpp"

#include "fsapi/backends/locker/locker_store.hpp"

namespace ferry::detail {

using locker::Device;
using locker::Orchestrator;

Membership::Membership(Device::Setting setting, Remotes& remotes, std::string name)
    : setting_(std::move(setting)), remotes_(remotes), name_(std::move(name)) {
  if (Orchestrator::exists_in(setting_.store)) {
    orchestrator_ =
        std::make_unique<Orchestrator>(setting_.runtime, setting_.store, setting_.roster, name_);
  }
  if (Device::exists_in(setting_.store)) start_device();
}

void Membership::start_device() {
  auto device = std::make_unique<Device>(setting_);
  offline_cache_ = remotes_.adopt_locker(locker::connection_to(*device));
  device_ = std::move(device);
  device_->set_power(power_);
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

void Membership::stop() {
  const std::lock_guard lock(mutex_);
  if (device_) device_->stop();
  if (orchestrator_) orchestrator_->stop();
}

Orchestrator& Membership::init(const locker::Amendment& amendment) {
  amendment.check();
  const std::lock_guard lock(mutex_);
  if (!orchestrator_) {
    orchestrator_ =
        std::make_unique<Orchestrator>(setting_.runtime, setting_.store, setting_.roster, name_);
  }
  orchestrator_->amend(amendment);
  return *orchestrator_;
}

void Membership::attach(const NodeId& orchestrator, const locker::Traits& traits) {
  if (const std::lock_guard lock(mutex_); !device_) start_device();
  device_->attach(orchestrator, traits);
}

void Membership::set_power(const Power& power) {
  const std::lock_guard lock(mutex_);
  power_ = power;
  if (device_) device_->set_power(power);
}

Orchestrator* Membership::orchestrator() const {
  const std::lock_guard lock(mutex_);
  return orchestrator_.get();
}

bool Membership::is_attached() const {
  const std::lock_guard lock(mutex_);
  return device_ && Device::exists_in(setting_.store);
}

Device& Membership::device() const {
  if (is_attached()) return *device_;
  throw Error(Errc::not_found,
              orchestrator() != nullptr
                  ? "this node is the orchestrator, which holds no files (use a device, or run "
                    "ferry locker attach local)"
                  : "this device is not attached to a locker (see ferry locker attach --help)");
}

RemoteTop Membership::volume() const {
  std::ignore = device();
  return {offline_cache_, std::string(locker_url)};
}

}  // namespace ferry::detail
