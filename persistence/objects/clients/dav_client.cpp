#include "persistence/objects/clients/dav_client.hpp"

#include <fmt/format.h>

#include <algorithm>
#include <cerrno>

#include "persistence/base/cancellation.hpp"
#include "persistence/base/finally.hpp"
#include "persistence/base/paths.hpp"
#include "persistence/base/retries.hpp"

namespace ferry::detail {
namespace {

constexpr std::string_view apaches_properties = "=\"http://apache.org/dav/props/\"";

constexpr std::string_view file_properties =
    "<resourcetype/><getcontentlength/><getlastmodified/><getetag/>";

CurlTransfer with_xml(std::string_view body) {
  return {.headers = {"Content-Type: application/xml"}, .upload = upload_of(body)};
}

/// The first word of each WWW-Authenticate header.
std::string schemes_offered(const CurlResponse& answer) {
  std::string schemes;
  for (const auto& line : answer.lines) {
    if (!lower_case(line).starts_with("www-authenticate: ")) continue;
    const auto value = after(line, " ");
    schemes += (schemes.empty() ? "" : ", ") + std::string(value.substr(0, value.find(' ')));
    if (mentions(value, {", basic "})) schemes += ", Basic";
    if (mentions(value, {", digest "})) schemes += ", Digest";
  }
  return schemes;
}

std::string as_directory(std::span<const std::string> names) {
  return fmt::format("{}{}", fmt::join(names, "/"), names.empty() ? "" : "/");
}

/// A token goes back to the server inside headers, where it must stay one token.
std::string in_brackets(std::string token) {
  std::erase_if(token, [](char each) { return each == ' ' || each == '\t' || each == '\n'; });
  if (token.starts_with('<') && token.ends_with('>')) token = token.substr(1, token.size() - 2);
  if (has_control_character(token) || token.find_first_of("<>") != std::string::npos) {
    throw store_error(EIO, "the server has sent a lock token that is no URI");
  }
  return token.empty() ? "" : "<" + token + ">";
}

/// nginx's tokens are "urn:" and eight hex digits.
bool is_from_nginx(const std::string& token) {
  return token.starts_with("<urn:") && token.size() == std::string_view("<urn:01234567>").size();
}

}  // namespace

DavClient::DavClient(const StoreSettings& settings)
    : base_((settings.scheme == "davs" ? "https://" : "http://") + settings.host + "/"),
      owner_("ferry-" + percent_encoded(settings.writer)),
      http_(settings, [this](CURL* handle, const CurlTransfer&) {
        if (uses_digest_) libcurl().easy_setopt(handle, CURLOPT_HTTPAUTH, CURLAUTH_DIGEST);
      }) {}

CurlResponse DavClient::send(const std::string& method, const std::string& path,
                             CurlTransfer transfer) {
  transfer.url = base_ + percent_encoded(path);
  transfer.command = method;
  transfer.has_no_body = method == "HEAD";
  for (;;) {
    const bool used_digest = uses_digest_;
    auto answer = http_.perform(transfer);
    if (answer.header("server").starts_with("Apache")) may_be_nginx_ = false;
    // A proxy puts its own name in the Server header, but only mod_dav has these properties.
    if (!has_atomic_put_ && answer.status == 207 &&
        answer.body.find(apaches_properties) != std::string::npos)
      has_atomic_put_ = true;
    if (answer.status != 401) return answer;
    const auto schemes = schemes_offered(answer);
    if (!schemes.empty() && !mentions(schemes, {"basic", "digest"})) {
      throw store_error(EACCES, "the server wants a login by " + schemes +
                                    ", and Ferry has only Basic and Digest");
    }
    if (used_digest || !mentions(schemes, {"digest"})) throw http_.refused_login();
    uses_digest_ = true;
  }
}

CurlResponse DavClient::change(const std::string& method, const std::string& path,
                               CurlTransfer transfer) {
  if (const auto held = lock_conditions(path); !held.empty()) {
    transfer.headers.push_back("If:" + held);
  }
  return send(method, path, std::move(transfer));
}

void DavClient::check_change(const CurlResponse& answer, const std::string& path) {
  if (answer.status == 207 && is_success(answer)) {
    const auto failure = failure_in(answer);
    if (failure == 0) return;
    if (failure == 423 || failure == 507 || failure == 403) throw_http_error({.status = failure});
    throw store_error(EIO, fmt::format("the server did only a part of it: HTTP {}", failure));
  }
  // Without its lock the file may have changed, so the caller must lock it and look again.
  if (answer.status == 412) throw store_error(ESTALE, "its lock has run out");
  // Both can mean that the directory above is missing.
  if (answer.status == 409) throw missing_error();
  if (answer.status == 500 && !parent_of(path).empty()) {
    const auto parent = stat(parent_of(path));
    if (!parent || !parent->info.is_directory) throw missing_error();
  }
  check_done(answer);
}

CurlResponse DavClient::propfind(const std::string& path, int depth, std::string_view properties) {
  const auto body = fmt::format("<propfind xmlns='DAV:'><prop>{}</prop></propfind>", properties);
  auto transfer = with_xml(body);
  transfer.headers.push_back(fmt::format("Depth: {}", depth));
  auto answer = send("PROPFIND", path, transfer);
  if (answer.status / 100 == 3 && !path.empty() && !path.ends_with('/')) {
    return propfind(path + "/", depth, properties);
  }
  if (answer.status == 400 && depth == 0) throw missing_error();  // Apache, below a file.
  if (answer.status == 409) throw missing_error();
  if (answer.status == 405) throw store_error(EIO, "the server has no WebDAV at that path");
  if (!is_success(answer)) throw_http_error(answer);
  return answer;
}

void DavClient::complete(ObjectInfo& info) {
  if (!info.version.empty() || !(info.is_directory || info.size)) return;
  if (!info.is_directory) lists_etags_ = false;
  version_by_time(info, http_.now());
}

std::optional<DavEntry> DavClient::stat(const std::string& path) try {
  auto entry = std::move(parse_entries(propfind(path, 0, file_properties), path).front());
  if (entry.failure != 0) throw_http_error({.status = entry.failure});
  if (entry.href != names_in_path(path)) is_behind_proxy_ = true;
  entry.info.name = leaf_of(path);
  if (!entry.info.is_directory && !entry.info.size) {
    const auto head = send("HEAD", path);
    if (!is_success(head)) throw_http_error(head);
    entry.info.size = number_from(head.header("content-length"));
    if (!entry.info.size) throw store_error(EIO, "the server does not tell its size");
  }
  complete(entry.info);
  return entry;
} catch (const Error& error) {
  if (error.os_error() != ENOENT) throw;
  return std::nullopt;
}

std::vector<ObjectInfo> DavClient::list(const std::string& directory) {
  const auto path = directory.empty() ? "" : directory + "/";
  auto entries = parse_entries(propfind(path, 1, file_properties), path);
  // The directory itself is the one entry above the others. One entry alone may be the directory
  // under a proxy's other name for it, or else what is in it, on a server that lists only that.
  auto depth = entries.front().href.size();
  const bool is_clear = entries.size() > 1 ? entries[1].href.size() > depth
                                           : entries.front().href == names_in_path(path);
  if (!is_clear) {
    depth = parse_entries(propfind(path, 0, file_properties), path).front().href.size();
  }
  std::vector<ObjectInfo> found;
  for (auto& entry : entries) {
    if (entry.href.size() <= depth) {
      if (entry.failure != 0) throw_http_error({.status = entry.failure});
      if (!entry.info.is_directory) throw missing_error();
    }
    // Apache shows the file that an upload is going to.
    const bool is_real = entry.failure != 404 && !entry.info.name.starts_with(".davfs.tmp");
    if (entry.href.size() != depth + 1 || !is_real) continue;
    complete(entry.info);
    found.push_back(std::move(entry.info));
  }
  return found;
}

/// Some servers refuse even the ETag that they list, so a refusal counts only if the file changed.
CurlResponse DavClient::unless_changed(
    const std::string& path, const DavEntry& seen,
    const std::function<CurlResponse(const std::string&)>& request) {
  auto answer = request(seen.strong_etag);
  if (answer.status != 412 || seen.strong_etag.empty()) return answer;
  const auto now = stat(path);
  if (now && !now->info.is_directory && now->strong_etag == seen.strong_etag) return request("");
  return answer;
}

void DavClient::remove_file(const std::string& path, const DavEntry& seen) {
  const auto answer = unless_changed(path, seen, [&](const std::string& etag) {
    CurlTransfer transfer{.headers = {"Depth: 0"}};  // RFC 4918 allows that for no collection.
    if (!etag.empty()) transfer.headers.push_back("If-Match: " + etag);
    return change("DELETE", path, transfer);
  });
  // Apache and nginx refuse a collection with 400 and 409.
  if (answer.status == 412 || answer.status == 400 || answer.status == 409) {
    throw changed_error();
  }
  check_change(answer, path);
  forget_lock(path);
}

void DavClient::remove_tree(const std::string& path) {
  check_change(change("DELETE", path), path);
  forget_lock(path);
}

CurlResponse DavClient::send_move(const std::string& from, const std::string& to,
                                  const HeaderUrls& urls, bool replaces, const std::string& etag) {
  if (urls.replacement.empty()) throw store_error(EXDEV, "the server's proxy passes on no move");
  const auto destination = urls.replacement + percent_encoded(to.substr(urls.prefix.size()));
  CurlTransfer transfer{
      .headers = {"Destination: " + destination, replaces ? "Overwrite: T" : "Overwrite: F"},
      .longest_silence = silence_while_working};
  auto conditions = lock_conditions(from, to);
  if (conditions.empty() && !etag.empty())
    conditions = fmt::format(" <{}> ([{}])", destination, etag);
  if (!conditions.empty()) transfer.headers.push_back("If:" + conditions);
  return send("MOVE", from, transfer);
}

void DavClient::move(const std::string& from, const std::string& to,
                     const std::optional<DavEntry>& replaced) {
  const auto attempt = [&](const HeaderUrls& urls) {
    return unless_changed(to, replaced.value_or(DavEntry()), [&](const std::string& etag) {
      return send_move(from, to, urls, replaced.has_value(), etag);
    });
  };
  auto urls = known_header_urls(to);
  if (!urls && is_behind_proxy_) urls = find_header_urls(to);
  auto answer = attempt(urls.value_or(HeaderUrls{"", base_}));
  // These are what nginx and Apache say to a destination that they do not know as their own.
  if (!urls && (answer.status == 400 || answer.status == 502))
    answer = attempt(find_header_urls(to));
  if (answer.status == 412) throw changed_error();
  if (answer.status == 405 || answer.status == 501) {
    throw store_error(EXDEV, "the server cannot move it");
  }
  check_change(answer, to);
  forget_lock(from);
}

std::optional<DavClient::HeaderUrls> DavClient::known_header_urls(const std::string& path) {
  const MutexLock lock(mutex_);
  for (const auto& each : header_urls_) {
    if (path.starts_with(each.prefix)) return each;
  }
  return std::nullopt;
}

/// A wrong destination can put a file where it is never seen again, so each way of writing it is
/// tried on an empty directory beside `path`.
DavClient::HeaderUrls DavClient::find_header_urls(const std::string& path) {
  const auto probe = join_path(parent_of(path), "ferry~probe-" + random_word());
  const auto moved = probe + "-2";
  check_change(change("MKCOL", probe + "/"), probe);
  bool has_moved = false;
  const Finally removed([&] { tidy_up([&] { remove_tree((has_moved ? moved : probe) + "/"); }); });

  auto ours = names_in_path(probe);
  auto theirs = stat(probe).value_or(DavEntry{ours}).href;
  while (!ours.empty() && !theirs.empty() && ours.back() == theirs.back()) {
    ours.pop_back();
    theirs.pop_back();
  }
  HeaderUrls urls{as_directory(ours)};
  const auto host = std::string(after(base_, "://"));
  const auto works = [&](const std::string& origin, const std::vector<std::string>& top) {
    urls.replacement = origin + percent_encoded(as_directory(top));
    const auto answer = send_move(probe + "/", moved + "/", urls, false, "");
    if (answer.status == 429 || answer.status == 503) throw_http_error(answer);
    has_moved = is_success(answer) && stat(moved);
    if (is_success(answer) && !has_moved) check_change(change("MKCOL", probe + "/"), probe);
    return has_moved;
  };
  const std::array<std::string, 3> origins{base_, "/", "http://" + host};
  if (std::ranges::none_of(origins, [&](const std::string& origin) {
        return works(origin, ours) || (theirs != ours && works(origin, theirs));
      })) {
    urls.replacement.clear();
  }
  const MutexLock lock(mutex_);
  return header_urls_.emplace_back(std::move(urls));
}

/// The value of an If header with the tokens for a change to `path`, or for a move from there.
std::string DavClient::lock_conditions(const std::string& path, const std::string& destination) {
  std::string conditions;
  const auto directory = parent_of(path) + "/";
  for (const auto* locked : {&destination, &path, &directory}) {
    const auto token = lock_on(*locked).token;
    if (token.empty()) continue;
    auto urls = known_header_urls(*locked).value_or(HeaderUrls());
    if (urls.replacement.empty()) urls = {"", base_};
    // nginx takes the first URL that the decoded path starts with, but does not decode that URL.
    const auto url = is_from_nginx(token) && locked != &destination
                         ? "/"
                         : urls.replacement + percent_encoded(locked->substr(urls.prefix.size()));
    conditions += fmt::format(" <{}> ({})", url, token);
  }
  return conditions;
}

void DavClient::lock(const std::string& path, std::chrono::seconds time) {
  const auto held = lock_on(path).token;
  // Where the directory is missing nginx refuses, yet keeps the lock, and tells nobody its token.
  if (held.empty() && may_be_nginx_ && !parent_of(path).empty()) {
    const auto parent = stat(parent_of(path));
    if (!parent || !parent->info.is_directory) throw missing_error();
  }
  const auto body = fmt::format(
      "<lockinfo xmlns='DAV:'><lockscope><exclusive/></lockscope><locktype><write/></locktype>"
      "<owner>{}</owner></lockinfo>",
      owner_);
  auto transfer = held.empty() ? with_xml(body) : CurlTransfer();
  transfer.headers.push_back(fmt::format("Timeout: Second-{}", time.count()));
  transfer.headers.push_back(held.empty() ? "Depth: 0" : "If: (" + held + ")");
  const auto answer = send("LOCK", path, transfer);
  if (answer.status == 405) throw store_error(ENOTSUP, "the server has no locks");
  auto token = answer.status == 423 ? token_of_earlier_run(path) : "";
  if (token.empty()) {
    check_change(answer, path);
    token = in_brackets(answer.header("lock-token"));
  }
  if (!held.empty()) return;
  if (token.empty()) throw store_error(ENOTSUP, "the server has no locks");
  if (!is_from_nginx(token)) may_be_nginx_ = false;
  MutexLock guard(mutex_);
  locks_[path] = {token, answer.status == 201};
  guard.unlock();
  if (answer.status == 423) lock(path, time);
}

std::string DavClient::token_of_earlier_run(const std::string& path) try {
  const auto document = parse_xml(propfind(path, 0, "<lockdiscovery/>"), "multistatus");
  for (const auto& each : document.select_nodes("//activelock")) {
    if (each.node().child_value("owner") != owner_) continue;
    return in_brackets(each.node().child("locktoken").child_value("href"));
  }
  return {};
} catch (const Error& error) {
  if (error.os_error() != ENOENT) throw;
  return {};
}

void DavClient::unlock(const std::string& path) {
  const Finally forgotten([&] { forget_lock(path); });
  if (lock_on(path).has_placeholder) {
    tidy_up([&] {
      const auto seen = stat(path);
      if (seen && is_placeholder(path, *seen)) remove_file(path, *seen);
    });
  }
  const auto token = lock_on(path).token;
  if (token.empty()) return;
  with_retries([&] {
    const auto answer = send("UNLOCK", path, {.headers = {"Lock-Token: " + token}});
    if (answer.status == 429 || answer.status == 503) throw_http_error(answer);
  });
}

bool DavClient::is_placeholder(const std::string& path, const DavEntry& seen) {
  return lock_on(path).has_placeholder && !seen.info.is_directory && seen.info.size == 0;
}

void DavClient::forget_placeholder(const std::string& path) {
  const MutexLock lock(mutex_);
  if (locks_.contains(path)) locks_[path].has_placeholder = false;
}

DavClient::Lock DavClient::lock_on(const std::string& path) {
  const MutexLock lock(mutex_);
  return locks_.contains(path) ? locks_[path] : Lock();
}

void DavClient::forget_lock(const std::string& path) {
  const MutexLock lock(mutex_);
  locks_.erase(path);
}

}  // namespace ferry::detail
