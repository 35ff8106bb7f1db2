#include "offload/cli/client.hpp"

#include <fmt/core.h>

#include <nlohmann/json.hpp>

#include "offload/cli/table.hpp"
#include "offload/control/commands.hpp"
#include "offload/control/socket.hpp"
#include "offload/station.hpp"
#include "offload/units.hpp"

namespace ferry::cli {
namespace {

using Json = nlohmann::ordered_json;
using detail::format_size;

/// Covers a node that is starting or stopping, and another command that is joining.
constexpr std::chrono::seconds patience{15};

std::string ask(const std::filesystem::path& data, const std::string& request) {
  const auto deadline = detail::Clock::now() + patience;
  for (;;) {
    if (auto answer = detail::ask_running_node(data, request)) return std::move(*answer);
    try {
      detail::Station station({.data = data}, std::chrono::milliseconds(50));
      return detail::run_command(station, request);
    } catch (const Error& error) {
      if (error.code() != Errc::busy || detail::Clock::now() > deadline) throw;
    }
  }
}

std::string text(const Json& value) {
  return value.is_string() ? value.get<std::string>() : value.dump();
}

void print_peers(const Json& result) {
  if (result["peers"].empty()) return fmt::print("no peers (pair with ferry invite and join)\n");
  Table table({"NAME", "ID", "ADDRESS", "SENT", "RECEIVED", "STATE"});
  for (const auto& peer : result["peers"]) {
    const auto problem = text(peer["problem"]);
    const auto state = !result["running"] ? "paired"
                       : peer["connected"]
                           ? "connected"
                           : "not connected" + (problem.empty() ? "" : ": " + problem);
    const auto address = text(peer["address"]);
    table.add({text(peer["name"]), text(peer["id"]), address.empty() ? "(dials in)" : address,
               format_size(peer["bytes_sent"]), format_size(peer["bytes_received"]), state});
  }
  table.print();
}

void print_actors(const Json& result) {
  Table table({"ID", "TYPE", "NODE", "HOME", "STATE", "QUEUED", "DETAIL"});
  for (const auto& actor : result["actors"]) {
    table.add({text(actor["id"]), text(actor["type"]), text(actor["node"]), text(actor["home"]),
               text(actor["state"]), text(actor["queued"]), text(actor["detail"])});
  }
  table.print();
  if (!result["running"]) fmt::print(stderr, "ferry: no node is running\n");
}

void print_status(const Json& result) {
  Table table({"node", fmt::format("{} ({})", text(result["name"]), text(result["id"]))});
  table.add({"data", text(result["data"])});
  table.add({"version", text(result["version"])});
  if (!result["running"]) {
    table.add({"state", "not running"});
    table.add({"peers", std::to_string(result["peers"].size())});
    return table.print();
  }
  const auto listen = text(result["listen"]);
  const auto connected = std::ranges::count_if(
      result["peers"], [](const Json& peer) { return peer["connected"].get<bool>(); });
  std::string types;
  for (const auto& type : result["types"])
    types += (types.empty() ? "" : ", ") + text(type["name"]);
  table.add({"state", "running as process " + text(result["pid"])});
  table.add({"listen", listen.empty() ? "no (it only dials out)" : listen});
  table.add({"peers", fmt::format("{} of {} connected", connected, result["peers"].size())});
  table.add({"tasks", text(result["tasks"])});
  table.add({"types", types.empty() ? "none (add some with --load)" : types});
  table.add({"cache", fmt::format("{} of {}", format_size(result["cache_bytes"]),
                                  format_size(result["cache_limit"]))});
  table.print();
}

void print(const std::string& command, const Json& result) {
  if (command == "peers") print_peers(result);
  if (command == "ps") print_actors(result);
  if (command == "status") print_status(result);
  if (command == "forget") fmt::print("forgot {}\n", text(result["name"]));
  if (command == "move") fmt::print("moved {} to {}\n", text(result["id"]), text(result["node"]));
  if (command == "join") {
    fmt::print("paired with {} at {}\n", text(result["name"]), text(result["address"]));
  }
  if (command == "invite") {
    fmt::print("{}\n", text(result["token"]));
    if (!result["addresses"].empty()) return;
    fmt::print(stderr, "ferry: this node has never listened, so ferry join will need --address\n");
  }
}

}  // namespace

void run_and_print(const std::filesystem::path& data, const Request& request, bool as_json) {
  Json message{{"version", detail::control_version}, {"command", request.command}};
  for (const auto& argument : request.arguments) {
    std::visit([&](const auto& value) { message[argument.first] = value; }, argument.second);
  }
  const auto answer =
      Json::parse(ask(data, message.dump(-1, ' ', false, Json::error_handler_t::replace)));
  if (answer.contains("error")) throw std::runtime_error(text(answer["error"]));
  as_json ? fmt::print("{}\n", answer["result"].dump(2)) : print(request.command, answer["result"]);
}

}  // namespace ferry::cli
