#include "fsapi/ranges/policies/strategy.hpp"

#include "fsapi/ranges/policies/adaptive.hpp"
#include "fsapi/ranges/policies/delayed_update.hpp"

namespace ferry::detail {
namespace {

struct WriteUpdate final : Strategy {
  [[nodiscard]] bool updates_copies() const override { return true; }
};

/// Answers like the adaptive policy, but leaves all foresight to its hints.
struct Oracle final : Strategy {
  bool on_revoke(const Revoke& /*revoke*/, bool was_idle, Time /*now*/) override {
    return was_idle;
  }
};

}  // namespace

std::unique_ptr<Strategy> Strategy::of(RangePolicy policy) {
  switch (policy) {
    case RangePolicy::adaptive:
      return std::make_unique<Adaptive>();
    case RangePolicy::write_update:
      return std::make_unique<WriteUpdate>();
    case RangePolicy::delayed_update:
      return std::make_unique<DelayedUpdate>();
    case RangePolicy::oracle:
      return std::make_unique<Oracle>();
    case RangePolicy::write_invalidate:
      break;
  }
  return std::make_unique<Strategy>();
}

}  // namespace ferry::detail
