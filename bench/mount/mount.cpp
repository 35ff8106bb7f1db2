#include <fmt/core.h>

#include <array>
#include <functional>
#include <future>
#include <map>

#include "bench/benchmarks.hpp"
#include "bench/mount/servers.hpp"
#include "bench/nodes.hpp"
#include "bench/noise.hpp"
#include "tests/support/served.hpp"

namespace ferry::bench {
namespace {

namespace fs = std::filesystem;

constexpr int repeats = 3;
constexpr int alternations = 50;
constexpr std::size_t small_bytes = 4096;
constexpr std::size_t large_bytes = std::size_t{16} << 20U;

/// One way to mount `home` over the reference link.
class System {
 public:
  virtual ~System() = default;
  /// With an empty cache.
  virtual std::unique_ptr<MountPoint> mount() = 0;
  [[nodiscard]] virtual const Shaper& link() const = 0;

  test::Scratch home;

 protected:
  fs::path new_directory() { return scratch_ / std::to_string(++directories_); }

 private:
  test::Scratch scratch_;
  int directories_ = 0;
};

class Ferry final : public System {
 public:
  std::unique_ptr<MountPoint> mount() override {
    const auto data = new_directory();
    must({FERRY_PROGRAM, "join", server_.invite(), "--as", "server", "--address", link_.address(),
          "--data", data});
    return std::make_unique<MountPoint>(
        Words{FERRY_PROGRAM, "mount", "--data", data, "ferry://server/home"});
  }
  [[nodiscard]] const Shaper& link() const override { return link_; }

 private:
  test::Served server_{{"--share", "home=" + home.path().string()}};
  Shaper link_{server_.address(), reference_link};
};

class Sshfs final : public System {
 public:
  std::unique_ptr<MountPoint> mount() override {
    return std::make_unique<MountPoint>(Words{"sshfs", "-f", "-o",
                                              "directport=" + port_of(link().address()),
                                              "127.0.0.1:" + home.path().string()});
  }
  [[nodiscard]] const Shaper& link() const override { return server_.link(); }

 private:
  DistantServer server_{[](const std::string& port) {
    return Words{"socat", "TCP-LISTEN:" + port + ",bind=127.0.0.1,fork,nodelay",
                 "EXEC:/usr/lib/openssh/sftp-server,nofork"};
  }};
};

class Rclone final : public System {
 public:
  std::unique_ptr<MountPoint> mount() override {
    // By default it would wait 5 s before each upload.
    return std::make_unique<MountPoint>(Words{
        "rclone", "mount", "--config=", "--vfs-cache-mode=full", "--vfs-write-back=1ms",
        "--cache-dir", new_directory(), "--webdav-url=http://" + link().address(), ":webdav:"});
  }
  [[nodiscard]] const Shaper& link() const override { return server_.link(); }

