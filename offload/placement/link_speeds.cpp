#include "offload/placement/link_speeds.hpp"

#include "actors/base/limits.hpp"
#include "actors/hosting/elastic_pool.hpp"
#include "actors/identity/token.hpp"

namespace ferry::detail {
namespace {

using namespace std::chrono_literals;

constexpr std::size_t probe_bytes = limits::packet_fill_bytes;
constexpr std::chrono::seconds probe_patience{2};
constexpr std::uint64_t guessed_rate = 1'000'000;

/// A stored speed counts for this long, and only while the round trip is alike: a device may have
/// changed networks.
constexpr std::chrono::hours measurement_lifetime{1};

std::string key_of(const NodeId& peer) { return "link/" + to_hex(peer); }

}  // namespace

std::optional<LinkSpeed> LinkSpeeds::to(const NodeId& peer, bool may_probe) {
  const ElasticPool::Waiting waiting;
  const MutexLock lock(probing_);
  auto link = runtime_.link_to(peer);
  for (const auto deadline = Clock::now() + probe_patience;
       link.up && !link.round_trip && Clock::now() < deadline; link = runtime_.link_to(peer)) {
    std::this_thread::sleep_for(2ms);
  }
  if (!link.up) return std::nullopt;

  LinkSpeed speed{link.round_trip.value_or(probe_patience), link.rate_out, link.rate_in,
                  unix_time()};
  if (speed.rate_out == 0) {
    if (auto earlier = remembered(peer, speed.round_trip)) {
      earlier->round_trip = speed.round_trip;
      return earlier;
    }
    if (!may_probe) return LinkSpeed{speed.round_trip, guessed_rate, guessed_rate};
    speed.rate_out = probe(peer);
  }
  if (speed.rate_in == 0) speed.rate_in = speed.rate_out;
  std::ignore = store_.commit({{key_of(peer), encode(speed).bytes}}, Store::Survives::kill);
  return speed;
}

std::optional<LinkSpeed> LinkSpeeds::remembered(const NodeId& peer, Duration round_trip) const {
  const auto speed = decode<LinkSpeed>(store_.get(key_of(peer)).value_or("").value_or(""));
  if (!speed || speed->rate_out == 0 || speed->rate_in == 0) return std::nullopt;
  const auto [shorter, longer] = std::minmax(round_trip, speed->round_trip);
  const bool is_alike = longer < 2 * shorter + 10ms &&
                        std::chrono::abs(unix_time() - speed->measured_at) < measurement_lifetime;
  return is_alike ? std::optional(*speed) : std::nullopt;
}

std::uint64_t LinkSpeeds::probe(const NodeId& peer) {
  runtime_.probe(peer, probe_bytes);
  for (const auto deadline = Clock::now() + probe_patience; Clock::now() < deadline;) {
    if (const auto rate = runtime_.link_to(peer).rate_out; rate != 0) return rate;
    std::this_thread::sleep_for(2ms);
  }
  return probe_bytes / probe_patience.count() / 2;
}

}  // namespace ferry::detail
