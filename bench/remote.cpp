#include <fmt/core.h>

#include "bench/benchmarks.hpp"
#include "bench/mount/servers.hpp"
#include "bench/noise.hpp"
#include "bench/process_usage.hpp"
#include "tests/support/servers/store_server.hpp"

namespace ferry::bench {
namespace {

namespace fs = std::filesystem;

constexpr int repeats = 3;

struct Kind {
  const char* extension;
  std::size_t files;
  double bytes;
};
/// As the Wukong paper counts them: 43 files, 43 MB.
constexpr std::array<Kind, 6> mix{{{"bin", 9, 3.3e6},
                                   {"doc", 6, 108e3},
                                   {"jpg", 14, 3.6e6},
                                   {"log", 3, 23e6},
                                   {"pdf", 5, 2.7e6},
                                   {"mp3", 6, 9.9e6}}};

Words joined(Words words, const Words& more) {
  words.insert(words.end(), more.begin(), more.end());
  return words;
}

/// One server behind the reference link. Each run has a new directory there and an empty cache.
class Comparison {
 public:
  explicit Comparison(const std::string& kind) : server_(kind) {
    Noise noise(1);
    for (const auto& [extension, files, bytes] : mix) {
      for (std::size_t each = 1; each <= files; ++each) {
        const auto share =
            2.0 * static_cast<double>(each) / static_cast<double>(files * (files + 1));
        names_.push_back(fmt::format("{}.{}", each, extension));
        test::write_file(source_ / names_.back(),
                         noise.take(static_cast<std::size_t>(bytes * share)));
      }
    }
  }

  void run(const Choice& chosen, Report& report) {
    Words ways{"curl", "curl_parallel", "ferry_cp", "ferry_mount", "rclone_mount", "s3fs"};
    chosen.check("--way", ways);
    std::erase_if(ways, [&](const auto& way) {
      return !chosen.has(way) || (way == "s3fs" && !server_.is_s3());
    });
    std::map<std::string, std::vector<double>> times;
    for (int round = 0; round < repeats; ++round) {
      for (const auto& way : ways) {
        directory_ = fmt::format("{}-{}", way, round);
        server_.curl(server_.is_s3() ? Words{"-X", "PUT", "-d", ""} : Words{"-X", "MKCOL"},
                     directory_ + "/");
        times["up." + way].push_back(transfer(way, true));
        times["down." + way].push_back(transfer(way, false));
      }
    }
    for (const std::string direction : {"up.", "down."}) {
      const auto name = "remote." + server_.kind + "." += direction;
      const auto time = [&](const std::string& way) {
        return median_of(times.at(direction + way));
      };
      for (const auto& way : ways) report.add(name + way + "_s", time(way));
      const auto compare = [&](const char* what, const char* one, const char* other,
                               Target target) {
        if (times.contains(direction + one) && times.contains(direction + other)) {
          report.add(name + what, time(one) / time(other), target);
        }
      };
      compare("cp_speed_over_curl", "curl", "ferry_cp", at_least(0.97));
      compare("cp_speed_over_parallel_curl", "curl_parallel", "ferry_cp", at_least(0.97));
      compare("mount_time_over_rclone", "ferry_mount", "rclone_mount", at_most(1));
      compare("mount_time_over_s3fs", "ferry_mount", "s3fs", at_most(1));
    }
  }

 private:
  /// Up, it ends when the server has all. What comes down is compared with what went up.
  double transfer(const std::string& way, bool is_up) {
    const test::Scratch state;
    const test::Scratch copy;
    test::write_file(state / "ferry.toml", server_.table("v", directory_, link_.address()));
    const auto from_to = [&](const std::string& far) {
      return is_up ? Words{source_ / ".", far} : Words{far + "/.", copy.path()};
    };
    double time = 0;
    if (way.starts_with("curl")) {
      time = seconds_of([&] { must(curl(way != "curl", is_up, copy.path())); });
    } else if (way == "ferry_cp") {
      time = seconds_of(
          [&] { must(joined({FERRY_PROGRAM, "cp", "-r", "--data", state.path()}, from_to("v"))); });
    } else {
      const MountPoint mount(mount_command(way, state.path()));
      time = seconds_of([&] {
        must(joined({"cp", "-r"}, from_to(mount.path())));
        if (is_up) wait_until_sent(way, state.path());
      });
    }
    if (!is_up) must({"diff", "-r", source_.path(), copy.path()});
    return time;
  }

