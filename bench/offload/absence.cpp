// The device goes away while a job and a detached task work on its files.
#include <fmt/format.h>

#include <mutex>

#include "bench/benchmarks.hpp"
#include "bench/commands.hpp"
#include "bench/shaper.hpp"
#include "persistence/base/parallel.hpp"
#include "tests/simulation/dice.hpp"
#include "tests/support/served.hpp"

namespace ferry::bench {
namespace {

namespace fs = std::filesystem;
using namespace std::chrono_literals;
using test::Process;
using test::read_file;
using test::write_file;

enum class Fault : std::uint8_t { frozen, killed, new_address };

std::string numbers_to(int last) {
  std::string text;
  for (int number = 1; number <= last; ++number) text += fmt::format("{}\n", number);
  return text;
}

/// A server, and a device whose directory `work` its jobs share.
class Pair {
 public:
  explicit Pair(const std::string& config, LinkShape shape = {})
      : cloud({"--allow-exec", "--load", FERRY_TEST_ACTORS}, config), link(cloud.address(), shape) {
    write_file(data / "ferry.toml", config);
    fs::create_directory(work);
    must(ferry("join", {cloud.invite(), "--as", "cloud", "--address", link.address()}));
  }

  [[nodiscard]] Words ferry(const std::string& command, const Words& more) const {
    Words words{"env", "-C", work, FERRY_PROGRAM, command, "--data", data};
    words.insert(words.end(), more.begin(), more.end());
    return words;
  }
  /// Returns the job's id. `$0` is a directory that the job reaches without Ferry.
  [[nodiscard]] std::string start_job(const std::string& script) const {
    return must(ferry("exec", {"--on", "cloud", "--detach", "--prefetch", "--", "bash", "-euc",
                               script, outside.path()}))
        .substr(0, 8);
  }

  test::Scratch scratch;
  test::Scratch outside;
  const fs::path data = scratch / "data";
  const fs::path work = scratch / "work";
  test::Served cloud;
  Shaper link;
};

class Round {
 public:
  explicit Round(std::size_t number) : dice_(number) {}

  /// Throws what went wrong.
  void play(Fault fault) {
    write_file(pair_.work / "both", "first\n");
    start_node();
    const auto job = pair_.start_job(fmt::format(
        R"(echo run >>"$0/runs"; for n in $(seq {}); do echo $n >>lines; echo "<$n>" >>both; sleep 0.02; done; echo end)",
        last));
    start_app();
    std::this_thread::sleep_for(1ms * dice_.below(1200));
    strike(fault);

    must(pair_.ferry("wait", {job}));
    if (const auto app = app_->wait(); app.status != 0) throw std::runtime_error(app.err);
    check(read_file(pair_.outside / "runs") == "run\n", "the job did not run once");
    check(must(pair_.ferry("logs", {job})) == "end\n", "the job's output is wrong");
    check(read_file(pair_.work / "lines") == numbers_to(last), "the job's file is wrong");
    check(read_file(pair_.scratch / "task") == numbers_to(last), "the task's file is wrong");
    check_both_versions();
  }

  bool has_conflict = false;

 private:
  static constexpr int last = 100;

  static void check(bool holds, const char* violation) {
    if (!holds) throw std::runtime_error(violation);
  }

  void start_node() {
    node_.emplace(Words{FERRY_PROGRAM, "serve", "--data", pair_.data});
    node_->first_line();
  }
  void start_app() {
    app_.emplace(
        Words{FERRY_BENCH_DETACHED, pair_.data, pair_.scratch / "task", std::to_string(last)});
    app_->first_line();
  }
  void signal_device(int signal) {
    node_->signal(signal);
    app_->signal(signal);
  }

  void strike(Fault fault) {
    // With a new address the old connections hear nothing more, and new ones are made.
    fault == Fault::new_address ? pair_.link.set_silent(true)
                                : signal_device(fault == Fault::frozen ? SIGSTOP : SIGKILL);
    std::this_thread::sleep_for(1ms * dice_.below(4000));
    has_edited_ = dice_.below(2) == 0;
    if (has_edited_) {
      write_file(pair_.work / "both.new", "edited at home\n");
      fs::create_hard_link(pair_.work / "both", pair_.scratch / "both before");
      fs::rename(pair_.work / "both.new", pair_.work / "both");
    }
    if (fault == Fault::new_address) pair_.link.set_silent(false);
    if (fault == Fault::frozen) signal_device(SIGCONT);
    if (fault != Fault::killed) return;
    node_->wait();
    const bool has_finished = app_->wait().status == 0;
    start_node();
    if (!has_finished) start_app();
  }

