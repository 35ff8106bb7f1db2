#pragma once

#include <sys/types.h>

#include <filesystem>
#include <optional>
#include <string>
#include <vector>

namespace photo {

/// A process that outlives neither this object nor the thread that made it.
class Child {
 public:
  /// The program is looked up on PATH. Its standard error is appended to `log`.
  Child(std::vector<std::string> command, const std::filesystem::path& log);
  Child(const Child&) = delete;
  Child& operator=(const Child&) = delete;

  /// Asks it to end, and kills it if it has not within a few seconds.
  ~Child();

  /// The next line of its standard output, or nothing if it ends or stays silent for 30 s.
  std::optional<std::string> read_line();

 private:
  pid_t id_ = -1;
  int output_ = -1;
};

}  // namespace photo
