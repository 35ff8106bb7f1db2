#pragma once

#include "fsapi/backends/store/cache/cache_monitor.hpp"
#include "fsapi/backends/store/cache/types.hpp"
#include "fsapi/backends/store/catalog.hpp"
#include "fsapi/backends/store/connectivity.hpp"
#include "fsapi/device/power_monitor.hpp"

namespace ferry::detail {

/// The way to one OfflineCache's store. All requests go through it, so it knows whether the store
/// can be reached, and how fast.
class StoreLink {
 public:
  using Request = std::function<void(ObjectStore&)>;

  /// `on_improved` is called, with the lock, when background work may be able to start earlier.
  StoreLink(CacheMonitor& monitor, Catalog& catalog, std::function<void()> on_improved);

  /// Returns the earlier connection, which should be destroyed without the lock.
  [[nodiscard]] StoreConnection connect(StoreConnection connection) FERRY_REQUIRES(cache_mutex);
  void set_mode(LinkMode mode) FERRY_REQUIRES(cache_mutex);
  /// Forgets that the store did not answer.
  void reset() FERRY_REQUIRES(cache_mutex);
  /// Allows background work from now on.
  void activate() FERRY_REQUIRES(cache_mutex);

  [[nodiscard]] const StoreConnection& connection() const FERRY_REQUIRES(cache_mutex) {
    return connection_;
  }
  /// Null until connect().
  [[nodiscard]] const StorePtr& store() const FERRY_REQUIRES(cache_mutex) {
    return connection_.store;
  }
  [[nodiscard]] const RemoteSettings& settings() const FERRY_REQUIRES(cache_mutex) {
    return connection_.settings;
  }
  [[nodiscard]] StoreFeatures features() const FERRY_REQUIRES(cache_mutex) {
    return store() ? store()->features : StoreFeatures();
  }
  [[nodiscard]] bool is_posix_store() const FERRY_REQUIRES(cache_mutex) {
    return dynamic_cast<PosixStore*>(store().get()) != nullptr;
  }
  /// How many transfers may run at once, each way.
  [[nodiscard]] std::size_t transfer_limit() const FERRY_REQUIRES(cache_mutex) {
    return store() ? store()->features.transfers : 1;
  }

  [[nodiscard]] LinkMode chosen_mode() const FERRY_REQUIRES(cache_mutex) {
    return connectivity_.chosen;
  }
  [[nodiscard]] LinkMode mode() const FERRY_REQUIRES(cache_mutex) {
    return is_unreachable() ? LinkMode::disconnected
                            : connectivity_.mode(Clock::now(), is_metered());
  }
  /// Whether the cost of the link makes the mode weak.
  [[nodiscard]] bool is_metered() const FERRY_REQUIRES(cache_mutex) {
    return follows_cost() && connection_.power->is_metered();
  }
  [[nodiscard]] const std::optional<Error>& problem() const FERRY_REQUIRES(cache_mutex) {
    return connectivity_.problem();
  }
  /// Whether StoreConnection::is_reachable says no.
  [[nodiscard]] bool is_unreachable() const FERRY_REQUIRES(cache_mutex) {
    return connection_.is_reachable && !connection_.is_reachable();
  }
  [[nodiscard]] bool is_worth_a_call() const FERRY_REQUIRES(cache_mutex) {
    return !is_unreachable() && connectivity_.is_worth_a_call(Clock::now());
  }
  /// From when uploads and downloads that nobody waits for may start.
  [[nodiscard]] Time background_from() const FERRY_REQUIRES(cache_mutex);
  /// The error that says why the store cannot be asked.
  [[nodiscard]] Error offline() const FERRY_REQUIRES(cache_mutex);

  /// Throws unless the store could take a change at this name. It sends no request.
  void check_name(const Item& directory, const std::string& name, bool is_directory) const
      FERRY_REQUIRES(cache_mutex);
  /// Runs `request` without the lock.
  void call(CacheLock& lock, const Request& request) FERRY_REQUIRES(cache_mutex);
  /// Runs a step that calls the store, unless the store is known to be out of reach. If it turns
  /// out to be, the step just ends, and the caller goes on with what is cached.
  void if_connected(const std::function<void()>& step) const FERRY_REQUIRES(cache_mutex);

  // Transfers share the link, so its speed is measured with their number in mind.
  void transfer_began() FERRY_REQUIRES(cache_mutex) { ++transfers_; }
  void transfer_ended() FERRY_REQUIRES(cache_mutex) { --transfers_; }
  /// As call(), within a transfer. `request` returns how many bytes it has moved.
  void measured_call(CacheLock& lock, const std::function<std::uint64_t(ObjectStore&)>& request)
      FERRY_REQUIRES(cache_mutex);

 private:
  [[nodiscard]] bool follows_cost() const FERRY_REQUIRES(cache_mutex) {
    return connection_.power && chosen_mode() == LinkMode::automatic;
  }

  CacheMonitor& monitor_;
  Catalog& catalog_ FERRY_GUARDED_BY(cache_mutex);
  std::function<void()> on_improved_;
  StoreConnection connection_ FERRY_GUARDED_BY(cache_mutex);
  Connectivity connectivity_ FERRY_GUARDED_BY(cache_mutex);
  bool is_active_ FERRY_GUARDED_BY(cache_mutex) = false;
  std::size_t transfers_ FERRY_GUARDED_BY(cache_mutex) = 0;
};

/// `cause`, as the reason why something that is not in the cache cannot be had.
inline std::string not_cached(const Error& cause) {
  return std::string("it is not cached, and ") + cause.what();
}

}  // namespace ferry::detail
