#include "offload/volumes/url.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <cctype>
#include <cstdlib>

namespace ferry::detail {
namespace {

constexpr std::size_t longest_name = 255;

/// Takes all up to the first slash out of `rest`, and the slashes after it.
std::string take_part(std::string_view& rest) {
  const auto end = std::min(rest.find('/'), rest.size());
  std::string part(rest.substr(0, end));
  rest.remove_prefix(std::min(rest.find_first_not_of('/', end), rest.size()));
  return part;
}

}  // namespace

bool is_url(std::string_view text) {
  const auto end = text.find("://");
  return end != std::string_view::npos && end > 0 &&
         std::ranges::all_of(text.substr(0, end),
                             [](unsigned char each) { return std::isalnum(each) != 0; });
}

Result<Url> parse_url(std::string_view text) {
  const auto invalid = [&](std::string_view why) {
    return fail(Errc::invalid_argument,
                fmt::format("{} {} (write ferry://NODE/SHARE/PATH or file:///PATH)", text, why));
  };
  if (!is_url(text)) return invalid("is not a URL");
  std::string scheme(text.substr(0, text.find(':')));
  auto rest = text.substr(scheme.size() + 3);
  for (auto& each : scheme) each = static_cast<char>(std::tolower(each));

  const auto host = take_part(rest);
  if (scheme == "file") {
    if (host.empty() || host == "localhost") return Url{.path = "/" + std::string(rest)};
    return invalid("has no absolute path");
  }
  if (scheme != "ferry") return invalid("is of a kind that this version of Ferry cannot open");
  if (host.empty()) return invalid("names no node");
  auto share = take_part(rest);
  return Url{host, std::move(share), std::string(rest)};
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

std::string join_path(const std::string& parent, const std::string& name) {
  const bool needs_slash = !parent.empty() && !name.empty() && !parent.ends_with('/');
  return parent + (needs_slash ? "/" : "") + name;
}

}  // namespace ferry::detail
