#pragma once

#include "actors/hosting/background.hpp"
#include "actors/net/discovery.hpp"
#include "actors/runtime/runtime.hpp"

namespace ferry::detail {

/// Finds a peer again whose address on the LAN has changed, and lets this node be found so. The new
/// address is stored only once the peer has proved its key there. Any thread may call it.
class LanSearch {
 public:
  /// `address` is where this node listens, or empty.
  LanSearch(Runtime& runtime, Roster& roster, const std::string& address,
            std::uint16_t beacon_port);
  ~LanSearch() { stop(); }

  /// Call it before the runtime shuts down.
  void stop() { job_.stop(); }
  /// It may be called under the runtime's lock.
  void link_changed();

 private:
  Time search();
  /// Null if the beacon's port cannot be had.
  std::unique_ptr<Discovery> open_discovery(bool stays_on_loopback);
  void try_address(PeerRecord peer, const std::string& address);

  Runtime& runtime_;
  Roster& roster_;
  const Result<Endpoint> listens_at_;
  const std::uint16_t beacon_port_;
  std::atomic<Time> changed_at_ = Clock::now();
  std::atomic<bool> is_ready_ = false;  ///< A beacon may wake the job before the constructor ends.
  RecurringJob job_{[this] { return search(); }};
  /// A node that listens always has one. On any other, only `job_` makes and uses it.
  std::unique_ptr<Discovery> discovery_;
  Time asked_at_;
};

}  // namespace ferry::detail
