// What functions and local paths cost on the reference link.
#include <fmt/format.h>

#include <numeric>

#include "bench/benchmarks.hpp"
#include "bench/calls/measuring.hpp"
#include "bench/shaper.hpp"
#include "tests/support/served.hpp"

namespace ferry::bench {
namespace {

using test::Served;

constexpr int rounds = 9;
constexpr int map_items = 1000;
constexpr double round_trip = std::chrono::duration<double>(reference_link.round_trip).count();

std::string output_of(const std::vector<std::string>& command) {
  const auto finished = test::run(command);
  if (finished.status != 0) throw std::runtime_error(finished.err);
  return finished.out;
}

void measure_run_and_map(const std::string& name, const Served& cloud, Report& report) {
  const Shaper link(cloud.address(), reference_link);
  Node node({.temporary = true});
  node.join(cloud.invite(), "cloud", link.address());
  const auto echo = node.spawn<Echo>();
  echo.move_to("cloud");
  std::vector<long> items(map_items);
  std::iota(items.begin(), items.end(), 0);

  Samples samples;
  for (int round = 0; round < rounds; ++round) {
    samples.add("call", seconds_of([&] { check(echo.call<&Echo::echo>(round).get(), round); }));
    samples.add("run", seconds_of([&] {
                  check(static_cast<int>(node.run<square>("cloud", round).get()), round * round);
                }));
    samples.add("map", seconds_of([&] {
                  int item = 0;
                  for (const long result : node.map<square>("cloud", items)) {
                    check(static_cast<int>(result), item * item);
                    ++item;
                  }
                  check(item, map_items);
                }));
  }
  const auto prefix = "functions/" + name;
  report.add(prefix + "/actor-call/round-trips", samples.median("call") / round_trip);
  report.add(prefix + "/run/round-trips", samples.median("run") / round_trip, at_most(1.2));
  report.add(prefix + "/map-of-1000/round-trips", samples.median("map") / round_trip, at_most(10));
}

// It runs examples/sql.cpp, whose code the first query sends.
void measure_one_row(Report& report) {
  const Served cloud({"--allow-code"});
  const Shaper link(cloud.address(), reference_link);
  const test::Scratch device;
  const auto data = device / "data";
  output_of({FERRY_PROGRAM, "join", cloud.invite(), "--as", "cloud", "--address", link.address(),
             "--data", data});
  const auto query = [&](const std::filesystem::path& database, const std::string& sql) {
    return output_of({"env", "FERRY_DATA=" + data.string(), FERRY_SQL, "cloud", database, sql});
  };
  query(device / "empty.db", "select 1");

  Samples samples;
  for (int round = 0; round < rounds; ++round) {
    const auto database = device / fmt::format("{}.db", round);
    output_of({"sqlite3", database,
               "create table notes(id integer primary key, body blob); insert into notes select "
               "value, randomblob(1000) from generate_series(1, 20000)"});
    const auto sql = fmt::format("select hex(body) from notes where id = {}", 1000 + 2111 * round);
    const auto expected = output_of({"sqlite3", database, sql});
    const auto bytes = link.bytes();
    samples.add("time", seconds_of([&] {
                  if (query(database, sql) != expected) throw std::runtime_error("a wrong row");
                }));
    samples.add("bytes", static_cast<double>(link.bytes() - bytes));
    samples.add("size", static_cast<double>(file_size(database)));
  }
  report.add("functions/one-row/database/MB", samples.median("size") / 1e6);
  report.add("functions/one-row/MB-on-the-link", samples.median("bytes") / 1e6, below(1));
  report.add("functions/one-row/whole-program/s", samples.median("time"));
}

}  // namespace

void measure_functions(Report& report) {
  measure_run_and_map("loaded", Served({"--load", FERRY_BENCH_NODES}), report);
  measure_run_and_map("worker", Served({"--allow-code"}), report);
  measure_one_row(report);
}

}  // namespace ferry::bench
