// What the smallest app that offloads costs its device.
#include <fmt/core.h>
#include <sys/wait.h>

#include <set>

#include "bench/benchmarks.hpp"
#include "bench/calls/measuring.hpp"
#include "bench/process_usage.hpp"
#include "ferry/node.hpp"
#include "tests/support/served.hpp"

namespace ferry::bench {
namespace {

namespace fs = std::filesystem;

constexpr int rounds = 21;

void await_stop(const test::Process& app) {
  siginfo_t how{};
  if (::waitid(P_PID, app.id(), &how, WSTOPPED | WEXITED) != 0 || how.si_code != CLD_STOPPED)
    throw std::runtime_error("the app has ended early: " + app.err());
}

/// The size of the libraries that the process has mapped, as their packages install them.
double library_megabytes(pid_t process) {
  std::set<fs::path> libraries;
  std::ifstream mappings(fmt::format("/proc/{}/maps", process));
  for (std::string line; std::getline(mappings, line);) {
    if (line.find(".so") != std::string::npos) libraries.insert(line.substr(line.find('/')));
  }
  const test::Scratch scratch;
  double bytes = 0;
  for (const auto& library : libraries) {
    test::run({"strip", "-o", scratch / "stripped", library});
    bytes += static_cast<double>(fs::file_size(scratch / "stripped"));
  }
  return bytes / 1e6;
}

}  // namespace

void measure_device(Report& report) {
  const test::Served cloud({"--allow-code"});
  const test::Scratch data;
  Node({.data = data.path()}).join(cloud.invite(), "cloud");
  Samples samples;
  for (int round = 0; round < rounds; ++round) {
    std::optional<test::Process> app;
    samples.add(
        "start", seconds_of([&] {
          await_stop(app.emplace(std::vector<std::string>{FERRY_BENCH_SMALLEST, data.path()}));
        }));
    samples.add("started", resident_megabytes(app->id()));
    app->signal(SIGCONT);
    await_stop(*app);
    samples.add("used", resident_megabytes(app->id()));
    samples.add("private",
                status_field(fmt::format("/proc/{}", app->id()), "RssAnon:") * 1024 / 1e6);
    if (round == 0) report.add("device/installed-libraries-MB", library_megabytes(app->id()));
    app->signal(SIGCONT);
    if (app->wait().status != 0) throw std::runtime_error("the app got a wrong answer");
  }
  report.add("device/to-a-usable-node-ms", samples.median("start") * 1000, at_most(30));
  report.add("device/started/resident-MB", samples.median("started"), at_most(20));
  report.add("device/after-a-call/resident-MB", samples.median("used"), at_most(20));
  report.add("device/after-a-call/private-MB", samples.median("private"));
}

}  // namespace ferry::bench
