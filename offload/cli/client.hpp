#pragma once

#include <filesystem>
#include <map>
#include <string>
#include <variant>
#include <vector>

namespace ferry::cli {

struct Request {
  std::string command;
  std::map<std::string, std::variant<std::string, std::int64_t, std::vector<std::string>>>
      arguments;
};

/// Has the node in `data` carry out `request`, and prints the result. Returns the exit status,
/// which is 1 if the command has gone on past a failure. Other failures throw.
int run_and_print(const std::filesystem::path& data, const Request& request, bool as_json);

}  // namespace ferry::cli
