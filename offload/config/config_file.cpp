#include "offload/config/config_file.hpp"

#include <fmt/core.h>
#include <toml++/toml.h>

#include <cerrno>
#include <fstream>
#include <map>

#include "actors/identity/roster.hpp"
#include "actors/net/endpoint.hpp"
#include "fsapi/vfs/limits.hpp"
#include "offload/config/config_values.hpp"
#include "offload/config/pool_table.hpp"
#include "offload/config/settings.hpp"
#include "offload/config/units.hpp"
#include "offload/config/url.hpp"
#include "offload/config/volume_table.hpp"

namespace ferry::detail {
namespace {

namespace fs = std::filesystem;

constexpr std::size_t most_bytes = 1 << 20;

std::string read_text(const fs::path& path) {
  std::error_code ignored;
  if (!fs::is_regular_file(path, ignored)) {
    throw Error(Errc::invalid_argument, path.string() + " is not a file");
  }
  std::ifstream file(path, std::ios::binary);
  if (!file) throw Error::from_errno(errno, "cannot read " + path.string());
  std::string text(fs::file_size(path) > most_bytes ? 0 : fs::file_size(path), '\0');
  file.read(text.data(), static_cast<std::streamsize>(text.size()));
  if (file.peek() != EOF) throw Error(Errc::limit, path.string() + " is over 1 MiB");
  if (text.find('\0') != std::string::npos) {
    throw Error(Errc::invalid_argument, path.string() + " is not UTF-8 text (save it as UTF-8)");
  }
  return text;
}

/// One path counts as a list of one.
std::vector<fs::path> paths_of(const toml::node& value, const fs::path& file) {
  if (!value.is_array()) return {path_of(value, file)};
  std::vector<fs::path> paths;
  for (const auto& each : *value.as_array()) paths.push_back(path_of(each, file));
  return paths;
}

Favour favour_of(const toml::node& value) {
  static const std::map<std::string, Favour> favours{
      {"battery", Favour::battery}, {"data", Favour::data}, {"time", Favour::time}};
  const auto name = text_of(value);
  if (const auto found = favours.find(name); found != favours.end()) return found->second;
  throw Error(Errc::invalid_argument,
              fmt::format("it cannot favour \"{}\" (it can: {})", name, keys_of(favours)));
}

Share read_share(const std::string& name, const toml::node& entry, const fs::path& file) {
  value_or_throw(check_volume_name(name));
  Share share{name};
  auto setters = setters_for(share.consistency);
  setters["path"] = [&](const toml::node& value) { share.directory = path_of(value, file); };
  setters["read_only"] = [&](const toml::node& value) {
    share.access = truth_of(value) ? Access::read_only : Access::read_write;
  };
  apply_to_entry(setters, "path", entry);
  return share;
}

void read_memory(const toml::node& table, MemoryOptions& memory) {
  const auto size_into = [](std::uint64_t& bytes) {
    return [&](const toml::node& value) { bytes = value_or_throw(parse_size(quantity_of(value))); };
  };
  Setters setters{{"size", size_into(memory.memory_bytes)},
                  {"stale_size", size_into(memory.stale_bytes)}};
  setters["stale_time"] = [&](const toml::node& value) {
    memory.stale_time = value_or_throw(parse_duration(quantity_of(value)));
  };
  apply_all(setters, table);
}

void read_locker(const toml::node& table, LockerOptions& locker) {
  Setters setters;
  setters["acquire_ahead"] = [&](const toml::node& value) {
    locker.acquires_ahead = truth_of(value);
  };
  setters["delegate"] = [&](const toml::node& value) { locker.delegates = truth_of(value); };
  setters["discovery_port"] = [&](const toml::node& value) {
    if (value.is_integer()) locker.beacon = value.value<std::uint16_t>();
    if (!locker.beacon)
      throw Error(Errc::invalid_argument, "it must be a number up to 65535, or 0 for none");
  };
  setters["reclaim"] = [&](const toml::node& value) {
    locker.reclaim = policy_among<Reclaim>(value, "policy",
                                           {{"access-count", Reclaim::access_count},
                                            {"fifo", Reclaim::fifo},
                                            {"lru", Reclaim::lru},
                                            {"random", Reclaim::random}});
  };
  setters["slow_open"] = [&](const toml::node& value) {
    locker.slow_open = value_or_throw(parse_duration(quantity_of(value)));
  };
  apply_all(setters, table);
}

void read_workers(const toml::node& table, WorkerOptions& workers) {
  const auto size_into = [](std::uint64_t& bytes) {
    return [&](const toml::node& value) { bytes = value_or_throw(parse_size(quantity_of(value))); };
  };
  const auto truth_into = [](bool& flag) {
    return [&](const toml::node& value) { flag = truth_of(value); };
  };
  Setters setters{{"allow_network", truth_into(workers.allow_network)},
                  {"allow_unconfined", truth_into(workers.allow_unconfined)},
                  {"code_size", size_into(workers.code_bytes)},
                  {"isolate", truth_into(workers.isolate)},
                  {"memory", size_into(workers.memory_bytes)}};
  setters["idle_time"] = [&](const toml::node& value) {
    workers.idle_time = value_or_throw(parse_duration(quantity_of(value)));
  };
  apply_all(setters, table);
}

Config read_config(const toml::table& table, const fs::path& file) {
  Config config;
  auto& options = config.options;
  // Keys are read in the order of the alphabet, so these come before the shares and volumes.
  auto setters = setters_for(options.consistency);
  setters["name"] = [&](const toml::node& value) {
    value_or_throw(check_node_name(options.name = text_of(value)));
  };
  setters["listen"] = [&](const toml::node& value) {
    value_or_throw(Endpoint::parse(options.listen = text_of(value)));
  };
  setters["http"] = [&](const toml::node& value) {
    value_or_throw(parse_http_address(options.http = quantity_of(value)));
  };
  setters["peer_timeout"] = [&](const toml::node& value) {
    options.peer_timeout = value_or_throw(parse_duration(quantity_of(value)));
  };
  setters["cache_size"] = [&](const toml::node& value) {
    options.cache_bytes = value_or_throw(parse_size(quantity_of(value)));
  };
  setters["content_cache_size"] = [&](const toml::node& value) {
    const auto size = quantity_of(value);
    options.content_cache_bytes = size == "0" ? 0 : value_or_throw(parse_size(size));
  };
  setters["remote_cache_size"] = [&](const toml::node& value) {
    config.remote_cache_bytes = value_or_throw(parse_size(quantity_of(value)));
    if (config.remote_cache_bytes < limits::mib) {
      throw Error(Errc::invalid_argument, "it must be at least 1MiB");
    }
  };
  setters["allow_exec"] = [&](const toml::node& value) { options.allow_exec = truth_of(value); };
  setters["allow_code"] = [&](const toml::node& value) { options.allow_code = truth_of(value); };
  setters["absence"] = [&](const toml::node& value) {
    options.absence = value_or_throw(parse_duration(quantity_of(value)));
  };
  setters["job_space"] = [&](const toml::node& value) {
    options.job_bytes = value_or_throw(parse_size(quantity_of(value)));
  };
  setters["confine_exec"] = [&](const toml::node& value) {
    options.confine_exec = truth_of(value);
  };
  setters["workers"] = [&](const toml::node& workers) { read_workers(workers, options.workers); };
  setters["favour"] = [&](const toml::node& value) { options.favour = favour_of(value); };
  setters["load"] = [&](const toml::node& value) { options.load = paths_of(value, file); };
  setters["locker"] = [&](const toml::node& locker) { read_locker(locker, options.locker); };
  setters["memory"] = [&](const toml::node& memory) { read_memory(memory, options.memory); };
  setters["mirrors"] = [&](const toml::node& value) { options.mirrors = paths_of(value, file); };
  setters["pool"] = [&](const toml::node& pool) { read_pool(pool, file, options.pool); };
  setters["services"] = [&](const toml::node& services) {
    for_each_key(services, [&](const std::string& name, const toml::node& type) {
      value_or_throw(check_service_name(name));
      options.services.push_back({name, text_of(type)});
    });
  };
  setters["shares"] = [&](const toml::node& shares) {
    for_each_key(shares, [&](const std::string& name, const toml::node& entry) {
      // TOML puts a setting that is added at the end of the file into the last table.
      // Release 0.1 lacked some settings, whose names a share may have.
      const bool is_newer = name == "workers" || name == "allow_code" || name == "confine_exec" ||
                            name == "services" || name == "absence" || name == "job_space" ||
                            name == "content_cache_size";
      if (setters.contains(name) && !entry.is_table() && !(is_newer && entry.is_string())) {
        throw Error(Errc::invalid_argument,
                    fmt::format("that is a setting (move it above [shares], or for a share write "
                                "{} = {{ path = \"...\" }})",
                                name));
      }
      options.shares.push_back(read_share(name, entry, file));
    });
  };
  setters["volumes"] = [&](const toml::node& volumes) { read_volumes(volumes, file, config); };
  apply_all(setters, table);
  return config;
}

}  // namespace

void read_toml_file(const fs::path& path,
                    const std::function<void(const toml::table&, const std::string& text)>& read) {
  const auto at_line = [&](std::uint32_t line) {
    return fmt::format("{}, line {}", path.string(), line);
  };
  try {
    const auto text = read_text(path);
    read(toml::parse(text), text);
  } catch (const toml::parse_error& error) {
    std::string why(error.description());
    if (why.find("utf-8") != std::string::npos) why += " (save the file as UTF-8)";
    throw Error(Errc::invalid_argument, why).within(at_line(error.source().begin.line));
  } catch (const Mistake& mistake) {
    throw mistake.within(mistake.key).within(at_line(mistake.line));
  }
}

Config read_config_file(const fs::path& path) {
  Config config;
  if (std::error_code ignored; !fs::exists(fs::symlink_status(path, ignored))) return config;
  read_toml_file(path, [&](const toml::table& table, const std::string& /*text*/) {
    config = read_config(table, path);
  });
  return config;
}

}  // namespace ferry::detail
