#include "offload/commands/power_command.hpp"

#include <nlohmann/json.hpp>

namespace ferry::detail {
namespace {

using Json = nlohmann::ordered_json;

/// Sets `key` to what the first source says that says anything, and `key`_source to its name.
template <class Value>
void describe(Json& result, const std::string& key, const PowerMonitor::Statements& statements,
              std::optional<Value> Power::* fact, const char* service) {
  const std::array sources{"the app", "ferry power", service, "the kernel"};
  result[key] = result[key + "_source"] = nullptr;
  for (std::size_t source = 0; source < statements.size(); ++source) {
    const auto& value = statements.at(source).*fact;
    if (!value) continue;
    result[key] = *value;
    result[key + "_source"] = sources.at(source);
    return;
  }
}

}  // namespace

void add_power_command(CommandTable& table, PowerMonitor& monitor, std::function<void()> announce) {
  table.add("power", [&monitor, announce = std::move(announce)](const Json& request) {
    monitor.read();
    if (request.contains("auto") || request.contains("charger") || request.contains("metered")) {
      auto said = request.contains("auto") ? Power() : monitor.statements().at(PowerMonitor::user);
      if (request.contains("charger")) said.has_charger = request["charger"] > 0;
      if (request.contains("metered")) said.is_metered = request["metered"] > 0;
      monitor.set_by_user(said);
      announce();
    }
    const auto statements = monitor.statements();
    Json result;
    describe(result, "charger", statements, &Power::has_charger, "UPower");
    describe(result, "battery_percent", statements, &Power::battery_percent, "UPower");
    describe(result, "metered", statements, &Power::is_metered, "NetworkManager");
    return result;
  });
}

}  // namespace ferry::detail