 private:
  DistantServer server_{[&](const std::string& port) {
    return Words{"rclone",
                 "serve",
                 "webdav",
                 "--config=",
                 "--dir-cache-time=0",
                 "--addr=127.0.0.1:" + port,
                 home.path()};
  }};
};

using Figures = std::map<std::string, std::vector<double>>;

void check(bool holds, const char* what) {
  if (!holds) throw std::runtime_error(what);
}

bool has(const fs::path& path, const std::string& content) {
  std::error_code missing;
  return fs::file_size(path, missing) == content.size() && test::read_file(path) == content;
}

void await_small_files(const fs::path& directory, const std::string& content) {
  for (int i = 0; i < 50; ++i) {
    check(test::eventually([&] { return has(directory / std::to_string(i), content); }),
          "a file did not arrive");
  }
}

void measure_once(System& system, const std::string& name, Figures& figures) {
  const auto small = Noise(1).take(small_bytes);
  const auto large = Noise(2).take(large_bytes);
  // Below a hidden name, so that Ferry has not listed them ahead when it mounts.
  const auto home = system.home / ".work" / name;
  for (int i = 0; i < 100; ++i) test::write_file(home / "small" / std::to_string(i), small);
  test::write_file(home / "large", large);
  fs::create_directory(home / "new");
  const auto mounted = system.mount();
  const auto here = mounted->path() / ".work" / name;

  figures["read-100-small-s"].push_back(seconds_of([&] {
    int count = 0;
    for (const auto& entry : fs::directory_iterator(here / "small"))
      count += test::read_file(entry.path()) == small ? 1 : 0;
    check(count == 100, "small files were read wrongly");
  }));
  figures["create-50-small-s"].push_back(seconds_of([&] {
    for (int i = 0; i < 50; ++i) std::ofstream(here / "new" / std::to_string(i)) << small;
    await_small_files(home / "new", small);
  }));
  const auto read_large = [&] {
    check(test::read_file(here / "large") == large, "a large file was read wrongly");
  };
  figures["read-16MiB-cold-s"].push_back(seconds_of(read_large));
  const auto before = system.link().bytes();
  figures["read-16MiB-again-s"].push_back(seconds_of(read_large));
  figures["read-16MiB-again-link-kB"].push_back(
      static_cast<double>(system.link().bytes() - before) / 1000);
}

/// The same work on small files, by a task that has moved to a server.
void measure_task_once(const test::Served& server, Figures& figures) {
  using Wait = VisitingClerk::Wait;
  const auto small = Noise(1).take(small_bytes);
  const test::Scratch top;
  const std::string work = ".work/task";
  const auto home = top / work;
  for (int i = 0; i < 100; ++i) test::write_file(home / "small" / std::to_string(i), small);
  fs::create_directory(home / "new");
  fs::create_directory(home / "closed");
  VisitingClerk clerk(server.invite(), server.address(), top.path());

  figures["read-100-small-with-call-s"].push_back(seconds_of(
      [&] { figures["read-100-small-s"].push_back(clerk.read_all(work + "/small", 100, small)); }));
  // As on a mount, the time runs from the first open until the last file is seen at home.
  auto arrived = std::async(std::launch::async, [&] {
    await_small_files(home / "new", small);
    return std::chrono::steady_clock::now();
  });
  std::chrono::steady_clock::time_point began;
  figures["create-50-small-with-call-s"].push_back(
      seconds_of([&] { began = clerk.create(work + "/new", 50, small, Wait::once); }));
  figures["create-50-small-s"].push_back(
      std::chrono::duration<double>(arrived.get() - began).count());
  figures["create-and-close-50-small-s"].push_back(
      seconds_of([&] { clerk.create(work + "/closed", 50, small, Wait::for_each); }));
}

void report_task(Report& report, const Figures& task, const Figures& mount) {
  for (const auto& [work, times] : task) {
    const bool is_whole_call = work.ends_with("-with-call-s");
    report.add("mount/task/" + work, median_of(times),
               is_whole_call ? std::optional(at_most(0.5)) : std::nullopt);
    if (!mount.contains(work)) continue;
    report.add("mount/task-over-mount/" + work.substr(0, work.rfind('-')),
               median_of(times) / median_of(mount.at(work)), at_most(1.5));
  }
}

double count_stale(System& system) {
  test::write_file(system.home / "turns", "");
  const std::array mounts{system.mount(), system.mount()};
  int stale = 0;
  for (int turn = 0; turn < alternations; ++turn) {
    const auto text = fmt::format("turn {:02}", turn);
    std::ofstream(mounts.at(turn % 2)->path() / "turns") << text;
    std::string seen;
    std::getline(std::ifstream(mounts.at(1 - turn % 2)->path() / "turns"), seen);
    stale += seen == text ? 0 : 1;
  }
  return stale;
}

}  // namespace

void measure_mounts(Report& report) {
  Ferry ferry;
  Sshfs sshfs;
  Rclone rclone;
  const std::map<std::string, System*> systems{
      {"ferry", &ferry}, {"rclone", &rclone}, {"sshfs", &sshfs}};
  const test::Served server({"--load", FERRY_BENCH_NODES});
  std::map<std::string, Figures> figures;
  Figures task;
  for (int round = 0; round < repeats; ++round) {
    measure_task_once(server, task);
    for (const auto& [name, system] : systems)
      measure_once(*system, std::to_string(round), figures[name]);
  }
  for (const auto& [name, system] : systems) figures[name]["stale-of-50"] = {count_stale(*system)};
  report_task(report, task, figures["ferry"]);

  // A renewal of the lease may fall into the second read.
  const std::map<std::string, Target> own_targets{{"read-16MiB-again-link-kB", below(1)},
                                                  {"stale-of-50", at_most(0)}};
  const std::map<std::string, double> speed_ups{
      {"read-100-small-s", 10}, {"create-50-small-s", 10}, {"read-16MiB-cold-s", 1}};
  for (const auto& [work, own] : figures["ferry"]) {
    for (auto& [name, each] : figures) {
      const bool has_target = name == "ferry" && own_targets.contains(work);
      report.add(fmt::format("mount/{}/{}", name, work), median_of(each[work]),
                 has_target ? std::optional(own_targets.at(work)) : std::nullopt);
    }
    if (!speed_ups.contains(work)) continue;
    const auto peer =
        std::min(median_of(figures["rclone"][work]), median_of(figures["sshfs"][work]));
    report.add("mount/speed-up/" + work.substr(0, work.rfind('-')), peer / median_of(own),
               at_least(speed_ups.at(work)));
  }
}

}  // namespace ferry::bench
