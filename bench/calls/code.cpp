// What it costs that code travels and runs in workers.
#include <nlohmann/json.hpp>

#include "bench/benchmarks.hpp"
#include "bench/calls/measuring.hpp"
#include "bench/noise.hpp"
#include "bench/process_usage.hpp"
#include "bench/shaper.hpp"
#include "tests/support/served.hpp"

namespace ferry::bench {

struct Crasher {
  void crash() const { std::raise(SIGSEGV); }
};
FERRY_ACTOR(Crasher, "bench.crasher", 1, crash);

namespace {

namespace fs = std::filesystem;
using test::Served;

constexpr int rounds = 7;
constexpr std::size_t app_bytes = 200'000;

nlohmann::json workers_of(const Served& server) {
  return nlohmann::json::parse(server.ferry({"ps", "--json"}).out)["workers"];
}

void await_no_worker(const Served& server) {
  if (!test::eventually([&] { return workers_of(server).empty(); }))
    throw std::runtime_error("a worker did not end");
}

void measure_first_result(Report& report) {
  const Served cloud({"--allow-code"});
  const Shaper link(cloud.address(), reference_link);
  const test::Scratch device;
  const auto joined = test::run({FERRY_PROGRAM, "join", cloud.invite(), "--as", "cloud",
                                 "--address", link.address(), "--data", device / "data"});
  if (joined.status != 0) throw std::runtime_error(joined.err);

  const auto program = test::read_file(FERRY_BENCH_APP);
  const auto padding = std::max<std::size_t>(app_bytes - std::min(app_bytes, program.size()), 16);
  Samples samples;
  for (int round = 0; round < rounds; ++round) {
    // Other bytes at its end make it a build that the server has not seen.
    fs::remove(device / "app");
    test::write_file(device / "app", program + Noise(round + 1).take(padding));
    fs::permissions(device / "app", fs::perms::owner_all);
    for (const std::string run : {"new", "again"}) {
      const auto bytes = link.bytes();
      std::optional<test::Process> app;
      samples.add(run, seconds_of([&] {
                    if (app.emplace(std::vector<std::string>{device / "app", device / "data"})
                            .first_line() != "6")
                      throw std::runtime_error("the app gave a wrong answer");
                  }));
      app->wait();
      samples.add(run + "-bytes", static_cast<double>(link.bytes() - bytes));
      await_no_worker(cloud);
    }
  }
  report.add("code/app/kB", static_cast<double>(program.size() + padding) / 1000);
  for (const auto& [run, target] : {std::pair("new", 0.6), std::pair("again", 0.3)}) {
    const auto name = std::string("code/first-result/") + run;
    report.add(name + "/s", samples.median(run), at_most(target));
    report.add(name + "/kB-on-the-link", samples.median(std::string(run) + "-bytes") / 1000);
  }
}

void measure_pipelined_calls(Report& report) {
  constexpr int calls = 100'000;
  const Served loaded({"--load", FERRY_BENCH_NODES});
  const Served with_workers({"--allow-code"});
  Node node({.temporary = true});
  node.join(loaded.invite(), "in-process");
  node.join(with_workers.invite(), "worker");
  std::map<std::string, Ref<Echo>> echoes;
  for (const auto* name : {"in-process", "worker"})
    (echoes[name] = node.spawn<Echo>()).move_to(name);
  Samples rates;
  for (int round = 0; round < rounds; ++round) {
    for (const auto& [name, echo] : echoes) rates.add(name, pipelined_per_second(echo, calls));
  }
  for (const auto& [name, echo] : echoes)
    report.add("code/pipelined/" + name + "/thousands-per-s", rates.median(name) / 1000);
  report.add("code/pipelined/worker/over-in-process", rates.ratio("worker", "in-process"),
             at_least(0.7));
}

void measure_crash(Report& report) {
  const Served cloud({"--allow-code"});
  const Shaper link(cloud.address(), reference_link);
  Node node({.temporary = true});
  node.join(cloud.invite(), "cloud", link.address());
  const auto crasher = node.spawn<Crasher>();
  const auto echo = node.spawn<Echo>();
  crasher.move_to("cloud");
  echo.move_to("cloud");
  std::vector<double> times;
  for (int round = 0; round < rounds; ++round) {
    crasher.checkpoint();
    echo.checkpoint();
    const pid_t worker = workers_of(cloud).at(0)["pid"];
    const auto crashed = crasher.call<&Crasher::crash>();
    test::eventually([&] { return ::kill(worker, 0) != 0; });
    times.push_back(seconds_of([&] { check(echo.call<&Echo::echo>(round).get(), round); }));
    if (!crashed.wait_for(std::chrono::minutes(1)))
      throw std::runtime_error("a crash was not reported");
  }
  report.add("code/crash-until-another-actor-answers/s", median_of(times), at_most(0.5));
  report.add("code/crash-until-another-actor-answers/longest/s", std::ranges::max(times));
}

void measure_idle_server(Report& report) {
  constexpr std::chrono::seconds window{10};
  const Served loaded({"--load", FERRY_BENCH_NODES});
  const Served with_workers({"--allow-code"}, "[workers]\nidle_time = '0.1s'");
  {
    Node node({.temporary = true});
    node.join(with_workers.invite(), "cloud");
    node.spawn<Echo>().move_to("cloud");
    node.join(loaded.invite(), "loaded");
    node.spawn<Echo>().move_to("loaded");
  }
  await_no_worker(with_workers);
  std::this_thread::sleep_for(std::chrono::seconds(3));
  const std::map<std::string, pid_t> servers{{"load", loaded.process().id()},
                                             {"allow-code", with_workers.process().id()}};
  std::map<std::string, ContextSwitches> before;
  for (const auto& [name, process] : servers) before[name] = context_switches(process);
  std::this_thread::sleep_for(window);
  for (const auto& [name, process] : servers) {
    const auto switches = switches_between(before[name], context_switches(process));
    report.add("code/idle/" + name + "/wake-ups-per-s", switches / window.count(), at_most(2));
    report.add("code/idle/" + name + "/resident-MB", resident_megabytes(process), below(40));
  }
}

}  // namespace

void measure_code(Report& report) {
  measure_first_result(report);
  measure_pipelined_calls(report);
  measure_crash(report);
  measure_idle_server(report);
}

}  // namespace ferry::bench
