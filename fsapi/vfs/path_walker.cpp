#include "fsapi/vfs/path_walker.hpp"

#include <algorithm>
#include <climits>

namespace ferry::detail {
namespace {

constexpr int most_symlinks = 40;  ///< As in Linux.

bool has_name(const std::string& path) { return path.find_first_not_of('/') != std::string::npos; }

/// Removes the first name from `path`, which must have one, and returns it.
std::string take_name(std::string& path) {
  const auto begin = path.find_first_not_of('/');
  const auto end = std::min(path.find('/', begin), path.size());
  auto name = path.substr(begin, end - begin);
  path.erase(0, end);
  return name;
}

void check_path(const std::string& path) {
  if (path.empty()) refuse(ENOENT);
  if (path.find('\0') != std::string::npos) refuse(EINVAL);
  if (path.size() >= PATH_MAX) refuse(ENAMETOOLONG);
  if (path.starts_with('/')) throw outside_the_grant();
}

/// `path` without "." and repeated slashes. Empty if it has "..", which no shortcut can follow.
std::string plain_path(std::string path) {
  std::string plain;
  while (has_name(path)) {
    const auto name = take_name(path);
    if (name == "..") return {};
    if (name != ".") plain += (plain.empty() ? "" : "/") + name;
  }
  return plain;
}

bool ends_in_dot(const std::string& path) {
  const auto trimmed = "/" + path.substr(0, path.find_last_not_of('/') + 1);
  return trimmed.ends_with("/.");
}

/// Nothing unless the file system's shortcut leads to the last name, and the walk ends there.
std::optional<PathEnd> take_shortcut(FileSystem& file_system, Ino root, const std::string& path,
                                     LastSymlink last) {
  const auto plain = plain_path(path);
  const auto slash = plain.rfind('/');
  if (slash == std::string::npos || ends_in_dot(path)) return std::nullopt;
  const auto directory = file_system.find_directory(root, plain.substr(0, slash));
  if (directory == 0) return std::nullopt;
  const auto name = plain.substr(slash + 1);
  const auto found = file_system.find(directory, name);
  if (S_ISLNK(found.type) && last == LastSymlink::follow) return std::nullopt;
  const bool needs_directory = path.ends_with('/');
  if (needs_directory && found.ino != 0 && !S_ISDIR(found.type)) refuse(ENOTDIR);
  return PathEnd{directory, name, found.ino, found.type, needs_directory};
}

}  // namespace

Ino PathEnd::existing() const {
  if (ino == 0) refuse(ENOENT);
  return ino;
}

WalkResult walk_from(FileSystem& file_system, const WalkOptions& options, std::string path) {
  PathEnd end{options.start, ".", options.start, S_IFDIR};
  std::vector<Ino> ancestors;  // Of `end.ino`, as far as the walk has come through them.
  for (int symlinks = 0; has_name(path);) {
    if (end.ino == 0) refuse(ENOENT);
    if (!S_ISDIR(end.type)) refuse(ENOTDIR);
    end.directory = end.ino;
    end.name = take_name(path);
    if (end.name == ".") continue;
    if (end.name == "..") {
      if (end.ino == options.root) return {end, ".." + path};
      end.ino = ancestors.empty() ? file_system.place_of(end.ino).first : ancestors.back();
      if (!ancestors.empty()) ancestors.pop_back();
      continue;
    }
    FileSystem::Found found;
    try {
      found = file_system.find(end.directory, end.name);
    } catch (const Error& error) {
      if (has_name(path) || error.os_error() != ENAMETOOLONG) throw;
      return {.end = {end.directory, end.name, 0, 0, !path.empty()}, .is_name_too_long = true};
    }
    const bool follows =
        path.empty() ? options.follows_last : options.follows_before_slash || has_name(path);
    if (S_ISLNK(found.type) && follows) {
      if (++symlinks > most_symlinks) refuse(ELOOP);
      const auto target = file_system.read_link(found.ino);
      if (target.empty()) refuse(ENOENT);
      path.insert(0, target);
      if (target.starts_with('/')) return {end, path};
      continue;
    }
    ancestors.push_back(end.directory);
    end.ino = found.ino;
    end.type = found.type;
  }
  end.needs_directory = !path.empty();
  return {end};
}

PathEnd walk_path(FileSystem& file_system, Ino root, const std::string& path, LastSymlink last) {
  check_path(path);
  if (auto end = take_shortcut(file_system, root, path, last)) return std::move(*end);
  const bool follows = last == LastSymlink::follow;
  auto [end, exit, is_name_too_long] = walk_from(file_system, {root, root, follows, follows}, path);
  if (exit) throw outside_the_grant();
  if (is_name_too_long) refuse(ENAMETOOLONG);
  if (end.name == "." || end.name == "..") return {end.ino, ".", end.ino, S_IFDIR};
  if (end.needs_directory && end.ino != 0 && !S_ISDIR(end.type)) refuse(ENOTDIR);
  return std::move(end);
}

FileSystem::Found find_existing(FileSystem& file_system, Ino root, const std::string& path,
                                LastSymlink last) {
  check_path(path);
  const auto plain = plain_path(path);
  if (const auto found = plain.empty() ? std::nullopt : file_system.find_by_path(root, plain)) {
    if (!S_ISDIR(found->type) && (path.ends_with('/') || ends_in_dot(path))) refuse(ENOTDIR);
    return *found;
  }
  const auto end = walk_path(file_system, root, path, last);
  return {.ino = end.existing(), .type = end.type};
}

}  // namespace ferry::detail
