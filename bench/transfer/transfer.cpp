// What crosses the link for a job or a copy, and how long that takes, beside rsync.
#include "bench/benchmarks.hpp"
#include "bench/calls/measuring.hpp"
#include "bench/noise.hpp"
#include "bench/transfer/headers.hpp"
#include "bench/transfer/rigs.hpp"

namespace ferry::bench {
namespace {

namespace fs = std::filesystem;

constexpr int rounds = 5;
constexpr const char* pattern = "static_assert";

Words by_exec(const Words& program) {
  Words words{"exec", "--on=server", "--"};
  words.insert(words.end(), program.begin(), program.end());
  return words;
}

Words grep() { return {"grep", "-rl", pattern, "."}; }

void expect(bool holds, const std::string& what) {
  if (!holds) throw std::runtime_error(what + " gave a wrong result");
}

std::ptrdiff_t matches_in(const fs::path& tree) {
  return std::ranges::count(must({"grep", "-rl", pattern, tree}), '\n');
}

void measure_headers(const HeaderTree& headers, Report& report) {
  FerryRig ferry;
  const auto share_of_size = [&] {
    std::string output;
    const auto cost = ferry.run(headers.path(), by_exec(grep()), &output);
    expect(std::ranges::count(output, '\n') == matches_in(headers.path()), "grep");
    return cost.link_bytes / headers.bytes();
  };
  report.add("transfer/headers/link-bytes-over-size", share_of_size(), at_most(0.25));
  ferry.restart_server();
  report.add("transfer/headers/after-a-restart", share_of_size(), at_most(0.01));
}

void measure_insertion(Report& report) {
  constexpr std::size_t size = std::size_t{24} << 20U;
  const test::Scratch here;
  const test::Scratch fetched;
  const RsyncRig rsync;
  const FerryRig for_jobs;
  const FerryRig for_copies;
  const FerryRig for_fetches;
  auto bytes = Noise(1).take(size);
  const auto link_bytes = [&] {
    test::write_file(here / "noise", bytes);
    test::write_file(for_fetches.share / "noise", bytes);
    std::this_thread::sleep_for(std::chrono::milliseconds(20));
    std::string sum;
    const std::map<std::string, double> sent{
        {"rsync", rsync.send("-az", here.path()).link_bytes},
        {"exec", for_jobs.run(here.path(), by_exec({"cksum", "noise"}), &sum).link_bytes},
        {"cp-up", for_copies.run(here.path(), {"cp", "noise", "ferry://server/copy"}).link_bytes},
        {"cp-down",
         for_fetches.run(fetched.path(), {"cp", "ferry://server/copy/noise", "."}).link_bytes}};
    expect(sum == must({"env", "-C", here.path(), "cksum", "noise"}), "cksum");
    for (const auto& copy : {rsync.directory(), for_copies.share.path(), fetched.path()})
      expect(test::read_file(copy / "noise") == bytes, "a copy");
    return sent;
  };
  link_bytes();
  bytes.insert(size / 3, Noise(2).take(100'000));
  const auto sent = link_bytes();
  for (const auto& [way, cost] : sent) {
    const auto name = "transfer/insertion/" + way;
    report.add(name + "/link-bytes-over-size", cost / size,
               way == "rsync" ? std::nullopt : std::optional(at_most(0.03)));
    if (way != "rsync") report.add(name + "/over-rsync", cost / sent.at("rsync"), at_most(1.5));
  }
}

/// The CPU time of this process, but for the threads that play the link.
double own_cpu_seconds() {
  auto seconds = cpu_seconds_of(::getpid());
  const auto main_name = test::read_file("/proc/self/comm");
  for (const auto& thread : fs::directory_iterator("/proc/self/task")) {
    std::string name;
    double nanoseconds = 0;
    std::getline(std::ifstream(thread.path() / "comm"), name);
    std::ifstream(thread.path() / "schedstat") >> nanoseconds;
    if (name + '\n' == main_name && thread.path().filename() != std::to_string(::getpid()))
      seconds -= nanoseconds / 1e9;
  }
  return seconds;
}

Cost grep_by_actor(const HeaderTree& headers, std::ptrdiff_t expected) {
  const test::Served server({"--load", FERRY_BENCH_NODES});
  const Shaper link(server.address(), reference_link);
  Node node({.temporary = true});
  node.join(server.invite(), "server", link.address());
  const auto cpu_before = own_cpu_seconds();
  const auto seconds = seconds_of([&] {
    const auto searcher = node.spawn<Searcher>(node.open_directory(headers.path()));
    searcher.move_to("server");
    expect(searcher.call<&Searcher::count_files_with>(pattern).get() == expected, "the actor");
  });
  return {seconds, static_cast<double>(link.bytes()), own_cpu_seconds() - cpu_before};
}

void measure_grep(const HeaderTree& headers, Report& report) {
  const auto expected = matches_in(headers.path());
  Samples times;
  Samples cpu;
  const auto add = [&](const std::string& way, const Cost& cost) {
    times.add(way, cost.seconds);
    cpu.add(way, cost.device_cpu_seconds);
  };
  for (int round = 0; round < rounds; ++round) {
    const RsyncRig rsync;
    auto copied = rsync.send("-az", headers.path());
    // Starting grep there costs nothing.
    copied.seconds +=
        seconds_of([&] { expect(matches_in(rsync.directory()) == expected, "rsync"); });
    add("rsync", copied);
    std::string output;
    add("exec", FerryRig().run(headers.path(), by_exec(grep()), &output));
    expect(std::ranges::count(output, '\n') == expected, "grep");
    add("actor", grep_by_actor(headers, expected));
  }
  for (const std::string way : {"rsync", "exec", "actor"}) {
    const auto name = "transfer/cold-grep/" + way;
    report.add(name + "/s", times.median(way));
    report.add(name + "/device-cpu-s", cpu.median(way));
    if (way == "rsync") continue;
    report.add(name + "/over-rsync", times.ratio(way, "rsync"), at_most(1.25));
    report.add(name + "/device-cpu-over-rsync", cpu.ratio(way, "rsync"), at_most(1));
  }
}

void measure_backup(const HeaderTree& headers, Report& report) {
  const RsyncRig rsync;
  FerryRig ferry;
  const auto back_up = [&] {
    return ferry.run(headers.path(), {"cp", "-r", "--archive", ".", "ferry://server/copy"}).seconds;
  };
  report.add("transfer/backup/first/rsync/s", rsync.send("-az", headers.path()).seconds);
  report.add("transfer/backup/first/ferry/s", back_up());
  must({"diff", "-r", headers.path(), ferry.share.path()});
  Samples times;
  for (int round = 0; round < rounds; ++round) {
    times.add("rsync", rsync.send("-az", headers.path()).seconds);
    times.add("ferry", back_up());
  }
  ferry.stop_device();
  for (int round = 0; round < rounds; ++round) times.add("ferry-with-no-node-running", back_up());
  for (const std::string way : {"rsync", "ferry", "ferry-with-no-node-running"})
    report.add("transfer/backup/unchanged/" + way + "/s", times.median(way));
  report.add("transfer/backup/unchanged/over-rsync", times.ratio("ferry", "rsync"), at_most(1));
}

void measure_stream(Report& report) {
  constexpr std::size_t piece_bytes = std::size_t{1} << 20U;
  constexpr std::size_t pieces = 512;
  const test::Scratch share;
  const test::Scratch data;
  const test::Served server({"--share", "files=" + share.path().string()});
  must({FERRY_PROGRAM, "join", server.invite(), "--as", "server", "--data", data.path()});
  const MountPoint mount({FERRY_PROGRAM, "mount", "--data", data.path(), "ferry://server/files"});
  ZeroMqEcho zeromq;
  Noise noise(1);
  Samples rates;
  constexpr double megabytes = pieces * piece_bytes / 1e6;
  for (int round = 0; round < rounds; ++round) {
    const auto name = std::to_string(round);
    std::ofstream file(share / name);
    for (std::size_t piece = 0; piece < pieces; ++piece) file << noise.take(piece_bytes);
    file.close();
    must({"sync", share / name});
    rates.add("zeromq", megabytes / seconds_of([&] { zeromq.fetch(pieces * piece_bytes); }));
    rates.add("mount",
              megabytes / seconds_of([&] {
                must({"dd", "if=" + (mount.path() / name).string(), "of=/dev/null", "bs=1M"});
              }));
    fs::remove(share / name);
  }
  for (const std::string way : {"zeromq", "mount"})
    report.add("transfer/stream/" + way + "/MB-per-s", rates.median(way));
  report.add("transfer/stream/mount/over-zeromq", rates.ratio("mount", "zeromq"), at_least(0.8));
}

}  // namespace

void measure_transfers(const Options& options, Report& report) {
  const HeaderTree headers;
  if (options.parts.has("headers")) measure_headers(headers, report);
  if (options.parts.has("insertion")) measure_insertion(report);
  if (options.parts.has("grep")) measure_grep(headers, report);
  if (options.parts.has("backup")) measure_backup(headers, report);
  if (options.parts.has("stream")) measure_stream(report);
}

}  // namespace ferry::bench
