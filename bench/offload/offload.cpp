// The real ferry-photo on a slow home, with and without a server to offload to.
#include <fmt/core.h>
#include <sys/resource.h>

#include <array>
#include <nlohmann/json.hpp>

#include "bench/benchmarks.hpp"
#include "bench/commands.hpp"
#include "bench/offload/throttle.hpp"
#include "bench/shaper.hpp"
#include "fsapi/content/content_store.hpp"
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

constexpr std::array policies{"adaptive", "write-invalidate", "write-update", "delayed-update"};

struct NamedLink {
  std::string name;
  LinkShape shape;
};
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

double children_cpu_seconds() {
  rusage usage{};
  ::getrusage(RUSAGE_CHILDREN, &usage);
  timeval sum{};
  timeradd(&usage.ru_utime, &usage.ru_stime, &sum);
  return static_cast<double>(sum.tv_sec) + static_cast<double>(sum.tv_usec) / 1e6;
}

template <class Paths>
double bytes_of(const Paths& files) {
  double sum = 0;
  for (const auto& file : files) sum += static_cast<double>(fs::file_size(file));
  return sum;
}

struct Batch {
  double seconds = 0;
  double offloaded = 0;    ///< How many photos.
  double cpu_seconds = 0;  ///< Of the device, from the start of the program to its end.
  double result_bytes = 0;
  double link_bytes = 0;  ///< Both ways together.
};

Batch enhance(const Words& photos, const fs::path& data, const std::string& on,
              double share = home_share) {
  const test::Scratch out;
  Words command{"taskset",   "-c",      std::to_string(two_cores().first),
                FERRY_PHOTO, "--json",  "--on",
                on,          "--data",  data,
                "--out",     out.path()};
  command.insert(command.end(), photos.begin(), photos.end());
  const auto cpu_before = children_cpu_seconds();
  test::Process program(command);
  {
    const Throttle throttle(program.id(), share);
    // The report is the last thing that it prints.
    const auto has_ended = [&] {
      std::this_thread::sleep_for(50ms);
      siginfo_t end{};
      ::waitid(P_PID, program.id(), &end, WEXITED | WNOHANG | WNOWAIT);
      return !program.out().empty() || end.si_pid != 0;
    };
    if (!test::eventually(has_ended, 1h)) throw std::runtime_error("a batch did not end");
  }
  const auto finished = program.wait();
  if (finished.status != 0) throw std::runtime_error("ferry-photo failed: " + finished.err);
  const auto report = nlohmann::json::parse(finished.out);
  Batch batch{
      .seconds = report.at("seconds"),
      .cpu_seconds = children_cpu_seconds() - cpu_before,
      .result_bytes = bytes_of(std::vector<fs::path>(fs::directory_iterator(out.path()), {}))};
  for (const auto& photo : report.at("photos"))
    batch.offloaded += photo.at("ran_on") == "cloud" ? 1 : 0;
  return batch;
}

/// The batch on a whole core, with no link: what the server would take if it had the photos.
Batch enhance_at_full_speed(const Words& photos) {
  const test::Scratch data;
  return enhance(photos, data.path(), "local", 2);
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

  /// The server has none of the photos at the start.
  Batch run(const Words& photos, const std::string& on) {
    fs::remove_all(detail::content::CacheDirectory::in(server_.data()));
    const auto bytes_before = link_.bytes();
    auto batch = enhance(photos, on == "auto" ? learning() : fixed(), on);
    batch.link_bytes = static_cast<double>(link_.bytes() - bytes_before);
    return batch;
  }

  /// For the batches that are not placed by auto.
  void set_policy(const std::string& policy) const {
    test::write_file(fixed() / "ferry.toml", fmt::format("policy = '{}'", policy));
  }

 private:
  // The data directories of two homes. Only the second uses placement.
  [[nodiscard]] fs::path fixed() const { return scratch_ / "fixed"; }
  [[nodiscard]] fs::path learning() const { return scratch_ / "learning"; }

  test::Scratch scratch_;
  test::Served server_{{"--load", FERRY_PHOTO_LIBRARY}};
  Shaper link_;
};

struct Workload {
  std::string name;
  Words photos;
  Batch at_home;
};

Batch median(std::vector<Batch> batches) {
  std::ranges::sort(batches, {}, &Batch::seconds);
  return batches.at(batches.size() / 2);
}

