#include "offload/config/volume_table.hpp"

#include <algorithm>
#include <set>

#include "offload/config/config_values.hpp"
#include "offload/config/units.hpp"
#include "offload/config/url.hpp"

namespace ferry::detail {
namespace {

namespace fs = std::filesystem;

[[noreturn]] void refuse(const std::string& why) { throw Error(Errc::invalid_argument, why); }

std::string filled_text_of(const toml::node& value) {
  auto text = text_of(value);
  if (text.empty()) refuse("it is empty");
  if (text.find_first_of(std::string_view("\0\r\n", 3)) != std::string::npos) {
    refuse("it must be one line of text");
  }
  return text;
}

Duration freshness_of(const toml::node& value) {
  const auto time = value_or_throw(parse_duration_or_zero(quantity_of(value)));
  if (time > std::chrono::days(366)) refuse("it can be at most a year");
  return time;
}

/// Each key is one or more types, with spaces between them.
void for_each_type(const toml::node& table,
                   const std::function<void(const std::string&, const toml::node&)>& read) {
  std::set<std::string> seen;
  for_each_key(table, [&](const std::string& key, const toml::node& value) {
    std::istringstream words(lower_case(key));
    for (std::string type; words >> type;) {
      if (type.starts_with("*.")) type.erase(0, 1);
      if (type.starts_with('.')) type.erase(0, 1);
      if (type.empty() || (type != "*" && type.find_first_of("./*,") != std::string::npos)) {
        refuse(R"(a type is an extension such as pdf, or image, audio, video, document or "*")");
      }
      if (!seen.insert(type).second) refuse("the type " + type + " is there twice");
      read(type, value);
    }
  });
}

void add_store_setters(Setters& setters, StoreConfig& store, const fs::path& file) {
  for (const auto& [key, text] :
       {std::pair{"user", &store.user}, {"encryption_salt", &store.encryption_salt}}) {
    setters[key] = [text = text](const toml::node& value) { *text = filled_text_of(value); };
  }
  for (const auto& [key, secret] :
       {std::pair{"password", &store.password}, {"encryption_key", &store.encryption_key}}) {
    setters[key] = [secret = secret](const toml::node& value) {
      secret->text = filled_text_of(value);
    };
    setters[key + std::string("_file")] = [secret = secret, &file](const toml::node& value) {
      if (secret->is_set()) refuse("give the secret or its file, and not both");
      secret->file = path_of(value, file);
    };
  }
  for (const auto& [key, truth] : {std::pair{"read_only", &store.read_only},
                                   {"locks", &store.locks},
                                   {"compress", &store.compress},
                                   {"for_peers", &store.for_peers}}) {
    setters[key] = [truth = truth](const toml::node& value) { *truth = truth_of(value); };
  }
  setters["endpoint"] = [&](const toml::node& value) {
    const auto text = store.options["endpoint"] = filled_text_of(value);
    if (!text.starts_with("https://") && !text.starts_with("http://")) {
      refuse("it must start with https:// or http://");
    }
  };
  setters["region"] = [&](const toml::node& value) {
    store.options["region"] = filled_text_of(value);
  };
  setters["ca_file"] = [&](const toml::node& value) {
    store.options["ca_file"] = path_of(value, file);
  };
  setters["options"] = [&](const toml::node& options) {
    for_each_key(options, [&](const std::string& key, const toml::node& value) {
      store.options[key] = quantity_of(value);
    });
  };
}

void add_cache_setters(Setters& setters, StoreConfig& store) {
  auto& cache = store.cache;
  setters["file_freshness"] = [&](const toml::node& value) {
    cache.file_freshness = freshness_of(value);
  };
  setters["directory_freshness"] = [&](const toml::node& value) {
    cache.directory_freshness = freshness_of(value);
  };
  setters["prefetch"] = [&](const toml::node& value) { cache.prefetches = truth_of(value); };
  setters["conflict_policy"] = [&](const toml::node& value) {
    cache.winner = policy_among<Winner>(value, "conflict policy",
                                        {{"client", Winner::client},
                                         {"last-writer", Winner::last_writer},
                                         {"server", Winner::server}});
  };
  setters["thresholds"] = [&](const toml::node& table) {
    for_each_type(table, [&](const std::string& type, const toml::node& value) {
      cache.thresholds[type] = value_or_throw(parse_size(quantity_of(value)));
      if (cache.thresholds[type] > 1U << 30U) refuse("it can be at most 1 GiB");
    });
  };
  setters["folders"] = [&](const toml::node& table) {
    for_each_key(table, [&](const std::string& name, const toml::node& value) {
      if (name.empty() || name == "." || name == ".." || name.size() > 255 ||
          name.find_first_of(std::string_view("/\0", 2)) != std::string::npos) {
        refuse("a folder is one name, with no slash");
      }
      store.folders[name] = filled_text_of(value);
    });
  };
  setters["types"] = [&](const toml::node& table) {
    for_each_type(table, [&](const std::string& type, const toml::node& value) {
      store.types[type] = filled_text_of(value);
    });
  };
}

NamedVolume read_volume(const toml::node& entry, const fs::path& file, bool may_have_plugins) {
  NamedVolume volume;
  StoreConfig store;
  Url url;
  auto setters = setters_for(volume.consistency);
  add_store_setters(setters, store, file);
  add_cache_setters(setters, store);
  setters["url"] = [&](const toml::node& value) {
    url = value_or_throw(parse_url(volume.url = text_of(value), may_have_plugins));
    if (!url.node.empty() && url.share.empty())
      refuse("it names no share (write ferry://NODE/SHARE)");
  };
  const auto* table = entry.as_table();
  const auto has = [&](const char* key) { return table != nullptr && table->contains(key); };
  has("folders") || has("types") ? apply_all(setters, entry)
                                 : apply_to_entry(setters, "url", entry);
  if (volume.url.empty() == !store.is_mash_up()) {
    refuse("it must have either a url, or some folders or types");
  }
  if (store.is_mash_up() &&
      (!store.user.empty() || store.password.is_set() || store.has_filters() ||
       !store.options.empty() || store.for_peers || !store.locks)) {
    refuse("credentials, filters and the like belong to the volumes that a mash-up joins");
  }
  const auto plain_keys = std::ranges::count_if(std::array{"url", "policy", "relaxation"}, has);
  const bool has_store_keys = table != nullptr && std::ssize(*table) > plain_keys;
  if (has_store_keys && !url.node.empty()) refuse("a share takes only url, policy and relaxation");
  if (has_store_keys && (url.is_memory || url.is_locker))
    refuse("a memory volume or the locker takes only url, policy and relaxation");
  if (has_store_keys || url.is_store()) volume.store = std::move(store);
  return volume;
}

void check_parts(const StoreConfig& mash_up, const Config& config) {
  for (const auto* parts : {&mash_up.folders, &mash_up.types}) {
    for (const auto& [key, part] : *parts) {
      const auto named = config.volumes.find(part);
      if (named == config.volumes.end() && !is_url(part)) {
        refuse(fmt::format("no volume is called \"{}\" (the volumes: {})", part,
                           keys_of(config.volumes)));
      }
      const auto text = named != config.volumes.end() ? named->second.url : part;
      const auto url =
          text.empty() ? Url() : value_or_throw(parse_url(text, !config.options.load.empty()));
      if (text.empty() || !url.node.empty() || url.is_memory || url.is_locker) {
        refuse(part +
               " cannot be a part of a mash-up: it is a share, in memory, the locker, or a mash-up "
               "itself");
      }
    }
  }
}

}  // namespace

void read_volumes(const toml::node& volumes, const fs::path& file, Config& config) {
  for_each_key(volumes, [&](const std::string& name, const toml::node& entry) {
    value_or_throw(check_volume_name(name));
    config.volumes[name] = read_volume(entry, file, !config.options.load.empty());
  });
  for_each_key(volumes, [&](const std::string& name, const toml::node& /*entry*/) {
    if (const auto& store = config.volumes[name].store) check_parts(*store, config);
  });
}

}  // namespace ferry::detail
