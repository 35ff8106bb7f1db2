// `ferry __complete WORD...`, which the scripts in offload/packaging call.
#pragma once

#include <map>
#include <optional>
#include <string>
#include <vector>

namespace ferry::cli {

struct Grammar {
  struct Value {
    std::string name;
    std::string type;  ///< As in the help.
  };

  std::string name;
  std::vector<Grammar> commands;
  std::map<std::string, std::optional<Value>> options;
  std::vector<Value> arguments;
};

/// Prints what the last of `words` could become, one to a line, and then a line "." if it could
/// also be a file. It reaches no other machine.
void print_completions(const Grammar& grammar, const std::vector<std::string>& words);

}  // namespace ferry::cli
