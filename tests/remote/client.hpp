#pragma once

#include <gmock/gmock.h>

#include "bench/noise.hpp"
#include "ferry/node.hpp"
#include "persistence/objects/registry.hpp"
#include "tests/programs/device.hpp"
#include "tests/support/failure.hpp"
#include "tests/support/servers/store_server.hpp"

namespace ferry::test {

/// Paths with their contents. A directory's ends in a slash, and it is there only if it is empty.
using Files = std::map<std::string, std::string>;

inline std::string noise(std::size_t size, std::uint64_t seed = 1) {
  return bench::Noise(seed).take(size);
}

/// The errno with which `code` fails, or 0.
int errno_from(const std::function<void()>& code);

/// The volume "v" of `config` with no cache in front, as another program would use the server.
class Bare {
 public:
  explicit Bare(const std::string& config, const std::string& writer = "b0");

  ObjectStore* operator->() const { return store.get(); }
  /// Returns the version.
  std::string put(const std::string& path, const std::string& bytes,
                  const Expected& expected = {}) const;
  [[nodiscard]] std::string get(const std::string& path, std::uint64_t offset = 0,
                                std::uint64_t length = ObjectStore::to_end) const;
  [[nodiscard]] Files files(const std::string& directory = {}) const;

  detail::StorePtr store;

 private:
  Scratch scratch_;
};

/// A data directory with `config`. Its commands run in `here`.
class Client {
 public:
  explicit Client(const std::string& config) { configure(config); }

  void configure(const std::string& config) const;
  [[nodiscard]] Words command(const Words& words) const;
  [[nodiscard]] Finished ferry(const Words& words) const { return run(command(words)); }
  /// Throws unless it succeeds. Returns its output.
  std::string must(const Words& words) const;

  /// Starts a node in this process, unless one runs, and opens "v".
  Directory& volume();
  Node& node() { return volume(), *node_; }
  void stop() { volume_ = {}, node_.reset(); }

  std::string read(const std::string& path) { return volume().open(path).read(1U << 30U); }
  void write(const std::string& path, const std::string& bytes) {
    auto file = volume().open(path, O_WRONLY | O_CREAT | O_TRUNC);
    file.write(bytes);
    file.close();
  }
  Files files(const std::string& directory = ".");
  /// As ferry ls marks it.
  [[nodiscard]] std::string state(const std::string& path) const;

  Scratch data;
  Scratch here;

 private:
  std::optional<Node> node_;
  Directory volume_;
};

inline const std::string always_asks = "file_freshness = 0\ndirectory_freshness = 0\n";

}  // namespace ferry::test
