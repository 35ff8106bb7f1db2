#include "fsapi/frontends/preload/maps.hpp"

#include <sys/sysmacros.h>

#include "fsapi/vfs/lanes.hpp"
#include "fsapi/vfs/limits.hpp"

namespace ferry::detail {
namespace {

namespace fs = std::filesystem;

constexpr int most_symlinks = 40;
/// Far past the numbers that the kernel gives to its own file systems without a device.
constexpr unsigned first_device = 0xfe000;

std::string take_name(std::string& path) {
  const auto begin = std::min(path.find_first_not_of('/'), path.size());
  const auto end = std::min(path.find('/', begin), path.size());
  auto name = path.substr(begin, end - begin);
  path.erase(0, end);
  return name;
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
    const std::lock_guard lock(mutex_);
    inos_.insert(ino);
  }
  bool uses(Ino ino) override {
    const std::lock_guard lock(mutex_);
    return inos_.contains(ino);
  }
  // The library caches nothing.
  void suspect(Ino /*ino*/) override {}
  void let_go(const std::vector<Ino>& /*inos*/) override {}

 private:
  std::mutex mutex_;
  std::set<Ino> inos_;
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

void Maps::catch_up_lanes() const {
  for (const auto& each : trees_) {
    if (auto* lanes = each.tree->lanes()) lanes->catch_up();
  }
}

void Maps::end_lanes() const {
  for (const auto& each : trees_) {
    if (auto* lanes = each.tree->lanes()) std::ignore = lanes->hold();
  }
}

Maps::Subject Maps::child_of(const Subject& directory, const std::string& name) const {
  if (!is_made_up(directory)) {
    return {0, directory.map, tree_of(directory).find(directory.ino, name).ino};
  }
  const auto all = directories();
  const auto found = std::ranges::find(all, (path_of(directory) / name).string());
  return found != all.end() ? Subject{0, static_cast<std::uint64_t>(found - all.begin()), root_ino}
                            : Subject{0, directory.map, 0};
}

std::string Maps::resolve(Subject start, std::string path, int flags, preload::Reply& reply) const {
  auto& found = reply.found = reply.directory = start;
  std::string last = ".";
  for (int symlinks = 0; path.find_first_not_of('/') != std::string::npos;) {
    if (found.ino == 0) refuse(ENOENT);
    reply.directory = found;
    last = take_name(path);
    if (last == "." || last == "..") {
      if (!S_ISDIR(status_of(found).st_mode)) refuse(ENOTDIR);
      if (last == ".") continue;
      reply.leaves = found.ino == root_ino;
      if (reply.leaves) return path_of(found).parent_path().string() + "/." + path;
      found.ino = tree_of(found).place_of(found.ino).first;
      continue;
    }
    const bool is_last = path.find_first_not_of('/') == std::string::npos;
    try {
      found = child_of(found, last);
    } catch (const Error& error) {
      if (!is_last || error.os_error() != ENAMETOOLONG) throw;
      reply.last_error = ENAMETOOLONG;
      found.ino = 0;
    }
    const int follows = path.empty() ? preload::follows_last : preload::follows_before_slash;
    if (found.ino == 0 || (is_last && (flags & follows) == 0)) continue;
    if (!S_ISLNK(status_of(found).st_mode)) continue;
    if (++symlinks > most_symlinks) refuse(ELOOP);
    path.insert(0, tree_of(found).read_link(found.ino));
    reply.leaves = path.starts_with('/');
    if (reply.leaves) return path;
    found = reply.directory;
  }
  if (found.ino != 0) reply.status = status_of(found);
  reply.result = path.empty() ? 0 : 1;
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
