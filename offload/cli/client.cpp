#include "offload/cli/client.hpp"

#include <fmt/core.h>
#include <unistd.h>

#include <nlohmann/json.hpp>

#include "offload/cli/connection.hpp"
#include "offload/cli/locker_report.hpp"
#include "offload/cli/progress.hpp"
#include "offload/cli/table.hpp"
#include "offload/config/units.hpp"
#include "offload/control/commands.hpp"
#include "offload/control/escape.hpp"

namespace ferry::cli {
namespace {

using Json = nlohmann::ordered_json;
using detail::format_size;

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

std::string state_of_volume(const Json& volume) {
  auto state = text(volume["mode"]) + (volume["set_mode"] == "auto" ? "" : " (set by hand)");
  if (volume["unsent_changes"] > 0) {
    state += fmt::format(", {} unsent ({})", text(volume["unsent_changes"]),
                         format_size(volume["unsent_bytes"]));
  }
  if (volume["conflicts"] > 0) state += ", " + text(volume["conflicts"]) + " in conflict";
  return state + (text(volume["problem"]).empty() ? "" : ": " + text(volume["problem"]));
}

void add_remotes(Table& table, const Json& remote) {
  if (remote.empty() || remote["volumes"].empty()) return;
  for (const auto& volume : remote["volumes"]) {
    table.add({"volume", text(volume["name"]) + ": " + state_of_volume(volume)});
  }
  table.add({"disk cache",
             format_size(remote["cache_bytes"]) + " of " + format_size(remote["cache_limit"])});
}

void add_pool(Table& table, const Json& pool) {
  const auto with_problem = [](const Json& subject, const Json& problem) {
    return text(subject) + (text(problem).empty() ? "" : ": " + text(problem));
  };
  table.add({"pool", with_problem(pool["name"], pool["problem"])});
  if (!text(pool["checkpoints"]).empty())
    table.add({"checkpoints", with_problem(pool["checkpoints"], pool["checkpoint_problem"])});
  for (const auto& member : pool["members"]) {
    table.add({"member",
               fmt::format("{} at {}: load {:.1f} on {} cores{}", text(member["name"]),
                           text(member["address"]), member["load"].get<double>(),
                           text(member["cores"]), member["draining"] ? ", takes no work" : "")});
  }
}

void print_conflicts(const Json& result) {
  if (result["conflicts"].empty()) return fmt::print(stderr, "ferry: no conflicts\n");
  Table table({"TIME", "PATH", "CLIENT", "SERVER", "WINNER", "LOSER'S COPY"});
  for (const auto& each : result["conflicts"]) {
    table.add({local_time(each["time"]), text(each["path"]), text(each["client"]),
               text(each["server"]), text(each["winner"]), text(each["copy"])});
  }
  table.print();
}

void print_status(const Json& result) {
  Table table({"node", fmt::format("{} ({})", text(result["name"]), text(result["id"]))});
  table.add({"data", text(result["data"])});
  table.add({"version", text(result["version"])});
  for (const auto& share : result["shares"]) {
    table.add({"share", fmt::format("{} = {}{}", text(share["name"]), text(share["path"]),
                                    share["read_only"] ? " (read-only)" : "")});
  }
  add_remotes(table, result.value("remote", Json::object()));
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
  if (result.contains("pool")) add_pool(table, result["pool"]);
  if (result["allow_exec"]) table.add({"exec", "peers may run programs here"});
  for (const auto& volume : result.value("memory", Json::array())) {
    const auto state = volume["stale_bytes"] == 0
                           ? "all is durable"
                           : fmt::format("{} not yet durable, from the last {:.1f} s",
                                         format_size(volume["stale_bytes"]),
                                         volume["stale_ms"].get<double>() / 1000);
    const auto problem = text(volume["problem"]);
    table.add({"memory", fmt::format("{}: {}{}{}", text(volume["directory"]), state,
                                     problem.empty() ? "" : ": ", problem)});
  }
  table.add({"tasks", text(result["tasks"])});
  table.add({"types", types.empty() ? "none (add some with --load)" : types});
  table.add({"cache", fmt::format("{} of {}", format_size(result["cache_bytes"]),
                                  format_size(result["cache_limit"]))});
  table.print();
}

/// The type, permissions, size and time, as ls -l has them.
std::string details_of(const Json& entry) {
  const auto type = text(entry["type"]);
  std::string mode = "rwxrwxrwx";
  const auto permissions = std::stoul(text(entry["permissions"]), nullptr, 8);
  for (std::size_t i = 0; i < mode.size(); ++i) {
    if ((permissions & (0400U >> i)) == 0) mode[i] = '-';
  }
  const char kind = type == "file"        ? '-'
                    : type == "directory" ? 'd'
                    : type == "symlink"   ? 'l'
                                          : '?';
  return fmt::format("{}{} {:>12} {} ", kind, mode, text(entry["size"]),
                     local_time(entry["modified"]));
}

void print_entries(const Json& result, bool with_details, bool with_states) {
  const bool to_terminal = ::isatty(STDOUT_FILENO) != 0;
  for (const auto& entry : result["entries"]) {
    const auto name = detail::unescape_bytes(entry["escaped_name"]);
    const bool has_state = with_states && entry.contains("state");
    fmt::print("{}{}{}\n", with_details ? details_of(entry) : "",
               has_state ? fmt::format("{:8} ", text(entry["state"])) : "",
               to_terminal ? printable(name) : name);
  }
}

void print(const Request& request, const Json& result) {
  const auto& command = request.command;
  if (command == "ls")
    print_entries(result, request.arguments.contains("long"), !request.arguments.contains("names"));
  if (command == "locker")
    print_locker(std::get<std::string>(request.arguments.at("verb")), result);
  if (command == "cp") {
    for (const auto& path : result["skipped"]) {
      fmt::print(stderr, "ferry: skipped {}: it is a symlink or special file\n", printable(path));
    }
  }
  for (const auto& warning : result.value("warnings", Json::array())) {
    fmt::print(stderr, "ferry: {}\n", printable(warning));
  }
  if (command == "conflicts") print_conflicts(result);
  if (command == "mode") fmt::print("{}\n", printable(state_of_volume(result)));
  if (command == "discard") fmt::print("discarded {} unsent\n", text(result["discarded"]));
  if (command == "peers") print_peers(result);
  if (command == "ps") print_actors(result);
  if (command == "status") print_status(result);
  if (command == "forget") fmt::print("forgot {}\n", text(result["name"]));
  if (command == "move") fmt::print("moved {} to {}\n", text(result["id"]), text(result["node"]));
  if (result.contains("reason")) fmt::print("{}\n", text(result["reason"]));
  if (command == "stop") fmt::print("stopped {}\n", text(result["id"]));
  if (command == "drain") {
    result["draining"]
        ? fmt::print("drained: {} moved away, and it takes no work\n", text(result["tasks"]))
        : fmt::print("it takes work again\n");
  }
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
  if (detail::works_on_files(request.command)) {
    // If the current directory has been removed, absolute paths still work and no others are found.
    std::error_code error;
    const auto directory = std::filesystem::current_path(error);
    message["directory"] = error ? "/dev/null" : directory.string();
    for (auto& value : message) {
      if (value.is_string()) value = detail::escape_bytes(text(value));
    }
    message["environment"] = Json::array();
    for (const auto& entry : store_entries())
      message["environment"].push_back(detail::escape_bytes(entry));
  }
  std::optional<Progress> progress;
  if (request.command == "sync" || request.command == "pin" ||
      (request.command == "cp" && ::isatty(STDERR_FILENO) != 0)) {
    progress.emplace(data);
  }
  const auto answer = Json::parse(ask_node(
      data, request.command, message.dump(-1, ' ', false, Json::error_handler_t::replace)));
  progress.reset();
  if (answer.contains("error")) throw std::runtime_error(text(answer["error"]));
  as_json ? fmt::print("{}\n", answer["result"].dump(2)) : print(request, answer["result"]);
}

}  // namespace ferry::cli
