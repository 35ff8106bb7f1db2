// What a worker and its supervisor share, besides their link.
#pragma once

#include "actors/hosting/turn_table.hpp"
#include "actors/identity/roster.hpp"
#include "offload/launcher/launch/protocol.hpp"
#include "offload/workers/limits.hpp"

namespace ferry::detail {

inline constexpr int worker_link_descriptor = launch::worker_descriptors[0];
/// A file in memory: a WorkerState, followed by the bytes of a WorkerSetup.
inline constexpr int worker_state_descriptor = launch::worker_descriptors[1];

/// The worker writes it. The supervisor only reads it, and trusts none of it.
struct WorkerState {
  struct Summary {
    std::uint32_t is_ready = 0;   ///< The program has loaded, and its node runs.
    std::uint32_t own_tasks = 0;  ///< Those that were spawned in the worker.
    std::uint32_t counts = 0;     ///< How often it has counted those.
    std::int32_t signal = 0;      ///< The one that has made it crash, if any.
    std::uint32_t is_out_of_memory = 0;
  };
  Summary summary;
  std::array<char, limits::backtrace_bytes> backtrace{};  ///< Lines of text, and then a 0.
  TurnTable turns;
};

struct WorkerSetup {
  std::string public_key;  ///< Of the device that it runs on.
  std::uint32_t number = 0;
  NodeId supervisor;
  NodeId home;
  PeerRecord home_device;
  bool has_homes_code = false;
  std::vector<std::string> plugins;
  std::vector<std::string> mirrors;
  Duration peer_timeout{};
  std::uint64_t cache_bytes = 0;
  std::uint64_t memory_bytes = 0;
  bool is_confined = false;
  Address content_store;  ///< For the files of `home`.
  FERRY_FIELDS(public_key, number, supervisor, home, home_device, has_homes_code, plugins, mirrors,
               peer_timeout, cache_bytes, memory_bytes, is_confined, content_store)
};

}  // namespace ferry::detail
