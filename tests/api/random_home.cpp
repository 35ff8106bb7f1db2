// usage: ferry-random-home DATA DIRECTORY PLACE FIRST-SEED kill|stop
// The home of a RandomCaller that outlives it. Prints the answers to a few batches of calls.
#include <csignal>
#include <iostream>

#include "tests/api/random_caller.hpp"

int main(int count, char** arguments) try {
  using ferry::test::RandomCaller;
  const std::vector<std::string> words(arguments + 1, arguments + count);
  ferry::Node node({.data = words.at(0)});
  auto caller = node.find<RandomCaller>("caller");
  if (!caller) {
    caller = node.spawn_with<RandomCaller>({.name = "caller", .checkpoint_interval = {}},
                                           node.open_directory(words.at(1)));
  }
  caller.move_to(words.at(2));
  for (std::uint64_t batch = 0; batch < 3; ++batch) {
    const auto seed = std::stoull(words.at(3)) + batch;
    for (const auto& line : caller.call<&RandomCaller::make_calls>(seed, 25).get()) {
      std::cout << line << '\n';
    }
  }
  std::cout.flush();
  if (words.at(4) == "kill") std::ignore = std::raise(SIGKILL);
} catch (const std::exception& error) {
  std::cerr << error.what() << '\n';
  return 1;
}
