// Ferry and rsync, each with a server behind the reference link.
#pragma once

#include <fmt/core.h>
#include <sys/resource.h>

#include "bench/mount/servers.hpp"
#include "tests/support/served.hpp"

namespace ferry::bench {

/// What one piece of work has taken.
struct Cost {
  double seconds = 0;
  double link_bytes = 0;
  double device_cpu_seconds = 0;
};

inline double cpu_seconds_of(pid_t process) {
  clockid_t clock{};
  timespec used{};
  if (::clock_getcpuclockid(process, &clock) != 0 || ::clock_gettime(clock, &used) != 0)
    throw std::runtime_error("a process ended while it was being measured");
  return static_cast<double>(used.tv_sec) + static_cast<double>(used.tv_nsec) / 1e9;
}

/// The device's CPU time is that of the command, which has ended when this returns.
inline Cost cost_of(const Words& command, const Shaper& link, std::string* output = nullptr) {
  const auto children_seconds = [] {
    rusage usage{};
    ::getrusage(RUSAGE_CHILDREN, &usage);
    return static_cast<double>(usage.ru_utime.tv_sec + usage.ru_stime.tv_sec) +
           static_cast<double>(usage.ru_utime.tv_usec + usage.ru_stime.tv_usec) / 1e6;
  };
  const auto bytes_before = link.bytes();
  const auto cpu_before = children_seconds();
  std::string printed;
  const auto seconds = seconds_of([&] { printed = must(command); });
  if (output != nullptr) *output = std::move(printed);
  return {seconds, static_cast<double>(link.bytes() - bytes_before),
          children_seconds() - cpu_before};
}

/// An rsync daemon with one directory.
class RsyncRig {
 public:
  /// Sends the contents of `from` with these options.
  [[nodiscard]] Cost send(const std::string& options, const std::filesystem::path& from) const {
    return cost_of({"rsync", options, from / "", url()}, daemon_.link());
  }
  [[nodiscard]] std::string url() const { return "rsync://" + daemon_.link().address() + "/copy/"; }
  [[nodiscard]] const std::filesystem::path& directory() const { return copy_.path(); }

 private:
  test::Scratch copy_;
  test::Scratch settings_;
  DistantServer daemon_{[this](const std::string& port) {
    test::write_file(
        settings_ / "rsyncd.conf",
        fmt::format("[copy]\npath = {}\nread only = no\nuse chroot = no\n{}", copy_.path().string(),
                    ::geteuid() == 0 ? "uid = 0\ngid = 0\n" : ""));
    return Words{"rsync",
                 "--daemon",
                 "--no-detach",
                 "--address=127.0.0.1",
                 "--port=" + port,
                 "--config",
                 settings_ / "rsyncd.conf"};
  }};
};

/// A server that runs programs and has the share "copy", and a device whose node runs.
class FerryRig {
 public:
  FerryRig() {
    must({FERRY_PROGRAM, "join", server.invite(), "--as", "server", "--address", link.address(),
          "--data", data_.path()});
    device_.emplace(Words{FERRY_PROGRAM, "serve", "--data", data_.path()});
    device_->first_line();
    await_link();
  }

  /// Runs a ferry command on the device, in `directory`.
  Cost run(const std::filesystem::path& directory, Words words,
           std::string* output = nullptr) const {
    words.insert(words.begin() + 1, {"--data", data_.path()});
    words.insert(words.begin(), {"env", "-C", directory, FERRY_PROGRAM});
    const auto node_before = device_ ? cpu_seconds_of(device_->id()) : 0;
    auto cost = cost_of(words, link, output);
    if (device_) cost.device_cpu_seconds += cpu_seconds_of(device_->id()) - node_before;
    return cost;
  }

  void restart_server() {
    server.stop();
    server.start();
    await_link();
  }
  /// Each command then starts a node of its own.
  void stop_device() { device_.reset(); }

  test::Scratch share;
  test::Served server{{"--allow-exec", "--share", "copy=" + share.path().string()}};
  Shaper link{server.address(), reference_link};

 private:
  void await_link() const {
    test::eventually([&] {
      return test::run({FERRY_PROGRAM, "ls", "--data", data_.path(), "ferry://server/"}).status ==
             0;
    });
  }

  test::Scratch data_;
  std::optional<test::Process> device_;
};

}  // namespace ferry::bench
