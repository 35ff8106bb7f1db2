#pragma once

#include <algorithm>
#include <array>
#include <ctime>
#include <string>
#include <vector>

#include "offload/cli/output.hpp"

namespace ferry::cli {

inline std::string local_time(std::time_t time) {
  std::tm local{};
  std::array<char, 64> written{};
  ::localtime_r(&time, &local);
  std::strftime(written.data(), written.size(), "%F %R", &local);
  return written.data();
}

class Table {
 public:
  using Row = std::vector<std::string>;

  explicit Table(Row first) : widths_(first.size()) { add(std::move(first)); }

  void add(Row row) {
    for (std::size_t i = 0; i < row.size(); ++i) {
      row[i] = printable(row[i]);
      widths_[i] = std::max(widths_[i], row[i].size());
    }
    rows_.push_back(std::move(row));
  }

  void print() const {
    for (const auto& row : rows_) {
      std::string line;
      for (std::size_t i = 0; i < row.size(); ++i) {
        line += row[i] + std::string(widths_[i] - row[i].size() + 2, ' ');
      }
      say("{}", line.substr(0, line.find_last_not_of(' ') + 1));
    }
  }

 private:
  std::vector<std::size_t> widths_;
  std::vector<Row> rows_;
};

}  // namespace ferry::cli
