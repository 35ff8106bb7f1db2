// Reading WebDAV's 207 replies, in which each resource has a status of its own.
#pragma once

#include "persistence/objects/clients/http.hpp"

namespace ferry::detail {

struct DavEntry {
  /// The names in the path that the server has for it. A proxy can make that differ from the path
  /// that was asked for.
  std::vector<std::string> href;
  ObjectInfo info;          ///< Its version is empty unless the server gave an ETag.
  std::string strong_etag;  ///< With its quotes. Empty if it has none that If-Match can use.
  /// The HTTP status with which the server declined to describe it, or 0. It is 404 for a name that
  /// has only a lock.
  long failure = 0;
};

std::vector<std::string> names_in_path(std::string_view path);

/// The entries of the reply to a PROPFIND of `path`, with those nearest the top first. Never empty.
std::vector<DavEntry> parse_entries(const CurlResponse& answer, const std::string& path);

/// The status that says best why a change failed, in a 207 reply to it. 0 if no part of it failed.
long failure_in(const CurlResponse& answer);

}  // namespace ferry::detail
