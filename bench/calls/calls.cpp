#include <malloc.h>

#include <future>
#include <map>

#include "bench/benchmarks.hpp"
#include "bench/calls/actors.hpp"
#include "bench/calls/measuring.hpp"
#include "bench/calls/peers.hpp"
#include "bench/commands.hpp"
#include "bench/noise.hpp"
#include "bench/shaper.hpp"
#include "persistence/state/store.hpp"
#include "tests/support/served.hpp"

namespace ferry::bench {
namespace {

constexpr int rounds = 7;
constexpr double round_trip = std::chrono::duration<double>(reference_link.round_trip).count();
constexpr double link_rate = reference_link.bits_per_second / 8;

/// This process as a device, and a `ferry serve`.
struct Pair {
  explicit Pair(std::optional<LinkShape> shape = {}) {
    if (shape) link.emplace(cloud.address(), *shape);
    node.join(cloud.invite(), "cloud", link ? link->address() : "");
  }

  template <class Actor, class... Arguments>
  Ref<Actor> on_cloud(Arguments&&... arguments) {
    auto actor = node.spawn<Actor>(std::forward<Arguments>(arguments)...);
    actor.move_to("cloud");
    return actor;
  }

  test::Scratch files;
  test::Served cloud{{"--load", FERRY_BENCH_NODES}};
  std::optional<Shaper> link;
  Node node{{.temporary = true}};
};

void call(const Ref<Echo>& echo, int number) {
  check(echo.call<&Echo::echo>(number).get(), number);
}

template <class Call>
double median_seconds(int calls, const Call& call) {
  std::vector<double> times;
  times.reserve(calls);
  for (int number = 0; number < calls; ++number) times.push_back(seconds_of([&] { call(number); }));
  return median_of(times);
}

void measure_remote_calls(Report& report) {
  constexpr int calls = 3000;
  constexpr int pipelined_calls = 100'000;
  Pair pair;
  ZeroMqEcho zeromq;
  const ErlangEcho erlang;
  // The home journals each call to a task that has moved, and none to an actor that never has.
  const auto moved = pair.on_cloud<Echo>();
  const std::map<std::string, Ref<Echo>> echoes{
      {"moved-task", moved}, {"servers-actor", moved.call<&Echo::spawn_here>().get()}};
  const auto store = detail::value_or_throw(detail::open_rocks_store(pair.files / "store"));
  int key = 1'000'000;
  Samples times;
  Samples rates;
  for (int round = 0; round < rounds; ++round) {
    times.add("zeromq", median_seconds(calls, [&](int number) { zeromq.call(number); }));
    for (const auto& each : echoes) {
      times.add(each.first, median_seconds(calls, [&](int number) { call(each.second, number); }));
    }
    times.add(
        "one-write-to-rocksdb", median_seconds(calls, [&](int /*number*/) {
          detail::value_or_throw(store->commit({{std::to_string(++key), std::string(100, 'x')}},
                                               detail::Store::Survives::kill));
        }));
    const auto figures = erlang.measure(calls, pipelined_calls);
    times.add("erlang", figures.median_seconds);
    rates.add("erlang", figures.pipelined_per_second);
    for (const auto& [name, echo] : echoes)
      rates.add(name, pipelined_per_second(echo, pipelined_calls));
  }
  for (const std::string name : {"zeromq", "erlang", "one-write-to-rocksdb"})
    report.add("calls/remote/" + name + "/us", 1e6 * times.median(name));
  for (const auto& [name, echo] : echoes) {
    report.add("calls/remote/" + name + "/us", 1e6 * times.median(name));
    report.add("calls/remote/" + name + "/over-zeromq", times.ratio(name, "zeromq"));
    report.add("calls/remote/" + name + "/over-erlang", times.ratio(name, "erlang"), at_most(1.5));
  }
  report.add("calls/pipelined/erlang/thousands-per-s", rates.median("erlang") / 1000);
  for (const auto& [name, echo] : echoes) {
    report.add("calls/pipelined/" + name + "/thousands-per-s", rates.median(name) / 1000);
    report.add("calls/pipelined/" + name + "/over-erlang", rates.ratio(name, "erlang"),
               at_least(2));
  }
}

void measure_neighbours(Report& report) {
  constexpr int calls = 50;
  Pair pair(reference_link);
  const auto caller = pair.on_cloud<Echo>();
  const auto echo = pair.on_cloud<Echo>();
  const auto seconds =
      median_seconds(rounds, [&](int /*round*/) { caller.call<&Echo::call>(echo, calls).get(); });
  report.add("calls/neighbours/50-calls/s", seconds, at_most(0.3));
}

void measure_local_calls(Report& report) {
  constexpr int calls = 30'000;
  Node node({.temporary = true});
  const auto caller = node.spawn<Echo>();
  const auto echo = node.spawn<Echo>();
  Samples times;
  for (int round = 0; round < rounds; ++round) {
    times.add("caf", bare_caf_seconds(calls));
    times.add("ferry", seconds_of([&] { caller.call<&Echo::call>(echo, calls).get(); }) / calls);
  }
  report.add("calls/local/caf/us", 1e6 * times.median("caf"));
  report.add("calls/local/ferry/us", 1e6 * times.median("ferry"));
  report.add("calls/local/over-caf", times.ratio("ferry", "caf"), at_most(3));
}

void measure_move(Report& report) {
  constexpr std::size_t state_bytes = std::size_t{64} << 10U;
  Pair pair(reference_link);
  std::vector<File> files;
  for (int number = 0; number < 100; ++number) {
    const auto path = pair.files / std::to_string(number);
    test::write_file(path, Noise(number).take(4096));
    files.push_back(pair.node.open(path, O_RDWR));
  }
  const auto task = pair.node.spawn<Laden>(std::move(files), std::string(state_bytes, '\0'));
  Samples times;
  for (std::uint64_t move = 0; move < std::uint64_t{2} * rounds; ++move) {
    const auto* place = move % 2 == 0 ? "cloud" : "home";
    task.call<&Laden::work>(move).get();
    times.add(place, seconds_of([&] { task.move_to(place); }));
  }
  // Only the state counts as bytes that have to cross. What describes the files is Ferry's cost.
  const double least = round_trip + state_bytes / link_rate;
  for (const std::string place : {"cloud", "home"}) {
    report.add("calls/move/to-" + place + "/ms", 1e3 * times.median(place));
    report.add("calls/move/to-" + place + "/over-the-least", times.median(place) / least,
               at_most(1.25));
  }
}

/// The times of the calls that a few threads make until `transfer` is over, in order.
std::vector<double> calls_during(const Future<void>& transfer, const Ref<Echo>& echo) {
  std::vector<std::future<std::vector<double>>> callers(8);
  for (auto& caller : callers) {
    caller = std::async(std::launch::async, [&] {
      std::vector<double> times;
      while (!transfer.wait_for(std::chrono::milliseconds(times.size() % 11))) {
        times.push_back(seconds_of([&] { call(echo, 1); }));
      }
      return times;
    });
  }
  std::vector<double> all;
  for (auto& caller : callers) std::ranges::copy(caller.get(), std::back_inserter(all));
  std::ranges::sort(all);
  transfer.get();
  return all;
}

void measure_beside_bulk(Report& report) {
  constexpr std::size_t bytes = std::size_t{48} << 20U;
  Pair pair(reference_link);
  test::write_file(pair.files / "bulk", Noise(1).take(bytes));
  const auto echo = pair.on_cloud<Echo>();
  std::vector<File> files;
  files.push_back(pair.node.open(pair.files / "bulk", O_RDWR));
  const auto task = pair.on_cloud<Laden>(std::move(files));
  for (const std::string way : {"read", "write"}) {
    std::vector<double> times;
    const auto seconds = seconds_of([&] {
      times = calls_during(
          way == "read" ? task.call<&Laden::read_all>() : task.call<&Laden::write>(bytes), echo);
    });
    report.add("calls/beside-bulk/" + way + "/p99-in-round-trips",
               times.at(times.size() * 99 / 100) / round_trip, at_most(2));
    report.add("calls/beside-bulk/" + way + "/median-in-round-trips",
               median_of(times) / round_trip);
    report.add("calls/beside-bulk/" + way + "/share-of-the-link", bytes / seconds / link_rate);
  }
}

double heap_bytes() {
  const auto heap = ::mallinfo2();
  return static_cast<double>(heap.uordblks + heap.hblkhd);
}

/// Actors that have each been called once.
struct Crowd {
  explicit Crowd(std::size_t size) : actors(size) {
    const auto before = heap_bytes();
    for (auto& actor : actors) call(actor = pair.node.spawn<Echo>(), 1);
    bytes_each = (heap_bytes() - before) / static_cast<double>(size);
  }

