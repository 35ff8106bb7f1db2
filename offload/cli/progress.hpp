#pragma once

#include <condition_variable>
#include <filesystem>
#include <thread>

namespace ferry::cli {

/// While it lasts, tells standard error what the node in `data` still has to send and to fetch: on
/// one line of a terminal, or else in a line every two seconds.
class Progress {
 public:
  explicit Progress(std::filesystem::path data);
  Progress(const Progress&) = delete;
  Progress& operator=(const Progress&) = delete;
  ~Progress();

 private:
  void show();

  std::filesystem::path data_;
  std::mutex mutex_;
  std::condition_variable ended_;
  bool has_ended_ = false;
  std::thread thread_;
};

}  // namespace ferry::cli
