#include "persistence/objects/clients/dav_multistatus.hpp"

#include <algorithm>
#include <cerrno>

#include "persistence/base/paths.hpp"

namespace ferry::detail {
namespace {

std::string trimmed_text(pugi::xml_node node) { return trimmed(node.child_value()); }

/// From a line such as "HTTP/1.1 200 OK".
long status_of(pugi::xml_node status) {
  return static_cast<long>(number_from(after(trimmed_text(status), " ")).value_or(500));
}

DavEntry entry_of(pugi::xml_node response, const std::string& path) {
  auto href = trimmed_text(response.child("href"));
  if (href.empty()) throw store_error(EIO, "its listing has an entry with no name");
  if (href.starts_with("http://") || href.starts_with("https://")) {
    href = "/" + std::string(after(after(href, "://"), "/"));
  } else if (!href.starts_with('/')) {
    href = percent_encoded(path.substr(0, path.rfind('/') + 1)) + href;
  }
  DavEntry entry{names_in_path(href)};
  for (auto& name : entry.href) name = percent_decoded(name);

  std::map<std::string, pugi::xml_node> properties;
  long failure = response.child("propstat").empty() ? 500 : 404;
  for (const auto& group : response.children("propstat")) {
    const auto status = status_of(group.child("status"));
    if (status / 100 != 2 && status != 404) failure = status;
    if (status / 100 != 2) continue;
    for (const auto& each : group.child("prop").children()) properties[each.name()] = each;
  }
  const auto type = properties["resourcetype"];
  const auto etag = trimmed_text(properties["getetag"]);
  const auto time = trimmed_text(properties["getlastmodified"]);
  entry.info = {entry.href.empty() ? "" : entry.href.back(),
                type.empty() ? href.ends_with('/') : !type.child("collection").empty(),
                number_from(trimmed_text(properties["getcontentlength"])), http_time(time),
                bare_etag(etag)};
  if (etag == '"' + entry.info.version + '"') entry.strong_etag = etag;

  const auto own_status = response.child("status");
  const bool is_described =
      entry.info.is_directory || entry.info.size || !etag.empty() || !time.empty();
  if (!own_status.empty() && status_of(own_status) / 100 != 2) {
    entry.failure = status_of(own_status);
  } else if (!is_described) {
    entry.failure = failure;
  }
  return entry;
}

}  // namespace

std::vector<std::string> names_in_path(std::string_view path) {
  std::vector<std::string> names;
  while (!path.empty()) {
    const auto name = path.substr(0, path.find('/'));
    if (!name.empty() && name != ".") names.emplace_back(name);
    path = after(path, "/");
  }
  return names;
}

std::vector<DavEntry> parse_entries(const CurlResponse& answer, const std::string& path) {
  const auto document = parse_xml(answer, "multistatus");
  std::vector<DavEntry> entries;
  for (const auto& each : document.document_element().children("response")) {
    entries.push_back(entry_of(each, path));
    // RFC 4918 and RFC 6578 have a server mark in this way a listing that it has cut short.
    if (entries.back().failure == 507) {
      throw Error(Errc::limit, "the server lists only a part of it (raise the server's limit)",
                  EOVERFLOW);
    }
  }
  // A server that fails in the middle of a listing can only say so inside it.
  if (entries.empty() || !document.document_element().child("error").empty()) {
    throw store_error(EAGAIN, "the server's listing breaks off");
  }
  std::ranges::stable_sort(entries, {}, [](const DavEntry& each) { return each.href.size(); });
  return entries;
}

long failure_in(const CurlResponse& answer) {
  constexpr long caused_by_another = 424;
  const auto document = parse_xml(answer, "multistatus");
  const auto statuses = document.select_nodes("//status");
  long failure = statuses.empty() ? 500 : 0;
  for (const auto& each : statuses) {
    const auto status = status_of(each.node());
    if (status / 100 != 2 && (failure == 0 || failure == caused_by_another)) failure = status;
  }
  return failure;
}

}  // namespace ferry::detail
