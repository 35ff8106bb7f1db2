#pragma once

#include <optional>
#include <string>
#include <vector>

namespace ferry::bench {

struct Target {
  enum class Kind : unsigned char { at_most, below, at_least };
  Kind kind;
  double bound;

  [[nodiscard]] bool is_met_by(double value) const {
    if (kind == Kind::at_least) return value >= bound;
    return kind == Kind::below ? value < bound : value <= bound;
  }
};

inline Target at_most(double bound) { return {Target::Kind::at_most, bound}; }
inline Target below(double bound) { return {Target::Kind::below, bound}; }
inline Target at_least(double bound) { return {Target::Kind::at_least, bound}; }

struct Result {
  std::string name;  ///< Ends in its unit.
  double value = 0;
  std::optional<Target> target;
  bool in_grid = false;
};

struct Report {
  std::vector<Result> results;
  /// For people, in place of the many results that are `in_grid`.
  std::string grid;

  void add(std::string name, double value, std::optional<Target> target = {}) {
    results.push_back({std::move(name), value, target});
  }
};

}  // namespace ferry::bench
