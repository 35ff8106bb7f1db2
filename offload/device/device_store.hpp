#pragma once

#include <atomic>

#include "persistence/base/mutex.hpp"
#include "persistence/state/data_directory.hpp"

namespace ferry::detail {

/// The store at the top of a data directory. It has the device's remote volumes, memory volumes and
/// locker, and one process at a time holds it. Until this one does, every call of the Store fails
/// with Errc::busy. Any thread may call it.
class DeviceStore final : public Store {
 public:
  explicit DeviceStore(std::filesystem::path data) : data_(std::move(data)) {}

  /// Returns false if another process holds the store for all of `patience`. Other failures throw.
  bool try_acquire(std::chrono::milliseconds patience = {});
  [[nodiscard]] bool is_held() const { return store_ != nullptr; }
  /// Only while nothing else uses this object.
  void release();

  [[nodiscard]] Result<std::optional<std::string>> get(const std::string& key) const override;
  [[nodiscard]] Result<std::vector<Entry>> scan(const std::string& prefix) const override;
  [[nodiscard]] Result<std::vector<std::string>> keys(const std::string& prefix) const override;
  bool stage(std::uint64_t number, std::string_view key, std::string_view value) override;
  void unstage(std::uint64_t through) override;
  bool release_reserve() override { return held().map(&Store::release_reserve).value_or(false); }

 private:
  [[nodiscard]] Result<Store*> held() const;
  Result<> write(const std::vector<Change>& changes, Survives survives) override;

  std::filesystem::path data_;
  Mutex mutex_;
  std::optional<DataDirectory> directory_ FERRY_GUARDED_BY(mutex_);
  std::atomic<Store*> store_ = nullptr;
};

}  // namespace ferry::detail
