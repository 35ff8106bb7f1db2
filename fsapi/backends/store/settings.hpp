#pragma once

#include <map>
#include <string>

#include "actors/base/clock.hpp"

namespace ferry::detail {

/// Whose copy keeps the name in a conflict.
enum class Winner : std::uint8_t { server, client, last_writer };

/// A weak link serves reads and holds changes back. The numbers are stored.
enum class LinkMode : std::uint8_t { automatic, strong, weak, disconnected };

struct RemoteSettings {
  Duration file_freshness = std::chrono::seconds(30);
  Duration directory_freshness = std::chrono::seconds(60);
  Winner winner = Winner::server;
  bool prefetches = false;
  /// How much of a file's start is taken for its metadata: by extension, kind_of(), or "*".
  std::map<std::string, std::uint64_t> thresholds{
      {"image", 256U << 10U}, {"audio", 256U << 10U}, {"video", 1U << 20U}, {"*", 128U << 10U}};

  bool operator==(const RemoteSettings&) const = default;
};

}  // namespace ferry::detail