  [[nodiscard]] Words curl(bool is_parallel, bool is_up, const fs::path& copy) const {
    auto words = joined(server_.curl_words(), {"--expect100-timeout", "0.001"});
    if (is_parallel)
      words = joined(words, {"--parallel", "--parallel-immediate", "--parallel-max", "8"});
    for (const auto& name : names_) {
      words = joined(words, {is_up ? "-T" : "-o", is_up ? source_ / name : copy / name,
                             fmt::format("http://{}/{}{}/{}", link_.address(),
                                         server_.is_s3() ? "bucket/" : "", directory_, name)});
    }
    return words;
  }

  [[nodiscard]] Words mount_command(const std::string& way, const fs::path& state) const {
    const auto url = "http://" + link_.address();
    if (way == "ferry_mount") return {FERRY_PROGRAM, "mount", "--data", state, "v"};
    if (way == "s3fs") {
      test::write_file(state / "secret", "tester:secret-pw");
      fs::permissions(state / "secret", fs::perms::owner_read);
      return {"s3fs", "-f", "-o",
              fmt::format("use_path_request_style,url={},passwd_file={}/secret,use_cache={}", url,
                          state.string(), state.string()),
              "bucket:/" + directory_};
    }
    test::write_file(state / "rclone.conf",
                     server_.is_s3() ? "[far]\ntype = s3\nprovider = Other\naccess_key_id = "
                                       "tester\nsecret_access_key = secret-pw\nendpoint = " +
                                           url
                                     : "[far]\ntype = webdav\nuser = tester\nurl = " + url +
                                           "\npass = " + must({"rclone", "obscure", "secret-pw"}));
    // By default it would wait five seconds before it sends.
    return {"env",
            "-u",
            "AWS_CA_BUNDLE",  // rclone 1.60 fails on it.
            "rclone",
            "mount",
            "--config",
            state / "rclone.conf",
            "--cache-dir",
            state,
            "--vfs-cache-mode",
            "full",
            "--vfs-write-back",
            "10ms",
            "-v",
            "--log-file",
            state / "log",
            (server_.is_s3() ? "far:bucket/" : "far:") + directory_};
  }

  /// s3fs sends a file as it is closed.
  void wait_until_sent(const std::string& way, const fs::path& state) const {
    if (way == "ferry_mount") must({FERRY_PROGRAM, "sync", "--data", state, "v"});
    const auto has_sent_all = [&] {
      const auto log = test::read_file(state / "log");
      return std::ranges::all_of(names_, [&](const auto& name) {
        return log.find(" " + name + ": vfs cache: upload succeeded") != std::string::npos;
      });
    };
    if (way == "rclone_mount" && !test::eventually(has_sent_all)) {
      throw std::runtime_error("rclone did not send all files");
    }
  }

  test::StoreServer server_;
  Shaper link_{server_.address(), shared_reference_link};
  test::Scratch source_;
  std::vector<std::string> names_;
  std::string directory_;
};

/// The most that a node has resident while a file goes up, and another node while it comes down.
double peak_megabytes(const test::StoreServer& server, const std::string& filters,
                      std::size_t mebibytes) {
  const test::Scratch files;
  const auto name = fmt::format("{}-{}", mebibytes, filters.size());
  Noise noise(2);
  std::ofstream source(files / "up");
  for (std::size_t done = 0; done < mebibytes; ++done)
    source << noise.take(1U << 19U) << std::string(1U << 19U, 'x');
  source.close();
  double peak = 0;
  for (const auto& ends : {Words{files / "up", "v/file"}, Words{"v/file", files / "down"}}) {
    const test::Scratch data;
    test::write_file(data / "ferry.toml", server.table("v", name) + filters);
    test::Process node({FERRY_PROGRAM, "serve", "--data", data.path()});
    node.first_line();
    must(joined({FERRY_PROGRAM, "cp", "--data", data.path()}, ends));
    peak = std::max(peak, status_field(fmt::format("/proc/{}", node.id()), "VmHWM:") * 1024 / 1e6);
  }
  must({"cmp", files / "up", files / "down"});
  return peak;
}

void measure_large_file(Report& report) {
  for (const auto& [name, kind, filters] :
       {std::tuple{"webdav", "webdav", ""},
        {"s3", "s3", ""},
        {"filtered", "webdav", "compress = true\nencryption_key = 'bench'"}}) {
    const test::StoreServer server(kind);
    const auto small = peak_megabytes(server, filters, 128);
    const auto large = peak_megabytes(server, filters, 2048);
    report.add(fmt::format("remote.large.{}.peak_for_2_gib_mb", name), large);
    report.add(fmt::format("remote.large.{}.peak_over_that_for_128_mib", name), large / small,
               at_most(1.2));
  }
}

}  // namespace

void measure_remote(const Options& options, Report& report) {
  for (const auto* kind : {"webdav", "s3"}) {
    if (options.parts.has(kind)) Comparison(kind).run(options.ways, report);
  }
  if (options.parts.has("large")) measure_large_file(report);
}

}  // namespace ferry::bench
