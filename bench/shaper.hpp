#pragma once

#include <array>
#include <atomic>
#include <chrono>
#include <cstdint>
#include <list>
#include <memory>
#include <mutex>
#include <string>
#include <thread>

#include "persistence/base/descriptor.hpp"

namespace ferry::bench {

struct LinkShape {
  std::chrono::microseconds round_trip{0};
  double bits_per_second = 0;  ///< Each way. 0 is no limit.
  /// Its connections take turns on one wire, and each takes a round trip to open. Otherwise each
  /// has the whole rate, behind a deep buffer.
  bool is_shared = false;
};

inline constexpr LinkShape reference_link{std::chrono::milliseconds(40), 50e6};
inline constexpr LinkShape shared_reference_link{reference_link.round_trip,
                                                 reference_link.bits_per_second, true};

/// A TCP proxy on loopback that plays a slow link, and can break it.
class Shaper {
 public:
  /// `target` is 127.0.0.1:PORT.
  explicit Shaper(const std::string& target, LinkShape shape = {});
  ~Shaper();

  [[nodiscard]] const std::string& address() const { return address_; }

  /// Both ways together, as ZeroMQ wrote them.
  [[nodiscard]] std::uint64_t bytes() const { return bytes_; }
  [[nodiscard]] std::size_t connections() const { return accepted_; }

  /// Resets all connections, and loses the bytes that are under way. New ones work.
  void cut();

  /// While silent, connections stay open and all that is sent is lost. Ending it cuts them.
  void set_silent(bool silent);

 private:
  class Connection;
  void accept_all();

  std::uint16_t target_port_;
  LinkShape shape_;
  detail::Descriptor listener_;
  std::string address_;
  std::atomic<std::uint64_t> bytes_ = 0;
  std::atomic<std::size_t> accepted_ = 0;
  std::atomic<bool> silent_ = false;
  std::mutex wires_mutex_;
  std::array<std::chrono::steady_clock::time_point, 2> wires_free_at_;
  std::mutex mutex_;
  std::list<std::unique_ptr<Connection>> connections_;
  std::thread thread_;
};

}  // namespace ferry::bench
