// Names and attributes. A directory is read from the disk when it is first used.
#include <dirent.h>

#include <cerrno>
#include <cstdio>

#include "fsapi/backends/memory/memory_fs.hpp"
#include "fsapi/disk/disk_paths.hpp"
#include "fsapi/vfs/permissions.hpp"
#include "persistence/base/paths.hpp"

namespace ferry::detail {
namespace {

using std::chrono::nanoseconds;

nanoseconds time_of(const timespec& time) {
  constexpr std::int64_t farthest = std::int64_t{1} << 33U;
  return std::chrono::seconds(std::clamp<std::int64_t>(time.tv_sec, -farthest, farthest)) +
         nanoseconds(time.tv_nsec);
}

NodePtr parent_of(const MemoryNode& node) {
  return std::static_pointer_cast<MemoryNode>(node.place.directory);
}

NodePtr child_of(const MemoryNode& directory, const std::string& name) {
  if (name.size() > NAME_MAX) refuse(ENAMETOOLONG);
  const auto found = directory.children.find(name);
  return found != directory.children.end() ? found->second : nullptr;
}

bool is_inside(NodePtr node, const NodePtr& top) {
  while (node && node != top) node = parent_of(*node);
  return node != nullptr;
}

/// Nothing unless `node` is at or below `top`.
std::optional<std::string> path_below(Ino top, NodePtr node) {
  std::string path;
  for (; node && node->ino != top; node = parent_of(*node))
    path = join_path(node->place.name, path);
  return node ? std::optional(path) : std::nullopt;
}

// A system call each time would cost as much as the rest of an operation. They are asked for at the
// first use, as a program may change its user after it has been loaded.
uid_t own_user() {
  static const uid_t user = ::geteuid();
  return user;
}

gid_t own_group() {
  static const gid_t group = ::getegid();
  return group;
}

}  // namespace

NodePtr MemoryFs::node_of(Ino ino) const {
  const auto found = nodes_.find(ino);
  if (found == nodes_.end()) refuse(ENOENT);
  return found->second;
}

NodePtr MemoryFs::adopt(const struct stat& status) {
  auto node = std::make_shared<MemoryNode>();
  node->ino = next_loaded_++;
  node->number = status.st_ino;
  node->mode = status.st_mode;
  node->owner = status.st_uid;
  node->group = status.st_gid;
  node->device = status.st_dev;
  node->size = node->stored_size = static_cast<std::uint64_t>(status.st_size);
  node->accessed = time_of(status.st_atim);
  node->modified = time_of(status.st_mtim);
  node->changed = time_of(status.st_ctim);
  node->stamp = stamp_of(status);
  return nodes_[node->ino] = node;
}

NodePtr MemoryFs::loaded(MutexLock& lock, Ino directory, int wanted) {
  auto node = node_of(directory);
  if (!S_ISDIR(node->mode)) refuse(ENOTDIR);
  check_access(*node, wanted);
  if (node->is_loaded) return node;
  wait_for_places(lock);
  const auto opened =
      open_beneath(target_.top(), stored_path(*node), O_RDONLY | O_DIRECTORY | O_CLOEXEC);
  if (!opened) refuse(errno);
  for (const auto& [name, number] : names_in(opened, "cannot list " + stored_path(*node))) {
    struct stat status{};
    if ((node->is_top && name == staging_name) ||
        ::fstatat(opened.get(), name.c_str(), &status, AT_SYMLINK_NOFOLLOW) != 0) {
      continue;
    }
    const auto child = node->children[name] = adopt(status);
    child->place = child->stored = {node, name};
    std::error_code ignored;
    if (S_ISLNK(status.st_mode))
      child->target = std::filesystem::read_symlink(opened.proc_path() + "/" + name, ignored);
  }
  node->is_loaded = true;
  return node;
}

std::pair<Ino, std::uint32_t> MemoryFs::find_with_type(Ino directory, const std::string& name) {
  OperationScope operation(*this, {});
  const auto found = child_of(*loaded(operation.lock(), directory, X_OK), name);
  if (!found) return {0, 0};
  return {found->ino, found->mode & S_IFMT};
}

MemoryFs::Status MemoryFs::status_of(const MemoryNode& node) {
  struct stat status{};
  status.st_ino = node.number;
  status.st_mode = node.mode;
  status.st_nlink = node.has_name() ? 1 : 0;
  status.st_uid = node.owner;
  status.st_gid = node.group;
  status.st_size = static_cast<off_t>(node.size);
  status.st_blksize = page_bytes;
  status.st_blocks = (status.st_size + 511) / 512;
  status.st_atim = moment_at(node.accessed).to_timespec();
  status.st_mtim = moment_at(node.modified).to_timespec();
  status.st_ctim = moment_at(node.changed).to_timespec();
  return {status, node.generation, node.sessions > 0};
}

MemoryFs::Status MemoryFs::status(Ino ino) {
  const OperationScope operation(*this, {});
  return status_of(*node_of(ino));
}

std::vector<FileSystem::Entry> MemoryFs::list(Ino directory) {
  OperationScope operation(*this, {});
  const auto node = loaded(operation.lock(), directory, R_OK);
  const auto parent = parent_of(*node);
  std::vector<FileSystem::Entry> entries{{".", node->number, S_IFDIR},
                                         {"..", (parent ? parent : node)->number, S_IFDIR}};
  for (const auto& [name, child] : node->children)
    entries.push_back({name, child->number, child->mode & S_IFMT});
  return entries;
}

std::vector<std::pair<std::string, Ino>> MemoryFs::children_of(Ino directory) {
  OperationScope operation(*this, {});
  std::vector<std::pair<std::string, Ino>> entries;
  for (const auto& [name, child] : loaded(operation.lock(), directory, R_OK)->children)
    entries.emplace_back(name, child->ino);
  return entries;
}

std::string MemoryFs::read_link(Ino ino) {
  const OperationScope operation(*this, {});
  const auto node = node_of(ino);
  if (!S_ISLNK(node->mode)) refuse(EINVAL);
  return node->target;
}

void MemoryFs::check_access(const MemoryNode& node, int wanted) {
  Accessor user{.is_root = own_user() == 0, .is_owner = node.owner == own_user()};
  if (!user.is_root && !user.is_owner) {
    const bool is_in_group = node.group == own_group() || ::group_member(node.group) != 0;
    user.other_access = is_in_group ? node.mode >> 3U : node.mode;
  }
  if (!permits(node.mode, user, wanted)) refuse(EACCES);
}

void MemoryFs::check_access(Ino ino, int wanted) {
  const OperationScope operation(*this, {});
  check_access(*node_of(ino), wanted);
}

std::pair<Ino, std::string> MemoryFs::place_of(Ino ino) {
  const OperationScope operation(*this, {});
  const auto node = node_of(ino);
  if (!node->place.directory) refuse(ENOENT);
  return {parent_of(*node)->ino, node->place.name};
}

std::optional<std::string> MemoryFs::path_of(Ino ino) {
  const OperationScope operation(*this, {});
  return path_below(root_ino, nodes_.contains(ino) ? nodes_.at(ino) : nullptr);
}

void MemoryFs::link(const NodePtr& node, const NodePtr& directory, const std::string& name) {
  node->place = {directory, name};
  directory->children[name] = node;
  touch(node, false);
  touch(directory, true);
}

void MemoryFs::unlink(const NodePtr& node) {
  const auto directory = parent_of(*node);
  directory->children.erase(node->place.name);
  node->place = {};
  if (node->opens == 0) nodes_.erase(node->ino);
  touch(node, false);
  touch(directory, true);
}

Ino MemoryFs::make(Ino directory, const std::string& name, std::uint32_t mode,
                   const std::string& target) {
  OperationScope operation(*this, {.changes = true});
  const auto parent = loaded(operation.lock(), directory, X_OK);
  if (child_of(*parent, name)) refuse(EEXIST);
  check_access(*parent, W_OK);
  if ((!S_ISREG(mode) && !S_ISDIR(mode) && !S_ISLNK(mode)) || name == staging_name) refuse(EPERM);
  check_depth(*parent, name);
  if (target.size() >= PATH_MAX) refuse(ENAMETOOLONG);
  const auto node = std::make_shared<MemoryNode>();
  node->number = node->ino = next_made_++;
  node->mode = mode & (S_IFMT | 01777U);
  node->owner = own_user();
  node->group = own_group();
  node->device = parent->device;
  node->size = target.size();
  node->target = target;
  node->accessed = node->modified = now();
  node->is_loaded = true;
  link(nodes_[node->ino] = node, parent, name);
  finish();
  return node->ino;
}

/// A checkpoint goes by paths, and must not meet one that the kernel refuses.
void MemoryFs::check_depth(const MemoryNode& directory, const std::string& name,
                           std::size_t below) {
  auto length = name.size() + below;
  for (const LoggedFile* above = &directory; above->place.directory;
       above = above->place.directory.get()) {
    length += above->place.name.size() + 1;
  }
  if (length >= PATH_MAX) refuse(ENAMETOOLONG);
}

void MemoryFs::prepare_removal(MutexLock& lock, const NodePtr& node) {
  if (node->device != parent_of(*node)->device) refuse(EBUSY);
  if (S_ISDIR(node->mode) && !loaded(lock, node->ino, F_OK)->children.empty()) refuse(ENOTEMPTY);
  if (node->opens > 0) open_stored(lock, *node);
}

void MemoryFs::remove(Ino directory, const std::string& name, std::optional<bool> is_directory) {
  OperationScope operation(*this, {.changes = true, .frees_room = true});
  const auto parent = loaded(operation.lock(), directory, X_OK);
  const auto node = child_of(*parent, name);
  if (!node) refuse(ENOENT);
  check_may_unlink(*node);
  if (is_directory.value_or(S_ISDIR(node->mode)) != S_ISDIR(node->mode))
    refuse(S_ISDIR(node->mode) ? EISDIR : ENOTDIR);
  prepare_removal(operation.lock(), node);
  unlink(node);
  finish();
}

void MemoryFs::check_may_unlink(const MemoryNode& node) {
  const auto parent = parent_of(node);
  check_access(*parent, W_OK);
  if ((parent->mode & S_ISVTX) != 0 && own_user() != 0 && own_user() != node.owner &&
      own_user() != parent->owner)
    refuse(EPERM);
}

void MemoryFs::rename(Ino directory, const std::string& name, Ino new_directory,
                      const std::string& new_name, unsigned flags) {
  if (flags != 0 && flags != RENAME_NOREPLACE && flags != RENAME_EXCHANGE) refuse(EINVAL);
  OperationScope operation(*this, {.changes = true});
  const auto parent = loaded(operation.lock(), directory, X_OK);
  const auto new_parent = loaded(operation.lock(), new_directory, X_OK);
  const auto node = child_of(*parent, name);
  if (!node) refuse(ENOENT);
  const auto other = child_of(*new_parent, new_name);
  if (other ? flags == RENAME_NOREPLACE : flags == RENAME_EXCHANGE) refuse(other ? EEXIST : ENOENT);
  if (is_inside(new_parent, node)) refuse(EINVAL);
  if (other && is_inside(parent, other)) refuse(flags == RENAME_EXCHANGE ? EINVAL : ENOTEMPTY);
  if (other == node) return;
  // A checkpoint moves files by way of the top directory.
  for (const auto& each : {node, new_parent}) {
    if (each->device != nodes_.at(root_ino)->device) refuse(EXDEV);
  }
  check_may_unlink(*node);
  other ? check_may_unlink(*other) : check_access(*new_parent, W_OK);
  if (new_name == staging_name) refuse(EPERM);
  check_depth(*new_parent, new_name, depth_below(*node));
  if (other && flags == RENAME_EXCHANGE) {
    check_depth(*parent, name, depth_below(*other));
    link(other, parent, name);
  } else {
    if (other && S_ISDIR(other->mode) != S_ISDIR(node->mode))
      refuse(S_ISDIR(node->mode) ? ENOTDIR : EISDIR);
    if (other) prepare_removal(operation.lock(), other);
    if (other) unlink(other);
    parent->children.erase(name);
    touch(parent, true);
  }
  link(node, new_parent, new_name);
  finish();
  report_move(node);
  if (flags == RENAME_EXCHANGE) report_move(other);
}

void MemoryFs::observe_moves(FileLocks::Realm realm, Ino top, FileSystem::Observer* observer) {
  const MutexLock lock(mutex_);
  move_observers_.erase(realm);
  if (observer != nullptr) move_observers_[realm] = {top, observer};
}

void MemoryFs::report_move(const NodePtr& node) {
  if (!S_ISDIR(node->mode)) return;
  for (const auto& [realm, each] : move_observers_) {
    const auto path = path_below(each.top, node);
    if (path && !path->empty()) each.observer->directory_moved(node->ino, *path);
  }
}

std::size_t MemoryFs::depth_below(const MemoryNode& node) {
  std::size_t most = 0;
  for (const auto& [name, child] : node.children)
    most = std::max(most, 1 + name.size() + depth_below(*child));
  return most;
}

void MemoryFs::change(Ino ino, const Change& change) {
  if (!change.mode && !change.owner && !change.group && !change.accessed && !change.modified)
    return;
  const OperationScope operation(*this, {.changes = true});
  const auto node = node_of(ino);
  if (change.owner.value_or(node->owner) != node->owner ||
      change.group.value_or(node->group) != node->group)
    refuse(EPERM);
  const bool is_touch = !change.mode && change.accessed.value_or(Moment()).is_now() &&
                        change.modified.value_or(Moment()).is_now();
  if (own_user() != 0 && own_user() != node->owner)
    is_touch ? check_access(*node, W_OK) : refuse(EPERM);
  const auto time = [](const Moment& given) {
    return given.is_now() ? now() : time_of(given.to_timespec());
  };
  if (change.mode)
    node->mode = (node->mode & S_IFMT) | allowed_permissions(node->mode, *change.mode);
  if (change.accessed) node->accessed = time(*change.accessed);
  if (change.modified) node->modified = time(*change.modified);
  touch(node, false);
  finish();
}

}  // namespace ferry::detail
