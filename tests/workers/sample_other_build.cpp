#include <ferry/ferry.hpp>

struct Sample {
  std::string calls;
  std::vector<double> history;

  [[nodiscard]] std::string describe(int times) const { return calls + std::to_string(times); }
  MSGPACK_DEFINE_MAP(calls, history);
};
FERRY_ACTOR(Sample, "test.sample", 1, describe);
