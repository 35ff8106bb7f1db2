#pragma once

#include <gmock/gmock.h>

#include <set>

#include "bench/shaper.hpp"
#include "tests/support/served.hpp"

namespace ferry::test {

/// It ended with `status` and printed `words` on either stream.
inline testing::AssertionResult ends_with(const Finished& finished, int status,
                                          std::string_view words = {}) {
  if (finished.status == status && (finished.out + finished.err).find(words) != std::string::npos) {
    return testing::AssertionSuccess();
  }
  return testing::AssertionFailure() << finished.status << ": " << finished.out << finished.err;
}

inline std::set<std::string> names_in(const std::filesystem::path& directory) {
  std::set<std::string> names;
  for (const auto& entry : std::filesystem::directory_iterator(directory)) {
    names.insert(entry.path().filename());
  }
  return names;
}

/// A `ferry serve` called "cloud" that shares `shared` as "docs" and read-only as "archive", and a
/// device that is paired with it and does not run. The device's commands run in `here`.
class SharedFolder : public testing::Test {
 protected:
  explicit SharedFolder(bench::LinkShape shape = {}) : link(cloud.address(), shape) {
    const auto joined =
        ferry({"join", cloud.invite(), "--as", "cloud", "--address", link.address()});
    if (joined.status != 0) throw std::runtime_error(joined.err);
  }

  [[nodiscard]] std::vector<std::string> command(std::vector<std::string> words) const {
    words.insert(words.begin(), {"env", "-C", here.path(), FERRY_PROGRAM});
    words.insert(words.end(), {"--data", device.path()});
    return words;
  }

  [[nodiscard]] Finished ferry(std::vector<std::string> words) const {
    return run(command(std::move(words)));
  }

  /// From now on the device's commands go through its control socket.
  Process& start_device() {
    running_device.emplace(
        std::vector<std::string>{FERRY_PROGRAM, "serve", "--data", device.path()});
    running_device->first_line();
    return *running_device;
  }

  Scratch shared;
  Scratch here;
  Scratch device;
  Served cloud{{"--share", "docs=" + shared.path().string(), "--share-read-only",
                "archive=" + shared.path().string()}};
  bench::Shaper link;
  std::optional<Process> running_device;
};

}  // namespace ferry::test
