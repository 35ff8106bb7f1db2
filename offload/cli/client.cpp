#include "offload/cli/client.hpp"

#include <fmt/core.h>
#include <unistd.h>

#include <nlohmann/json.hpp>

#include "offload/cli/locker_report.hpp"
#include "offload/cli/node_connection.hpp"
#include "offload/cli/progress.hpp"
#include "offload/cli/table.hpp"
#include "offload/config/environment.hpp"
#include "offload/config/units.hpp"
#include "offload/control/exact_json.hpp"

namespace ferry::cli {
namespace {

using Json = nlohmann::ordered_json;
using detail::format_size;

std::string text(const Json& value) {
  return value.is_string() ? value.get<std::string>() : value.dump();
}

void print_peers(const Json& result) {
  if (result["peers"].empty()) return say("no peers (pair with ferry invite and join)");
  Table table({"NAME", "ID", "ADDRESS", "SENT", "RECEIVED", "RIGHTS", "STATE"});
  for (const auto& peer : result["peers"]) {
    const auto problem = text(peer["problem"]);
    const auto state = !result["running"] ? "paired"
                       : peer["connected"]
                           ? "connected"
                           : "not connected" + (problem.empty() ? "" : ": " + problem);
    const auto address = text(peer["address"]);
    table.add({text(peer["name"]), text(peer["id"]), address.empty() ? "(dials in)" : address,
               format_size(peer["bytes_sent"]), format_size(peer["bytes_received"]),
               text(peer["rights"]), state});
  }
  table.print();
}

std::vector<Json> subjects_of(const Json& examination) {
  std::vector<Json> subjects{examination["machine"]};
  subjects.insert(subjects.end(), examination["peers"].begin(), examination["peers"].end());
  return subjects;
}

void print_examination(const Json& result) {
  for (const auto& subject : subjects_of(result)) {
    say("{}", printable(text(subject["name"])));
    for (const auto& check : subject["checks"]) {
      say("  {:8} {:11} {}", text(check["state"]), text(check["check"]),
          printable(text(check["found"])));
      if (check["state"] != "ok") say("  {:20} next: {}", "", text(check["next_step"]));
    }
  }
  if (result["peers"].empty()) say("no peers (pair with ferry invite and join)");
}

void throw_if_any_check_failed(const Json& examination) {
  for (const auto& subject : subjects_of(examination)) {
    for (const auto& check : subject["checks"]) {
      if (check["state"] != "failed") continue;
      throw Error(Errc::io, fmt::format("the check of {} has failed for {}", text(check["check"]),
                                        text(subject["name"])));
    }
  }
}

void print_workers(const Json& workers) {
  if (workers.empty()) return;
  say("");
  Table table({"WORKER", "PID", "PEER", "PROGRAM", "BUILD", "TASKS", "CPU", "MEMORY", "STATE"});
  for (const auto& worker : workers) {
    const bool is_exposed = worker["pid"] != 0 && !worker["confined"];
    table.add({text(worker["id"]), text(worker["pid"]), text(worker["peer"]),
               text(worker["program"]), text(worker["build"]), text(worker["tasks"]),
               fmt::format("{:.0f}%", worker["cpu_percent"].get<double>()),
               format_size(worker["memory_bytes"]),
               text(worker["state"]) + (is_exposed ? ", not confined" : "")});
  }
  table.print();
}

void print_processes(const Json& processes) {
  const auto is_plain_server = [](const Json& each) {
    return each["app"] == "ferry serve" && each["commands"].empty();
  };
  if (std::ranges::all_of(processes, is_plain_server)) return;
  say("");
  Table table({"APP", "PID", "SERVES"});
  for (const auto& each : processes) {
    if (!each["answers"])
      table.add({text(each["app"]), "", "(it does not answer, and may be suspended)"});
    if (each["answers"] && each["commands"].empty())
      table.add({text(each["app"]), text(each["pid"]), ""});
    for (const auto& command : each["commands"])
      table.add({text(each["app"]), text(each["pid"]), text(command)});
  }
  table.print();
}

void print_actors(const Json& result) {
  Table table({"ID", "TYPE", "NODE", "HOME", "STATE", "QUEUED", "APP", "DETAIL"});
  for (const auto& actor : result["actors"]) {
    const auto worker = text(actor["worker"]);
    table.add({text(actor["id"]), text(actor["type"]), text(actor["node"]), text(actor["home"]),
               text(actor["state"]), text(actor["queued"]), text(actor["app"]),
               worker.empty() ? text(actor["detail"]) : "in worker " + worker});
  }
  table.print();
  print_workers(result["workers"]);
  print_processes(result["processes"]);
  if (!result["running"]) complain("no node is running");
}

std::string state_of_volume(const Json& volume) {
  auto state = text(volume["mode"]) + (volume["set_mode"] == "auto" ? "" : " (set by hand)");
  if (volume.value("metered", false)) state += " (the link is metered)";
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
    for (const auto& each : volume.value("refused", Json::array()))
      table.add({"not stored", text(each["path"]) + ": " + text(each["cause"])});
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
  if (result["conflicts"].empty()) return complain("no conflicts");
  Table table({"TIME", "PATH", "CLIENT", "SERVER", "WINNER", "LOSER'S COPY"});
  for (const auto& each : result["conflicts"]) {
    table.add({local_time(each["time"]), text(each["path"]), text(each["client"]),
               text(each["server"]), text(each["winner"]), text(each["copy"])});
  }
  table.print();
}

void print_jobs(const Json& result) {
  if (result["jobs"].empty()) return complain("no jobs (start one with ferry exec --detach)");
  Table table({"ID", "NODE", "STATE", "STATUS", "STARTED", "COMMAND"});
  for (const auto& job : result["jobs"]) {
    table.add({text(job["id"]), text(job["node"]), text(job["state"]),
               job["status"].is_null() ? "" : text(job["status"]), local_time(job["started"]),
               text(job["command"])});
  }
  table.print();
}

void print_power(const Json& result) {
  const auto row = [&](const std::string& key, const auto& describe) {
    return result[key].is_null()
               ? "unknown"
               : fmt::format("{} (says {})", describe(result[key]), text(result[key + "_source"]));
  };
  const auto yes_or_no = [](const Json& truth) { return truth.get<bool>() ? "yes" : "no"; };
  Table table({"charger", row("charger", yes_or_no)});
  table.add({"battery", row("battery_percent", [](const Json& each) { return text(each) + '%'; })});
  table.add({"metered", row("metered", yes_or_no)});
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
  const auto& rescued = result["rescued"];
  for (const auto& path : rescued["files"]) table.add({"rescued", text(path)});
  if (const auto more = rescued["count"].get<std::size_t>() - rescued["files"].size(); more > 0)
    table.add({"rescued", fmt::format("and {} more", more)});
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
  if (result["allow_code"]) table.add({"code", "peers may send their actors' code here"});
  if (const auto problem = text(result["confinement_problem"]); !problem.empty())
    table.add({"workers", problem});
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
  table.add({"types", !types.empty()         ? types
                      : result["allow_code"] ? "none of its own"
                                             : "none (use --allow-code, or --load)"});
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

/// A script that asks for one file by its name gets that name back, even with a line break in it.
bool is_echo_of_argument(const Request& request, const Json& entries) {
  if (entries.size() != 1) return false;
  auto name = text(entries[0]["name"]);
  const auto argument = '/' + std::get<std::string>(request.arguments.at("url"));
  if (!argument.ends_with('/' + name)) return false;
  std::erase(name, '\n');
  return listed_name(name, false) == name;
}

void print_entries(const Request& request, const Json& entries) {
  const bool to_terminal = ::isatty(STDOUT_FILENO) != 0;
  const bool is_echo = !to_terminal && is_echo_of_argument(request, entries);
  for (const auto& entry : entries) {
    const auto name = text(entry["name"]);
    const bool has_state = !request.arguments.contains("names") && entry.contains("state");
    fmt::print("{}{}{}\n", request.arguments.contains("long") ? details_of(entry) : "",
               has_state ? fmt::format("{:8} ", printable(text(entry["state"]))) : "",
               is_echo ? name : listed_name(name, to_terminal));
  }
}

/// JSON escapes only the C0 controls by itself. Where there are others, it is written in ASCII.
void print_json(const Json& result) {
  const auto line = result.dump();
  fmt::print("{}\n", result.dump(2, ' ', printable(line) != line));
}

void print(const Request& request, const Json& result) {
  const auto& command = request.command;
  if (command == "ls") print_entries(request, result["entries"]);
  if (command == "locker")
    print_locker(std::get<std::string>(request.arguments.at("verb")), result);
  if (command == "cp") {
    for (const auto& line : result["planned"]) say("{}", printable(text(line)));
    const auto* kind = request.arguments.contains("archive") ? "" : "symlink or ";
    for (const auto& path : result["skipped"])
      complain(fmt::format("skipped {}: it is a {}special file", text(path), kind));
  }
  for (const auto& warning : result.value("warnings", Json::array())) {
    complain(text(warning));
  }
  if (command == "conflicts") print_conflicts(result);
  if (command == "mode") say("{}", state_of_volume(result));
  if (command == "discard") say("discarded {} unsent", text(result["discarded"]));
  if (command == "jobs") print_jobs(result);
  if (command == "peers") print_peers(result);
  if (command == "doctor") print_examination(result);
  if (command == "address")
    say("{} is now dialled at {}", text(result["name"]), text(result["address"]));
  if (command == "reload") {
    for (const auto& share : result["shares"])
      say("{} = {}{}", text(share["name"]), printable(text(share["path"])),
          share["read_only"] ? " (read-only)" : "");
    if (result["shares"].empty()) say("no shares");
  }
  if (command == "power") print_power(result);
  if (command == "ps") print_actors(result);
  if (command == "status") print_status(result);
  if (command == "forget") say("forgot {}", text(result["name"]));
  if (command == "allow" || command == "deny")
    say("rights of {}: {}", text(result["name"]), text(result["rights"]));
  if (command == "move") say("moved {} to {}", text(result["id"]), text(result["node"]));
  if (result.contains("reason")) say("{}", text(result["reason"]));
  if (command == "stop") say("stopped {}", text(result["id"]));
  if (command == "drain") {
    result["draining"] ? say("drained: {} moved away, and it takes no work", text(result["tasks"]))
                       : say("it takes work again");
  }
  if (command == "join") {
    say("paired with {} at {}", text(result["name"]), text(result["address"]));
  }
  if (command == "invite") {
    say("{}", text(result["token"]));
    if (!result["addresses"].empty()) return;
    complain("this node has never listened, so ferry join will need --address");
  }
}

std::string encode_request(const Request& request) {
  Json message{{"command", request.command}};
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
      if (!value.is_array()) continue;
      for (auto& each : value) each = detail::escape_bytes(text(each));
    }
    message["environment"] = Json::array();
    for (const auto& entry : detail::entries_of(detail::own_store_variables()))
      message["environment"].push_back(detail::escape_bytes(entry));
  }
  return message.dump(-1, ' ', false, Json::error_handler_t::replace);
}

Json ask_node(const std::filesystem::path& data, const Request& request) {
  std::vector<std::string> paths;
  for (const char* key : {"url", "volume", "to"}) {
    if (request.arguments.contains(key))
      paths.push_back(std::get<std::string>(request.arguments.at(key)));
  }
  if (const auto more = request.arguments.find("paths"); more != request.arguments.end())
    std::ranges::copy(std::get<std::vector<std::string>>(more->second), std::back_inserter(paths));
  NodeConnection node(data, request.command, paths);
  const bool shows_progress = request.command == "sync" || request.command == "pin" ||
                              request.arguments.contains("progress");
  Progress progress(data);
  const auto take = [&](const detail::ControlMessage& message) {
    const auto& bytes = message.bytes;
    if (message.kind == detail::ControlMessage::Kind::progress) return progress.report(bytes);
    if (std::fwrite(bytes.data(), 1, bytes.size(), stdout) != bytes.size())
      throw Error::from_errno(errno, "cannot write the output");
  };
  const auto while_waiting = [&] {
    if (shows_progress) progress.update();
  };
  return Json::parse(node.run_command(encode_request(request), while_waiting, take));
}

}  // namespace

int run_and_print(const std::filesystem::path& data, const Request& request, bool as_json) {
  auto result = ask_node(data, request);
  if (as_json) print_json(result);
  detail::restore_escaped_fields(result);
  if (!as_json) print(request, result);
  std::fflush(stdout);
  if (request.command == "doctor") throw_if_any_check_failed(result);
  if (!detail::is_transfer(request.command)) return 0;
  for (const auto& failure : result["failures"]) complain(text(failure));
  return result["failures"].empty() ? 0 : 1;
}

}  // namespace ferry::cli
