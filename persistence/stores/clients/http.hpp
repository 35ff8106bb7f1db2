// What S3 and WebDAV share.
#pragma once

#include <pugixml.hpp>

#include "persistence/stores/clients/curl.hpp"

namespace ferry::detail {

inline bool is_success(const Response& answer) {
  return answer.code == CURLE_OK && answer.status / 100 == 2;
}

/// By the status. `reason` is what the server gave besides, if anything.
Error http_error(const Response& answer, const std::string& reason = {});

/// With no quotes and no mark of weakness, which Apache takes off after a second.
std::string bare_etag(std::string etag);

/// Sends `transfer` as a GET of the range, even to a server that ignores ranges. `check` sees the
/// ETag before any byte is passed on. The result is a success unless the server refused.
Response get_range(CurlPool& pool, Transfer transfer, std::uint64_t offset, std::uint64_t length,
                   const std::function<void(const std::string&)>& check, const Sink& sink);

/// With the namespace prefixes taken off its elements. Throws unless its root is `root`.
pugi::xml_document parse_xml(const std::string& text, std::string_view root);

}  // namespace ferry::detail
