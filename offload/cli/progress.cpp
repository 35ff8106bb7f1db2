#include "offload/cli/progress.hpp"

#include <fmt/core.h>
#include <unistd.h>

#include <nlohmann/json.hpp>

#include "offload/config/units.hpp"
#include "offload/control/commands.hpp"

namespace ferry::cli {
namespace {

using namespace std::chrono_literals;

/// Empty if there is nothing to say.
std::string what_is_left(const std::filesystem::path& data) try {
  const auto request =
      fmt::format(R"({{"version":{},"command":"remotes"}})", detail::control_version);
  const auto answer = detail::ask_running_node(data, request, [] { return false; });
  const auto parsed = nlohmann::json::parse(answer.value_or(""));
  std::uint64_t changes = 0;
  std::uint64_t up = 0;
  std::uint64_t down = 0;
  for (const auto& volume : parsed.at("result").at("volumes")) {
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
    : data_(std::move(data)), thread_([this] { show(); }) {}

Progress::~Progress() {
  {
    const std::lock_guard lock(mutex_);
    has_ended_ = true;
  }
  ended_.notify_all();
  thread_.join();
}

void Progress::show() {
  const bool is_terminal = ::isatty(STDERR_FILENO) != 0;
  std::string shown;
  std::unique_lock lock(mutex_);
  for (auto pause = 300ms; !ended_.wait_for(lock, pause, [&] { return has_ended_; });) {
    const auto line = what_is_left(data_);
    if (line == shown) continue;
    shown = line;
    if (is_terminal) std::fprintf(stderr, "\r\033[K%s", line.c_str());
    if (is_terminal || line.empty()) continue;
    std::fprintf(stderr, "ferry: %s\n", line.c_str());
    pause = 2s;
  }
  if (is_terminal && !shown.empty()) std::fprintf(stderr, "\r\033[K");
}

}  // namespace ferry::cli
