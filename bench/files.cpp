#include <array>
#include <future>

#include "bench/benchmarks.hpp"
#include "bench/nodes.hpp"
#include "bench/noise.hpp"
#include "bench/photo_batch.hpp"
#include "bench/process_usage.hpp"
#include "tests/support/served.hpp"

namespace ferry::bench {
namespace {

namespace fs = std::filesystem;

constexpr std::size_t kib = 1024;
constexpr std::size_t mib = 1024 * kib;
constexpr const char* photo_directory = "/usr/share/backgrounds/mate/nature";

template <class Work>
double seconds_of(const Work& work) {
  const auto began = std::chrono::steady_clock::now();
  work();
  return std::chrono::duration<double>(std::chrono::steady_clock::now() - began).count();
}

double median(std::vector<double> values) {
  std::ranges::sort(values);
  return (values.at(values.size() / 2) + values.at((values.size() - 1) / 2)) / 2;
}

/// A file of noise on a device, open on the cloud.
struct RemoteFile {
  explicit RemoteFile(std::size_t size) : content(Noise(1).take(size)) {
    test::write_file(scratch / "file", content);
    std::vector<File> files;
    files.push_back(nodes.open(scratch / "file", O_RDONLY));
    file = std::move(nodes.send(files).at(0));
  }

  void read_all() {
    for (std::size_t at = 0; at < content.size(); at += 64 * kib) {
      if (file.read(64 * kib) != std::string_view(content).substr(at, 64 * kib)) {
        throw std::runtime_error("a remote read returned the wrong bytes");
      }
    }
  }

  std::string content;
  test::Scratch scratch;
  LinkedNodes nodes;
  File file;
};

void measure_cached_read(Report& report) {
  constexpr std::size_t blocks = 2048;
  constexpr int rounds = 201;
  std::array<std::byte, 4 * kib> buffer{};
  RemoteFile remote(blocks * buffer.size());
  remote.read_all();
  const detail::Descriptor plain(::open((remote.scratch / "file").c_str(), O_RDONLY | O_CLOEXEC));

  const auto nanoseconds_each = [&](const auto& read_at) {
    const auto seconds = seconds_of([&] {
      // An odd stride visits every block once, and no two neighbours in a row.
      for (std::size_t step = 0; step < blocks; ++step) {
        if (std::cmp_not_equal(read_at(step * 769 % blocks * buffer.size()), buffer.size())) {
          throw std::runtime_error("a cached read came back short");
        }
      }
    });
    return seconds * 1e9 / blocks;
  };
  std::vector<double> ferry;
  std::vector<double> pread;
  for (int round = 0; round < rounds; ++round) {
    ferry.push_back(nanoseconds_each([&](auto at) { return remote.file.read_at(at, buffer); }));
    pread.push_back(nanoseconds_each([&](auto at) {
      return ::pread(plain.get(), buffer.data(), buffer.size(), static_cast<off_t>(at));
    }));
  }
  report.add("files/cached-read/ferry-ns", median(ferry));
  report.add("files/cached-read/pread-ns", median(pread));
  report.add("files/cached-read/ratio", median(ferry) / median(pread), at_most(1));
}

void measure_cold_read(Report& report) {
  RemoteFile remote(32 * mib);
  const auto rate = 8.0 * 32 * mib / seconds_of([&] { remote.read_all(); });
  report.add("files/cold-read/Mbit-per-s", rate / 1e6);
  report.add("files/cold-read/percent-of-link", 100 * rate / reference_link.bits_per_second,
             at_least(95));
}

void measure_photos(Report& report) {
  constexpr int rounds = 8;
  const test::Scratch out;
  PhotoBatch batch(out.path());
  double plain_total = 0;
  double ferry_total = 0;
  std::array<double, 2> plain_halves{};
  for (const auto& photo : fs::directory_iterator(photo_directory)) {
    std::vector<double> plain;
    std::vector<double> ferry;
    for (int turn = 0; turn < 2 * rounds; ++turn) {
      // A B B A, so that neither always runs in the other's wake.
      if ((turn + 1) / 2 % 2 == 0) {
        plain.push_back(seconds_of([&] { batch.enhance_plainly(photo); }));
      } else {
        ferry.push_back(seconds_of([&] { batch.enhance_through_ferry(photo); }));
      }
    }
    if (test::read_file(out / "plain") != test::read_file(out / "ferry")) {
      throw std::runtime_error("the two ways differ in their result for " + photo.path().string());
    }
    // Interference only ever adds time, so the fastest run is the closest to the true cost.
    plain_total += std::ranges::min(plain);
    ferry_total += std::ranges::min(ferry);
    plain_halves[0] += std::ranges::min(std::span(plain).first(rounds / 2));
    plain_halves[1] += std::ranges::min(std::span(plain).last(rounds / 2));
  }
  report.add("files/photos/plain-s", plain_total);
  report.add("files/photos/ferry-s", ferry_total);
  report.add("files/photos/overhead-percent", 100 * (ferry_total / plain_total - 1), at_most(1));
  report.add("files/photos/noise-percent", 100 * std::abs(plain_halves[0] / plain_halves[1] - 1));
}

void measure_stream(Report& report) {
  constexpr std::size_t size = 2048 * mib;
  constexpr std::size_t step = 256 * mib;
  const test::Scratch scratch;
  test::write_file(scratch / "file", "");
  fs::resize_file(scratch / "file", size);
  const test::Served server({"--load", FERRY_BENCH_NODES}, "cache_size = \"64MiB\"\n");
  VisitingReader reader(server.invite(), scratch / "file");

  std::vector<double> resident;
  for (std::size_t done = 0; done < size; done += step) {
    reader.read(step);
    resident.push_back(resident_megabytes(server.process().id()));
  }
  report.add("files/stream/resident-at-256MiB-MB", resident.front());
  report.add("files/stream/resident-at-2GiB-MB", resident.back());
  report.add("files/stream/highest-resident-MB", std::ranges::max(resident));
  report.add("files/stream/growth-percent", 100 * (resident.back() / resident.front() - 1),
             at_most(10));
}

}  // namespace

void measure_files(const Options& options, Report& report) {
  if (options.parts.has("cached")) measure_cached_read(report);
  if (options.parts.has("cold")) measure_cold_read(report);
  // Off the main thread as handlers are, since malloc treats the main thread's heap differently.
  if (options.parts.has("photos")) {
    std::async(std::launch::async, [&] { measure_photos(report); }).get();
  }
  if (options.parts.has("stream")) measure_stream(report);
}

}  // namespace ferry::bench
