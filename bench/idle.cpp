#include <array>

#include "bench/benchmarks.hpp"
#include "bench/nodes.hpp"
#include "bench/noise.hpp"
#include "bench/process_usage.hpp"
#include "tests/support/served.hpp"

namespace ferry::bench {
namespace {

using test::Served;

constexpr std::chrono::seconds settling{3};
constexpr std::chrono::seconds window{20};
constexpr std::size_t used_bytes = std::size_t{4} << 20U;

std::string command(const Served& server, std::vector<std::string> words) {
  auto finished = server.ferry(std::move(words));
  if (finished.status != 0) throw std::runtime_error(finished.err);
  return std::move(finished.out);
}

/// A fresh process would hide the threads, timers and memory that work leaves behind.
void use(const Served& server) {
  const test::Scratch scratch;
  test::write_file(scratch / "file", Noise(1).take(used_bytes));
  VisitingReader(server.invite(), scratch / "file").read(used_bytes);
  command(server, {"forget", VisitingReader::device_name});
  command(server, {"status"});
}

void check_connected(const Served& server) {
  auto peers = command(server, {"peers", "--json"});
  std::erase(peers, ' ');
  if (peers.find("\"connected\":true") == std::string::npos) {
    throw std::runtime_error("the idle nodes did not stay connected");
  }
}

}  // namespace

void measure_idle(Report& report) {
  const std::vector<std::string> load{"--load", FERRY_BENCH_NODES};
  const Served listener(load);
  const Served dialler(load);
  const Served lonely(load);
  Served gone;
  command(dialler, {"join", listener.invite(), "--as", "listener"});
  command(lonely, {"join", gone.invite(), "--as", "gone"});

  struct Subject {
    std::string name;
    const Served& server;
    ContextSwitches before;
  };
  std::array subjects{Subject{"idle/listener", listener}, Subject{"idle/dialler", dialler},
                      Subject{"idle/dialler-with-peer-down", lonely}};
  for (const auto& subject : subjects) use(subject.server);
  gone.stop(SIGKILL);
  std::this_thread::sleep_for(settling);

  for (auto& subject : subjects) subject.before = context_switches(subject.server.process().id());
  std::this_thread::sleep_for(window);
  for (const auto& [name, server, before] : subjects) {
    const auto process = server.process().id();
    const auto switches = switches_between(before, context_switches(process));
    report.add(name + "/wake-ups-per-s", switches / window.count(), at_most(2));
    report.add(name + "/resident-MB", resident_megabytes(process), below(40));
  }
  check_connected(dialler);
}

}  // namespace ferry::bench
