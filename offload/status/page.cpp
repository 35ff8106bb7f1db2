#include <fmt/core.h>

#include <nlohmann/json.hpp>

#include "offload/config/units.hpp"
#include "offload/status/views.hpp"

namespace ferry::detail {
namespace {

using Json = nlohmann::ordered_json;

constexpr std::size_t most_rows = 500;
constexpr std::size_t most_moves = 30;

constexpr std::string_view head = R"(<!doctype html>
<html lang="en"><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,">
<style>
:root { color-scheme: light dark; --line: #8884; --quiet: #767676 }
body { font: 15px/1.45 system-ui, sans-serif; max-width: 70rem; margin: 0 auto; padding: 1rem }
h1 { font-size: 1.5rem; margin: 0 } h2 { font-size: 1.1rem; margin: 1.8rem 0 .4rem }
p { margin: .3rem 0 } .quiet, th { color: var(--quiet) } .problem { color: #d33 }
.scroll { overflow-x: auto } table { border-collapse: collapse; width: 100% }
th { font-weight: 500; text-align: left } th, td { padding: .25rem 1rem .25rem 0; vertical-align: top }
td { border-top: 1px solid var(--line); white-space: pre; unicode-bidi: isolate }
.long { white-space: pre-wrap; overflow-wrap: anywhere; display: block; min-width: 10rem }
.number { text-align: right; font-variant-numeric: tabular-nums }
.badge { padding: .05rem .5rem; border-radius: 1rem; background: #8883; font-size: .85rem }
.connected, .running, .cached, .strong { background: #2a54 } .pinned { background: #38f4 }
.moving, .waiting, .partial, .weak { background: #fa05 } .down, .saved, .unsent, .disconnected { background: #f444 }
</style>
)";

std::string text(const Json& value) {
  return value.is_string() ? value.get<std::string>() : value.dump();
}

Html wrapped(const Json& value) { return Html::element("span", text(value), "long"); }

Html section(std::string_view id, std::string_view title, const Html& content) {
  return Html::markup(fmt::format("<section id=\"{}\">", id)) + Html::element("h2", title) +
         content + Html::markup("</section>\n");
}

std::string rate(const Json& bytes) { return bytes == 0 ? "" : format_size(bytes) + "/s"; }

Html links(const Json& status) {
  HtmlTable table(
      {"Node", "Link", "Address", ">Round trip", ">Sent", ">Received", ">Rate out", ">Rate in", ""},
      most_rows);
  for (const auto& peer : status["peers"]) {
    const auto& round_trip = peer["round_trip_ms"];
    table.add({text(peer["name"]), badge(peer["connected"] ? "connected" : "down"),
               text(peer["address"]).empty() ? "dials in" : text(peer["address"]),
               round_trip.is_null() ? "" : fmt::format("{:.1f} ms", round_trip.get<double>()),
               format_size(peer["bytes_sent"]), format_size(peer["bytes_received"]),
               rate(peer["rate_out"]), rate(peer["rate_in"]),
               text(peer["problem"]).empty() ? Html() : wrapped(peer["problem"])});
  }
  return table.or_else("No peers. Pair with ferry invite and ferry join.");
}

Html actors(const Json& listing) {
  HtmlTable table({"Id", "Type", "On", "Home", "State", ">Queued", ""}, most_rows);
  for (const auto& actor : listing["actors"]) {
    table.add({text(actor["id"]), text(actor["type"]), text(actor["node"]), text(actor["home"]),
               badge(text(actor["state"])), text(actor["queued"]), wrapped(actor["detail"])});
  }
  return table.or_else("None.");
}

Html workers(const Json& listing) {
  HtmlTable table(
      {"Id", ">Process", "Peer", "Program", "Build", "State", ">Tasks", ">CPU", ">Memory"},
      most_rows);
  for (const auto& worker : listing["workers"]) {
    table.add({text(worker["id"]), text(worker["pid"]), text(worker["peer"]),
               text(worker["program"]), text(worker["build"]), badge(text(worker["state"])),
               text(worker["tasks"]), fmt::format("{:.0f}%", worker["cpu_percent"].get<double>()),
               format_size(worker["memory_bytes"])});
  }
  return table.or_else("None.");
}

Html moves(const Json& listing) {
  HtmlTable table({"Time (UTC)", "Id", "Type", "Move"}, most_moves);
  for (const auto& move : listing["moves"]) {
    const auto from = text(move["from"]);
    const auto to = text(move["to"]);
    table.add({utc_time(move["time"]), text(move["id"]), text(move["type"]),
               move["recovery"] ? "recovered on " + to
               : from.empty()   ? "arrived on " + to
                                : fmt::format("{} → {}", from, to)});
  }
  return table.or_else("None since this node started.");
}

Html caches(const Json& status) {
  HtmlTable table({"Cache", "Mode", ">Hits", ">Misses", ">Hit rate", ">Not yet at its source", ""},
                  most_rows);
  const auto add = [&](const std::string& name, const Html& mode, const Json& counts,
                       const std::string& unsent, const Json& problem) {
    const double hits = counts["cache_hits"];
    const double reads = hits + counts["cache_misses"].get<double>();
    table.add({name, mode, text(counts["cache_hits"]), text(counts["cache_misses"]),
               reads > 0 ? fmt::format("{:.1f}%", 100 * hits / reads) : "", unsent,
               text(problem).empty() ? Html() : wrapped(problem)});
  };
  add("Files of other nodes", {}, status, "", "");
  const auto& remote = status["remote"];
  for (const auto& volume : remote["volumes"]) {
    add(volume["name"], badge(text(volume["mode"])), volume, format_size(volume["unsent_bytes"]),
        volume["problem"]);
  }
  for (const auto& volume : status["memory"]) {
    table.add({"memory://" + text(volume["directory"]), "", "", "", "",
               format_size(volume["stale_bytes"]), text(volume["problem"])});
  }
  return table.or_else("") +
         Html::element(
             "p",
             fmt::format("{} of {} in memory; {} of {} on disk.",
                         format_size(status["cache_bytes"]), format_size(status["cache_limit"]),
                         format_size(remote["cache_bytes"]), format_size(remote["cache_limit"])),
             "quiet");
}

}  // namespace

std::string status_page(const NodeReporter& reporter, const PageQuery& query, const Html& files) {
  const auto status = reporter.status();
  const auto listing = reporter.actors();
  const auto name = text(status["name"]);
  const auto listen = text(status["listen"]);
  const auto summary =
      fmt::format("Ferry {} · node {} · {} · ", text(status["version"]), text(status["id"]),
                  listen.empty() ? "only dials out" : "listens on " + listen);
  const auto toggle = Html::link(
      query.is_live ? "stop refreshing" : "keep refreshing",
      {{"volume", query.volume}, {"path", query.path}, {"live", query.is_live ? "0" : "1"}});
  return (Html::markup(head) +
          Html::markup(query.is_live ? R"(<meta http-equiv="refresh" content="2">)" : "") +
          Html::element("title", name + " · Ferry") + Html::element("h1", name) +
          Html::element("p", summary + Html::markup(R"(<a href="metrics">metrics</a> · )") + toggle,
                        "quiet") +
          section("links", "Nodes and links", links(status)) +
          section("actors", "Actors", actors(listing)) +
          section("workers", "Workers", workers(listing)) +
          section("moves", "Recent moves", moves(listing)) +
          section("caches", "Caches", caches(status)) + section("files", "Files", files))
      .bytes();
}

}  // namespace ferry::detail
