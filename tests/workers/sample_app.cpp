// usage: sample-app DATA NODE [GATE]
//
// Moves an actor to NODE, and prints what it answers. With GATE, it asks again once that file
// exists.
#include <ferry/ferry.hpp>
#include <iostream>
#include <thread>

extern "C" int sample_edition();

struct Sample {
  int calls = 0;

  std::string describe(const std::string& greeting) {
    std::cout << greeting << '\n';
    std::cerr << "call " << ++calls << '\n';
    return "edition " + std::to_string(sample_edition());
  }
  MSGPACK_DEFINE_MAP(calls);
};
FERRY_ACTOR(Sample, "test.sample", 1, describe);

int main(int count, char** arguments) try {
  ferry::Node node({.data = arguments[1]});
  const auto sample = node.spawn<Sample>();
  const auto ask = [&] {
    const auto answer = sample.call<&Sample::describe>("hello").get();
    std::cout << answer << " at " << sample.where() << '\n' << std::flush;
  };
  // Placement considers only the peers that are connected.
  while (!node.peers().at(0).connected) std::this_thread::sleep_for(std::chrono::milliseconds(1));
  sample.move_to(arguments[2]);
  ask();
  if (count < 4) return 0;
  while (!std::filesystem::exists(arguments[3]))
    std::this_thread::sleep_for(std::chrono::milliseconds(2));
  ask();
} catch (const std::exception& error) {
  std::cerr << error.what() << '\n';
  return 1;
}
