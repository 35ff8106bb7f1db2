// How long a photo takes to open from each level of a locker, and how much its backup stores.
#include "bench/benchmarks.hpp"
#include "bench/commands.hpp"
#include "bench/noise.hpp"
#include "bench/shaper.hpp"
#include "ferry/node.hpp"
#include "tests/locker/cloud.hpp"

namespace ferry::bench {
namespace {

namespace fs = std::filesystem;
using test::Box;

constexpr std::size_t photo_bytes = 2'000'000;
constexpr int photos = 7;

void await(const std::function<bool()>& condition, const char* what) {
  if (!test::eventually(condition))
    throw std::runtime_error(std::string("it never came to be that ") + what);
}

void measure_stored_size(Report& report) {
  test::Cloud cloud({"--survive", "2"});
  for (const auto* name : {"a", "b", "c", "d"}) cloud.add(name, "nas");
  const auto& writer = cloud.boxes.front();
  double written = 0;
  for (std::size_t size = 10'000; size <= 10'000'000; size *= 10) {
    for (const auto each : {size, 3 * size}) {
      writer.write(std::to_string(each), Noise(each).take(each));
      written += static_cast<double>(each);
    }
  }
  writer.sync();
  const auto files = writer.status()["files"].size();
  await(
      [&] {
        return std::ranges::all_of(cloud.boxes,
                                   [&](auto& box) { return box.chunks().size() == files; });
      },
      "each device had one chunk of each file");
  double stored = 0;
  for (const auto& box : cloud.boxes) {
    for (const auto& chunk : box.chunks()) stored += static_cast<double>(fs::file_size(chunk));
  }
  report.add("locker.stored_over_n_by_k", stored / (written * 4 / 2), at_most(1.02));
}

/// The median for all photos, on a node that has just started. `way` is what it must have counted.
std::array<double, 2> open_twice(const Box& phone, const std::string& path_to_nas,
                                 const std::string& way) {
  Node node({.data = phone.data()});
  const auto locker = node.open_volume("locker://");
  await([&] { return phone.path_to("nas") == path_to_nas; }, "the phone reached the nas");
  std::array<double, 2> medians{};
  for (auto& median : medians) {
    std::vector<double> times;
    for (const auto& entry : locker.list()) {
      std::string bytes;
      times.push_back(1000 *
                      seconds_of([&] { bytes = locker.open(entry.name).read(photo_bytes); }));
      if (bytes != Noise(1).take(photo_bytes)) throw std::runtime_error("a photo came back wrong");
    }
    median = median_of(times);
  }
  if (phone.status()["here"]["reads"][way] < photos)
    throw std::runtime_error("the opens were not " + way);
  return medians;
}

}  // namespace

void measure_opens(Report& report) {
  measure_stored_size(report);
  for (const std::string level : {"lan", "reachable", "relay"}) {
    test::Cloud cloud({"--survive", "0"});
    const Shaper nas_to_hub(cloud.hub.address(), reference_link);
    const Shaper phone_to_hub(cloud.hub.address(), reference_link);
    auto& nas = cloud.add("nas", "nas", "200MB", {level != "relay", true}, nas_to_hub.address());
    for (int each = 0; each < photos; ++each)
      nas.write(std::to_string(each), Noise(1).take(photo_bytes));
    nas.sync();
    nas.stop();
    fs::remove_all(nas.data() / "remote/1");
    nas.start();

    Box phone("phone", {false, level == "lan"});
    std::optional<Shaper> phone_to_nas;
    if (level != "relay") {
      // An introduction would go around the link, and a pairing by hand stays as it is.
      phone_to_nas.emplace(nas.address(), level == "lan"
                                              ? LinkShape{std::chrono::milliseconds(2), 300e6}
                                              : reference_link);
      phone.must(
          {"join", nas.must({"invite"}), "--as", "nas", "--address", phone_to_nas->address()});
    }
    cloud.attach(phone, "phone", "200MB", phone_to_hub.address());
    const auto [first, again] = open_twice(phone, level, level);
    if (level == "lan") {
      report.add("locker.open.cache_ms", again);
      fs::remove_all(phone.data() / "remote/1");
      report.add("locker.open.local_chunks_ms", open_twice(phone, level, "local")[0]);
    }
    report.add("locker.open." + level + "_ms", first);
  }
}

}  // namespace ferry::bench
