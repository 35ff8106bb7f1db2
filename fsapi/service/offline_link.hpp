#pragma once

#include "actors/hosting/background.hpp"
#include "fsapi/backends/peer/offline_log.hpp"
#include "fsapi/backends/peer/peer_file_system.hpp"
#include "fsapi/backends/store/cache/offline_cache.hpp"

namespace ferry::detail {

class OpenFiles;

/// Connects an offline cache to another node's directory, which then serves as its store. Any
/// thread may call it. Failures throw.
class OfflineLink final : private FileSystem::Observer {
 public:
  struct Settings {
    std::string name;  ///< The directory's URL or path, for messages and rescued files.
    std::function<ServedGrant()> connect;
    std::function<bool()> is_reachable;
    OfflineUse use = OfflineUse::pinned;
    std::function<bool(const std::string& path)> is_excluded;  ///< It may be null.
  };

  OfflineLink(const PeerFileSystem::Dependencies& node, OpenFiles& open_files,
              std::shared_ptr<OfflineCache> cache, Settings settings);
  OfflineLink(const OfflineLink&) = delete;
  OfflineLink& operator=(const OfflineLink&) = delete;
  /// The cache then works as if its store were out of reach.
  ~OfflineLink() override;

  [[nodiscard]] const std::shared_ptr<OfflineCache>& cache() const { return cache_; }
  /// As OfflineLog::send(), for the directory `top`. A file that the home refuses is also rescued.
  OfflineLog::Sent send(const std::string& top, std::chrono::nanoseconds since);
  /// Gives back the delegations that fetching and sending have brought, which would slow down
  /// another cache of the directory.
  void hang_up() { home_->hang_up(); }
  /// Rescues each file that the home lacks, for a log that is about to be deleted.
  void rescue_unsent();

 private:
  // A recall tells that something has changed, perhaps of what is pinned.
  void suspect(Ino /*ino*/) override { refresher_.wake(); }
  void let_go(const std::vector<Ino>& /*inos*/) override {}
  bool uses(Ino /*ino*/) override { return false; }

  /// Returns where the copy is, or why there is none, for the user.
  std::string rescue(const std::string& path, Ino contents);

  OpenFiles& open_files_;
  const std::shared_ptr<Rescuer> rescuer_;
  const std::shared_ptr<OfflineCache> cache_;
  const std::string name_;
  const std::shared_ptr<PeerFileSystem> home_;
  RecurringJob refresher_;
};

}  // namespace ferry::detail
