#pragma once

#include <gmock/gmock.h>

#include "tests/offload/shared_folder.hpp"
#include "tests/support/needs.hpp"

namespace ferry::test {

using Words = std::vector<std::string>;

inline Words operator+(Words words, const Words& more) {
  words.insert(words.end(), more.begin(), more.end());
  return words;
}

inline Words shell(const std::filesystem::path& directory, const std::string& script) {
  return {"bash", "-euo", "pipefail", "-c", "cd \"$0\"\n" + script, directory};
}

/// It ended with 0, and printed exactly `expected`.
inline testing::AssertionResult prints(const Finished& finished, std::string_view expected) {
  if (finished.status == 0 && finished.out == expected) return testing::AssertionSuccess();
  return testing::AssertionFailure() << finished.status << ": " << finished.out << finished.err;
}

/// A data directory that is paired with `server` as "cloud", over a link that can break. No node
/// runs on it but for its commands.
class Device {
 public:
  explicit Device(const Served& server, bench::LinkShape shape = {}, const std::string& config = {})
      : link(server.address(), shape) {
    write_file(data() / "ferry.toml", config);
    const auto joined =
        run(ferry("join") + Words{server.invite(), "--as", "cloud", "--address", link.address()});
    if (joined.status != 0) throw std::runtime_error(joined.err);
  }

  [[nodiscard]] std::filesystem::path data() const { return scratch_ / "data"; }
  [[nodiscard]] Words ferry(const std::string& command) const {
    return {FERRY_PROGRAM, command, "--data", data()};
  }

  bench::Shaper link;

 private:
  Scratch scratch_;
};

/// The process of the node that runs on the device.
inline pid_t node_of(const Device& device) {
  const auto status = run(device.ferry("status")).out;
  return std::stoi(status.substr(status.find("process ") + 8));
}

/// `ferry mount` on a new directory. Without FUSE, the test is left out.
class Mounted {
 public:
  explicit Mounted(const Device& device, const std::string& volume = "ferry://cloud/docs")
      : process(command_of(device) + Words{volume, path()}) {
    process.first_line();
  }
  Mounted(const Mounted&) = delete;
  Mounted& operator=(const Mounted&) = delete;
  ~Mounted() {
    process.signal(SIGTERM);
    try {
      // A mount that has died stays on its directory.
      if (process.wait().status != 0) run({"fusermount3", "-uzq", path()});
    } catch (const std::exception& error) {
      ADD_FAILURE() << error.what();
    }
  }

  Finished stop() {
    process.signal(SIGTERM);
    return process.wait();
  }

  [[nodiscard]] const std::filesystem::path& path() const { return point_.path(); }
  std::filesystem::path operator/(const std::string& name) const { return point_ / name; }
  [[nodiscard]] Finished sh(const std::string& script) const { return run(shell(path(), script)); }

 private:
  static Words command_of(const Device& device) {
    need(Need::fuse);
    return device.ferry("mount");
  }

  Scratch point_;

 public:
  Process process;
};

}  // namespace ferry::test
