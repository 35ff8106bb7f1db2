#include "photo/program/done_list.hpp"

#include <fcntl.h>

#include <algorithm>
#include <ferry/error.hpp>
#include <sstream>

namespace photo {
namespace {

constexpr const char* file_name = ".ferry-photo-done";
/// A line is "VERSION KEY RESULT". In RESULT, a NUL stands for a line break, as no name has one.
constexpr int version = 1;

}  // namespace

DoneList::DoneList(ferry::Directory out) : out_(std::move(out)) {
  if (!out_.exists(file_name)) return;
  const auto file = out_.open(file_name);
  std::istringstream lines(file.read_at(0, file.size()));
  for (std::string line; std::getline(lines, line);) {
    std::istringstream fields(line);
    int line_version = 0;
    std::string key;
    std::string result;
    if (!(fields >> line_version >> key) || line_version != version) continue;
    if (!std::getline(fields.ignore(), result)) continue;
    std::ranges::replace(result, '\0', '\n');
    results_by_key_.emplace(key, result);
    results_.insert(result);
  }
}

void DoneList::add(const ferry::Directory& out, const std::string& key, const std::string& result) {
  auto name = result;
  std::ranges::replace(name, '\n', '\0');
  auto file = out.open(file_name, O_RDWR | O_CREAT | O_APPEND);
  // A kill or a full disk may have cut the last line short.
  const bool is_cut = file.size() > 0 && file.read_at(file.size() - 1, 1) != "\n";
  file.write((is_cut ? "\n" : "") + std::to_string(version) + ' ' + key + ' ' + name + '\n');
  file.close();
}

bool DoneList::has(const std::string& key) const {
  const auto [first, end] = results_by_key_.equal_range(key);
  return std::any_of(first, end, [&](const auto& entry) {
    try {
      return out_.stat(entry.second).type == ferry::FileType::regular;
    } catch (const ferry::Error&) {
      return false;
    }
  });
}

}  // namespace photo
