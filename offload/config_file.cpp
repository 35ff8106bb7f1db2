#include "offload/config_file.hpp"

#include <fmt/core.h>
#include <toml++/toml.h>

#include <cerrno>
#include <fstream>
#include <functional>
#include <map>

#include "actors/identity/roster.hpp"
#include "actors/net/endpoint.hpp"
#include "offload/units.hpp"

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

std::string text_of(const toml::node& value) {
  if (!value.is_string()) throw Error(Errc::invalid_argument, "it must be text in quotes");
  return **value.as_string();
}

/// A bare number counts as its text.
std::string quantity_of(const toml::node& value) {
  if (value.is_integer()) return std::to_string(**value.as_integer());
  if (value.is_floating_point()) return std::to_string(**value.as_floating_point());
  return text_of(value);
}

fs::path path_of(const toml::node& value, const fs::path& file) {
  const auto text = text_of(value);
  const char* home = std::getenv("HOME");
  if (text.starts_with("~/") && home != nullptr) return fs::path(home) / text.substr(2);
  return file.parent_path() / text;
}

using Setters = std::map<std::string_view, std::function<void(const toml::node&)>>;

Setters setters_for(NodeOptions& options, const fs::path& file) {
  Setters setters;
  setters["name"] = [&](const toml::node& value) {
    value_or_throw(check_node_name(options.name = text_of(value)));
  };
  setters["listen"] = [&](const toml::node& value) {
    value_or_throw(Endpoint::parse(options.listen = text_of(value)));
  };
  setters["peer_timeout"] = [&](const toml::node& value) {
    options.peer_timeout = value_or_throw(parse_duration(quantity_of(value)));
  };
  setters["cache_size"] = [&](const toml::node& value) {
    options.cache_bytes = value_or_throw(parse_size(quantity_of(value)));
  };
  setters["load"] = [&](const toml::node& value) {
    if (!value.is_array()) return options.load.push_back(path_of(value, file));
    for (const auto& each : *value.as_array()) options.load.push_back(path_of(each, file));
  };
  return setters;
}

}  // namespace

NodeOptions read_config_file(const fs::path& path) {
  NodeOptions options;
  std::error_code ignored;
  if (!fs::exists(fs::symlink_status(path, ignored))) return options;
  const auto at_line = [&](const toml::source_region& where) {
    return fmt::format("{}, line {}", path.string(), where.begin.line);
  };

  toml::table table;
  try {
    table = toml::parse(read_text(path));
  } catch (const toml::parse_error& error) {
    throw Error(Errc::invalid_argument, std::string(error.description()))
        .within(at_line(error.source()));
  }

  const auto setters = setters_for(options, path);
  for (const auto& [key, value] : table) {
    try {
      if (const auto setter = setters.find(key.str()); setter != setters.end()) {
        setter->second(value);
        continue;
      }
      std::string known;
      for (const auto& [name, set] : setters)
        known += (known.empty() ? "" : ", ") + std::string(name);
      throw Error(Errc::invalid_argument, "there is no such setting (the settings: " + known + ")");
    } catch (const Error& error) {
      throw error.within(fmt::format("{}: {}", at_line(key.source()), key.str()));
    }
  }
  return options;
}

}  // namespace ferry::detail
