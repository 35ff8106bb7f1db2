#pragma once

#include <string>
#include <vector>

#include "offload/jobs/tunnels.hpp"

namespace ferry::cli {

struct Forward {
  std::uint16_t here = 0;
  std::uint16_t there = 0;
};

/// Reads PORT or HERE:THERE.
detail::Result<Forward> parse_forward(const std::string& text);

/// Listens on loopback for connections to a job's ports. One thread uses it.
class Forwards {
 public:
  /// Throws if a port is taken.
  Forwards(const std::vector<Forward>& forwards, const detail::Tunnels::Send& send);

  detail::Tunnels& tunnels() { return tunnels_; }
  /// New connections wait unless `accepts`.
  void add_waits(std::vector<pollfd>& waits, bool accepts) const;
  void pump(bool accepts);

 private:
  struct Listener {
    detail::Descriptor socket;
    std::uint16_t there = 0;
  };

  detail::Tunnels::Send send_;
  std::vector<Listener> listeners_;
  detail::Tunnels tunnels_;
  int next_stream_ = detail::Tunnels::first_tunnel;
};

}  // namespace ferry::cli
