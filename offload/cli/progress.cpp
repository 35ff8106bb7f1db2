#include "offload/cli/progress.hpp"

#include <fmt/core.h>
#include <unistd.h>
#include <utility>

#include <nlohmann/json.hpp>

#include "offload/config/units.hpp"
#include "offload/control/client.hpp"

namespace ferry::cli {
namespace {

using namespace std::chrono_literals;

/// What the node still has to send or to fetch, in words. Empty if there is nothing.
std::string what_is_left(const std::filesystem::path& data) try {
  const auto node = detail::ControlClient::connect(data);
  if (!node) return {};
  const auto result = nlohmann::json::parse(node->run_command(R"({"command":"remotes"})"));
  std::uint64_t changes = 0;
  std::uint64_t up = 0;
  std::uint64_t down = 0;
  for (const auto& volume : result.at("volumes")) {
    changes += volume.at("unsent_changes").get<std::uint64_t>();
    up += volume.at("unsent_bytes").get<std::uint64_t>();
    down += volume.at("bytes_to_fetch").get<std::uint64_t>();
  }
  if (changes == 0) return down == 0 ? "" : detail::format_size(down) + " to fetch";
  return fmt::format("{} change{} and {} to send", changes, changes == 1 ? "" : "s",
                     detail::format_size(up));
} catch (const std::exception&) {
  return {};  // The command itself reports what is wrong with the node.
}

}  // namespace

Progress::Progress(std::filesystem::path data)
    : data_(std::move(data)), is_terminal_(::isatty(STDERR_FILENO) != 0) {}

Progress::~Progress() {
  if (is_terminal_ && !shown_.empty()) std::fprintf(stderr, "\r\033[K");
}

void Progress::update() {
  if (std::chrono::steady_clock::now() < last_update_ + interval_) return;
  auto line = std::exchange(reported_, {});
  if (line.empty()) line = what_is_left(data_);
  if (line.empty() && has_reported_) line = shown_;
  show(line);
}

void Progress::report(const std::string& line) {
  reported_ = line;
  if (!std::exchange(has_reported_, true) && !is_terminal_) show(line);
}

void Progress::show(const std::string& line) {
  last_update_ = std::chrono::steady_clock::now();
  if (line == shown_) return;
  shown_ = line;
  if (is_terminal_) {
    std::fprintf(stderr, "\r\033[K%s", line.c_str());
  } else if (!line.empty()) {
    std::fprintf(stderr, "ferry: %s\n", line.c_str());
    interval_ = 2s;
  }
}

}  // namespace ferry::cli