/// What the link alone needs for a batch: it carries the photos one way, and the results the other.
double link_seconds(const Workload& workload, const LinkShape& shape) {
  return std::max(bytes_of(workload.photos), workload.at_home.result_bytes) * 8 /
         shape.bits_per_second;
}

void report_offloaded(const std::string& name, const Workload& workload, const Batch& batch,
                      double link_s, double server_s, Report& report) {
  const double cut = 1 - batch.seconds / workload.at_home.seconds;
  report.add(name + "cloud-s", batch.seconds);
  report.add(name + "cut-percent", 100 * cut,
             name.starts_with("offload/reference") ? std::optional(at_least(60)) : std::nullopt);
  report.add(name + "cut-percent-of-limit", 100 * cut / (1 - home_share));
  report.add(name + "link-alone-s", link_s);
  report.add(name + "server-alone-s", server_s);
  report.add(name + "cloud-to-longer", batch.seconds / std::max(link_s, server_s), at_most(1.15));
  report.add(name + "device-cpu-s", batch.cpu_seconds);
  report.add(name + "link-MB", batch.link_bytes / 1e6);
}

void measure_link(const NamedLink& link, const std::vector<Workload>& workloads, Report& report) {
  Cloud cloud(link.shape);
  const auto first_run = cloud.run(workloads.front().photos, "auto");
  for (const auto& workload : workloads) {
    const auto& [set, photos, at_home] = workload;
    const bool is_first_set = &workload == &workloads.front();
    const auto link_s = link_seconds(workload, link.shape);
    // Where the link alone is slower than the home, the better choice is known, and runs are long.
    const bool is_hopeless = link_s > at_home.seconds;
    std::vector<Batch> fixed_runs, auto_runs, server_runs;
    for (std::size_t round = 0; round < (is_hopeless ? 1 : repeats); ++round) {
      auto_runs.push_back(cloud.run(photos, "auto"));
      if (is_hopeless && !is_first_set) continue;
      fixed_runs.push_back(cloud.run(photos, "cloud"));
      server_runs.push_back(enhance_at_full_speed(photos));
    }
    const auto name = fmt::format("offload/{}/{}MP/", link.name, set);
    if (!fixed_runs.empty())
      report_offloaded(name, workload, median(fixed_runs), link_s, median(server_runs).seconds,
                       report);
    const auto chosen = median(auto_runs);
    // The machine's speed drifts, so the run to compare with is one of the same minute.
    const auto better = is_hopeless ? cloud.run(photos, "local").seconds
                                    : std::min(at_home.seconds, median(fixed_runs).seconds);
    report.add(name + "auto-s", chosen.seconds);
    report.add(name + "auto-offloaded-photos", chosen.offloaded);
    report.add(name + "auto-to-better", chosen.seconds / better, at_most(1.1));
    if (is_first_set) report.add(name + "first-ever-auto-to-better", first_run.seconds / better);
  }
}

void measure_policies(const Options& options, const std::vector<Workload>& workloads,
                      Report& report) {
  Cloud cloud(reference_link);
  for (const auto& workload : workloads) {
    for (const auto* policy : policies) {
      if (!options.policies.has(policy)) continue;
      cloud.set_policy(policy);
      const auto batch = cloud.run(workload.photos, "cloud");
      const auto name = fmt::format("offload/{}/{}MP/", policy, workload.name);
      report.add(name + "cloud-s", batch.seconds);
      report.add(name + "device-cpu-s", batch.cpu_seconds);
      report.add(name + "link-MB", batch.link_bytes / 1e6);
    }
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
    if (!options.parts.has("links")) continue;
    workload.at_home = enhance(workload.photos, scratch / "alone", "local");
    const auto name = fmt::format("offload/home/{}MP/", set.name);
    report.add(name + "s", workload.at_home.seconds);
    report.add(name + "device-cpu-s", workload.at_home.cpu_seconds);
    report.add(name + "photos-MB", bytes_of(workload.photos) / 1e6);
    report.add(name + "results-MB", workload.at_home.result_bytes / 1e6);
  }
  for (const auto& link : links) {
    if (options.parts.has("links") && options.links.has(link.name))
      measure_link(link, workloads, report);
  }
  if (options.parts.has("policies")) measure_policies(options, workloads, report);
}

}  // namespace ferry::bench
