#include "photo/program/report.hpp"

#include <fmt/format.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <ferry/printable.hpp>
#include <iostream>
#include <nlohmann/json.hpp>

namespace photo {
namespace {

using ferry::printable;

std::size_t characters(const std::string& text) {
  return std::ranges::count_if(text, [](char c) { return (c & 0xc0) != 0x80; });
}

std::string amount(std::uint64_t bytes) {
  if (bytes < 1000) return fmt::format("{} B", bytes);
  const auto kilobytes = static_cast<double>(bytes) / 1000;
  return kilobytes < 999.5 ? fmt::format("{:.0f} kB", kilobytes)
                           : fmt::format("{:.1f} MB", kilobytes / 1000);
}

/// Each node of the route once.
std::string places(const Outcome& outcome) {
  std::vector<std::string> nodes;
  for (const auto& node : outcome.route) {
    if (std::ranges::find(nodes, node) == nodes.end()) nodes.push_back(node);
  }
  return fmt::to_string(fmt::join(nodes, "+"));
}

using Row = std::array<std::string, 5>;

std::string aligned(const std::vector<Row>& rows) {
  std::array<std::size_t, 4> widths{};
  for (const auto& row : rows) {
    for (std::size_t i = 0; i < widths.size(); ++i) {
      widths[i] = std::max(widths[i], characters(row[i]));
    }
  }
  std::string text;
  for (const auto& row : rows) {
    const auto gap = [&](std::size_t i) {
      return std::string(widths[i] - characters(row[i]), ' ');
    };
    text += fmt::format("{}{}  {}{}  {}{}  {}{}  {}\n", row[0], gap(0), row[1], gap(1), gap(2),
                        row[2], gap(3), row[3], row[4]);
  }
  return text;
}

}  // namespace

void complain(std::string_view message) {
  std::cerr << "ferry-photo: " + printable(message) + '\n';
}

Progress::Progress(std::size_t total) : total_(total), terminal_(::isatty(STDERR_FILENO) == 1) {
  draw_bar();
}

Progress::~Progress() { erase_bar(); }

void Progress::add(const Outcome& outcome) {
  const std::scoped_lock lock(mutex_);
  ++done_;
  erase_bar();
  const auto name = printable(outcome.photo.native());
  if (outcome.result.empty()) {
    complain(name + ": " + outcome.error);
  } else if (!terminal_) {
    std::cerr << fmt::format("[{}/{}] {}\n", done_, total_, name);
  }
  for (const auto& warning : outcome.warnings)
    complain(fmt::format("warning: {}: {}", name, warning));
  draw_bar();
}

void Progress::say(const std::string& line) {
  const std::scoped_lock lock(mutex_);
  erase_bar();
  std::cerr << printable(line) + '\n';
  draw_bar();
}

void Progress::draw_bar() const {
  constexpr std::size_t width = 24;
  if (!terminal_) return;
  std::cerr << fmt::format("[{:<{}}] {} of {}",
                           std::string(width * done_ / std::max<std::size_t>(total_, 1), '#'),
                           width, done_, total_);
}

void Progress::erase_bar() const {
  if (terminal_) std::cerr << "\r\033[K";
}

std::string summary_of(const std::vector<Outcome>& outcomes, Seconds elapsed) {
  std::size_t enhanced = 0;
  std::uint64_t moved = 0;
  for (const auto& outcome : outcomes) {
    if (outcome.result.empty()) continue;
    ++enhanced;
    moved += outcome.bytes_moved;
  }
  return fmt::format("{} of {} enhanced in {:.2f} s, {} moved", enhanced, outcomes.size(),
                     elapsed.count(), amount(moved));
}

std::string as_table(const std::vector<Outcome>& outcomes, Seconds elapsed) {
  std::vector<Row> rows{{"PHOTO", "RAN ON", "TIME", "MOVED", "RESULT"}};
  for (const auto& outcome : outcomes) {
    if (outcome.result.empty()) continue;
    rows.push_back({printable(outcome.photo.filename().native()), printable(places(outcome)),
                    fmt::format("{:.2f} s", outcome.time.count()), amount(outcome.bytes_moved),
                    printable(outcome.result.native())});
  }
  return rows.size() == 1 ? "" : aligned(rows) + summary_of(outcomes, elapsed) + '\n';
}

std::string as_json(const std::vector<Outcome>& outcomes, Seconds elapsed, std::size_t skipped) {
  using Json = nlohmann::ordered_json;
  auto photos = Json::array();
  for (const auto& outcome : outcomes) {
    Json entry{{"photo", outcome.photo.string()}};
    if (outcome.result.empty()) {
      entry["error"] = outcome.error;
    } else {
      entry["result"] = outcome.result.string();
      entry["ran_on"] = places(outcome);
      entry["route"] = outcome.route;
      if (!outcome.reason.empty()) entry["reason"] = outcome.reason;
      entry["seconds"] = outcome.time.count();
      entry["bytes_moved"] = outcome.bytes_moved;
      if (!outcome.warnings.empty()) entry["warnings"] = outcome.warnings;
    }
    photos.push_back(std::move(entry));
  }
  const Json report{{"photos", photos}, {"skipped", skipped}, {"seconds", elapsed.count()}};
  // JSON escapes only the C0 controls by itself. Where there are others, it is written in ASCII.
  const auto line = report.dump(-1, ' ', false, Json::error_handler_t::replace);
  return report.dump(2, ' ', printable(line) != line, Json::error_handler_t::replace) + '\n';
}

}  // namespace photo
