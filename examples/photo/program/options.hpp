#pragma once

#include <cstdint>
#include <ferry/placement.hpp>
#include <filesystem>
#include <string>
#include <variant>
#include <vector>

#include "photo/operation.hpp"

namespace photo {

/// How the command line and the report name this process's own node.
inline const std::string local = "local";
inline const std::string automatic = "auto";

constexpr int exit_failure = 1;
constexpr int exit_bad_usage = 2;

struct Options {
  std::vector<std::filesystem::path> photos;
  std::filesystem::path out;
  std::filesystem::path data;
  std::filesystem::path report;
  std::string on;  ///< A peer, `local`, `automatic`, or empty for a node that it starts itself.
  std::optional<ferry::Favour> favour;
  bool explain = false;
  bool hop = false;
  bool detach = false;
  bool collect = false;
  bool watch = false;
  bool json = false;
  std::vector<Operation> operations{Operation::reduce, Operation::salt, Operation::sharpen,
                                    Operation::watermark};
  std::size_t jobs = 8;
  std::uint32_t seed = 1;
  std::string watermark = "Ferry";
  int quality = 92;
};

/// Returns the options, or prints help or what is wrong and returns the exit status.
std::variant<Options, int> parse_options(int count, char** arguments);

/// Such as locker://photos/beach.jpg.
inline bool is_url(const std::filesystem::path& place) {
  const auto& text = place.native();
  return text.find("://") != std::string::npos && text.find("://") + 1 == text.find('/');
}

}  // namespace photo
