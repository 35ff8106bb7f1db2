#pragma once

#include <memory>

#include "fsapi/ranges/messages.hpp"

namespace ferry::detail {

/// A replica's half of a policy: when to hand bytes over unasked, and how much to give when asked.
/// Its answers affect only speed, never consistency. This base class is write-invalidate.
class Strategy {
 public:
  static std::unique_ptr<Strategy> of(RangePolicy policy);
  virtual ~Strategy() = default;

  /// Whether a write to bytes that others have goes to all copies instead of ending them.
  [[nodiscard]] virtual bool updates_copies() const { return false; }

  /// Called for each Revoke. Returns whether to give up the whole file, beyond what it asks.
  virtual bool on_revoke(const Revoke& /*revoke*/, bool /*was_idle*/, Time /*now*/) {
    return false;
  }
  virtual void on_grant(const Grant& /*grant*/, Time /*now*/) {}

  // These return the claim to give up rights for now, if anything.
  virtual Claim after(Mode /*mode*/, Range /*range*/, Time /*now*/) { return {}; }
  virtual Claim at_deadline() { return {}; }
  [[nodiscard]] virtual Time deadline() const { return never; }
};

}  // namespace ferry::detail