  void check_both_versions() {
    auto all = has_edited_ ? read_file(pair_.scratch / "both before") : "";
    for (const auto& entry : fs::directory_iterator(pair_.work)) {
      const auto name = entry.path().filename().string();
      if (name.starts_with("both")) all += name + ": " + read_file(entry);
      has_conflict |= name.starts_with("both_conflict");
    }
    for (int number = 1; number <= last; ++number) {
      if (all.find(fmt::format("<{}>\n", number)) == std::string::npos)
        throw std::runtime_error(fmt::format("the job's write {} is not in {:?}", number, all));
    }
    check(!has_edited_ || all.find("edited at home\n") != std::string::npos,
          "the edit at home is lost");
    check(has_edited_ || !has_conflict, "there is a conflict with nobody");
  }

  test::Dice dice_;
  Pair pair_{"peer_timeout = 2"};
  std::optional<Process> node_;
  std::optional<Process> app_;
  bool has_edited_ = false;
};

/// By the job's own clock. It compresses 200 files, each into a new one.
double seconds_of_job(bool is_device_away) {
  Pair pair("", reference_link);
  for (int number = 0; number < 200; ++number)
    write_file(pair.work / fmt::format("{}.txt", number), numbers_to(20'000 + number));
  const auto job = pair.start_job(R"(
    until [ -e "$0/go" ]; do sleep 0.01; done; since=$(date +%s%N)
    for file in *.txt; do xz -k -9 $file; done
    echo $(($(date +%s%N) - since)) >"$0/time.part"; mv "$0/time.part" "$0/time")");
  if (is_device_away) pair.link.set_silent(true);
  write_file(pair.outside / "go", "");
  if (!test::eventually([&] { return fs::exists(pair.outside / "time"); }))
    throw std::runtime_error("the job has not ended");
  if (is_device_away) pair.link.set_silent(false);
  must(pair.ferry("wait", {job}));
  must({"sh", "-c",
        R"(cd "$0" && for file in *.txt; do xz -dc $file.xz | cmp - $file || exit 1; done)",
        pair.work});
  return std::stod(read_file(pair.outside / "time")) / 1e9;
}

}  // namespace

void measure_absence(const Options& options, Report& report) {
  constexpr std::size_t rounds_at_once = 4;
  std::mutex mutex;
  std::array<double, 3> faults{};
  double conflicts = 0;
  double wrong = 0;
  detail::in_parallel(options.rounds, rounds_at_once, [&](std::size_t index) {
    std::string problem;
    Round round(index + 1);
    try {
      round.play(static_cast<Fault>(index % faults.size()));
    } catch (const std::exception& error) {
      problem = error.what();
      fmt::print(stderr, "ferry-bench: absence {}: {}\n", index + 1, problem);
    }
    const std::scoped_lock lock(mutex);
    ++faults.at(index % faults.size());
    conflicts += round.has_conflict ? 1 : 0;
    wrong += problem.empty() ? 0 : 1;
  });
  report.add("recovery/absence/devices-frozen", faults[0]);
  report.add("recovery/absence/devices-killed", faults[1]);
  report.add("recovery/absence/new-addresses", faults[2]);
  report.add("recovery/absence/conflicts", conflicts);
  report.add("recovery/absence/wrong-rounds", wrong, at_most(0));
}

void measure_job_without_device(Report& report) {
  std::vector<double> present;
  std::vector<double> away;
  for (int run = 0; run < 3; ++run) {
    present.push_back(seconds_of_job(false));
    away.push_back(seconds_of_job(true));
  }
  report.add("recovery/job/device-present-s", median_of(present));
  report.add("recovery/job/device-away-s", median_of(away));
  report.add("recovery/job/away-over-present", median_of(away) / median_of(present), at_most(1.1));
}

}  // namespace ferry::bench
