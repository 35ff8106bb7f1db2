#pragma once

#include <filesystem>
#include <set>

#include "tests/support/scratch.hpp"

namespace ferry::bench {

/// A tree of 2,000 of this machine's C++ headers.
class HeaderTree {
 public:
  HeaderTree() {
    namespace fs = std::filesystem;
    constexpr std::size_t count = 2000;
    const fs::path top = "/usr/include";
    std::set<fs::path> found;
    for (const auto* library : {"c++", "caf", "opencv4", "msgpack"}) {
      for (const auto& entry : fs::recursive_directory_iterator(top / library)) {
        if (entry.is_regular_file() && found.size() < count) found.insert(entry.path());
      }
    }
    if (found.size() < count) throw std::runtime_error("/usr/include has too few headers");
    for (const auto& each : found) {
      const auto text = test::read_file(each);
      test::write_file(tree_ / each.lexically_relative(top), text);
      bytes_ += text.size();
    }
  }

  [[nodiscard]] const std::filesystem::path& path() const { return tree_.path(); }
  [[nodiscard]] double bytes() const { return static_cast<double>(bytes_); }

 private:
  test::Scratch tree_;
  std::size_t bytes_ = 0;
};

}  // namespace ferry::bench
