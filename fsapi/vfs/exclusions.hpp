#pragma once

#include <string>
#include <vector>

#include "actors/wire/codec.hpp"

namespace ferry::detail {

/// The names in a tree that a job can neither see nor make. A pattern is one of the shell's. With
/// no slash it is for a name at any depth, and otherwise for a path from the top of the tree. A
/// slash at its end is ignored.
struct Exclusions {
  std::vector<std::string> patterns;
  FERRY_FIELDS(patterns)

  [[nodiscard]] bool empty() const { return patterns.empty(); }
  /// It says nothing of the directories above `path`.
  [[nodiscard]] bool covers(const std::string& path) const;
  /// Whether a pattern is for a path below `directory`, and would miss it after a rename.
  [[nodiscard]] bool reaches_below(const std::string& directory) const;
};

}  // namespace ferry::detail
