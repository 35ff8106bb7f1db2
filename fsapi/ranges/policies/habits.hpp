#pragma once

#include "fsapi/ranges/messages.hpp"

namespace ferry::detail {

/// The authority's half of the policies: what it has learnt of how each replica uses the file, and
/// so what to give one beyond what it asks for. No answer of its can break consistency.
///
/// While the replicas' turns conflict, the adaptive policy passes the whole file round, so a turn
/// costs one round trip at most. Once they stop conflicting each gets back only its own part, and
/// turns cost nothing.
class Habits {
 public:
  [[nodiscard]] Scheme scheme() const { return scheme_; }
  void set_scheme(Scheme scheme);

  /// `holder` made way, having used `used` since it last did. `asked` is whether it was told to.
  void record(const Address& holder, const Claim& used, bool asked);
  void forget(const Address& holder);

  [[nodiscard]] bool turns_conflict() const;

  /// The rights that `holder` is likely to use in a turn that starts with `mode`.
  [[nodiscard]] Claim wish_of(const Address& holder, Mode mode) const;

  /// The bytes that it is worth keeping fresh for `holder`.
  [[nodiscard]] RangeSet reads_of(const Address& holder) const;

  /// Who used the file last, apart from `holder`. Empty if nobody is known to have.
  [[nodiscard]] Address last_user_but(const Address& holder) const;
  [[nodiscard]] bool others_used_it_after(const Address& holder) const;

  FERRY_FIELDS(scheme_, turns_, users_, calm_turns_)

 private:
  [[nodiscard]] Claim use_of(const Address& holder) const;

  Scheme scheme_ = Scheme::adaptive;
  std::map<Address, std::list<Claim>> turns_;  ///< The latest first.
  std::list<Address> users_;                   ///< The latest first.
  std::uint32_t calm_turns_ = 0;
};

}  // namespace ferry::detail
