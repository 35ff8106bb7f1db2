#include <fmt/core.h>

#include <map>
#include <nlohmann/json.hpp>

#include "offload/control/escape.hpp"
#include "offload/status/views.hpp"

namespace ferry::detail {
namespace {

using Json = nlohmann::ordered_json;

/// A metric, and the field of `ferry status --json` that it shows.
struct Metric {
  std::string_view name;
  const char* field;
  std::string_view help;
  double scale = 1;
};

std::string label(std::string_view name, const std::string& value) {
  // escape_bytes() leaves only printable ASCII, which JSON and Prometheus quote alike.
  return fmt::format("{}={}", name, Json(escape_bytes(value)).dump());
}

class Exposition {
 public:
  void begin(std::string_view name, std::string_view help) {
    name_ = name;
    text_ += fmt::format("# HELP ferry_{0} {1}\n# TYPE ferry_{0} {2}\n", name, help,
                         name.ends_with("_total") ? "counter" : "gauge");
  }

  void add(const std::string& labels, double value) {
    text_ += fmt::format("ferry_{}{} {}\n", name_, labels.empty() ? "" : '{' + labels + '}', value);
  }

  /// One sample of each metric for each of `subjects`, labelled `as` with its field `key`.
  void add_all(const Json& subjects, std::string_view as, const char* key,
               std::initializer_list<Metric> metrics) {
    for (const auto& [name, field, help, scale] : metrics) {
      begin(name, help);
      for (const auto& subject : subjects) {
        const auto& value = subject.at(field);
        if (value.is_null()) continue;
        add(as.empty() ? "" : label(as, subject.at(key)),
            value.is_boolean() ? static_cast<double>(value.get<bool>())
                               : value.get<double>() * scale);
      }
    }
  }

  [[nodiscard]] const std::string& text() const { return text_; }

 private:
  std::string_view name_;
  std::string text_;
};

}  // namespace

std::string metrics(const NodeReporter& reporter) {
  const auto status = reporter.status();
  Exposition out;
  out.begin("node_info", "This node.");
  out.add(label("name", status["name"]) + ',' + label("id", status["id"]) + ',' +
              label("version", status["version"]),
          1);
  out.add_all(
      Json::array({status}), "", "",
      {{"actors", "actors", "Actors whose home or host is this node, Ferry's own included."},
       {"tasks", "tasks", "Those of them that apps have spawned."},
       {"messages_total", "messages", "Messages that actors on this node were given."},
       {"moves_total", "moves", "Moves of this node's actors, and of guests to or from it."},
       {"recoveries_total", "recoveries", "Tasks that went on here from a checkpoint."},
       {"cache_bytes", "cache_bytes", "Memory that holds files of other nodes."},
       {"cache_limit_bytes", "cache_limit", "The limit of that memory."},
       {"cache_hits_total", "cache_hits", "Reads of such files that memory answered."},
       {"cache_misses_total", "cache_misses", "Reads of such files that waited for a link."}});
  out.add_all(
      status["peers"], "peer", "name",
      {{"link_up", "connected", "Whether the peer is connected."},
       {"link_sent_bytes_total", "bytes_sent", "Bytes sent to the peer, before encryption."},
       {"link_received_bytes_total", "bytes_received", "Bytes received from the peer."},
       {"link_round_trip_seconds", "round_trip_ms", "The latest round trip.", 1e-3}});
  out.add_all(Json::array({status["remote"]}), "", "",
              {{"disk_cache_bytes", "cache_bytes", "Disk that holds files of remote volumes."},
               {"disk_cache_limit_bytes", "cache_limit", "The limit of that disk space."}});
  out.add_all(status["remote"]["volumes"], "volume", "name",
              {{"volume_hits_total", "cache_hits", "Reads that the disk cache answered."},
               {"volume_misses_total", "cache_misses", "Reads that waited for the store."},
               {"volume_unsent_changes", "unsent_changes", "Changes that the store lacks."},
               {"volume_unsent_bytes", "unsent_bytes", "Bytes that the store lacks."},
               {"volume_conflicts", "conflicts", "Entries in ferry conflicts."}});
  out.add_all(status["memory"], "directory", "directory",
              {{"memory_stale_bytes", "stale_bytes", "What a crash would lose of a memory volume."},
               {"memory_stale_seconds", "stale_ms", "The age of the oldest of that.", 1e-3}});
  if (!status.contains("pool")) return out.text();
  out.add_all(Json::array({status["pool"]}), "pool", "name",
              {{"pool_registered", "registered", "Whether this member holds its lease in etcd."}});
  out.add_all(status["pool"]["members"], "member", "id",
              {{"pool_member_load", "load", "The member's load, in cores."},
               {"pool_member_draining", "draining", "Whether it takes no work."}});
  return out.text();
}

}  // namespace ferry::detail
