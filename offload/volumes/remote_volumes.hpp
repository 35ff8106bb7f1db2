#pragma once

#include "ferry/node_options.hpp"
#include "fsapi/backends/store/cache/offline_cache.hpp"
#include "fsapi/backends/store/store_directory.hpp"
#include "fsapi/service/file_service.hpp"
#include "offload/config/config_file.hpp"
#include "offload/config/environment.hpp"
#include "offload/config/url.hpp"

namespace ferry::detail {

class KnownDirectories;
class StoreSpec;

/// A node's table of remote volumes, by name or by account. Any thread may call it. Failures throw.
class RemoteVolumes final : public StoreVolumes {
 public:
  /// It reads nothing until it is used.
  RemoteVolumes(Store& store, NodeOptions options, const NodeId& node,
                std::shared_ptr<KnownDirectories> directories, std::shared_ptr<PowerMonitor> power);
  ~RemoteVolumes() override;

  /// Call it before any volume is opened. `open_files` must last until stop().
  void serve_through(OpenFiles& open_files) { open_files_ = &open_files; }
  /// Goes on with the unsent changes and the pins of earlier runs.
  void resume();
  /// Sends as many unsent changes as it can until `deadline`.
  void stop(Time deadline);

  // These return the volume, with the path in it as the top.
  StoreDirectory open(const std::string& name, const Config& config,
                      const Environment& environment);
  /// A URL inside a named volume is a path in that, so that the two share one cache.
  StoreDirectory open(const Url& url, const Config& config, const Environment& environment);

  /// Opens a volume by its key in report(), with the credentials that it was last given.
  StoreDirectory open_again(const std::string& key, const std::string& path) {
    return {reopen(key), key, path};
  }

  /// The cache of a peer's share, whose key is the share's URL. The caller connects it.
  std::shared_ptr<OfflineCache> cache_of_share(const std::string& key);
  /// `connect` connects the cache of the share with that key, for a user that has only the key.
  void connect_shares_with(std::function<void(const std::string& key)> connect);
  /// The locker's cache counts against its device's capacity, and not against the others' limit.
  std::shared_ptr<OfflineCache> adopt_locker(OfflineCache::Connection connection);

  struct Report {
    std::map<std::string, OfflineCacheReport> volumes;
    std::uint64_t used = 0;
    std::uint64_t limit = 0;
  };
  Report report();

  Backed backing_of(const std::filesystem::path& path, int access_mode) override;
  std::shared_ptr<OfflineCache> reopen(const std::string& key) override;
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
    std::shared_ptr<const StoreSpec> spec;
    bool is_connected = false;
  };

  /// Reads the table from the node's store, unless that is done.
  void load() FERRY_REQUIRES(mutex_);
  Entry& add(const std::string& key, const Record& record) FERRY_REQUIRES(mutex_);
  Entry& find_or_add(const std::string& key, const std::string& url, const std::string& endpoint)
      FERRY_REQUIRES(mutex_);
  /// The disk space that the volumes' caches share.
  std::shared_ptr<CacheSpace> loaded_space();

  /// New credentials are tried on `top`, as they may be good for no other part of the store.
  std::shared_ptr<OfflineCache> connect(const std::string& key, const StoreSpec& spec,
                                        bool is_named, const std::string& top = {});
  std::shared_ptr<OfflineCache> connect_again(const std::string& key, Environment environment);
  void set_limit(const Config& config);
  std::vector<std::pair<std::string, Entry>> entries();
  [[nodiscard]] Config read_config() const;

  Store& store_;
  NodeOptions options_;
  std::filesystem::path directory_;
  std::string writer_;
  std::shared_ptr<KnownDirectories> directories_;
  std::shared_ptr<PowerMonitor> power_;
  OpenFiles* open_files_ = nullptr;
  Mutex mutex_;
  std::shared_ptr<CacheSpace> space_ FERRY_GUARDED_BY(mutex_);  ///< Null until load().
  std::map<std::string, Entry> entries_ FERRY_GUARDED_BY(mutex_);
  std::function<void(const std::string&)> connect_share_ FERRY_GUARDED_BY(mutex_);
  bool is_loaded_ FERRY_GUARDED_BY(mutex_) = false;
  std::atomic<bool> is_resident_ = false;  ///< The node outlasts its commands.
  bool has_stopped_ FERRY_GUARDED_BY(mutex_) = false;
};

}  // namespace ferry::detail
