#include "offload/volumes/remote_volumes.hpp"

#include <fmt/core.h>

#include <cerrno>

#include "actors/identity/keys.hpp"
#include "fsapi/device/power_monitor.hpp"
#include "offload/config/store_spec.hpp"
#include "persistence/base/file_io.hpp"
#include "persistence/base/log.hpp"

namespace ferry::detail {
namespace {

namespace fs = std::filesystem;

const std::string table_prefix = "remote/volumes/";
constexpr std::uint64_t least_default_cache = std::uint64_t{4} << 30U;

std::uint64_t cache_limit(const Config& config, const fs::path& data) {
  std::error_code error;
  const auto disk = fs::space(data, error);
  return config.remote_cache_bytes.value_or(
      std::max<std::uint64_t>(error ? 0 : disk.capacity / 10, least_default_cache));
}

std::string prefix_of_volume(std::uint64_t number) { return fmt::format("remote/{}/", number); }

/// A file:// store that Ferry 0.1 used is not a known directory yet. If its disk is away at the
/// first use, only the volume's records of files tell that the empty mount point is not the store.
void expect_recorded_files(const Store& store, std::uint64_t volume, const StoreSpec& spec,
                           KnownDirectories& directories) {
  auto unknown = spec.directories();
  std::erase_if(unknown, [&](const std::string& each) { return directories.knows(each); });
  if (unknown.empty()) return;
  for (const auto& item : Catalog::stored_records(store, prefix_of_volume(volume))) {
    if (!item.origin || item.origin->path.empty()) continue;
    // A directory of a mash-up may be in any of its stores.
    if (item.is_directory && spec.config().is_mash_up()) continue;
    const auto directory = spec.directory_of(item.origin->path);
    if (unknown.erase(directory) > 0) directories.expect_files(directory);
  }
}

}  // namespace

RemoteVolumes::RemoteVolumes(Store& store, NodeOptions options, const NodeId& node,
                             std::shared_ptr<KnownDirectories> directories,
                             std::shared_ptr<PowerMonitor> power)
    : store_(store),
      options_(std::move(options)),
      directory_(options_.data / "remote"),
      writer_(to_hex(node).substr(0, 12)),
      directories_(std::move(directories)),
      power_(std::move(power)) {}

RemoteVolumes::~RemoteVolumes() = default;

Config RemoteVolumes::read_config() const { return read_config_file(options_.data / "ferry.toml"); }

void RemoteVolumes::load() {
  if (has_stopped_) throw Error(Errc::shut_down, "its node has stopped");
  if (!space_) {
    space_ = std::make_shared<CacheSpace>(options_.data, cache_limit(read_config(), options_.data),
                                          "raise remote_cache_size in ferry.toml");
  }
  if (is_loaded_) return;
  for (const auto& [name, bytes] : value_or_throw(store_.scan(table_prefix))) {
    const auto key = name.substr(table_prefix.size());
    if (!entries_.contains(key)) add(key, value_or_throw(decode<Record>(bytes)));
  }
  is_loaded_ = true;
}

RemoteVolumes::Entry& RemoteVolumes::add(const std::string& key, const Record& record) {
  directories_->mounts().check_and_remember(directory_);
  if (::mkdir(directory_.c_str(), 0700) != 0 && errno != EEXIST) {
    throw Error::from_errno(errno, "cannot make " + directory_.string());
  }
  const auto space = key != locker_url
                         ? space_
                         : std::make_shared<CacheSpace>(options_.data, UINT64_MAX,
                                                        "attach again with more --capacity");
  auto offline_cache = std::make_shared<OfflineCache>(
      store_, prefix_of_volume(record.number), directory_ / std::to_string(record.number), space);
  return entries_[key] = {record, std::move(offline_cache)};
}

RemoteVolumes::Entry& RemoteVolumes::find_or_add(const std::string& key, const std::string& url,
                                                 const std::string& endpoint) {
  load();
  if (entries_.contains(key)) return entries_.at(key);
  const Record record{entries_.size() + 1, url, endpoint};
  value_or_throw(
      store_.commit({{table_prefix + key, encode(record).bytes}}, Store::Survives::kill));
  return add(key, record);
}

std::shared_ptr<OfflineCache> RemoteVolumes::cache_of_share(const std::string& key) {
  const MutexLock lock(mutex_);
  auto& entry = find_or_add(key, {}, {});
  entry.is_connected = true;
  if (is_resident_) entry.offline_cache->activate();
  return entry.offline_cache;
}

void RemoteVolumes::connect_shares_with(std::function<void(const std::string& key)> connect) {
  const MutexLock lock(mutex_);
  connect_share_ = std::move(connect);
}

std::shared_ptr<OfflineCache> RemoteVolumes::adopt_locker(OfflineCache::Connection connection) {
  const MutexLock lock(mutex_);
  auto& entry = find_or_add(std::string(locker_url), {}, {});
  entry.offline_cache->connect(std::move(connection));
  entry.is_connected = true;
  if (is_resident_) entry.offline_cache->activate();
  return entry.offline_cache;
}

std::vector<std::pair<std::string, RemoteVolumes::Entry>> RemoteVolumes::entries() {
  const MutexLock lock(mutex_);
  load();
  return {entries_.begin(), entries_.end()};
}

std::shared_ptr<OfflineCache> RemoteVolumes::connect(const std::string& key, const StoreSpec& spec,
                                                     bool is_named, const std::string& top) {
  // A command may be over before a reading in the background is.
  if (!spec.is_local()) power_->read_unless_recent();
  MutexLock lock(mutex_);
  auto& entry =
      find_or_add(key, is_named ? "" : key.substr(0, key.rfind(" at http")), spec.endpoint());
  const auto old = entry.spec;
  // A command with no credentials of its own, or with wrong ones, must not cut off the others.
  const bool is_same_config = old && old->has_config_of(spec);
  if (is_same_config && (*old == spec || (old->has_password() && !spec.has_password()) ||
                         (old->was_given_password() && !spec.was_given_password()))) {
    return entry.offline_cache;
  }
  auto connection = spec.connect(fmt::format("{}{:04x}", writer_, entry.record.number),
                                 entry.offline_cache->blob_of(0).parent_path(), directories_);
  if (!spec.is_local()) connection.power = power_;
  if (!entry.is_connected) expect_recorded_files(store_, entry.record.number, spec, *directories_);
  if (is_same_config && old->has_password()) {
    const Unlocked unlocked(lock);
    try {
      connection.store->stat(top.empty() ? "ferry-login" : top);
    } catch (const Error& error) {
      if (error.os_error() == EACCES) throw;
    }
  }
  entry.offline_cache->connect(std::move(connection));
  entry.spec = std::make_shared<StoreSpec>(spec);
  entry.is_connected = true;
  if (is_resident_) entry.offline_cache->activate();
  return entry.offline_cache;
}

StoreDirectory RemoteVolumes::open(const std::string& name, const Config& config,
                                   const Environment& environment) {
  auto offline_cache = connect(name, StoreSpec(config.volumes.at(name), config, environment), true);
  set_limit(config);
  return {std::move(offline_cache), name};
}

StoreDirectory RemoteVolumes::open(const Url& url, const Config& config,
                                   const Environment& environment) {
  auto account = url;
  account.path.clear();
  std::optional<std::pair<std::string, std::string>> innermost;
  for (const auto& [name, volume] : config.volumes) {
    if (!volume.store || volume.store->is_mash_up() || volume.store->has_filters()) continue;
    const auto own = value_or_throw(parse_url(volume.url, true));
    if (own.scheme != url.scheme || own.host != url.host || !is_at_or_below(url.path, own.path) ||
        (innermost && innermost->second.size() >= own.path.size())) {
      continue;
    }
    const StoreSpec asked(account, {}, environment);
    const bool is_unspecific = asked.account() == url.scheme + "://" + url.host;
    if (is_unspecific || asked.account() == StoreSpec(volume, config, environment).account()) {
      innermost = {name, own.path};
    }
  }
  if (innermost) {
    auto top = open(innermost->first, config, environment);
    top.top = url.path.substr(
        std::min(url.path.size(), innermost->second.size() + (innermost->second.empty() ? 0 : 1)));
    return top;
  }
  const StoreSpec spec(account, {}, environment);
  auto key = spec.account();
  // A URL with no user or endpoint means the one account that has been used on that host. Otherwise
  // that account's unsent changes would seem to be sent.
  std::vector<std::string> alike;
  for (const auto& [other, entry] : entries()) {
    const auto used = parse_url(entry.record.url, true);
    if (used && used->scheme == url.scheme && used->host == url.host) alike.push_back(other);
  }
  const bool is_other = key == url.scheme + "://" + url.host && !spec.was_given_password() &&
                        alike.size() == 1 && alike.front() != key;
  if (is_other) key = alike.front();
  auto offline_cache =
      is_other ? connect_again(key, environment) : connect(key, spec, false, url.path);
  set_limit(config);
  return {std::move(offline_cache), key, url.path};
}

std::shared_ptr<CacheSpace> RemoteVolumes::loaded_space() {
  const MutexLock lock(mutex_);
  return space_;
}

void RemoteVolumes::set_limit(const Config& config) {
  loaded_space()->change_limit(cache_limit(config, options_.data));
}

std::shared_ptr<OfflineCache> RemoteVolumes::connect_again(const std::string& key,
                                                           Environment environment) {
  MutexLock lock(mutex_);
  load();
  if (!entries_.contains(key)) throw Error(Errc::not_found, "there is no remote volume " + key);
  const auto entry = entries_.at(key);
  const auto connect_share = key.starts_with("ferry://") ? connect_share_ : nullptr;
  lock.unlock();
  if (connect_share) connect_share(key);
  if (entry.is_connected || connect_share) return entry.offline_cache;
  if (entry.record.url.empty()) {
    const auto config = read_config();
    if (config.volumes.contains(key) && config.volumes.at(key).store) {
      return open(key, config, environment).offline_cache;
    }
    throw Error(Errc::not_found, "ferry.toml has the volume " + key + " no more");
  }
  const auto url = value_or_throw(parse_url(entry.record.url));
  // The password of one user is not for another's server.
  if (environment["FERRY_USER"] != url.user) environment.erase("FERRY_PASSWORD");
  environment["AWS_ENDPOINT_URL_S3"] = environment["AWS_ENDPOINT_URL"] = entry.record.endpoint;
  return connect(key, StoreSpec(url, {}, environment), false);
}

void RemoteVolumes::resume() {
  is_resident_ = true;
  for (const auto& [key, entry] : entries()) {
    try {
      if (entry.offline_cache->has_work()) connect_again(key, own_store_variables())->activate();
    } catch (const Error& error) {
      log(Severity::warning, error.within("cannot go on with " + key).what());
    }
  }
}

void RemoteVolumes::stop(Time deadline) {
  MutexLock lock(mutex_);
  if (std::exchange(has_stopped_, true)) return;
  const auto all = entries_;
  lock.unlock();
  const CancellationScope in_time(CancellationScope::after(
      std::chrono::ceil<std::chrono::milliseconds>(deadline - Clock::now())));
  for (const auto& [key, entry] : all) {
    try {
      if (is_resident_ && entry.is_connected) {
        for (const auto& warning : send_changes({entry.offline_cache, key}, key, wall_clock())) {
          log(Severity::warning, warning);
        }
      }
    } catch (const Error& error) {
      log(Severity::warning, error.what());
    }
  }
  for (const auto& [key, entry] : all) entry.offline_cache->stop();
}

RemoteVolumes::Report RemoteVolumes::report() {
  Report report;
  // Another node of the device may have the volumes.
  if (const auto probe = store_.get(store_format_key); !probe && probe.error().code() == Errc::busy)
    return report;
  for (const auto& [key, entry] : entries()) report.volumes[key] = entry.offline_cache->report();
  const auto usage = loaded_space()->usage();
  report.used = usage.used;
  report.limit = usage.limit;
  return report;
}

Backed RemoteVolumes::backing_of(const fs::path& path, int access_mode) {
  std::error_code ignored;
  if (!fs::equivalent(path.parent_path().parent_path(), directory_, ignored)) return {};
  for (const auto& [key, entry] : entries()) {
    if (path.parent_path().filename() != std::to_string(entry.record.number)) continue;
    return connect_again(key, own_store_variables())
        ->reopen(std::strtoull(path.filename().c_str(), nullptr, 10), access_mode);
  }
  throw Error(Errc::not_found, "its remote volume is unknown here", ENOENT);
}

std::shared_ptr<OfflineCache> RemoteVolumes::reopen(const std::string& key) {
  return connect_again(key, own_store_variables());
}

std::optional<SessionImage> RemoteVolumes::open_directly(const StoreSource& source) try {
  if (source.path != path_below("", source.path)) return std::nullopt;
  const auto config = read_config();
  const auto environment = own_store_variables();
  std::optional<StoreDirectory> found;
  for (const auto& [name, volume] : config.volumes) {
    const auto path =
        volume.store ? StoreSpec(volume, config, environment).path_of(source) : std::nullopt;
    if (!path || found) continue;
    found = open(name, config, environment);
    found->top = *path;
  }
  if (auto url = parse_url(source.volume.substr(0, source.volume.find(' ')));
      !found && url && url->scheme == "s3" && StoreSpec(*url, {}, environment).path_of(source)) {
    url->path = source.path;
    found = open(*url, config, environment);
  }
  auto opened =
      found ? found->offline_cache->open_version(found->top, source.version) : std::nullopt;
  if (!opened) return std::nullopt;
  return open_files_->grant(std::move(opened->blob), O_RDONLY, source.path, {},
                            std::move(opened->backed));
} catch (const Error& error) {
  log(Severity::info, error.within("cannot read " + source.path + " from its store").what());
  return std::nullopt;
}

}  // namespace ferry::detail
