#include "offload/volumes/volume_path.hpp"

#include <fmt/core.h>

#include <cerrno>

#include "fsapi/backends/store/cache/offline_cache.hpp"
#include "fsapi/backends/store/store_directory.hpp"
#include "offload/config/url.hpp"
#include "persistence/base/shell_word.hpp"
#include "persistence/state/known_mounts.hpp"

namespace ferry::detail {
namespace {

namespace fs = std::filesystem;

/// What the user can do about `cause`. Empty if there is no advice.
std::string next_step(const VolumePath& target, const Error& cause) {
  if (target.remote && (cause.os_error() != ENOENT || cause.code() != Errc::not_found)) return {};
  if (cause.code() == Errc::unreachable) {
    return "check that ferry serve runs there, and its address in ferry peers";
  }
  if (cause.os_error() == EROFS && !target.origin.empty()) {
    return "its node must share it for writing";
  }
  if (cause.os_error() != ENOENT) return {};
  auto text = target.spelling;
  while (text.size() > 1 && text.ends_with('/')) text.pop_back();
  const auto slash = text.rfind('/');
  if (slash == std::string::npos)
    return "give a path, a URL or a name from [volumes] in ferry.toml";
  return fmt::format(
      "{}see ferry ls {}",
      is_url(text) && text.find('%') != std::string::npos ? "URLs are not percent-decoded; " : "",
      shell_word(text.substr(0, slash + 1)));
}

}  // namespace

VolumePath VolumePath::below(const std::string& relative) const {
  auto result = *this;
  result.path = join_path(path, relative);
  result.spelling = join_path(spelling, relative);
  return result;
}

VolumePath VolumePath::above() const {
  auto result = *this;
  const auto or_here = [](const std::string& parent) { return parent.empty() ? "." : parent; };
  result.path = or_here(parent_of(path));
  if (path != ".") result.spelling = or_here(parent_of(spelling));
  return result;
}

std::string VolumePath::full_name() const {
  return (fs::path("/" + origin + ":") / path / "").lexically_normal();
}

StoreDirectory VolumePath::in_remote() const {
  return {remote->offline_cache, remote->key, path_below("", path)};
}

void VolumePath::check_mounted() const {
  if (mounts != nullptr) mounts->check_and_remember("/" / fs::path(path));
}

void VolumePath::imply_directory() const {
  if (!remote || !remote->offline_cache->features().implicit_directories || volume.exists(path))
    return;
  auto above = *this;
  above.path = parent_of(in_remote().top);
  if (!above.path.empty()) above.imply_directory();
  try {
    volume.make_directory(path);
  } catch (const Error& error) {
    if (error.os_error() != EEXIST) throw;
  }
}

std::string VolumePath::name() const {
  const auto trimmed = spelling.substr(0, spelling.find_last_not_of('/') + 1);
  const auto last = trimmed.substr(trimmed.rfind('/') + 1);
  return last == "." || last == ".." ? "" : last;
}

VolumePath VolumePath::followed() const {
  auto result = *this;
  if (!origin.empty()) return result;
  // The volume is rooted at "/", and refuses absolute symlinks as every volume does.
  std::error_code error;
  const auto real = fs::weakly_canonical("/" / fs::path(path), error);
  if (error) throw Error::from_errno(error.value(), "cannot open " + spelling);
  result.path = real.has_relative_path() ? real.relative_path() : ".";
  return result;
}

Error VolumePath::failure(std::string_view verb, const Error& cause) const {
  // The volume's message names the path as the volume knows it.
  std::string why = cause.what();
  if (const auto at = why.find(" " + path + ": "); at != std::string::npos) {
    why.erase(0, at + path.size() + 3);
  }
  const auto step = why.ends_with(')') ? "" : next_step(*this, cause);
  return {
      cause.code(),
      fmt::format("cannot {} {}: {}{}", verb, spelling, why, step.empty() ? "" : " (" + step + ")"),
      cause.os_error()};
}

Directory VolumePath::open_directory() const {
  return attempt("open", [&] {
    check_mounted();
    if (remote) remote->offline_cache->reach(in_remote().top);
    if (path == ".") return volume;
    imply_directory();
    return volume.subdirectory(path);
  });
}

}  // namespace ferry::detail
