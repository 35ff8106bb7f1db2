// usage: ferry-bench-smallest DATA
//
// Stops itself once it has a Node, and again once it has offloaded a call, so that it can be
// measured.
#include <csignal>
#include <cstdio>
#include <ferry/ferry.hpp>

int twice(int number) { return 2 * number; }
FERRY_FUNCTION(twice, "bench.twice", 1);

int main(int /*count*/, char** arguments) try {
  ferry::Node node({.data = arguments[1]});
  std::raise(SIGSTOP);
  const int result = node.run<twice>("cloud", 21).get();
  std::raise(SIGSTOP);
  return result == 42 ? 0 : 1;
} catch (const std::exception& error) {
  std::fprintf(stderr, "%s\n", error.what());
  return 1;
}
