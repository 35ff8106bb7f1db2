#pragma once

#include <chrono>
#include <filesystem>
#include <string>

namespace ferry::cli {

/// Tells standard error how far a command has come, or else what the node in `data` still has to
/// send and to fetch: on one line of a terminal, or else in a line every two seconds.
class Progress {
 public:
  explicit Progress(std::filesystem::path data);
  Progress(const Progress&) = delete;
  Progress& operator=(const Progress&) = delete;
  ~Progress();

  /// Call it often. It asks the node only when the line is due.
  void update();
  /// The command's own word, which goes first while it keeps coming.
  void report(const std::string& line);

 private:
  void show(const std::string& line);

  std::filesystem::path data_;
  std::string reported_;  ///< And not shown yet.
  bool has_reported_ = false;
  bool is_terminal_;
  std::string shown_;
  std::chrono::milliseconds interval_{300};
  std::chrono::steady_clock::time_point last_update_ = std::chrono::steady_clock::now();
};

}  // namespace ferry::cli
