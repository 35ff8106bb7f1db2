#pragma once

#include <nlohmann/json_fwd.hpp>
#include <string>

#include "offload/control/socket.hpp"

namespace ferry::detail {

class Station;

inline constexpr int control_version = 2;

/// Such a command needs a started station. Its arguments are paths, as escape_bytes() writes them.
inline bool works_on_files(std::string_view command) {
  return command == "ls" || command == "cp" || command == "sync" || command == "pin" ||
         command == "unpin" || command == "conflicts" || command == "mode" ||
         command == "discard" || command == "locker" || command == "accept";
}

/// Answers {"version", "command", its arguments...} with {"result"} or {"error"}, all in JSON.
/// The result is what the command prints under --json. It never throws.
std::string run_command(Station& station, const std::string& request,
                        const Interrupted& interrupted);

/// What `ferry status` and `ferry ps` print under --json.
nlohmann::ordered_json report_status(Station& station);
nlohmann::ordered_json report_actors(Station& station);

/// Takes all commands for a started `station`, which must outlast it.
std::unique_ptr<ControlServer> serve_commands(Station& station);

}  // namespace ferry::detail
