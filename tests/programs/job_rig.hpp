#pragma once

#include "tests/programs/device.hpp"

namespace ferry::test {

/// A device and a server for jobs, with a directory for them to work in.
class JobRig {
 protected:
  explicit JobRig(const std::string& server_config = {})
      : cloud({"--allow-exec"}, "peer_timeout = 2\n" + server_config) {
    need(Need::fuse_in_namespace);
    std::filesystem::create_directories(here);
  }

  [[nodiscard]] Finished ferry(const std::string& command, const Words& words = {}) const {
    return run(device.ferry(command) + words);
  }
  /// In `script`, `gate NAME` tells the test of its progress and waits for open_gate().
  [[nodiscard]] Words exec(const Words& options, const std::string& script,
                           const std::filesystem::path& directory = {}) const {
    const auto prefix = "gate() { : >" + gates.path().string() + "/at-$1; until [ -e " +
                        gates.path().string() + "/$1 ]; do sleep 0.02; done; }\n";
    return Words{"env", "-C", directory.empty() ? here : directory} + device.ferry("exec") +
           options + Words{"--", "bash", "-euc", prefix + script};
  }
  [[nodiscard]] bool reaches_gate(const std::string& name) const {
    return eventually([&] { return std::filesystem::exists(gates / ("at-" + name)); });
  }
  void open_gate(const std::string& name) const { write_file(gates / name, ""); }
  /// Returns the job's id.
  [[nodiscard]] std::string detach(const std::string& script, const Words& options = {}) const {
    const auto started = run(exec(Words{"--on", "cloud", "--detach"} + options, script));
    EXPECT_THAT(started.out, testing::MatchesRegex("[0-9a-f]{8}\n")) << started.err;
    return started.out.substr(0, 8);
  }

  Scratch top;
  std::filesystem::path here = top / "work";
  Scratch gates;
  Served cloud;
  Device device{cloud, {}, "peer_timeout = 2\nname = 'phone'"};
};

}  // namespace ferry::test
