#include "offload/config/pool_table.hpp"

#include "actors/identity/roster.hpp"
#include "actors/net/endpoint.hpp"
#include "offload/config/config_values.hpp"
#include "offload/config/settings.hpp"

namespace ferry::detail {

void read_pool(const toml::node& table, const std::filesystem::path& file, PoolOptions& pool) {
  const auto text_into = [](std::string& text) {
    return [&](const toml::node& value) { text = text_of(value); };
  };
  const auto path_into = [&](std::filesystem::path& path) {
    return [&](const toml::node& value) { path = path_of(value, file); };
  };
  const auto time_into = [](std::chrono::milliseconds& time) {
    return
        [&](const toml::node& value) { time = value_or_throw(parse_duration(quantity_of(value))); };
  };
  const auto size_into = [](std::size_t& bytes) {
    return [&](const toml::node& value) {
      bytes = value_or_throw(parse_size(quantity_of(value)));
      if (bytes == 0) throw Error(Errc::invalid_argument, "it must be above 0");
    };
  };
  Setters setters{{"absence", time_into(pool.absence)},
                  {"ca_file", path_into(pool.ca_file)},
                  {"cert_file", path_into(pool.cert_file)},
                  {"checkpoints", text_into(pool.checkpoints)},
                  {"device_cache", size_into(pool.device_cache_bytes)},
                  {"device_queue", size_into(pool.device_queued_bytes)},
                  {"key_file", path_into(pool.key_file)},
                  {"lease", time_into(pool.lease)},
                  {"password", text_into(pool.password)},
                  {"password_file", path_into(pool.password_file)},
                  {"user", text_into(pool.user)}};
  setters["name"] = [&](const toml::node& value) {
    value_or_throw(check_node_name(pool.name = text_of(value)));
  };
  setters["advertise"] = [&](const toml::node& value) {
    value_or_throw(Endpoint::parse(pool.advertise = text_of(value)));
  };
  setters["device_actors"] = [&](const toml::node& value) {
    if (value.is_integer()) pool.device_actors = value.value<std::uint32_t>().value_or(0);
    if (pool.device_actors == 0) throw Error(Errc::invalid_argument, "it must be a number above 0");
  };
  setters["etcd"] = [&](const toml::node& value) {
    if (!value.is_array()) pool.etcd = {text_of(value)};
    if (const auto* urls = value.as_array()) {
      for (const auto& each : *urls) pool.etcd.push_back(text_of(each));
    }
    for (const auto& url : pool.etcd) value_or_throw(check_etcd_url(url));
  };
  apply_all(setters, table);
}

}  // namespace ferry::detail
