#include "offload/cli/locker_report.hpp"

#include <fmt/format.h>

#include <nlohmann/json.hpp>

#include "offload/cli/table.hpp"
#include "offload/config/units.hpp"

namespace ferry::cli {
namespace {

using Json = nlohmann::ordered_json;
using detail::format_size;

std::string losses(int count) {
  return count < 0 ? "no backup" : fmt::format("{} loss{}", count, count == 1 ? "" : "es");
}

void print_summary(const Json& result) {
  Table table(
      {"survives", fmt::format("{} (any {} of {} chunks make a file)", losses(result["survive"]),
                               result["k"].dump(), result["n"].dump())});
  if (!result["devices"].empty()) {
    table.add({"space", fmt::format("{} of {}, limited by {}", format_size(result["used"]),
                                    format_size(result["capacity"]),
                                    result["limited_by"].get<std::string>())});
  }
  if (result.contains("here")) {
    const auto& here = result["here"];
    const std::string problem = here["problem"];
    table.add(
        {"orchestrator", problem.empty() ? result["orchestrator"].get<std::string>() : problem});
    table.add({"here", fmt::format("{} of chunks, {} unsent, {}, {} link",
                                   format_size(here["chunk_bytes"]), here["unsent_changes"].dump(),
                                   here["charger"] ? "powered" : "on battery",
                                   here["metered"] ? "metered" : "unmetered")});
  }
  table.print();
}

void print_devices(const Json& result) {
  if (result["devices"].empty()) return say("no devices (see ferry locker attach --help)");
  Table table({"DEVICE", "ID", "STATE", "PATH", "PINNED", "CAPACITY", "TRAITS", "PROBLEM"});
  for (const auto& device : result["devices"]) {
    std::vector<std::string> traits;
    for (const auto* trait : {"backup", "available", "interactive", "battery"}) {
      if (device[trait]) traits.emplace_back(trait);
    }
    table.add({device["name"], device["id"], device["state"], device.value("path", ""),
               format_size(device["pinned"]), format_size(device["capacity"]),
               fmt::format("{}", fmt::join(traits, ",")), device["problem"]});
  }
  say("");
  table.print();
}

void print_files(const Json& files) {
  if (files.empty()) return;
  Table table({"FILE", "SIZE", "STATE", "SURVIVES NOW"});
  for (const auto& file : files) {
    const int now = file["survives"];
    const int later = file["survives_with_offline"];
    table.add({file["path"], format_size(file["size"]), file["state"],
               losses(now) + (later > now ? " (" + losses(later) + " with offline devices)" : "")});
  }
  say("");
  table.print();
}

void print_versions(const Json& versions) {
  Table table({"FILE", "VERSION", "SIZE", "CREATED", "STATE"});
  for (const auto& each : versions) {
    table.add({each["path"], each["version"], format_size(each["size"]),
               local_time(each["created"]),
               each["state"].get<std::string>() + (each["has_chunks"] ? "" : ", chunks gone")});
  }
  table.print();
}

}  // namespace

void print_locker(const std::string& verb, const Json& result) {
  if (result.contains("devices")) {
    print_summary(result);
    print_devices(result);
    print_files(result.value("files", Json::array()));
  }
  if (verb == "versions") print_versions(result["versions"]);
  if (verb == "restore") {
    say("restored {} of {}", result["version"].get<std::string>(),
        result["path"].get<std::string>());
  }
  if (verb == "check") {
    say("{} chunks, {} damaged", result["chunks"].dump(), result["damaged"].dump());
  }
  if (verb == "power") {
    say("{}, {} link", result["charger"] ? "powered" : "on battery",
        result["metered"] ? "metered" : "unmetered");
  }
  if (verb == "fail") {
    say("gave up on {} (if it was stolen, run ferry forget on the orchestrator too)",
        result["failed"].get<std::string>());
  }
}

}  // namespace ferry::cli
