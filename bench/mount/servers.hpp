// The servers and mounts of Ferry's peers, on loopback.
#pragma once

#include "bench/commands.hpp"
#include "bench/shaper.hpp"
#include "tests/support/ports.hpp"

namespace ferry::bench {

inline std::string port_of(const std::string& address) {
  return address.substr(address.rfind(':') + 1);
}

/// A program that listens on a free port, behind the reference link.
class DistantServer {
 public:
  /// `command` is given the port.
  template <class Command>
  explicit DistantServer(const Command& command)
      : process_(command(std::to_string(port_))),
        link_("127.0.0.1:" + std::to_string(port_), reference_link) {
    test::eventually([&] { return test::is_listening(port_) || !process_.running(); });
    if (!test::is_listening(port_))
      throw std::runtime_error(command("0").front() + " did not start: " + process_.err());
  }

  [[nodiscard]] const Shaper& link() const { return link_; }

 private:
  int port_ = test::reserved_port();
  test::Process process_;
  Shaper link_;
};

/// A FUSE program in the foreground, on a new directory.
class MountPoint {
 public:
  explicit MountPoint(Words command) : process_((command.push_back(point_.path()), command)) {
    const auto is_mounted = [&] {
      return test::read_file("/proc/self/mounts").find(" " + path().string() + " ") !=
             std::string::npos;
    };
    test::eventually([&] { return is_mounted() || !process_.running(); });
    if (!is_mounted())
      throw std::runtime_error(command.front() + " did not mount: " + process_.err());
  }
  MountPoint(const MountPoint&) = delete;
  MountPoint& operator=(const MountPoint&) = delete;
  ~MountPoint() {
    process_.signal(SIGTERM);
    test::eventually([&] { return !process_.running(); });
  }

  [[nodiscard]] const std::filesystem::path& path() const { return point_.path(); }

 private:
  test::Scratch point_;
  test::Process process_;
};

}  // namespace ferry::bench
