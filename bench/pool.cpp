#include <sys/resource.h>

#include "bench/benchmarks.hpp"
#include "bench/calls/actors.hpp"
#include "bench/commands.hpp"
#include "bench/process_usage.hpp"
#include "tests/support/pool.hpp"

namespace ferry::bench {
namespace {

using namespace std::chrono_literals;

constexpr std::size_t device_count = 200;
constexpr double lease_seconds = 10;
constexpr int takeovers = 3;

/// A whole node in this process, with one task in the pool.
struct Device {
  explicit Device(const std::string& token) {
    node.join(token, "cloud");
    echo = node.spawn<Echo>();
    echo.move_to("cloud");
  }

  void call(int number) const {
    if (echo.call<&Echo::echo>(number).get() != number) throw std::runtime_error("a wrong answer");
  }

  Node node{{.temporary = true}};
  Ref<Echo> echo;
};
using Devices = std::deque<Device>;

double resident_mebibytes(const test::RealPool& pool) {
  double megabytes = 0;
  for (const auto& member : pool.members) megabytes += resident_megabytes(member.process().id());
  return megabytes * 1e6 / (1U << 20U);
}

/// Each device has one call under way at a time.
double calls_per_second(const Devices& devices) {
  int calls = 0;
  std::vector<Future<int>> open;
  const auto seconds = seconds_of([&] {
    for (const auto& device : devices) open.push_back(device.echo.call<&Echo::echo>(1));
    for (const auto until = std::chrono::steady_clock::now() + 10s;
         std::chrono::steady_clock::now() < until;) {
      for (std::size_t index = 0; index < devices.size(); ++index) {
        calls += open[index].get();
        open[index] = devices[index].echo.call<&Echo::echo>(1);
      }
    }
    for (const auto& last : open) calls += last.get();
  });
  return calls / seconds;
}

/// From the kill until each of its tasks has answered from another member.
double takeover_seconds(test::RealPool& pool, const Devices& devices, std::size_t victim,
                        Report& report) {
  const auto name = fmt::format("cloud.m{}", victim);
  std::vector<const Device*> affected;
  for (const auto& device : devices) {
    if (device.echo.where() == name) affected.push_back(&device);
  }
  std::this_thread::sleep_for(3s + static_cast<int>(victim) * 1100ms);
  const auto seconds = seconds_of([&] {
    pool.members[victim].stop(SIGKILL);
    for (const auto* device : affected) {
      if (const auto place = device->echo.where(); place == name || place == "home")
        throw std::runtime_error("a task was not taken over: it is on " + place);
    }
  });
  pool.members[victim].start();
  report.add(fmt::format("pool/takeover-{}/tasks", victim + 1),
             static_cast<double>(affected.size()));
  report.add(fmt::format("pool/takeover-{}/s", victim + 1), seconds);
  return seconds;
}

}  // namespace

void measure_pool(Report& report) {
  rlimit files{};
  ::getrlimit(RLIMIT_NOFILE, &files);
  files.rlim_cur = files.rlim_max;
  ::setrlimit(RLIMIT_NOFILE, &files);

  test::RealPool pool({FERRY_BENCH_NODES, "s3", fmt::format("lease = {}", lease_seconds), "14s"});
  Devices devices;
  // What a member spends once, on its first guest, is not a device's.
  for (const auto& member : pool.members) Device(member.invite()).call(1);
  const auto before = resident_mebibytes(pool);
  while (devices.size() < device_count)
    devices.emplace_back(pool.members[devices.size() % pool.members.size()].invite()).call(1);
  std::this_thread::sleep_for(15s);
  report.add("pool/devices", device_count);
  report.add("pool/MiB-per-idle-device", (resident_mebibytes(pool) - before) / device_count,
             at_most(1));
  report.add("pool/calls-per-s", calls_per_second(devices));

  // So that each device's checkpoint has settled, as it has in a pool that is not being measured.
  std::this_thread::sleep_for(12s);
  double longest = 0;
  for (std::size_t victim = 0; victim < takeovers; ++victim)
    longest = std::max(longest, takeover_seconds(pool, devices, victim, report));
  report.add("pool/longest-takeover/s", longest, at_most(lease_seconds + 2));
  std::vector<std::jthread> leaving;
  leaving.reserve(devices.size());
  for (const auto& device : devices) leaving.emplace_back([&] { device.echo.stop(); });
}

}  // namespace ferry::bench
