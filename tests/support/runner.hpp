#pragma once

#include "ferry/ferry.hpp"

namespace ferry::test {

/// Ticks by itself until the file `path`.gate exists. Outside Ferry, it makes `path`.on-PID in each
/// process that it ticks in, and appends a line to `path` when it finishes.
struct Runner {
  std::string path;
  File result;  ///< If it is open, the finish is written there first.
  std::string ending;
  int ticks = 0;
  int finishes = 0;
  std::vector<int> processes;

  /// At its finish it stays, or else does what `then` says: "stop", or a node to move to.
  void start(const std::string& then);
  void tick();
  /// Blocks until the gate opens, and finishes.
  int run();
  [[nodiscard]] int process() const;
  [[nodiscard]] int finished() const { return finishes; }
  [[nodiscard]] std::vector<int> route() const { return processes; }

  void note_process();
  void finish();
  MSGPACK_DEFINE_MAP(path, result, ending, ticks, finishes, processes);
};
FERRY_ACTOR(Runner, "test.runner", 1, start, tick, run, process, finished, route);

}  // namespace ferry::test
