#pragma once

#include <list>
#include <map>

#include "fsapi/ranges/messages.hpp"

namespace ferry::detail {

/// The authority's half of the policies: what it has learnt of how each replica uses the file, and
/// so what to give a replica beyond what it asks for. Its answers affect only speed, never
/// consistency.
///
/// While the replicas' bursts conflict, the adaptive policy passes the whole file round, so a burst
/// costs one round trip at most. Once they stop conflicting each gets back only its own part, and
/// bursts cost nothing.
class AccessHistory {
 public:
  [[nodiscard]] RangePolicy policy() const { return policy_; }
  void set_policy(RangePolicy policy);

  /// `holder` gave up rights, having used `used` since it last did. `asked` is whether it was told
  /// to.
  void record(const Address& holder, const Claim& used, bool asked);
  void forget(const Address& holder);

  [[nodiscard]] bool bursts_conflict() const;

  /// The rights that `holder` is likely to use in a burst that starts with `mode`.
  [[nodiscard]] Claim wish_of(const Address& holder, Mode mode) const;

  /// The bytes that it is worth keeping fresh for `holder`.
  [[nodiscard]] RangeSet reads_of(const Address& holder) const;

  /// Who used the file last, apart from `holder`. Empty if nobody is known to have.
  [[nodiscard]] Address last_user_but(const Address& holder) const;
  [[nodiscard]] bool others_used_it_after(const Address& holder) const;

  FERRY_FIELDS(policy_, bursts_, users_, disjoint_bursts_)

 private:
  [[nodiscard]] Claim use_of(const Address& holder) const;

  RangePolicy policy_ = RangePolicy::adaptive;
  std::map<Address, std::list<Claim>> bursts_;  ///< The latest first.
  std::list<Address> users_;                    ///< The latest first.
  std::uint32_t disjoint_bursts_ = 0;           ///< How many bursts in a row have not conflicted.
};

}  // namespace ferry::detail
