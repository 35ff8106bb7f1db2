#pragma once

#include <atomic>
#include <functional>
#include <memory>
#include <nlohmann/json_fwd.hpp>
#include <optional>

#include "ferry/pool_options.hpp"
#include "persistence/base/mutex.hpp"

namespace ferry::detail {
class CurlPool;
struct CurlTransfer;
}  // namespace ferry::detail

namespace ferry::detail::pool {

/// One pool's keys in etcd, through its JSON gateway. Any thread may call it. Failures throw, with
/// Errc::unreachable if they may pass.
class Etcd {
 public:
  using Revision = std::int64_t;
  using Lease = std::int64_t;

  struct Entry {
    std::string key;
    std::optional<std::string> value;  ///< Nothing if it is erased.
    Revision revision = 0;             ///< Of its last change.
  };
  struct Listing {
    std::vector<Entry> entries;
    Revision revision = 0;
  };
  struct Condition {
    std::string key;
    Revision revision = 0;  ///< 0 for a key that is not there.
  };

  explicit Etcd(const PoolOptions& options);
  ~Etcd();

  Entry get(const std::string& key);
  Listing list(const std::string& prefix);
  /// Sets or erases `key` in one transaction. Returns its revision, or 0 if a condition fails.
  Revision commit(const std::vector<Condition>& conditions, const std::string& key,
                  const std::optional<std::string>& value, Lease lease = 0);

  Lease grant(std::chrono::seconds time);
  /// Returns false if the lease has run out.
  bool renew(Lease lease);
  void revoke(Lease lease);

  /// Passes on the changes after `revision`, and advances that, until the connection fails or has
  /// been quiet for long. It returns only if etcd will not tell them, or the other calls have
  /// gone on to another server: list() again.
  void watch(const std::string& prefix, Revision& revision,
             const std::function<void(const std::vector<Entry>&)>& take);

 private:
  using Json = nlohmann::json;
  struct Server {
    std::string url;
    std::unique_ptr<CurlPool> connections;
  };

  Json call(const std::string& path, const Json& request);
  Json call(Server& server, const std::string& path, const Json& request);
  Listing read(const Json& request);
  CurlTransfer transfer_to(const Server& server, const std::string& path, const std::string& body);
  [[nodiscard]] Json range(const std::string& prefix) const;
  [[nodiscard]] Entry entry_of(const Json& pair) const;

  std::string root_;
  std::string user_;
  std::string password_;
  std::vector<Server> servers_;
  std::atomic<std::size_t> current_ = 0;
  Mutex mutex_;
  std::string token_ FERRY_GUARDED_BY(mutex_);
};

}  // namespace ferry::detail::pool
