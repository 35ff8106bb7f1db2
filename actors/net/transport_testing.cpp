// How a test breaks a Transport's links, and sees that they are idle.
#include <algorithm>

#include "actors/net/transport.hpp"

namespace ferry::detail {

void Transport::impair(const NodeId& peer, Impairment impairment) {
  const MutexLock lock(mutex_);
  follow_roster();
  auto& impaired = find_or_add(peer);
  impaired.impairment = impairment;
  if (impairment == Impairment::none) {
    impaired.link.connected();
    impaired.dial = impaired.is_main && !impaired.link.up();
  }
  wake();
}

Link::Progress Transport::progress_with(const NodeId& peer) const {
  const MutexLock lock(mutex_);
  const auto found = peers_.find(peer);
  return found != peers_.end() ? found->second.link.progress() : Link::Progress();
}

bool Transport::is_delivering() const {
  const MutexLock lock(mutex_);
  return woken_ ||
         std::ranges::any_of(inbound_, [](const auto& each) { return each.second.is_scheduled; });
}

}  // namespace ferry::detail
