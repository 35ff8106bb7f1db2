// ferry::Directory: paths on top of a FileSystem.
#include "ferry/directory.hpp"

#include <fmt/core.h>

#include <cerrno>
#include <cstdio>

#include "actors/runtime/calls.hpp"
#include "fsapi/frontends/api/packing.hpp"
#include "fsapi/frontends/api/path_operation.hpp"
#include "fsapi/service/file_service.hpp"
#include "fsapi/service/path_server.hpp"
#include "fsapi/session/attributes.hpp"
#include "fsapi/session/session.hpp"
#include "fsapi/vfs/open_flags.hpp"
#include "fsapi/vfs/permissions.hpp"

namespace ferry {

using detail::LastSymlink;
using detail::PathOperation;
using detail::refuse;
using Verb = detail::DirectoryCall::Verb;

namespace {

/// A Directory in a message or a checkpoint.
struct DirectoryImage {
  detail::ServedGrant grant;
  std::optional<Policy> policy;
  std::optional<std::chrono::milliseconds> relaxation;
  FERRY_FIELDS(grant, policy, relaxation)
};

detail::Directories& directories_of(detail::Runtime& runtime) {
  return runtime.extension<detail::DirectoriesOwner>().directories();
}

FileStatus stat_path(detail::Subtree& subtree, Verb verb, const std::string& path) {
  PathOperation operation(subtree, {verb, path}, "stat " + path);
  return detail::status_of(operation.look<detail::Attributes>([&] {
    const auto last = verb == Verb::stat ? LastSymlink::follow : LastSymlink::keep;
    const auto ino = operation.find_existing(path, last).ino;
    return detail::attributes_of(operation.file_system().status(ino).status);
  }));
}

/// Opens the regular file at `path`, or makes it. `is_new` then says which.
std::unique_ptr<detail::FileHandle> open_handle(PathOperation& operation, const std::string& path,
                                                int flags, std::uint32_t permissions,
                                                bool& is_new) {
  auto& file_system = operation.file_system();
  const int access_mode = flags & O_ACCMODE;
  const auto open_found = [&](detail::Ino ino, std::uint32_t type) {
    if (S_ISDIR(type)) refuse(EISDIR);
    if (!S_ISREG(type)) throw Error(Errc::invalid_argument, "it is not a regular file", EINVAL);
    return file_system.open(ino, access_mode);
  };
  if (access_mode != O_RDONLY || (flags & O_CREAT) != 0) operation.check_writable();
  if ((flags & O_CREAT) == 0) {
    return operation.while_revalidating([&] {
      const auto found = operation.find_existing(path);
      return open_found(found.ino, found.type);
    });
  }
  const bool is_exclusive = (flags & O_EXCL) != 0;
  const auto end = operation.while_revalidating(
      [&] { return operation.walk(path, is_exclusive ? LastSymlink::keep : LastSymlink::follow); });
  if (end.needs_directory || !end.is_entry()) refuse(EISDIR);
  if (end.ino != 0 && !is_exclusive) return open_found(end.ino, end.type);
  is_new = true;
  return file_system.create(end.directory, end.name, access_mode | (flags & O_EXCL),
                            permissions & 0777U & ~file_system.umask());
}

}  // namespace

File Directory::open(const std::string& path, int flags, std::uint32_t permissions) const {
  detail::check_open_flags(flags, path);
  if ((flags & O_CREAT) == 0) flags &= ~O_EXCL;
  auto& runtime = subtree().runtime();
  const bool empties = (flags & O_TRUNC) != 0 && (flags & O_EXCL) == 0;
  const detail::DirectoryCall call{.verb = Verb::open,
                                   .path = path,
                                   .flags = detail::portable_flags(flags & ~O_TRUNC),
                                   .permissions = permissions,
                                   .policy = consistency_.policy,
                                   .relaxation = consistency_.relaxation};
  PathOperation operation(subtree(), call, "open " + path);
  // A replay is given the same file without opening it, so the truncation must be the task's own.
  const bool task_empties = empties && operation.is_recorded();
  auto options = detail::SessionOptions::of(path, flags,
                                            detail::or_else(consistency_, subtree().consistency()));
  options.empties = empties && !task_empties;

  std::unique_ptr<detail::Session> session;
  using Wait = detail::Session::Wait;
  // Before its next output, a task waits only for the files that it has opened to write.
  const bool makes_unwritten = (flags & O_CREAT) != 0 && (flags & O_ACCMODE) == O_RDONLY;
  const auto wait = operation.may_run_ahead() && !makes_unwritten ? Wait::before_output : Wait::now;
  bool is_new = false;
  const auto open_file = [&] {
    // If an earlier run made the file, and was lost before it had the session, the file is there.
    const int wanted = operation.was_half_done() ? flags & ~O_EXCL : flags;
    auto handle = open_handle(operation, path, wanted, permissions, is_new);
    session = detail::Session::open(runtime, operation.shared_file_system(), std::move(handle),
                                    options, wait);
  };
  const auto replayed =
      operation.run(open_file, [&] { return detail::encode(session->granted()); });
  if (replayed) {
    session = std::make_unique<detail::Session>(
        runtime, detail::read_message<detail::SessionImage>(*replayed));
  }
  File file(std::move(session));
  // Another node may have made the file first, if only a moment ago.
  if (task_empties && (!is_new || file.size() > 0)) file.truncate(0);
  return file;
}

Directory Directory::subdirectory(const std::string& path, Access access) const {
  PathOperation operation(subtree(), {.verb = Verb::subdirectory, .path = path, .access = access},
                          "open " + path);
  std::shared_ptr<detail::Subtree> below;
  const auto open_below = [&] {
    const auto found = operation.while_revalidating([&] { return operation.find_existing(path); });
    if (!S_ISDIR(found.type)) refuse(ENOTDIR);
    below =
        subtree_->below(operation.root(), found.ino, path, std::min(access, subtree_->access()));
  };
  if (const auto replayed = operation.run(open_below, [&] { return encode(below->grant()); })) {
    below = directories_of(subtree_->runtime())
                .import(detail::read_message<detail::ServedGrant>(*replayed));
  }
  return Directory(std::move(below)).with(consistency_);
}

Directory Directory::with(const Consistency& consistency) const {
  detail::check_relaxation(consistency.relaxation);
  auto copy = *this;
  copy.consistency_ = consistency;
  return copy;
}

std::vector<DirectoryEntry> Directory::list(const std::string& path) const {
  PathOperation operation(subtree(), {Verb::list, path}, "list " + path);
  auto listed = operation.look<std::vector<detail::Listed>>([&] {
    const auto found = operation.find_existing(path);
    if (!S_ISDIR(found.type)) refuse(ENOTDIR);
    std::vector<detail::Listed> entries;
    for (auto& entry : operation.file_system().list_with_status(found.ino)) {
      entries.push_back({std::move(entry.name), detail::attributes_of(entry.status)});
    }
    std::ranges::sort(entries, {}, &detail::Listed::name);
    return entries;
  });
  std::vector<DirectoryEntry> entries;
  entries.reserve(listed.size());
  for (auto& [name, attributes] : listed) {
    entries.push_back({std::move(name), detail::status_of(attributes)});
  }
  return entries;
}

FileStatus Directory::stat(const std::string& path) const {
  return stat_path(subtree(), Verb::stat, path);
}

FileStatus Directory::stat_symlink(const std::string& path) const {
  return stat_path(subtree(), Verb::stat_symlink, path);
}

bool Directory::exists(const std::string& path) const {
  try {
    std::ignore = stat(path);
    return true;
  } catch (const Error& error) {
    if (error.os_error() == ENOENT || error.os_error() == ENOTDIR) return false;
    throw;
  }
}

void Directory::make_directory(const std::string& path, std::uint32_t permissions) const {
  PathOperation operation(subtree(),
                          {.verb = Verb::make_directory, .path = path, .permissions = permissions},
                          "make directory " + path);
  operation.change([&] {
    const auto end = operation.walk_to_entry(path, EEXIST);
    auto& file_system = operation.file_system();
    const auto mode = S_IFDIR | (permissions & 0777U & ~file_system.umask());
    file_system.make(end.directory, end.name, mode, {});
  });
}

void Directory::make_symlink(const std::string& target, const std::string& path) const {
  PathOperation operation(subtree(), {.verb = Verb::make_symlink, .path = path, .new_path = target},
                          "make symlink " + path);
  operation.change([&] {
    if (target.find('\0') != std::string::npos) refuse(EINVAL);
    const auto end = operation.walk_to_entry(path, EEXIST);
    if (target.empty() || (end.needs_directory && end.ino == 0)) refuse(ENOENT);
    operation.file_system().make(end.directory, end.name, S_IFLNK | 0777U, target);
  });
}

std::string Directory::read_symlink(const std::string& path) const {
  PathOperation operation(subtree(), {Verb::read_symlink, path}, "read symlink " + path);
  return operation.look<std::string>([&] {
    const auto found = operation.find_existing(path, LastSymlink::keep);
    if (!S_ISLNK(found.type)) throw Error(Errc::invalid_argument, "it is not a symlink", EINVAL);
    return operation.file_system().read_link(found.ino);
  });
}

void Directory::set_permissions(const std::string& path, std::uint32_t permissions) const {
  PathOperation operation(subtree(),
                          {.verb = Verb::set_permissions, .path = path, .permissions = permissions},
                          "set the permissions of " + path);
  operation.change([&] {
    const auto found = operation.while_revalidating([&] { return operation.find_existing(path); });
    const detail::Change change{.mode = detail::allowed_permissions(found.type, permissions)};
    operation.file_system().change(found.ino, change, false);
  });
}

void Directory::set_modified(const std::string& path,
                             std::chrono::system_clock::time_point time) const {
  const auto seconds = std::chrono::floor<std::chrono::seconds>(time);
  const detail::Moment moment{
      seconds.time_since_epoch().count(),
      static_cast<std::uint32_t>(std::chrono::nanoseconds(time - seconds).count())};
  PathOperation operation(subtree(), {Verb::set_modified, path}, "set the time of " + path);
  operation.change([&] {
    const auto found = operation.while_revalidating([&] { return operation.find_existing(path); });
    operation.file_system().change(found.ino, {.modified = moment}, false);
  });
}

void Directory::remove(const std::string& path) const {
  PathOperation operation(subtree(), {Verb::remove, path}, "remove " + path);
  operation.change([&] {
    const auto end = operation.walk_to_entry(path, EINVAL);
    if (end.ino == 0) refuse(ENOENT);
    operation.file_system().remove(end.directory, end.name, S_ISDIR(end.type));
  });
}

void Directory::rename(const std::string& from, const std::string& to, IfExists if_exists) const {
  PathOperation operation(
      subtree(), {.verb = Verb::rename, .path = from, .new_path = to, .if_exists = if_exists},
      fmt::format("rename {} to {}", from, to));
  operation.change([&] {
    const auto old_end = operation.walk_to_entry(from, EINVAL);
    const auto new_end = operation.walk_to_entry(to, EINVAL);
    operation.file_system().rename(old_end.directory, old_end.name, new_end.directory, new_end.name,
                                   if_exists == IfExists::fail ? RENAME_NOREPLACE : 0);
  });
}

void Directory::sync(const std::string& path) const {
  PathOperation operation(subtree(), {Verb::sync, path}, "sync " + path);
  operation.run([&] {
    const auto found = operation.while_revalidating([&] { return operation.find_existing(path); });
    operation.file_system().sync_directory(found.ino);
  });
}

void Directory::sync_tree(const std::string& path) const {
  PathOperation operation(subtree(), {Verb::sync_tree, path}, "sync " + path);
  operation.run([&] {
    const auto found = operation.while_revalidating([&] { return operation.find_existing(path); });
    operation.file_system().sync_tree(found.ino);
  });
}

std::filesystem::path Directory::local_path() const {
  auto& tree = subtree();
  const auto task = detail::running_task();
  return detail::within("give the directory a local path", [&] {
    auto& server = tree.runtime().extension<detail::FileService>().path_server();
    const auto path = tree.local_path().get([&] { return server.show(tree); }).use(task);
    // As for any other call, a cache must show what the caller's own programs have changed.
    const auto inputs =
        detail::Inputs::all_until(task ? task->inputs().latest : detail::Clock::now());
    if (task && task->is_cut_off()) return path;
    if (const auto await_home = tree.root().file_system->revalidate(inputs)) await_home();
    return path;
  });
}

std::string Directory::pack() const {
  if (!subtree_) return {};
  return detail::pack_image(
      subtree_->runtime(),
      DirectoryImage{subtree_->grant(), consistency_.policy, consistency_.relaxation});
}

void Directory::msgpack_unpack(const msgpack::object& object) {
  auto image = detail::unpack_image<DirectoryImage>(object);
  *this = Directory();
  if (!image) return;
  subtree_ = directories_of(detail::Packing::current().runtime()).import(std::move(image->grant));
  consistency_ = {image->policy, image->relaxation};
}

detail::Subtree& Directory::subtree() const {
  if (!subtree_) throw Error(Errc::invalid_argument, "this ferry::Directory is not open", EBADF);
  return *subtree_;
}

std::shared_ptr<detail::Subtree> detail::subtree_of(const Directory& directory) {
  std::ignore = directory.subtree();
  return directory.subtree_;
}

}  // namespace ferry
