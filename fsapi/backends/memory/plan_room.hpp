#pragma once

#include "fsapi/backends/memory/journal.hpp"

namespace ferry::detail {

struct PlanRoom {
  std::uint64_t bytes = 0;
  std::uint64_t inodes = 0;
};

/// The most free room that `plan` needs at any of its steps, if it starts on `top` as that is now.
/// What the plan itself frees by removing and shortening files counts in its favour.
PlanRoom room_for(const DiskPlan& plan, const Descriptor& top);

/// Where the files that a plan's arrivals name are before those begin.
class PlanOrigins {
 public:
  enum class Moment : bool { before_departures, after_departures };

  PlanOrigins(const DiskPlan& plan, Moment moment);

  /// Nothing for what the plan makes.
  [[nodiscard]] std::optional<std::string> of(const std::string& path) const;

 private:
  /// By final path, for all that is made or moved.
  std::map<std::string, std::optional<std::string>> origins_;
};

}  // namespace ferry::detail
