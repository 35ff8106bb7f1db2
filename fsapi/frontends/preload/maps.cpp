#include "fsapi/frontends/preload/maps.hpp"

#include <sys/sysmacros.h>

#include "fsapi/vfs/fast_path.hpp"
#include "fsapi/vfs/limits.hpp"
#include "fsapi/vfs/path_walker.hpp"
#include "persistence/base/mutex.hpp"

namespace ferry::detail {
namespace {

namespace fs = std::filesystem;

/// Far past the numbers that the kernel gives to its own file systems without a device.
constexpr unsigned first_device = 0xfe000;

/// The first name in `path`, or nothing if it has only slashes.
std::string_view first_name(std::string_view path) {
  path.remove_prefix(std::min(path.find_first_not_of('/'), path.size()));
  return path.substr(0, path.find('/'));
}

}  // namespace

std::optional<Error> close_all(const std::vector<MappedTree>& trees, std::optional<Error> failure) {
  for (const auto& each : trees) {
    try {
      each.tree->close();
    } catch (const Error& error) {
      if (!failure) failure = error;
    }
  }
  return failure;
}

class Maps::Remembered final : public FileSystem::Observer {
 public:
  void add(Ino ino) {
    const MutexLock lock(mutex_);
    inos_.insert(ino);
  }
  bool uses(Ino ino) override {
    const MutexLock lock(mutex_);
    return inos_.contains(ino);
  }
  // The library caches nothing.
  void suspect(Ino /*ino*/) override {}
  void let_go(const std::vector<Ino>& /*inos*/) override {}

 private:
  Mutex mutex_;
  std::set<Ino> inos_ FERRY_GUARDED_BY(mutex_);
};

Maps::Maps(std::vector<MappedTree> trees) : trees_(std::move(trees)) {
  std::set<fs::path> missing;
  for (const auto& [directory, tree] : trees_) {
    tree->observe(remembered_.emplace_back(std::make_unique<Remembered>()).get());
    std::error_code ignored;
    for (auto above = directory.parent_path();
         above.has_relative_path() && !fs::exists(above, ignored); above = above.parent_path()) {
      missing.insert(above);
    }
  }
  made_up_.assign(missing.begin(), missing.end());
}

Maps::~Maps() {
  for (const auto& each : trees_) each.tree->observe(nullptr);
}

std::vector<std::string> Maps::directories() const {
  std::vector<std::string> directories;
  directories.reserve(trees_.size() + made_up_.size());
  for (const auto& each : trees_) directories.push_back(each.directory);
  directories.insert(directories.end(), made_up_.begin(), made_up_.end());
  return directories;
}

FileSystem& Maps::tree_of(const Subject& subject) const {
  if (is_made_up(subject)) refuse(EROFS);
  return *trees_[subject.map].tree;
}

void Maps::catch_up_fast_paths() const {
  for (const auto& each : trees_) {
    if (auto* fast_paths = each.tree->fast_paths()) fast_paths->catch_up();
  }
}

void Maps::end_fast_paths() const {
  for (const auto& each : trees_) {
    if (auto* fast_paths = each.tree->fast_paths()) std::ignore = fast_paths->suspend();
  }
}

Maps::Subject Maps::made_up_child(const Subject& directory, const std::string& name) const {
  const auto all = directories();
  const auto found = std::ranges::find(all, (path_of(directory) / name).string());
  return found != all.end() ? Subject{0, static_cast<std::uint64_t>(found - all.begin()), root_ino}
                            : Subject{0, directory.map, 0};
}

std::string Maps::resolve(Subject start, std::string path, int flags, preload::Reply& reply) const {
  auto& found = reply.found = reply.directory = start;
  const auto leave_upwards = [&](const std::string& rest) {
    reply.leaves = true;
    return path_of({0, found.map, root_ino}).parent_path().string() + "/." + rest;
  };
  std::string last = ".";
  while (is_made_up(found) && !first_name(path).empty()) {
    if (found.ino == 0) refuse(ENOENT);
    reply.directory = found;
    last = first_name(path);
    path.erase(0, path.find_first_not_of('/') + last.size());
    if (last == "..") return leave_upwards(path);
    if (last != ".") found = made_up_child(found, last);
  }
  bool ends_in_slash = !path.empty();
  if (const auto name = first_name(path); !name.empty()) {
    // The walk takes its start for a directory, and only a lookup in it would find out otherwise.
    if ((name == "." || name == "..") && !S_ISDIR(status_of(found).st_mode)) refuse(ENOTDIR);
    const WalkOptions options{.start = found.ino,
                              .follows_last = (flags & preload::follows_last) != 0,
                              .follows_before_slash = (flags & preload::follows_before_slash) != 0};
    const auto [end, exit, is_name_too_long] = walk_from(tree_of(found), options, path);
    if (exit && exit->starts_with("..")) return leave_upwards(exit->substr(2));
    reply.leaves = exit.has_value();
    if (exit) return *exit;
    reply.directory = {0, found.map, end.directory};
    reply.last_error = is_name_too_long ? ENAMETOOLONG : 0;
    found = {0, found.map, end.ino};
    last = end.name;
    ends_in_slash = end.needs_directory;
  }
  if (found.ino != 0) reply.status = status_of(found);
  reply.result = ends_in_slash ? 1 : 0;
  return last;
}

struct stat Maps::status_of(const Subject& subject) const {
  struct stat status{};
  if (is_made_up(subject)) {
    status.st_ino = subject.ino;
    status.st_mode = S_IFDIR | 0555;
    status.st_nlink = 1;
  } else {
    status = tree_of(subject).status(subject.ino).status;
  }
  status.st_dev = makedev(0, first_device + static_cast<unsigned>(subject.map));
  return status;
}

fs::path Maps::path_of(const Subject& subject) const {
  if (is_made_up(subject)) return made_up_.at(subject.map - trees_.size());
  auto& tree = tree_of(subject);
  if (status_of(subject).st_nlink == 0) refuse(ENOENT);
  std::string below;
  std::size_t depth = 0;
  for (auto ino = subject.ino; ino != root_ino;) {
    if (++depth > limits::tree_depth) refuse(ENAMETOOLONG);
    const auto [parent, name] = tree.place_of(ino);
    below.insert(0, "/" + name);
    ino = parent;
  }
  return trees_[subject.map].directory.string() + below;
}

std::vector<FileSystem::Entry> Maps::list(const Subject& subject) const {
  if (!is_made_up(subject)) return tree_of(subject).list(subject.ino);
  std::vector<FileSystem::Entry> entries{{".", root_ino, S_IFDIR}, {"..", root_ino, S_IFDIR}};
  for (const fs::path each : directories()) {
    if (each.parent_path() == path_of(subject))
      entries.push_back({each.filename(), root_ino, S_IFDIR});
  }
  return entries;
}

void Maps::remember(const Subject& directory) {
  if (!is_made_up(directory)) remembered_[directory.map]->add(directory.ino);
}

}  // namespace ferry::detail
