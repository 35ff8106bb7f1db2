#pragma once

#include <chrono>
#include <cstdint>
#include <filesystem>
#include <mutex>
#include <string>
#include <vector>

namespace photo {

using Seconds = std::chrono::duration<double>;

/// As the device saw it, so that one on another node includes the wait for its answer.
struct Step {
  std::string name;
  std::string node;  ///< Empty for a move.
  Seconds begin;     ///< Since the batch began.
  Seconds end;
};

/// What became of one photo.
struct Outcome {
  std::filesystem::path photo;
  std::filesystem::path result;    ///< Empty if it failed.
  std::string error;               ///< Why it failed.
  std::vector<std::string> route;  ///< The node that ran each operation.
  std::string reason;              ///< Why it ran there, if that was left to Ferry.
  Seconds time{0};
  std::uint64_t bytes_moved = 0;
  std::vector<Step> steps;
  std::vector<std::string> warnings;
  bool is_bad_photo = false;  ///< Another try with the same file would fail too.
};

/// Tells standard error how far a batch is. Any thread may use it.
class Progress {
 public:
  explicit Progress(std::size_t total);
  Progress(const Progress&) = delete;
  Progress& operator=(const Progress&) = delete;
  ~Progress();

  void add(const Outcome& outcome);
  void say(const std::string& line);

 private:
  void draw_bar() const;
  void erase_bar() const;

  std::mutex mutex_;
  std::size_t total_;
  std::size_t done_ = 0;
  bool terminal_;
};

/// Prints exactly one line on standard error, whatever names the message holds.
void complain(std::string_view message);

std::string summary_of(const std::vector<Outcome>& outcomes, Seconds elapsed);
std::string as_table(const std::vector<Outcome>& outcomes, Seconds elapsed);
/// `skipped` is how many photos had their result already.
std::string as_json(const std::vector<Outcome>& outcomes, Seconds elapsed, std::size_t skipped);

}  // namespace photo
