#pragma once

#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <string>
#include <string_view>

#include "tests/simulation/dice.hpp"

namespace ferry::test {

/// One call on a small file, with its result.
struct FileCall {
  using State = std::string;
  enum class Kind : std::uint8_t { read_at, write_at, append, truncate, size, stat };

  Kind kind = Kind::size;
  std::size_t offset = 0;  ///< For an append, where it went.
  std::size_t size = 0;    ///< To read, to truncate to, or as reported.
  std::string bytes;       ///< Written or read.

  /// What the model has where a file has zeros.
  static constexpr char hole = '.';

  static FileCall random(Dice& dice) {
    constexpr std::size_t span = 12;
    const auto share = dice.below(100);
    if (share < 40) return {Kind::read_at, dice.below(span), 1 + dice.below(span)};
    if (share < 48) return {Kind::size};
    if (share < 52) return {Kind::stat};
    if (share < 58) return {Kind::truncate, 0, dice.below(span)};
    std::string bytes(1 + dice.below(3), ' ');
    for (auto& each : bytes) each = static_cast<char>('A' + dice.below(58));
    if (share < 68) return {Kind::append, 0, 0, bytes};
    return {Kind::write_at, dice.below(span), 0, bytes};
  }

  bool explains(State& file) const {
    switch (kind) {
      case Kind::read_at:
        return bytes == file.substr(std::min(offset, file.size()), size);
      case Kind::write_at:
        file.resize(std::max(file.size(), offset + bytes.size()), hole);
        file.replace(offset, bytes.size(), bytes);
        return true;
      case Kind::append:
        file += bytes;
        return file.size() == offset + bytes.size();
      case Kind::truncate:
        file.resize(size, hole);
        return true;
      default:
        return size == file.size();
    }
  }

  [[nodiscard]] std::string text() const {
    constexpr std::array names{"read_at", "write_at", "append", "truncate", "size", "stat"};
    return fmt::format("{} offset {} size {} \"{}\"", names.at(static_cast<std::size_t>(kind)),
                       offset, size, bytes);
  }
};

/// Makes each byte of the model a run of bytes in the real file, so that a state which is cheap to
/// check spans many blocks. What is not made of whole runs comes back as something no model has.
struct Scale {
  std::size_t run = 1;

  [[nodiscard]] std::string enlarge(std::string_view model) const {
    std::string real;
    for (const char each : model) real.append(run, each == FileCall::hole ? '\0' : each);
    return real;
  }

  [[nodiscard]] std::string reduce(std::string_view real) const {
    std::string model;
    for (std::size_t at = 0; at < real.size(); at += run) {
      const bool whole = real.substr(at, run) == std::string(run, real[at]);
      model += !whole ? '?' : real[at] == '\0' ? FileCall::hole : real[at];
    }
    return model;
  }

  [[nodiscard]] std::size_t reduce(std::uint64_t position) const {
    return position % run == 0 ? position / run : std::string::npos / 2;
  }
};

}  // namespace ferry::test
