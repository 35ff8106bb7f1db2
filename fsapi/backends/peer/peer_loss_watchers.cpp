#include "fsapi/backends/peer/peer_loss_watchers.hpp"

namespace ferry::detail {

std::shared_ptr<PeerLossWatchers::OnLoss> PeerLossWatchers::on_loss_of(const NodeId& peer,
                                                                       OnLoss callback) {
  auto held = std::make_shared<OnLoss>(std::move(callback));
  const MutexLock lock(mutex_);
  std::erase_if(watchers_, [](const auto& entry) { return entry.second.expired(); });
  watchers_.emplace(peer, held);
  return held;
}

void PeerLossWatchers::peer_lost(const NodeId& peer, const Error& cause) {
  MutexLock lock(mutex_);
  const auto watchers = watchers_;
  lock.unlock();
  for (const auto& [watched, weak] : watchers) {
    if (const auto callback = weak.lock(); callback && (!peer || watched == peer)) {
      (*callback)(cause);
    }
  }
}

}  // namespace ferry::detail
