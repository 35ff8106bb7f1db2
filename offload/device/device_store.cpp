#include "offload/device/device_store.hpp"

namespace ferry::detail {

bool DeviceStore::try_acquire(std::chrono::milliseconds patience) {
  const MutexLock lock(mutex_);
  if (directory_) return true;
  auto opened = DataDirectory::open(data_, patience);
  if (!opened && opened.error().code() == Errc::busy) return false;
  store_ = &directory_.emplace(value_or_throw(std::move(opened))).store();
  return true;
}

void DeviceStore::release() {
  const MutexLock lock(mutex_);
  store_ = nullptr;
  directory_.reset();
}

Result<Store*> DeviceStore::held() const {
  if (auto* store = store_.load()) return store;
  return fail(Errc::busy, "another process has the remote and memory volumes of " + data_.string() +
                              " (see ferry ps, and try again when that has ended)");
}

Result<std::optional<std::string>> DeviceStore::get(const std::string& key) const {
  return held().and_then([&](const Store* store) { return store->get(key); });
}

Result<std::vector<Store::Entry>> DeviceStore::scan(const std::string& prefix) const {
  return held().and_then([&](const Store* store) { return store->scan(prefix); });
}

Result<std::vector<std::string>> DeviceStore::keys(const std::string& prefix) const {
  return held().and_then([&](const Store* store) { return store->keys(prefix); });
}

bool DeviceStore::stage(std::uint64_t number, std::string_view key, std::string_view value) {
  auto* store = store_.load();
  return store != nullptr && store->stage(number, key, value);
}

void DeviceStore::unstage(std::uint64_t through) {
  if (auto* store = store_.load()) store->unstage(through);
}

Result<> DeviceStore::write(const std::vector<Change>& changes, Survives survives) {
  return held().and_then([&](Store* store) { return store->commit(changes, survives); });
}

}  // namespace ferry::detail
