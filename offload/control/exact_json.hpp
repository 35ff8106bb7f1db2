// JSON holds only UTF-8, and names and messages may be any bytes. So in the answer to a command, a
// field that is not UTF-8 has its exact bytes in a second field, called escaped_FIELD.
#pragma once

#include <nlohmann/json.hpp>

#include "ferry/printable.hpp"
#include "offload/control/escape.hpp"

namespace ferry::detail {

inline const std::string escaped_prefix = "escaped_";

/// Whether `value` is a string that is not UTF-8, or a list that has one.
inline bool is_inexact_in_json(const nlohmann::ordered_json& value) {
  if (value.is_array()) return std::any_of(value.begin(), value.end(), is_inexact_in_json);
  if (!value.is_string()) return false;
  bool is_valid = true;
  for_each_character(value.get_ref<const std::string&>(),
                     [&](const Character& each) { is_valid = is_valid && each.is_valid; });
  return !is_valid;
}

/// A string, or a list of strings, with `change` applied to each.
template <class Change>
nlohmann::ordered_json with_each_string(nlohmann::ordered_json value, const Change& change) {
  for (auto& each : value) {
    if (each.is_string()) each = change(each.get_ref<const std::string&>());
  }
  return value;
}

/// Adds the escaped_ fields, at every depth.
inline void add_escaped_fields(nlohmann::ordered_json& value) {
  if (!value.is_structured()) return;
  auto added = nlohmann::ordered_json::object();
  for (const auto& [key, field] : value.items()) {
    add_escaped_fields(field);
    if (value.is_object() && is_inexact_in_json(field))
      added[escaped_prefix + key] = with_each_string(field, escape_bytes);
  }
  if (!added.empty()) value.update(added);
}

/// Gives each field that has an escaped_ field its exact bytes again. The result cannot be dumped.
inline void restore_escaped_fields(nlohmann::ordered_json& value) {
  if (!value.is_structured()) return;
  for (const auto& [key, field] : value.items()) {
    restore_escaped_fields(field);
    if (!key.starts_with(escaped_prefix)) continue;
    if (const auto plain = value.find(key.substr(escaped_prefix.size())); plain != value.end())
      *plain = with_each_string(field, unescape_bytes);
  }
}

}  // namespace ferry::detail
