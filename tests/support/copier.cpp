#include "tests/support/copier.hpp"

#include <fstream>

#include "tests/support/actors.hpp"

namespace ferry::test {

void Copier::copy(std::size_t size) {
  const auto step = std::to_string(steps++);
  Probe().wait_for_file(gates + "/" + step);
  output.write(input.read(size));
  places += this_actor::where() + " ";
  std::ofstream(gates + "/passed " + step, std::ios::app) << '.';
}

void Copier::trickle() {
  output.write(input.read(1));
  this_actor::after<&Copier::trickle>(std::chrono::milliseconds(2));
}

}  // namespace ferry::test
