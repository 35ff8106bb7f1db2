#include <fmt/core.h>

#include <array>
#include <cmath>
#include <cstdio>
#include <span>

#include "bench/benchmarks.hpp"
#include "bench/margins.hpp"
#include "bench/traces/scanning.hpp"
#include "bench/traces/trace.hpp"
#include "tests/support/scratch.hpp"

namespace ferry::bench {
namespace {

constexpr const char* usage = R"(usage: ferry-bench NAME [--json] [--plot FILE.svg] [OPTION...]

  all                   the next thirteen
  calls                 calls and moves, beside bare ZeroMQ, bare CAF and Erlang
    --part LIST         remote, neighbours, local, move, bulk, crowd
  code                  a new app's first result, calls to a worker, and a worker's crash
  functions             a run, a map, and one row of a database by its path
  device                start-up time, memory and installed size of the smallest app
  idle                  wake-ups and memory of nodes that have nothing to do
  files                 file I/O through Ferry against plain I/O and the link's rate
    --part LIST         cached, cold, photos, stream
  consistency           replays traces through two nodes under each policy
    --workload LIST     git, logger, photos, sqlite
    --split LIST        thread, procedure
    --policy LIST       adaptive, write-invalidate, write-update, delayed-update, oracle,
                        relaxed-1s to relaxed-5s; or the groups strict and relaxed
    --trace LIST        these trace files instead of the recordings
    --jobs N            replays at a time (40)
  offload               ferry-photo on a seventh of a core: local, offloaded and auto
    --set LIST          2.1, 5.0, 9.7 (megapixels)
    --link LIST         lan, reference, 1mbit
    --part LIST         links, policies (on the reference link; --policy picks among the strict four)
  recovery              tasks and jobs count into files while processes are killed and links fail
    --part LIST         replay, absence, job
    --rounds N          (100)
  mount                 ferry mount beside sshfs and rclone, and ferry exec beside rsync
    --part LIST         mounts, build
  transfer              bytes on the link, a cold grep and a backup beside rsync, and one stream
    --part LIST         headers, insertion, grep, backup, stream
  remote                the Wukong paper's files to and from stores, beside curl, rclone and s3fs
    --part LIST         webdav, s3, large
    --way LIST          curl, curl_parallel, ferry_cp, ferry_mount, rclone_mount, s3fs
  memory                memory volumes beside the disk, eatmydata and tmpfs
    --part LIST         sqlite, api, bytes, prediction
  locker                coding beside bare ISA-L, stored size, opens by level, and reclamation
    --part LIST         coding, opens, reclamation
  pool                  200 devices on three members, with etcd and Swift: calls, memory, takeover
  convert LOG           turns the output of strace -f -ttt -y -o LOG into a trace
    --root DIR          keep the files below DIR (the current directory)

A LIST is separated by commas. A missed target is reported, and the exit status is still 0.
)";

struct Command {
  std::vector<std::string> words;
  Options options;
  std::string root = ".";
  bool json = false;
  bool help = false;
};

void set_option(Command& command, const std::string& option, std::string_view value) {
  const auto add_to = [&](std::vector<std::string>& list) {
    while (!value.empty()) list.emplace_back(take_until(value, ','));
  };
  auto& options = command.options;
  if (option == "--part") return add_to(options.parts.names);
  if (option == "--workload") return add_to(options.workloads.names);
  if (option == "--split") return add_to(options.splits.names);
  if (option == "--policy") return add_to(options.policies.names);
  if (option == "--set") return add_to(options.sets.names);
  if (option == "--link") return add_to(options.links.names);
  if (option == "--way") return add_to(options.ways.names);
  if (option == "--trace") return add_to(options.traces);
  if (option == "--plot") {
    options.plot = value;
  } else if (option == "--root") {
    command.root = value;
  } else if (option == "--jobs" || option == "--rounds") {
    auto& count = option == "--jobs" ? options.jobs : options.rounds;
    count = whole_number(value).value_or(0);
    if (count == 0) throw BadUsage(option + " takes a number from 1 up");
  } else {
    throw BadUsage("there is no option " + option);
  }
}

Command parse_command(std::span<char*> arguments) {
  Command command;
  for (std::size_t index = 1; index < arguments.size(); ++index) {
    const std::string word = arguments[index];
    if (word == "--json") {
      command.json = true;
    } else if (word == "--help" || word == "-h") {
      command.help = true;
    } else if (!word.starts_with("--")) {
      command.words.push_back(word);
    } else if (++index < arguments.size()) {
      set_option(command, word, arguments[index]);
    } else {
      throw BadUsage(word + " is no option, or lacks its value");
    }
  }
  return command;
}

/// Names can come from the names of trace files.
std::string json_string(std::string_view text) {
  std::string quoted = "\"";
  for (const unsigned char letter : text) {
    const bool plain = letter >= ' ' && letter != '"' && letter != '\\';
    quoted += plain ? std::string(1, static_cast<char>(letter)) : fmt::format("\\u{:04x}", letter);
  }
  return quoted + '"';
}

void print_json(const Report& report) {
  fmt::print("{{\"results\": [");
  for (const char* separator = ""; const auto& [name, value, target, in_grid] : report.results) {
    fmt::print("{}\n  {{\"name\": {}, \"value\": {}, \"target\": {}, \"met\": {}}}", separator,
               json_string(name), std::isfinite(value) ? fmt::format("{:.9g}", value) : "null",
               target ? fmt::format("{}", target->bound) : "null",
               target ? fmt::format("{}", target->is_met_by(value)) : "null");
    separator = ",";
  }
  fmt::print("\n]}}\n");
}

void print_table(const Report& report) {
  constexpr std::array signs{"<=", "<", ">="};
  fmt::print("{}", report.grid);
  for (const auto& [name, value, target, in_grid] : report.results) {
    if (in_grid) continue;
    fmt::print("{:<64}{:>10.3f}", name, value);
    if (target) {
      fmt::print("  {:>2} {:<5} {}", signs.at(static_cast<std::size_t>(target->kind)),
                 target->bound, target->is_met_by(value) ? "met" : "MISSED");
    }
    fmt::print("\n");
  }
}

void run(const Command& command) {
  const auto& words = command.words;
  if (command.help) return fmt::print("{}", usage);
  if (words.size() == 2 && words[0] == "convert") {
    const auto root = std::filesystem::weakly_canonical(std::filesystem::absolute(command.root));
    return fmt::print("{}", format_trace(convert_strace(test::read_file(words[1]), root)));
  }
  if (words.size() != 1 || words[0] == "convert") {
    throw BadUsage("name one benchmark, or convert and one log");
  }
  Choice{words}.check(
      "NAME", {"all", "calls", "code", "functions", "device", "idle", "files", "consistency",
               "offload", "recovery", "mount", "transfer", "remote", "memory", "locker", "pool"});
  command.options.parts.check(
      "--part",
      {"cached", "cold",        "photos",  "stream",     "mounts",  "build",      "webdav",
       "s3",     "large",       "sqlite",  "api",        "bytes",   "prediction", "coding",
       "opens",  "reclamation", "remote",  "local",      "move",    "bulk",       "crowd",
       "replay", "absence",     "job",     "neighbours", "headers", "insertion",  "grep",
       "backup", "links",       "policies"});
  const auto wanted = [&](const char* name) { return words[0] == name || words[0] == "all"; };
  Report report;
  if (wanted("calls")) measure_calls(command.options, report);
  if (wanted("code")) measure_code(report);
  if (wanted("functions")) measure_functions(report);
  if (wanted("device")) measure_device(report);
  if (wanted("idle")) measure_idle(report);
  if (wanted("files")) measure_files(command.options, report);
  if (wanted("consistency")) measure_consistency(command.options, report);
  if (wanted("offload")) measure_offload(command.options, report);
  if (wanted("recovery")) {
    const auto& parts = command.options.parts;
    if (parts.has("replay")) measure_recovery(command.options, report);
    if (parts.has("absence")) measure_absence(command.options, report);
    if (parts.has("job")) measure_job_without_device(report);
  }
  if (wanted("mount") && command.options.parts.has("mounts")) measure_mounts(report);
  if (wanted("mount") && command.options.parts.has("build")) measure_build(report);
  if (wanted("transfer")) measure_transfers(command.options, report);
  if (wanted("remote")) measure_remote(command.options, report);
  if (wanted("memory")) measure_memory(command.options, report);
  if (wanted("locker") && command.options.parts.has("coding")) measure_coding(report);
  if (wanted("locker") && command.options.parts.has("opens")) measure_opens(report);
  if (wanted("locker") && command.options.parts.has("reclamation")) measure_reclamation(report);
  if (wanted("pool")) measure_pool(report);
  if (const auto& plot = command.options.plot; !plot.empty() && !wanted("consistency")) {
    test::write_file(std::filesystem::absolute(plot), plot_margins(report));
  }
  command.json ? print_json(report) : print_table(report);
}

}  // namespace
}  // namespace ferry::bench

int main(int count, char** arguments) {
  using namespace ferry::bench;
  try {
    run(parse_command({arguments, static_cast<std::size_t>(count)}));
    return 0;
  } catch (const BadUsage& error) {
    std::fprintf(stderr, "ferry-bench: %s (see ferry-bench --help)\n", error.what());
    return 2;
  } catch (const std::exception& error) {
    std::fprintf(stderr, "ferry-bench: %s\n", error.what());
    return 1;
  }
}