  const Ref<Echo>& any() { return actors[dice() % actors.size()]; }

  Pair pair;
  std::vector<Ref<Echo>> actors;
  std::mt19937 dice{1};  // NOLINT(*-random-generator-seed): each run picks the same actors
  double bytes_each = 0;
};

void measure_crowd(Report& report) {
  Crowd few(1000);
  Crowd many(100'000);
  report.add("calls/crowd/KiB-per-idle-actor", many.bytes_each / 1024, at_most(2));
  Samples times;
  for (int round = 0; round < rounds; ++round) {
    for (auto* crowd : {&few, &many}) {
      times.add("call-among-" + std::to_string(crowd->actors.size()),
                median_seconds(3000, [&](int number) { call(crowd->any(), number); }));
    }
  }
  for (int round = 0; round < rounds; ++round) {
    for (auto* crowd : {&few, &many}) {
      const auto there_and_back = [&](int /*number*/) {
        const auto& actor = crowd->any();
        actor.move_to("cloud");
        actor.move_to("home");
      };
      times.add("move-among-" + std::to_string(crowd->actors.size()),
                median_seconds(50, there_and_back) / 2);
    }
  }
  for (const std::string work : {"call", "move"}) {
    const auto name = work + "-among-";
    for (const auto* size : {"1000", "100000"})
      report.add("calls/crowd/" + name + size + "/us", 1e6 * times.median(name + size));
    report.add("calls/crowd/" + work + "/growth", times.ratio(name + "100000", name + "1000"),
               at_most(1.25));
  }
}

}  // namespace

void measure_calls(const Options& options, Report& report) {
  if (options.parts.has("remote")) measure_remote_calls(report);
  if (options.parts.has("neighbours")) measure_neighbours(report);
  if (options.parts.has("local")) measure_local_calls(report);
  if (options.parts.has("move")) measure_move(report);
  if (options.parts.has("bulk")) measure_beside_bulk(report);
  if (options.parts.has("crowd")) measure_crowd(report);
}

}  // namespace ferry::bench
