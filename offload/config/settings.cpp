#include "offload/config/settings.hpp"

#include <unistd.h>

#include <algorithm>
#include <array>
#include <cstdlib>

#include "actors/hosting/registry.hpp"
#include "actors/identity/roster.hpp"
#include "fsapi/vfs/limits.hpp"
#include "offload/config/config_file.hpp"
#include "offload/config/url.hpp"
#include "persistence/base/disk_space.hpp"
#include "persistence/base/log.hpp"

namespace ferry::detail {
namespace {

namespace fs = std::filesystem;

fs::path from_environment(const char* name) {
  const char* value = std::getenv(name);
  return value != nullptr ? value : "";
}

std::string host_name() {
  std::array<char, 256> name{};
  ::gethostname(name.data(), name.size() - 1);
  const std::string_view full = name.data();
  const auto first_part = full.substr(0, full.find('.'));
  return std::string(check_node_name(first_part) ? first_part : "peer");
}

std::uint64_t machine_memory() {
  return static_cast<std::uint64_t>(::sysconf(_SC_PHYS_PAGES)) *
         static_cast<std::uint64_t>(::sysconf(_SC_PAGESIZE));
}

std::size_t default_cache_bytes() {
  return std::max(static_cast<std::size_t>(machine_memory() / 32), limits::least_cache_bytes);
}

/// `data` may not have been made yet.
std::uint64_t default_content_cache_bytes(std::filesystem::path data) {
  while (!disk_space(data) && data.has_relative_path()) data = data.parent_path();
  const auto disk_bytes = disk_space(data).value_or(DiskSpace()).capacity_bytes;
  return std::clamp<std::uint64_t>(disk_bytes / 20, limits::least_cache_bytes,
                                   std::uint64_t{4} << 30U);
}

template <class T>
void fill_in(T& option, const T& from_file, const T& by_default) {
  if (option == T{}) option = from_file != T{} ? from_file : by_default;
}

void complete_locker(LockerOptions& locker, const LockerOptions& file) {
  constexpr std::uint16_t beacon_port = 7421;
  fill_in(locker.reclaim, file.reclaim, {Reclaim::lru});
  fill_in(locker.acquires_ahead, file.acquires_ahead, {true});
  fill_in(locker.delegates, file.delegates, {true});
  fill_in(locker.beacon, file.beacon, {beacon_port});
  fill_in<std::chrono::milliseconds>(locker.slow_open, file.slow_open, std::chrono::seconds(5));
  if (locker.on_slow_open) return;
  locker.on_slow_open = [](const SlowOpen& open) {
    log(Severity::warning,
        fmt::format("{} may take {} s to fetch from the locker", open.path,
                    std::chrono::ceil<std::chrono::seconds>(open.estimate).count()));
  };
}

void complete_workers(WorkerOptions& workers, const WorkerOptions& file) {
  constexpr std::uint64_t least_memory_bytes = 64 * limits::mib;
  workers.isolate |= file.isolate;
  workers.allow_network |= file.allow_network;
  workers.allow_unconfined |= file.allow_unconfined;
  fill_in(workers.memory_bytes, file.memory_bytes,
          std::max(machine_memory() / 2, least_memory_bytes));
  fill_in<std::chrono::milliseconds>(workers.idle_time, file.idle_time, std::chrono::seconds(10));
  fill_in(workers.code_bytes, file.code_bytes, std::uint64_t{4096} * limits::mib);
  if (workers.memory_bytes < least_memory_bytes)
    throw Error(Errc::invalid_argument, "a worker's memory must be at least 64MiB");
  if (workers.idle_time.count() < 0 || workers.idle_time > std::chrono::hours(24))
    throw Error(Errc::invalid_argument, "workers.idle_time can be at most 24 hours");
}

void complete_shares(std::vector<Share>& shares, const std::vector<Share>& from_file) {
  for (const auto& share : from_file) {
    if (std::ranges::count(shares, share.name, &Share::name) == 0) shares.push_back(share);
  }
  std::ranges::sort(shares, {}, &Share::name);
  for (auto& share : shares) {
    value_or_throw(check_volume_name(share.name));
    if (std::ranges::count(shares, share.name, &Share::name) > 1) {
      throw Error(Errc::invalid_argument, "two shares are called " + share.name + " (rename one)");
    }
    if (share.directory.empty()) {
      throw Error(Errc::invalid_argument, "the share " + share.name + " has no directory");
    }
    share.directory = fs::absolute(share.directory);
  }
}

void complete_pool(NodeOptions& options, const PoolOptions& file) {
  using std::chrono::milliseconds;
  auto& pool = options.pool;
  for (const auto text : {&PoolOptions::name, &PoolOptions::checkpoints, &PoolOptions::advertise})
    fill_in(pool.*text, file.*text, {});
  for (const auto path : {&PoolOptions::password_file, &PoolOptions::ca_file,
                          &PoolOptions::cert_file, &PoolOptions::key_file}) {
    fill_in(pool.*path, file.*path, {});
  }
  fill_in(pool.etcd, file.etcd, {});
  fill_in(pool.user, file.user, from_environment("FERRY_ETCD_USER").string());
  fill_in(pool.password, file.password,
          pool.password_file.empty() ? from_environment("FERRY_ETCD_PASSWORD").string() : "");
  fill_in<milliseconds>(pool.lease, file.lease, std::chrono::seconds(10));
  fill_in<milliseconds>(pool.absence, file.absence, options.absence);
  fill_in<std::size_t>(pool.device_actors, file.device_actors, 10'000);
  fill_in(pool.device_cache_bytes, file.device_cache_bytes,
          std::max(options.cache_bytes / 4, limits::least_cache_bytes));
  fill_in(pool.device_queued_bytes, file.device_queued_bytes, 256 * limits::mib);

  const auto refuse = [](const char* why) { throw Error(Errc::invalid_argument, why); };
  if (pool.name.empty()) {
    if (!pool.etcd.empty() || !pool.checkpoints.empty() || !pool.advertise.empty())
      refuse("--etcd, --checkpoints and --advertise are for a pool (name it with --pool)");
    return;
  }
  value_or_throw(check_node_name(pool.name));
  if (pool.etcd.empty()) refuse("a pool needs etcd (give its URL with --etcd)");
  for (const auto& url : pool.etcd) value_or_throw(check_etcd_url(url));
  if (pool.lease < std::chrono::seconds(2) || pool.lease > std::chrono::hours(1))
    refuse("pool.lease must be from 2 seconds to 1 hour");
  if (pool.absence < std::chrono::seconds(1) || pool.absence > std::chrono::days(365))
    refuse("pool.absence must be from 1 second to 365 days");
  if (pool.device_cache_bytes < limits::least_cache_bytes)
    refuse("pool.device_cache must be at least 16MiB");
}

}  // namespace

void load_libraries(const NodeOptions& options) {
  for (const auto& library : options.load) value_or_throw(load_actor_library(library));
}

Result<Endpoint> parse_http_address(std::string_view text) {
  const auto port = text.substr(text.starts_with(':') ? 1 : 0);
  const auto on_loopback = Endpoint::parse("127.0.0.1:" + std::string(port));
  return on_loopback ? on_loopback : Endpoint::parse(text);
}

Result<> check_etcd_url(const std::string& url) {
  if (url.find('@') != std::string::npos) {
    return fail(Errc::invalid_argument,
                "etcd's URL takes no user or password (set them under [pool] in ferry.toml)");
  }
  for (const std::string_view scheme : {"http://", "https://"}) {
    if (url.starts_with(scheme) && url.size() > scheme.size()) return {};
  }
  return fail(Errc::invalid_argument,
              fmt::format("\"{}\" is not etcd's URL, such as https://etcd.example:2379", url));
}

fs::path find_data_directory(const fs::path& chosen) {
  if (!chosen.empty()) return fs::absolute(chosen);
  if (const auto data = from_environment("FERRY_DATA"); !data.empty()) return fs::absolute(data);
  if (auto state = from_environment("XDG_STATE_HOME"); state.is_absolute()) return state / "ferry";
  if (auto home = from_environment("HOME"); home.is_absolute()) return home / ".local/state/ferry";
  throw Error(Errc::invalid_argument,
              "cannot find a data directory: HOME is not set (give one with --data or FERRY_DATA)");
}

NodeOptions complete(NodeOptions options, bool loads_libraries) {
  const auto file = read_config_file(options.data / "ferry.toml").options;
  fill_in(options.listen, file.listen, {});
  fill_in(options.http, file.http, {});
  fill_in(options.name, file.name, host_name());
  fill_in<std::chrono::milliseconds>(options.peer_timeout, file.peer_timeout,
                                     limits::default_peer_timeout);
  fill_in(options.cache_bytes, file.cache_bytes, default_cache_bytes());
  fill_in(options.content_cache_bytes, file.content_cache_bytes,
          {default_content_cache_bytes(options.data)});
  options.load.insert(options.load.end(), file.load.begin(), file.load.end());
  fill_in(options.consistency.policy, file.consistency.policy, {});
  fill_in(options.consistency.relaxation, file.consistency.relaxation, {});
  fill_in(options.favour, file.favour, {});
  fill_in(options.memory.stale_bytes, file.memory.stale_bytes, std::uint64_t{64} * limits::mib);
  fill_in<std::chrono::milliseconds>(options.memory.stale_time, file.memory.stale_time,
                                     std::chrono::seconds(10));
  fill_in(options.memory.memory_bytes, file.memory.memory_bytes,
          std::uint64_t{2} * default_cache_bytes());
  fill_in<std::chrono::milliseconds>(options.absence, file.absence, std::chrono::hours(24));
  fill_in(options.job_bytes, file.job_bytes, std::uint64_t{16} << 30U);
  if (options.absence < std::chrono::seconds(1) || options.absence > std::chrono::days(365))
    throw Error(Errc::invalid_argument, "absence must be from 1 second to 365 days");
  complete_locker(options.locker, file.locker);
  complete_pool(options, file.pool);
  complete_workers(options.workers, file.workers);
  options.allow_exec |= file.allow_exec;
  options.allow_code |= file.allow_code;
  options.confine_exec |= file.confine_exec;
  options.mirrors.insert(options.mirrors.end(), file.mirrors.begin(), file.mirrors.end());
  complete_shares(options.shares, file.shares);
  for (const auto& service : file.services) {
    if (std::ranges::count(options.services, service.name, &PublishedService::name) == 0)
      options.services.push_back(service);
  }

  value_or_throw(check_node_name(options.name));
  if (options.peer_timeout < std::chrono::seconds(1) ||
      options.peer_timeout > std::chrono::hours(24)) {
    throw Error(Errc::invalid_argument, "peer_timeout must be from 1 second to 24 hours");
  }
  if (options.cache_bytes < limits::least_cache_bytes) {
    throw Error(Errc::invalid_argument, "cache_size must be at least 16MiB");
  }
  if (options.content_cache_bytes != 0U && options.content_cache_bytes < limits::least_cache_bytes)
    throw Error(Errc::invalid_argument, "content_cache_size must be 0, or at least 16MiB");
  if (std::min(options.memory.stale_bytes, options.memory.memory_bytes) < 2 * limits::mib ||
      options.memory.stale_bytes > 1024 * limits::mib) {
    throw Error(Errc::invalid_argument,
                "memory.stale_size must be from 2MiB to 1GiB, and memory.size at least 2MiB");
  }
  if (options.memory.stale_time.count() < 0 || options.memory.stale_time > std::chrono::hours(24)) {
    throw Error(Errc::invalid_argument, "memory.stale_time can be at most 24 hours");
  }
  fill_in(options.app, from_environment("FERRY_APP").string(), {});
  if (loads_libraries) load_libraries(options);
  return options;
}

}  // namespace ferry::detail
