#include "offload/commands/command_table.hpp"

#include "offload/control/exact_json.hpp"
#include "offload/control/protocol.hpp"

namespace ferry::detail {

void CommandTable::add(const std::string& name, Command command) {
  add_streaming(name, [command = std::move(command)](const nlohmann::ordered_json& request,
                                                     const ToClient&) { return command(request); });
}

std::string CommandTable::run(const std::string& request, const ToClient& to_client) const {
  using Json = nlohmann::ordered_json;
  const auto parsed = Json::parse(request);
  const auto found = commands_.find(parsed.at("command"));
  if (found == commands_.end())
    throw Error(Errc::version_mismatch, std::string(control_version_mismatch));
  auto result = found->second(parsed, to_client);
  add_escaped_fields(result);
  return result.dump(-1, ' ', false, Json::error_handler_t::replace);
}

}  // namespace ferry::detail
