// The real ferry-photo on a slow home, with and without a server to offload to.
#include <fmt/core.h>

#include <array>
#include <cmath>
#include <nlohmann/json.hpp>

#include "bench/benchmarks.hpp"
#include "bench/commands.hpp"
#include "bench/offload/throttle.hpp"
#include "bench/shaper.hpp"
#include "tests/support/served.hpp"

namespace ferry::bench {
namespace {

namespace fs = std::filesystem;
using namespace std::chrono_literals;

constexpr double home_share = 1.0 / 7;
constexpr std::size_t photos_per_set = 15;
constexpr std::size_t repeats = 3;
constexpr const char* originals = "/usr/share/backgrounds/mate/nature";

struct Set {
  std::string name;
  std::string size;
};
const std::array sets{Set{"2.1", "1920x1080"}, Set{"5.0", "2592x1944"}, Set{"9.7", "4160x2340"}};

struct NamedLink {
  std::string name;
  LinkShape shape;
};
// The first also times the home alone again, which the others then gain by.
const std::array links{NamedLink{"1mbit", {40ms, 1e6}}, NamedLink{"lan", {1ms, 1e9}},
                       NamedLink{"reference", reference_link}};

/// Real photos, scaled and cut to size. Those that are used twice are mirrored.
Words make_photos(const Set& set, const fs::path& directory) {
  std::vector<fs::path> sources(fs::directory_iterator(originals), {});
  std::ranges::sort(sources);
  fs::create_directories(directory);
  Words photos;
  for (std::size_t index = 0; index < photos_per_set; ++index) {
    photos.push_back(directory / fmt::format("{:02}.jpg", index));
    must({"convert", sources.at(index % sources.size()),
          index < sources.size() ? "-auto-orient" : "-flop", "-resize", set.size + "^", "-gravity",
          "center", "-extent", set.size, "-quality", "92", photos.back()});
  }
  return photos;
}

struct Batch {
  double seconds = 0;
  double offloaded = 0;  ///< How many photos.
  bool is_whole = true;  ///< Otherwise it was given up after `seconds`.
};

Batch enhance(const Words& photos, const fs::path& data, const std::string& on,
              double patience = 3600, double share = home_share) {
  const test::Scratch out;
  Words command{"taskset",   "-c",      std::to_string(two_cores().first),
                FERRY_PHOTO, "--json",  "--on",
                on,          "--data",  data,
                "--out",     out.path()};
  command.insert(command.end(), photos.begin(), photos.end());
  test::Process program(command);
  {
    const Throttle throttle(program.id(), share);
    // The report is the last thing that it prints.
    const auto is_done = [&] {
      std::this_thread::sleep_for(50ms);
      return !program.out().empty() || program.err().find("ferry-photo: ") != std::string::npos;
    };
    const std::chrono::seconds limit(std::lround(patience));
    if (!test::eventually(is_done, limit + 5s)) return {patience, 0, false};
  }
  const auto finished = program.wait();
  if (finished.status != 0) throw std::runtime_error("ferry-photo failed: " + finished.err);
  const auto report = nlohmann::json::parse(finished.out);
  Batch batch{report.at("seconds")};
  for (const auto& photo : report.at("photos"))
    batch.offloaded += photo.at("ran_on") == "cloud" ? 1 : 0;
  return batch;
}

/// A server on the other core, behind a shaped link.
class Cloud {
 public:
  explicit Cloud(const LinkShape& shape) : link_(server_.address(), shape) {
    must({"taskset", "-a", "-p", "-c", std::to_string(two_cores().second),
          std::to_string(server_.process().id())});
    for (const auto& data : {fixed(), learning()}) {
      must({FERRY_PROGRAM, "join", server_.invite(), "--as", "cloud", "--address", link_.address(),
            "--data", data});
    }
  }

  /// The data directories of two homes. Only the second uses placement.
  [[nodiscard]] fs::path fixed() const { return scratch_ / "fixed"; }
  [[nodiscard]] fs::path learning() const { return scratch_ / "learning"; }

  /// Drops what a batch that was given up has left on the link.
  void drain() { link_.cut(); }

 private:
  test::Scratch scratch_;
  test::Served server_{{"--load", FERRY_PHOTO_LIBRARY}};
  Shaper link_;
};

struct Workload {
  std::string name;
  Words photos;
  double local_seconds = 0;
};

Batch median(std::vector<Batch> batches) {
  std::ranges::sort(batches, {}, &Batch::seconds);
  return batches.at(batches.size() / 2);
}

void measure_link(const NamedLink& link, std::vector<Workload>& workloads, Report& report) {
  Cloud cloud(link.shape);
  const auto first_run = enhance(workloads.front().photos, cloud.learning(), "auto");
  for (auto& [set, photos, local] : workloads) {
    std::vector<Batch> fixed_runs;
    std::vector<Batch> auto_runs;
    // Once it has taken longer than the home alone, the better of the two is known.
    do {
      auto_runs.push_back(enhance(photos, cloud.learning(), "auto"));
      fixed_runs.push_back(enhance(photos, cloud.fixed(), "cloud", local));
      cloud.drain();
    } while (fixed_runs.size() < repeats && fixed_runs.back().is_whole);
    if (!fixed_runs.back().is_whole)
      local = std::min(local, enhance(photos, cloud.fixed(), "local").seconds);

    const auto name = fmt::format("offload/{}/{}MP/", link.name, set);
    const auto fixed = median(fixed_runs);
    const auto chosen = median(auto_runs);
    const auto better = std::min(local, fixed.seconds);
    report.add(name + (fixed.is_whole ? "cloud-s" : "cloud-given-up-after-s"), fixed.seconds);
    if (link.name == "reference")
      report.add(name + "cut-percent", 100 * (1 - fixed.seconds / local), at_least(60));
    report.add(name + "auto-s", chosen.seconds);
    report.add(name + "auto-offloaded-photos", chosen.offloaded);
    report.add(name + "auto-to-better", chosen.seconds / better, at_most(1.1));
    if (set == workloads.front().name)
      report.add(name + "first-ever-auto-to-better", first_run.seconds / better);
  }
}

}  // namespace

void measure_offload(const Options& options, Report& report) {
  options.sets.check("--set", {"2.1", "5.0", "9.7"});
  options.links.check("--link", {"lan", "reference", "1mbit"});
  const test::Scratch scratch;
  std::vector<Workload> workloads;
  for (const auto& set : sets) {
    if (!options.sets.has(set.name)) continue;
    auto& workload =
        workloads.emplace_back(Workload{set.name, make_photos(set, scratch / set.name)});
    workload.local_seconds = enhance(workload.photos, scratch / "alone", "local").seconds;
    const auto unthrottled = enhance(workload.photos, scratch / "alone", "local", 3600, 2).seconds;
    report.add(fmt::format("offload/{}MP/slow-down", set.name),
               workload.local_seconds / unthrottled);
  }
  for (const auto& link : links) {
    if (options.links.has(link.name)) measure_link(link, workloads, report);
  }
  for (const auto& [set, photos, local] : workloads)
    report.add(fmt::format("offload/{}MP/local-s", set), local);
}

}  // namespace ferry::bench
