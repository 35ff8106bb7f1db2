// The kinds of value that several tables of ferry.toml have.
#pragma once

#include "ferry/consistency.hpp"
#include "fsapi/vfs/limits.hpp"
#include "offload/config/config_tables.hpp"
#include "offload/config/units.hpp"
#include "offload/config/url.hpp"

namespace ferry::detail {

inline std::string text_of(const toml::node& value) {
  if (!value.is_string()) throw Error(Errc::invalid_argument, "it must be text in quotes");
  return **value.as_string();
}

/// A bare number counts as its text.
inline std::string quantity_of(const toml::node& value) {
  if (value.is_integer()) return std::to_string(**value.as_integer());
  if (value.is_floating_point()) return std::to_string(**value.as_floating_point());
  return text_of(value);
}

inline std::filesystem::path path_of(const toml::node& value, const std::filesystem::path& file) {
  const auto text = text_of(value);
  if (text.empty()) throw Error(Errc::invalid_argument, "it is empty (give a path)");
  return file.parent_path() / expand_home(text);
}

inline bool truth_of(const toml::node& value) {
  if (value.is_boolean()) return **value.as_boolean();
  throw Error(Errc::invalid_argument, "it must be true or false, with no quotes");
}

template <class Value>
Value policy_among(const toml::node& value, const std::string& what,
                   const std::map<std::string, Value>& choices) {
  const auto name = text_of(value);
  if (const auto found = choices.find(name); found != choices.end()) return found->second;
  throw Error(Errc::invalid_argument, fmt::format("there is no {} \"{}\" (the policies: {})", what,
                                                  name, keys_of(choices)));
}

inline Policy policy_of(const toml::node& value) {
  return policy_among<Policy>(value, "policy",
                              {{"adaptive", Policy::adaptive},
                               {"delayed-update", Policy::delayed_update},
                               {"write-invalidate", Policy::write_invalidate},
                               {"write-update", Policy::write_update}});
}

inline std::chrono::milliseconds relaxation_of(const toml::node& value) {
  const auto time = value_or_throw(parse_duration_or_zero(quantity_of(value)));
  if (time > limits::relaxation) throw Error(Errc::invalid_argument, "it can be at most 24 hours");
  return time;
}

/// Starts the setters of a table with those that the node, its shares and its volumes all have.
inline Setters setters_for(Consistency& consistency) {
  Setters setters;
  setters["policy"] = [&](const toml::node& value) { consistency.policy = policy_of(value); };
  setters["relaxation"] = [&](const toml::node& value) {
    consistency.relaxation = relaxation_of(value);
  };
  return setters;
}

}  // namespace ferry::detail
