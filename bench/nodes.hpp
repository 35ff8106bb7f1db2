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
/// reference link.
class VisitingClerk {
 public:
  /// `address` is the server's. The task connects its cache, as a mount does when it starts.
  VisitingClerk(const std::string& token, const std::string& address,
                const std::filesystem::path& directory);
  ~VisitingClerk();

  /// Lists `path`, and throws unless it has `count` files with this content. Returns the seconds
  /// that this took inside the handler.
  double read_all(const std::string& path, int count, const std::string& content);
  /// How the task waits for the home: once before it answers, or in File::close() for each file.
  enum class Wait : bool { once, for_each };
  /// Makes `count` files in `path`. Returns the time at which the handler began.
  std::chrono::steady_clock::time_point create(const std::string& path, int count,
                                               const std::string& content, Wait wait);

 private:
  struct Parts;
  std::unique_ptr<Parts> parts_;
};

}  // namespace ferry::bench
