// Walks TOML tables so that an unknown key is an error, and every error knows its line and key.
#pragma once

#include <fmt/core.h>
#include <toml++/toml.h>

#include <functional>
#include <map>

#include "ferry/error.hpp"

namespace ferry::detail {

template <class Map>
std::string keys_of(const Map& map) {
  std::string keys;
  for (const auto& [key, value] : map) keys += (keys.empty() ? "" : ", ") + key;
  return keys;
}

/// A mistake on its way out of the tables around it.
struct Mistake : Error {
  Mistake(const Error& cause, std::uint32_t at_line, std::string dotted_key)
      : Error(cause), line(at_line), key(std::move(dotted_key)) {}
  std::uint32_t line;
  std::string key;
};

inline void for_each_key(const toml::node& table,
                         const std::function<void(const std::string&, const toml::node&)>& read) {
  if (!table.is_table()) {
    throw Error(Errc::invalid_argument, "it must be a table (put its name in [ ] above its keys)");
  }
  for (const auto& [key, value] : *table.as_table()) {
    const std::string name(key.str());
    try {
      read(name, value);
    } catch (const Mistake& inner) {
      throw Mistake(inner, inner.line, name + "." + inner.key);
    } catch (const Error& error) {
      throw Mistake(error, key.source().begin.line, name);
    }
  }
}

/// Parses a file, and gives what `read` throws the file's name and the line.
void read_toml_file(const std::filesystem::path& path,
                    const std::function<void(const toml::table&, const std::string& text)>& read);

using Setters = std::map<std::string, std::function<void(const toml::node&)>>;

inline void apply_all(const Setters& setters, const toml::node& table) {
  for_each_key(table, [&](const std::string& key, const toml::node& value) {
    if (const auto setter = setters.find(key); setter != setters.end())
      return setter->second(value);
    throw Error(Errc::invalid_argument,
                "there is no such setting (the settings: " + keys_of(setters) + ")");
  });
}

/// Reads an entry that is a table with `main_key`, or for short only that key's value.
inline void apply_to_entry(const Setters& setters, const std::string& main_key,
                           const toml::node& entry) {
  if (!entry.is_table()) return setters.at(main_key)(entry);
  apply_all(setters, entry);
  if (!entry.as_table()->contains(main_key)) {
    throw Error(Errc::invalid_argument, fmt::format("it has no {0} (add {0} = \"...\")", main_key));
  }
}

}  // namespace ferry::detail
