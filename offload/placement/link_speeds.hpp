#pragma once

#include "actors/runtime/runtime.hpp"
#include "persistence/base/mutex.hpp"

namespace ferry::detail {

struct LinkSpeed {
  Duration round_trip{};
  std::uint64_t rate_out = 0;  ///< Bytes a second.
  std::uint64_t rate_in = 0;
  std::chrono::seconds measured_at{};  ///< Unix time.
  FERRY_FIELDS(round_trip, rate_out, rate_in, measured_at)
};

/// Knows how fast each link is: from its traffic, else from a recent run, else from a probe.
/// Any thread may call it.
class LinkSpeeds {
 public:
  LinkSpeeds(Runtime& runtime, Store& store) : runtime_(runtime), store_(store) {}

  /// Nothing if the link is down. It may wait for a probe, unless told to guess instead.
  std::optional<LinkSpeed> to(const NodeId& peer, bool may_probe);

 private:
  std::optional<LinkSpeed> remembered(const NodeId& peer, Duration round_trip) const;
  std::uint64_t probe(const NodeId& peer);

  Runtime& runtime_;
  Store& store_;
  Mutex probing_;  ///< Allows one probe at a time, so that probes do not distort each other.
};

}  // namespace ferry::detail
