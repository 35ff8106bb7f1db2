// usage: ferry-bench-detached DATA FILE LAST
// Has a detached task on "cloud" write 1 to LAST to FILE, or finds the task of an earlier run. It
// prints "handed over", and ends when the task has.
#include <iostream>
#include <thread>

#include "tests/support/survivors.hpp"

int main(int count, char** arguments) try {
  using ferry::test::Scribe;
  if (count != 4) return 2;
  const int last = std::stoi(arguments[3]);
  ferry::Node node({.data = arguments[1]});
  auto scribe = node.find<Scribe>("scribe");
  if (!scribe) {
    scribe = node.spawn_with<Scribe>({.name = "scribe",
                                      .checkpoint_interval = std::chrono::milliseconds(300),
                                      .is_detached = true},
                                     node.open(arguments[2], O_WRONLY | O_CREAT));
    scribe.move_to("cloud");
    scribe.call<&Scribe::run_to>(last, 10'000).get();
  }
  std::cout << "handed over\n" << std::flush;
  while (scribe.call<&Scribe::count>().get() < last)
    std::this_thread::sleep_for(std::chrono::milliseconds(50));
  scribe.stop();
  return 0;
} catch (const std::exception& error) {
  std::cerr << error.what() << '\n';
  return 1;
}
