// The nodes and actors that the benchmarks use. `ferry serve` loads this library too.
#pragma once

#include <filesystem>
#include <memory>
#include <vector>

#include "bench/shaper.hpp"
#include "ferry/file.hpp"

namespace ferry::bench {

/// A device and a cloud, both in this process, with the reference link between them.
/// Close their files before this goes.
class LinkedNodes {
 public:
  LinkedNodes();
  ~LinkedNodes();

  /// The device is the file's home.
  File open(const std::filesystem::path& path, int flags);

  /// Returns the cloud's sessions of these files, in the same order.
  std::vector<File> send(const std::vector<File>& files);

  [[nodiscard]] std::uint64_t link_bytes() const;

 private:
  struct Parts;
  std::unique_ptr<Parts> parts_;
};

/// A task that reads a file of this process from the server that made `token`.
class VisitingReader {
 public:
  static constexpr const char* device_name = "visitor";

  VisitingReader(const std::string& token, const std::filesystem::path& path);
  ~VisitingReader();

  /// Throws if the file ends first.
  void read(std::uint64_t bytes);

 private:
  struct Parts;
  std::unique_ptr<Parts> parts_;
};

/// A task on the server that made `token`, which works in a directory of this process across the
/// reference link. Each function returns the seconds that the work took inside the task's handler.
class VisitingClerk {
 public:
  /// `address` is the server's. The task connects its cache, as a mount does when it starts.
  VisitingClerk(const std::string& token, const std::string& address,
                const std::filesystem::path& directory);
  ~VisitingClerk();

  /// Lists `path`, and throws unless it has `count` files with this content.
  double read_all(const std::string& path, int count, const std::string& content);
  /// Makes `count` files in `path`, and waits until the home has them: once for all, or with
  /// File::close() for each.
  enum class Wait : bool { once, for_each };
  double create(const std::string& path, int count, const std::string& content, Wait wait);

 private:
  struct Parts;
  std::unique_ptr<Parts> parts_;
};

}  // namespace ferry::bench
