#pragma once

#include <functional>
#include <map>
#include <memory>

#include "ferry/detail/ids.hpp"
#include "ferry/error.hpp"
#include "persistence/base/mutex.hpp"

namespace ferry::detail {

/// The callbacks that want to hear when the session with a peer ends. Any thread may call it.
class PeerLossWatchers {
 public:
  using OnLoss = std::function<void(const Error& cause)>;

  /// `callback` is called, with no lock held, for as long as the result is kept.
  [[nodiscard]] std::shared_ptr<OnLoss> on_loss_of(const NodeId& peer, OnLoss callback);
  /// An empty `peer` stands for all peers, as when this node shuts down.
  void peer_lost(const NodeId& peer, const Error& cause);

 private:
  Mutex mutex_;
  std::multimap<NodeId, std::weak_ptr<OnLoss>> watchers_ FERRY_GUARDED_BY(mutex_);
};

}  // namespace ferry::detail
