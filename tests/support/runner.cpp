#include "tests/support/runner.hpp"

#include "tests/support/process.hpp"

namespace ferry::test {

void Runner::start(const std::string& then) {
  ending = then;
  tick();
}

void Runner::tick() {
  ++ticks;
  note_process();
  if (std::filesystem::exists(path + ".gate")) return finish();
  this_actor::after<&Runner::tick>(std::chrono::milliseconds(20));
}

int Runner::run() {
  note_process();
  if (!eventually([&] { return std::filesystem::exists(path + ".gate"); }))
    throw std::runtime_error("the gate stayed shut");
  finish();
  return process();
}

int Runner::process() const { return ::getpid(); }

void Runner::note_process() {
  if (processes.empty() || processes.back() != process()) processes.push_back(process());
  write_file(path + ".on-" + std::to_string(process()), "");
}

void Runner::finish() {
  if (result.is_open()) result.write("finished\n");
  ++finishes;
  std::ofstream(path, std::ios::app) << "finished\n";
  if (ending == "stop") return this_actor::stop();
  if (!ending.empty()) this_actor::move_to(ending);
}

}  // namespace ferry::test
