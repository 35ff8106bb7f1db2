#include "fsapi/vfs/exclusions.hpp"

#include <fnmatch.h>

#include <algorithm>

#include "persistence/base/paths.hpp"

namespace ferry::detail {
namespace {

bool matches(const std::string& pattern, const std::string& path) {
  const auto from_top = pattern.substr(pattern.starts_with('/') ? 1 : 0);
  return ::fnmatch(from_top.c_str(), path.c_str(), FNM_PATHNAME) == 0;
}

}  // namespace

bool Exclusions::covers(const std::string& path) const {
  return std::ranges::any_of(patterns, [&](const std::string& each) {
    const auto pattern = without_slash(each);
    return matches(pattern, pattern.find('/') == std::string::npos ? leaf_of(path) : path);
  });
}

bool Exclusions::reaches_below(const std::string& directory) const {
  return std::ranges::any_of(patterns, [&](const std::string& pattern) {
    for (auto above = parent_of(pattern); !above.empty(); above = parent_of(above)) {
      if (matches(above, directory)) return true;
    }
    return false;
  });
}

}  // namespace ferry::detail
