#include "offload/config/url.hpp"

#include <fmt/format.h>

#include <algorithm>
#include <cctype>
#include <cstdlib>

#include "persistence/objects/registry.hpp"

namespace ferry::detail {
namespace {

constexpr std::size_t longest_name = 255;
constexpr std::size_t longest_service_name = 63;

/// Takes all up to the first slash out of `rest`, and the slashes after it.
std::string take_part(std::string_view& rest) {
  const auto end = std::min(rest.find('/'), rest.size());
  std::string part(rest.substr(0, end));
  rest.remove_prefix(std::min(rest.find_first_not_of('/', end), rest.size()));
  return part;
}

/// Appends the names in `rest` to `path`. Returns false if ".." leads above the start of `path`.
bool take_path(std::string_view rest, std::string& path) {
  while (!rest.empty()) {
    const auto name = take_part(rest);
    if (name == ".." && path.empty()) return false;
    if (name != ".") path = name == ".." ? parent_of(path) : join_path(path, name);
  }
  return true;
}

Result<Url> parse_store_url(std::string scheme, std::string host, std::string_view rest) {
  Url url{.scheme = std::move(scheme)};
  if (const auto at = host.rfind('@'); at != std::string::npos) {
    url.user = host.substr(0, at);
    host.erase(0, at + 1);
  }
  const auto invalid = [&](std::string_view why) {
    return fail(Errc::invalid_argument, fmt::format("{}://{} {}", url.scheme, host, why));
  };
  if (url.user.find(':') != std::string::npos) {
    return invalid(
        "has a password in it, where others can see it (set password in ferry.toml, or "
        "FERRY_PASSWORD)");
  }
  if (host.empty() || host.find_first_of("?#\\") != std::string::npos) {
    return invalid(url.scheme == "s3" ? "names no bucket" : "names no host");
  }
  url.host = host;
  if (url.scheme == "imap" || url.scheme == "imaps") {
    const auto mailbox = take_part(rest);
    url.host += "/" + (mailbox.empty() ? "Ferry" : mailbox);
  }
  if (!take_path(rest, url.path)) return invalid("has a path that leads out of it");
  return url;
}

}  // namespace

bool is_url(std::string_view text) {
  const auto end = text.find("://");
  return end != std::string_view::npos && end > 0 &&
         std::ranges::all_of(text.substr(0, end),
                             [](unsigned char each) { return std::isalnum(each) != 0; });
}

Result<Url> parse_url(std::string_view text, bool takes_any_scheme) {
  const auto invalid = [&](std::string_view why) {
    return fail(Errc::invalid_argument,
                fmt::format("{} {} (write ferry://NODE/SHARE/PATH or file:///PATH)", text, why));
  };
  if (!is_url(text)) return invalid("is not a URL");
  const auto scheme = lower_case(std::string(text.substr(0, text.find(':'))));
  auto rest = text.substr(scheme.size() + 3);
  if (Url url{.is_locker = true}; scheme == "locker") {
    if (take_path(rest, url.path)) return url;
    return fail(Errc::invalid_argument, fmt::format("{} has a path that leads out of it", text));
  }

  const auto host = take_part(rest);
  if (scheme == "file" || scheme == "memory") {
    if (host.empty() || host == "localhost")
      return Url{.path = "/" + std::string(rest), .is_memory = scheme == "memory"};
    return invalid("has no absolute path");
  }
  if (scheme != "ferry") {
    auto known = store_schemes();
    if (takes_any_scheme || std::ranges::count(known, scheme) > 0) {
      return parse_store_url(scheme, host, rest);
    }
    known.insert(known.end(), {"locker", "memory"});
    return fail(Errc::invalid_argument,
                fmt::format("{}://{} is of a kind that this version of Ferry cannot open (the "
                            "kinds: ferry, {})",
                            scheme, host.substr(host.rfind('@') + 1), fmt::join(known, ", ")));
  }
  if (host.empty()) return invalid("names no node");
  auto share = take_part(rest);
  return Url{host, std::move(share), std::string(rest)};
}

Result<> check_service_name(std::string_view name) {
  const auto is_allowed = [](unsigned char each) {
    return std::isalnum(each) != 0 || each == '-' || each == '_' || each == '.';
  };
  if (!name.empty() && name.size() <= longest_service_name && std::ranges::all_of(name, is_allowed))
    return {};
  return fail(
      Errc::invalid_argument,
      fmt::format("\"{}\" cannot name a service: use 1 to {} letters, digits, '-', '_' and '.'",
                  name, longest_service_name));
}

Result<> check_volume_name(std::string_view name) {
  const auto is_allowed = [](unsigned char each) {
    return each >= ' ' && each != 0x7f && each != '/' && each != ':';
  };
  if (!name.empty() && name.size() <= longest_name && !name.starts_with('.') &&
      std::ranges::all_of(name, is_allowed)) {
    return {};
  }
  return fail(Errc::invalid_argument,
              fmt::format("\"{}\" cannot name a share or volume: use 1 to {} bytes, no '/' or ':', "
                          "and no '.' at the start",
                          name, longest_name));
}

std::filesystem::path expand_home(const std::string& text) {
  const char* home = std::getenv("HOME");
  const bool has_tilde = text == "~" || text.starts_with("~/");
  return has_tilde && home != nullptr ? home + text.substr(1) : text;
}

}  // namespace ferry::detail
