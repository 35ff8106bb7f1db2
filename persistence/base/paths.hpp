// Paths as object stores have them: relative, with "" for the top.
#pragma once

#include <string>
#include <string_view>

namespace ferry::detail {

/// `parent`/`name`, where either may be empty.
inline std::string join_path(const std::string& parent, const std::string& name) {
  const bool needs_slash = !parent.empty() && !name.empty() && !parent.ends_with('/');
  return parent + (needs_slash ? "/" : "") + name;
}

inline std::string without_slash(const std::string& path) {
  return path.substr(0, path.find_last_not_of('/') + 1);
}

inline std::string parent_of(const std::string& path) {
  const auto slash = without_slash(path).rfind('/');
  return slash == std::string::npos ? "" : path.substr(0, slash);
}

inline std::string leaf_of(const std::string& path) {
  const auto plain = without_slash(path);
  return plain.substr(plain.rfind('/') + 1);
}

inline bool is_at_or_below(std::string_view path, std::string_view top) {
  return top.empty() ||
         (path.starts_with(top) && (path.size() == top.size() || path[top.size()] == '/'));
}

inline std::string lower_case(std::string text) {
  for (auto& each : text) each = each >= 'A' && each <= 'Z' ? static_cast<char>(each + 32) : each;
  return text;
}

/// The extension of the last name in `path`, in lower case and with no dot.
inline std::string extension_of(const std::string& path) {
  const auto leaf = leaf_of(path);
  const auto dot = leaf.rfind('.');
  return dot == std::string::npos || dot == 0 ? "" : lower_case(leaf.substr(dot + 1));
}

}  // namespace ferry::detail
