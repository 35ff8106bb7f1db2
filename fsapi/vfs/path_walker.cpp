#include "fsapi/vfs/path_walker.hpp"

#include <algorithm>
#include <climits>
#include <deque>

namespace ferry::detail {
namespace {

constexpr int most_symlinks = 40;  ///< As in Linux.

using Names = std::deque<std::string>;

bool is_plain(const std::string& name) { return name != "." && name != ".."; }

/// Puts the names of `path` in front of `names`.
void prepend(const std::string& path, Names& names) {
  if (path.empty()) refuse(ENOENT);
  if (path.starts_with('/')) throw outside_the_grant();
  auto position = names.begin();
  for (std::size_t start = 0; start < path.size();) {
    const auto end = std::min(path.find('/', start), path.size());
    if (end > start) position = std::next(names.insert(position, path.substr(start, end - start)));
    start = end + 1;
  }
}

class Walk {
 public:
  Walk(FileSystem& file_system, Ino root) : file_system_(file_system), ancestors_{root} {}

  PathEnd follow(const std::string& path, LastSymlink last) {
    prepend(path, names_);
    bool needs_directory = path.ends_with('/');
    for (int symlinks = 0; !names_.empty();) {
      const auto name = std::move(names_.front());
      names_.pop_front();
      if (name == "..") go_up();
      if (!is_plain(name)) continue;
      const auto found = file_system_.find(here(), name);
      const bool is_last = names_.empty();
      if (S_ISLNK(found.type) && (!is_last || last == LastSymlink::follow)) {
        if (++symlinks > most_symlinks) refuse(ELOOP);
        const auto target = file_system_.read_link(found.ino);
        needs_directory |= is_last && target.ends_with('/');
        prepend(target, names_);
        continue;
      }
      if (found.ino == 0 && !is_last) refuse(ENOENT);
      if (found.ino != 0 && !S_ISDIR(found.type) && (!is_last || needs_directory)) refuse(ENOTDIR);
      if (is_last) return {here(), name, found.ino, found.type, needs_directory};
      ancestors_.push_back(found.ino);
    }
    return {here(), ".", here(), S_IFDIR};
  }

 private:
  [[nodiscard]] Ino here() const { return ancestors_.back(); }

  void go_up() {
    if (ancestors_.size() == 1) throw outside_the_grant();
    ancestors_.pop_back();
  }

  FileSystem& file_system_;
  std::vector<Ino> ancestors_;  ///< From the root down to the directory that the walk has reached.
  Names names_;                 ///< What is left of the path.
};

void check_path(const std::string& path) {
  if (path.find('\0') != std::string::npos) refuse(EINVAL);
  if (path.size() >= PATH_MAX) refuse(ENAMETOOLONG);
}

/// `path` without "." and repeated slashes. Empty if it has "..", which no shortcut can follow.
std::string plain_path(const std::string& path) {
  Names names;
  prepend(path, names);
  std::string plain;
  for (const auto& name : names) {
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

PathEnd walk_path(FileSystem& file_system, Ino root, const std::string& path, LastSymlink last) {
  check_path(path);
  if (auto end = take_shortcut(file_system, root, path, last)) return std::move(*end);
  return Walk(file_system, root).follow(path, last);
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
