#include "persistence/objects/clients/ftp_listing.hpp"

#include <fmt/core.h>

#include <cerrno>
#include <ctime>
#include <sstream>

#include "persistence/base/paths.hpp"
#include "persistence/objects/clients/text.hpp"
#include "persistence/objects/registry.hpp"

namespace ferry::detail {
namespace {

using std::chrono::system_clock;

/// Leaves `at` on the space after it.
std::string next_word(const std::string& line, std::size_t& at) {
  const auto start = std::min(line.find_first_not_of(' ', at), line.size());
  at = std::min(line.find(' ', start), line.size());
  return line.substr(start, at - start);
}

/// ls gives the last half year's times with no year.
system_clock::time_point time_of(const std::string& day, const std::string& time_or_year) {
  if (time_or_year.find(':') == std::string::npos) {
    return time_from(day + " " + time_or_year, "%b %d %Y");
  }
  const auto tomorrow = system_clock::now() + std::chrono::hours(24);
  const auto year = std::chrono::year_month_day(floor<std::chrono::days>(tomorrow)).year();
  const auto in_year = [&](int number) {
    return time_from(std::to_string(number) + " " + day + " " + time_or_year, "%Y %b %d %H:%M");
  };
  const auto time = in_year(static_cast<int>(year));
  return time <= tomorrow ? time : in_year(static_cast<int>(year) - 1);
}

/// Whether the line is a heading, or stands for something that is neither a file nor a directory.
bool is_left_out(const std::string& line, bool is_mlsd) {
  if (line.empty()) return true;
  const auto first = line.substr(0, line.find(' '));
  if (is_mlsd) return mentions(first, {"type=cdir", "type=pdir", "type=os.", "type=unknown"});
  const bool is_special_file = first.size() >= 10 && std::string_view("lbcps").find(first[0]) < 5 &&
                               first.find_first_not_of("rwxsStT-", 1) >= 10;
  return is_special_file || (first == "total" && number_from(after(line, " ")));
}

}  // namespace

std::optional<ObjectInfo> parse_mlsd_line(const std::string& line) {
  const auto space = line.find(' ');
  if (space == std::string::npos) return std::nullopt;
  const auto facts = ";" + lower_case(line.substr(0, space));
  const auto fact = [&](const std::string& name) -> std::string {
    const auto at = facts.find(";" + name + "=");
    if (at == std::string::npos) return {};
    const auto start = at + name.size() + 2;
    return facts.substr(start, facts.find(';', start) - start);
  };
  if (fact("type") != "file" && fact("type") != "dir") return std::nullopt;
  ObjectInfo info{line.substr(space + 1), fact("type") == "dir", number_from(fact("size")),
                  time_from(fact("modify"), "%Y%m%d%H%M%S")};
  if (info.size && !fact("modify").empty()) version_by_time(info);
  return info;
}

std::optional<ObjectInfo> parse_list_line(const std::string& line) {
  std::size_t at = 0;
  const auto first = next_word(line, at);
  if (number_from(first)) {
    const auto time = time_from(first + " " + next_word(line, at), "%m-%d-%y %I:%M%p");
    const auto size = next_word(line, at);
    at = line.find_first_not_of(' ', at);
    if (at == std::string::npos) return std::nullopt;
    return ObjectInfo{line.substr(at), size == "<DIR>", number_from(size), time};
  }
  if (!first.starts_with('-') && !first.starts_with('d')) return std::nullopt;
  // Servers differ in the columns before the size, which is the one before the month.
  for (std::string size; at < line.size();) {
    const auto month = next_word(line, at);
    auto end = at;
    const auto day = month + " " + next_word(line, end);
    const auto time_or_year = next_word(line, end);
    const auto time = time_of(day, time_or_year);
    // A year that is out of range, or the first day of 1970, gives the same time as no date does.
    const bool is_date =
        time != system_clock::time_point() ||
        (number_from(time_or_year) && time_of(day, "2000") != system_clock::time_point());
    if (number_from(size) && is_date && end < line.size()) {
      return ObjectInfo{line.substr(end + 1), first.starts_with('d'), number_from(size), time};
    }
    size = month;
  }
  return std::nullopt;
}

std::vector<ObjectInfo> parse_listing(const std::string& text, bool is_mlsd,
                                      system_clock::time_point now) {
  std::vector<ObjectInfo> found;
  std::istringstream lines(text);
  for (std::string line; std::getline(lines, line);) {
    if (lines.eof()) throw store_error(EAGAIN, "its listing breaks off");
    if (line.ends_with('\r')) line.pop_back();
    if (is_left_out(line, is_mlsd)) continue;
    auto info = is_mlsd ? parse_mlsd_line(line) : parse_list_line(line);
    if (!info) {
      throw store_error(
          EIO, fmt::format("its listing has a line that Ferry cannot read: {:.200}", line));
    }
    if (!info->version.empty()) version_by_time(*info, now);
    if (info->name != "." && info->name != "..") found.push_back(std::move(*info));
  }
  return found;
}

}  // namespace ferry::detail
