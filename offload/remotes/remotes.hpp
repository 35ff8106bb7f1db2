#pragma once

#include "ferry/node_options.hpp"
#include "fsapi/backends/store/cache/offline_cache.hpp"
#include "fsapi/backends/store/remote_volume.hpp"
#include "fsapi/service/file_service.hpp"
#include "offload/caller.hpp"
#include "offload/config/config_file.hpp"
#include "offload/volumes/url.hpp"

namespace ferry::detail {

class KnownDirectories;
class Recipe;

/// A node's table of remote volumes, by name or by account. Any thread may call it. Failures throw.
class Remotes final : public Sources {
 public:
  /// It reads nothing until it is used.
  Remotes(Store& store, NodeOptions options, const NodeId& node,
          std::shared_ptr<KnownDirectories> directories);
  ~Remotes() override;

  /// Call it before any volume is opened. `runtime` must last until stop().
  void serve_on(Runtime& runtime) { runtime_ = &runtime; }
  /// Goes on with the unsent changes and the pins of earlier runs.
  void resume();
  /// Sends what it can until `deadline`.
  void stop(Time deadline);

  // These return the volume, with the path in it as the top.
  RemoteTop open(const std::string& name, const Config& config, const Environment& environment);
  /// A URL inside a named volume is a path in that, so that the two share one cache.
  RemoteTop open(const Url& url, const Config& config, const Environment& environment);

  /// By its key in report(), and with the credentials that it has.
  RemoteTop open_again(const std::string& key, const std::string& path) {
    return {connect_again(key, Caller().environment), key, path};
  }

  /// The locker's cache counts against its device's capacity, and not against the others' limit.
  std::shared_ptr<OfflineCache> adopt_locker(OfflineCache::Connection connection);

  struct Report {
    std::map<std::string, OfflineCacheReport> volumes;
    std::uint64_t used = 0;
    std::uint64_t limit = 0;
  };
  Report report();

  Backed backing_of(const std::filesystem::path& path, int access_mode) override;
  Pin revive(const SavedVolume& saved, const Address& grant) override;
  std::optional<SessionImage> open_directly(const StoreSource& source) override;

 private:
  struct Record {
    std::uint64_t number = 0;
    std::string url;  ///< Empty for a named volume.
    std::string endpoint;
    FERRY_FIELDS(number, url, endpoint)
  };
  struct Entry {
    Record record;
    std::shared_ptr<OfflineCache> offline_cache;
    std::shared_ptr<const Recipe> recipe;
    bool is_connected = false;
  };

  // With the lock.
  void load();
  Entry& add(const std::string& key, const Record& record);
  Entry& find_or_add(const std::string& key, const std::string& url, const std::string& endpoint);

  /// New credentials are tried on `top`, as they may be good for no other part of the store.
  std::shared_ptr<OfflineCache> connect(const std::string& key, const Recipe& recipe, bool is_named,
                                        const std::string& top = {});
  std::shared_ptr<OfflineCache> connect_again(const std::string& key, Environment environment);
  void set_limit(const Config& config);
  std::vector<std::pair<std::string, Entry>> entries();
  [[nodiscard]] Config read_config() const;

  Store& store_;
  NodeOptions options_;
  std::filesystem::path directory_;
  std::string writer_;
  std::shared_ptr<KnownDirectories> directories_;
  Runtime* runtime_ = nullptr;
  std::mutex mutex_;
  std::shared_ptr<CacheSpace> space_;  ///< Null until it has loaded.
  std::map<std::string, Entry> entries_;
  bool is_loaded_ = false;
  std::atomic<bool> is_resident_ = false;  ///< The node outlasts its commands.
  bool has_stopped_ = false;
};

}  // namespace ferry::detail
