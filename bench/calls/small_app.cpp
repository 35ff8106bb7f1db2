// usage: ferry-bench-app DATA
//
// A whole app in one file: it offloads one call, and prints the result.
#include <cstdio>
#include <ferry/ferry.hpp>
#include <numeric>

struct Summer {
  long total = 0;

  long add(const std::vector<int>& numbers) {
    return total = std::accumulate(numbers.begin(), numbers.end(), total);
  }
  MSGPACK_DEFINE_MAP(total);
};
FERRY_ACTOR(Summer, "bench.summer", 1, add);

int main(int /*count*/, char** arguments) try {
  ferry::Node node({.data = arguments[1]});
  const auto summer = node.spawn<Summer>();
  summer.move_to("cloud");
  std::printf("%ld\n", summer.call<&Summer::add>(std::vector{1, 2, 3}).get());
  std::fflush(stdout);
} catch (const std::exception& error) {
  std::fprintf(stderr, "%s\n", error.what());
  return 1;
}
