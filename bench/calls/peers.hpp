// What Ferry's calls are compared with. Each answers a number with that number.
#pragma once

#include <memory>

#include "tests/support/process.hpp"

namespace ferry::bench {

/// How many calls are under way at once where they are pipelined.
inline constexpr int pipeline_depth = 1000;

/// A DEALER here and a ROUTER in another process, with CURVE.
class ZeroMqEcho {
 public:
  ZeroMqEcho();
  ~ZeroMqEcho();
  void call(int number);
  /// Has the server send that many bytes, in the pieces and the window of a read-ahead.
  void fetch(std::uint64_t bytes);

 private:
  struct Parts;
  std::unique_ptr<Parts> parts_;
};

/// A node on loopback, and for each measurement a second one that calls it.
class ErlangEcho {
 public:
  struct Figures {
    double median_seconds = 0;
    double pipelined_per_second = 0;
  };

  ErlangEcho();
  [[nodiscard]] Figures measure(int calls, int pipelined_calls) const;

 private:
  [[nodiscard]] std::vector<std::string> erl(const std::string& name,
                                             const std::vector<std::string>& rest) const;

  test::Scratch home_;
  std::string port_;
  std::optional<test::Process> server_;
};

/// The mean time of a request and its response between two CAF actors on Ferry's scheduler.
double bare_caf_seconds(int calls);

}  // namespace ferry::bench
