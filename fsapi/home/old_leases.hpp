#pragma once

#include <map>
#include <mutex>

#include "actors/clock.hpp"
#include "ferry/detail/behavior.hpp"
#include "persistence/store.hpp"

namespace ferry::detail {

/// Keeps a home that has restarted from using its files while a peer that is cut off may still read
/// them under a lease from the run before. Any thread may call it.
class OldLeases {
 public:
  OldLeases(Runtime& runtime, Store& store);

  /// Call it before `peer` is sent a lease.
  void note(const NodeId& peer, Duration lease);

  /// Returns once each such lease has ended, or its holder has connected and so dropped it.
  void wait_out();

 private:
  Runtime& runtime_;
  Store& store_;
  std::map<NodeId, Time> earlier_;
  std::mutex mutex_;
  std::map<NodeId, Time> noted_until_;
};

}  // namespace ferry::detail
