#include <fmt/core.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>

#include <map>

#include "bench/benchmarks.hpp"
#include "bench/commands.hpp"
#include "bench/memory/prediction.hpp"
#include "bench/noise.hpp"
#include "bench/traces/trace.hpp"
#include "ferry/node.hpp"

namespace ferry::bench {
namespace {

namespace fs = std::filesystem;

constexpr int repeats = 5;

/// In memory, beside test::Scratch on the disk.
class TmpfsScratch {
 public:
  TmpfsScratch() { fs::create_directory(path); }
  TmpfsScratch(const TmpfsScratch&) = delete;
  TmpfsScratch& operator=(const TmpfsScratch&) = delete;
  ~TmpfsScratch() {
    std::error_code ignored;
    fs::remove_all(path, ignored);
  }

  const fs::path path = fmt::format("/dev/shm/ferry-bench-{}", ::getpid());
};

/// The whole command counts: for Ferry, the start of its node and the last checkpoint too.
double transactions_per_second(const std::string& way) {
  const int count = way == "disk" ? 2000 : 20'000;
  const test::Scratch disk;
  const test::Scratch state;
  const TmpfsScratch tmpfs;
  std::string script = "CREATE TABLE t(id INTEGER PRIMARY KEY, note TEXT);\n";
  for (int row = 0; row < count; ++row)
    script += fmt::format("INSERT INTO t(note) VALUES ('{:0100}');\n", row);
  test::write_file(state / "script", script);
  const std::string directory = way == "tmpfs" ? tmpfs.path : disk.path();
  Words words{"sqlite3", "-bail", directory + "/db", ".read " + (state / "script").string()};
  if (way == "eatmydata") words.insert(words.begin(), way);
  if (way == "ferry") {
    words.insert(words.begin(), {FERRY_PROGRAM, "run", "--data", state / "data", "--map",
                                 directory + "=memory://" + directory, "--"});
  }
  const auto time = seconds_of([&] { must(words); });
  if (must({"sqlite3", directory + "/db", "SELECT count(*) FROM t"}) !=
      fmt::format("{}\n", count)) {
    throw std::runtime_error("rows are missing after " + way);
  }
  return count / time;
}

/// Pieces of 512 bytes at random places in 4 MiB. Ferry's last checkpoint counts.
double synced_writes_per_second(const std::string& way) {
  const int count = way == "disk" ? 3000 : 300'000;
  constexpr std::size_t file_bytes = 4U << 20U;
  const test::Scratch disk;
  const TmpfsScratch tmpfs;
  const auto directory = way == "tmpfs" ? tmpfs.path : disk.path();
  test::write_file(directory / "file", Noise(1).take(file_bytes));
  Node node({.temporary = true});
  const auto volume =
      node.open_volume((way == "ferry" ? "memory://" : "file://") + directory.string());
  auto file = volume.open("file", O_RDWR);
  file.sync();
  const auto piece = Noise(2).take(512);
  std::mt19937_64 random(3);  // NOLINT(*-random-generator-seed): each run does the same
  return count / seconds_of([&] {
           for (int each = 0; each < count; ++each) {
             file.write_at(random() % (file_bytes / piece.size()) * piece.size(), piece);
             if (way != "no_sync") file.sync();
           }
           if (way == "ferry") volume.sync_tree();
         });
}

/// `unsynced` names the way to run on the disk with no syncs.
void compare(const std::string& name, double (*measure)(const std::string&), const char* unsynced,
             double times_the_disk, Report& report) {
  std::map<std::string, std::vector<double>> rates;
  for (int round = 0; round < repeats; ++round) {
    for (const auto* way : {"disk", unsynced, "tmpfs", "ferry"}) rates[way].push_back(measure(way));
  }
  for (const auto& [way, each] : rates)
    report.add(fmt::format("memory.{}.{}_per_s", name, way), median_of(each));
  const auto over = [&](const char* way) {
    return median_of(rates["ferry"]) / median_of(rates[way]);
  };
  report.add("memory." + name + ".ferry_over_disk", over("disk"), at_least(times_the_disk));
  report.add("memory." + name + ".ferry_over_" + unsynced, over(unsynced),
             name == "sqlite" ? std::optional(at_least(1)) : std::nullopt);
}

/// To the device that holds `directory`, by anybody: so a file system's own journal counts too.
double bytes_written(const fs::path& directory) {
  constexpr int sectors_written = 7;
  struct stat status{};
  ::stat(directory.c_str(), &status);
  ::sync();
  std::ifstream figures(
      fmt::format("/sys/dev/block/{}:{}/stat", major(status.st_dev), minor(status.st_dev)));
  double figure = 0;
  for (int field = 0; field < sectors_written; ++field) figures >> figure;
  if (!figures) throw std::runtime_error("TMPDIR must be on a block device");
  return figure * 512;
}

/// At its own pace. A trace has no syncs or removals, so they are where SQLite has them: it syncs
/// a file before it writes another, and removes a journal before it makes the next.
double bytes_for(const Trace& trace, const std::string& scheme) {
  const test::Scratch disk;
  Noise noise(1);
  for (const auto& [name, size] : trace.files) {
    if (size > 0) test::write_file(disk / name, noise.take(size));
  }
  Node node({.temporary = true});
  const auto before = bytes_written(disk.path());
  const auto volume = node.open_volume(scheme + disk.path().string());
  std::map<std::string, std::pair<std::size_t, File>> files;
  File* unsynced = nullptr;
  const auto start = std::chrono::steady_clock::now();
  for (const auto& event : trace.events) {
    if (event.verb == Verb::read) continue;
    std::this_thread::sleep_until(start + event.time);
    const auto& name = trace.files.at(event.file).name;
    auto& [number, file] = files[name];
    if (unsynced != nullptr && (unsynced != &file || number != event.file)) unsynced->sync();
    if (file.is_open() && number != event.file) file.close(), volume.remove(name);
    if (!file.is_open()) file = volume.open(name, O_RDWR | O_CREAT);
    number = event.file;
    unsynced = &file;
    event.verb == Verb::truncate
        ? file.truncate(event.offset)
        : file.write_at(event.verb == Verb::append ? file.size() : event.offset,
                        noise.take(event.length));
  }
  volume.sync_tree();
  return bytes_written(disk.path()) - before;
}

}  // namespace

void measure_memory(const Options& options, Report& report) {
  if (options.parts.has("sqlite"))
    compare("sqlite", transactions_per_second, "eatmydata", 8, report);
  if (options.parts.has("api")) compare("api", synced_writes_per_second, "no_sync", 20, report);
  if (options.parts.has("bytes")) {
    const auto trace = parse_trace(test::read_file(FERRY_RECORDINGS "/sqlite.trace"));
    const auto disk = bytes_for(trace, "file://");
    const auto ferry = bytes_for(trace, "memory://");
    report.add("memory.bytes.disk_kb", disk / 1000);
    report.add("memory.bytes.ferry_kb", ferry / 1000);
    report.add("memory.bytes.ferry_over_disk", ferry / disk, at_most(0.5));
  }
  if (options.parts.has("prediction")) measure_prediction(report);
}

}  // namespace ferry::bench
