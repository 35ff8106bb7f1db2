#pragma once

#include <gtest/gtest.h>

#include "ferry/node.hpp"
#include "tests/support/process.hpp"

namespace ferry::test {

/// While one exists, the processes that the test starts have the library of stalls.cpp.
class Preloading {
 public:
  Preloading() {
    ::setenv("LD_PRELOAD", FERRY_TEST_STALLS, 1);
    const char* given = std::getenv("ASAN_OPTIONS");
    const auto options = std::string(given != nullptr ? given : "") + ":verify_asan_link_order=0";
    ::setenv("ASAN_OPTIONS", options.c_str(), 1);
  }
  Preloading(const Preloading&) = delete;
  Preloading& operator=(const Preloading&) = delete;
  ~Preloading() { ::unsetenv("LD_PRELOAD"); }
};

/// While one exists, writes below the data directory `data` wait. Its last name must be "data".
class Stall {
 public:
  explicit Stall(const std::filesystem::path& data) : top_(data.parent_path()) {
    write_file(top_ / "stall", "");
  }
  Stall(const Stall&) = delete;
  Stall& operator=(const Stall&) = delete;
  ~Stall() {
    for (const auto* name : {"stall", "stalled"}) ::unlink((top_ / name).c_str());
  }

  /// Waits until a thread is stuck in the stall.
  [[nodiscard]] bool has_caught_a_write() const {
    return eventually([&] { return exists(top_ / "stalled"); });
  }

 private:
  std::filesystem::path top_;
};

/// Watches the link to `peer` for all of `time`, and returns whether it was never lost.
inline bool stays_connected(const Node& node, const std::string& peer, std::chrono::seconds time) {
  const auto is_lost = [&] {
    const auto peers = node.peers();
    return !std::ranges::find(peers, peer, &Peer::name)->connected;
  };
  return !eventually(is_lost, time);
}

}  // namespace ferry::test
