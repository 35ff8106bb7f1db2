#pragma once

#include <functional>
#include <map>
#include <nlohmann/json_fwd.hpp>
#include <string>
#include "offload/control/protocol.hpp"

namespace ferry::detail {

/// The commands that a node answers, by name. Once it is filled, any thread may run them.
class CommandTable {
 public:
  /// Takes the request, and returns what the command prints under --json. Failures throw.
  using Command = std::function<nlohmann::ordered_json(const nlohmann::ordered_json& request)>;

  using StreamingCommand =
      std::function<nlohmann::ordered_json(const nlohmann::ordered_json& request, const ToClient&)>;

  void add(const std::string& name, Command command);
  void add_streaming(const std::string& name, StreamingCommand command) {
    commands_[name] = std::move(command);
  }

  /// Runs {"command": NAME, arguments...} and returns the result, both as JSON text.
  [[nodiscard]] std::string run(const std::string& request, const ToClient& to_client) const;

 private:
  std::map<std::string, StreamingCommand> commands_;
};

}  // namespace ferry::detail
