// From a URL, a table of ferry.toml and a user's environment to a stack of stores.
#pragma once

#include "fsapi/backends/store/cache/offline_cache.hpp"
#include "offload/config/config_file.hpp"
#include "offload/config/environment.hpp"
#include "offload/config/url.hpp"
#include "persistence/state/known_directories.hpp"

namespace ferry::detail {

/// The text of `secret`, or the first line of its file. Failures throw.
std::string read_secret(const StoreConfig::Secret& secret);

/// All that decides how one volume is reached. Failures throw.
class StoreSpec {
 public:
  StoreSpec(const Url& url, StoreConfig config, const Environment& environment);
  StoreSpec(const NamedVolume& volume, const Config& config, const Environment& environment);

  /// `scratch` is a directory for temporary files. With `directories`, a file:// store is known
  /// again after a restart.
  [[nodiscard]] OfflineCache::Connection connect(
      const std::string& writer, const std::filesystem::path& scratch,
      const std::shared_ptr<KnownDirectories>& directories = {}) const;
  /// Whether all of the volume is in file:// stores.
  [[nodiscard]] bool is_local() const;
  /// The directories of the volume's file:// stores.
  [[nodiscard]] std::set<std::string> directories() const;
  /// The directory of the file:// store that has the file `path`. Empty if another store has it.
  [[nodiscard]] std::string directory_of(const std::string& path) const;

  /// SCHEME://USER@HOST, with the endpoint of an S3 server that is not Amazon's.
  [[nodiscard]] std::string account() const;
  [[nodiscard]] const Url& url() const { return url_; }
  [[nodiscard]] std::string endpoint() const { return settings_.option("endpoint"); }
  [[nodiscard]] const StoreConfig& config() const { return config_; }
  [[nodiscard]] bool has_password() const;
  /// As has_password(), but the keys of an AWS profile that nobody has named do not count.
  [[nodiscard]] bool was_given_password() const;
  /// Whether `other` is the same but for what came from the environment.
  [[nodiscard]] bool has_config_of(const StoreSpec& other) const;
  bool operator==(const StoreSpec& other) const;

  [[nodiscard]] StoreSource source_of(const std::string& path, const std::string& version) const;
  /// The path in this volume of the file that a peer names, if the peer may read it through here.
  [[nodiscard]] std::optional<std::string> path_of(const StoreSource& source) const;

 private:
  [[nodiscard]] StorePtr open(const std::string& writer, const std::filesystem::path& scratch,
                              const std::shared_ptr<KnownDirectories>& directories) const;
  /// The part of a mash-up that has the file `path`, or null, and the path in that part.
  [[nodiscard]] std::pair<const StoreSpec*, std::string> part_for(const std::string& path) const;

  Url url_;
  StoreConfig config_;
  StoreSettings settings_;
  std::string key_;
  std::vector<std::string> part_names_;
  std::vector<StoreSpec> parts_;
};

}  // namespace ferry::detail
