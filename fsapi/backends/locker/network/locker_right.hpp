#pragma once

#include <fmt/core.h>

#include <cerrno>

#include "actors/identity/roster.hpp"
#include "actors/runtime/activation.hpp"

namespace ferry::detail::locker {

/// Throws unless the peer whose message this thread handles may be a device of the locker.
inline void check_locker_right(const Roster& roster) {
  const auto peer = Activation::sending_peer();
  if (!peer || roster.rights_of(peer).has(PeerRight::locker)) return;
  throw Error(Errc::denied,
              fmt::format("this device may not use the locker (run ferry allow {} locker there)",
                          roster.name_of(peer)),
              EACCES);
}

}  // namespace ferry::detail::locker
