#include "fsapi/backends/disk/disk_file_system.hpp"

#include <linux/limits.h>
#include <sys/xattr.h>

#include <cstdio>

#include "actors/runtime/runtime.hpp"
#include "fsapi/backends/disk/disk_handle.hpp"
#include "fsapi/disk/disk_paths.hpp"
#include "fsapi/disk/incomplete_files.hpp"
#include "fsapi/disk/watcher.hpp"
#include "fsapi/session/open_files.hpp"
#include "fsapi/vfs/open_flags.hpp"
#include "persistence/base/shared_mutex.hpp"

namespace ferry::detail {
namespace {

/// Changes of names share this lock, as each is atomic by itself. A listing takes many system
/// calls, and holds it alone. It is one for all file systems, because they can overlap.
SharedMutex names_mutex;

void rename_entry(int from, const char* name, int to, const char* new_name, unsigned flags) {
  if (::renameat2(from, name, to, new_name, flags) == 0) return;
  if (errno != EINVAL || flags != RENAME_NOREPLACE) refuse(errno);
  // NFS and some FUSE file systems lack the flag, but a link never replaces either.
  if (::linkat(from, name, to, new_name, 0) != 0) refuse(errno == EEXIST ? EEXIST : EINVAL);
  checked(::unlinkat(from, name, 0));
}

}  // namespace

DiskFileSystem::DiskFileSystem(const DiskParts& parts, Descriptor root)
    : runtime_(parts.runtime.shared_from_this()),
      access_(parts, nullptr),
      inodes_(access_, std::move(root), {}) {}

DiskFileSystem::DiskFileSystem(const DiskParts& parts, Descriptor root, DescriptorReserve& reserve,
                               DiskInodes::Hooks hooks)
    : access_(parts, &reserve), inodes_(access_, std::move(root), std::move(hooks)) {}

std::shared_ptr<DiskFileSystem> DiskFileSystem::subtree(Ino directory) {
  return std::make_shared<DiskFileSystem>(
      access_.parts(), access_.reopen(*inodes_.open(directory), O_PATH | O_DIRECTORY));
}

DiskFileSystem::Recalled DiskFileSystem::recall(Ino ino, Mode mode) {
  auto guard = access_.recall(inodes_.key_of(ino), mode);
  return {std::move(guard), inodes_.open(ino)};
}

DiskFileSystem::Recalled DiskFileSystem::recall_entry(const EntryName& place) {
  check_entry_name(place.second);
  auto parent = recall(place.first, Mode::write);
  if (parent.must_recall()) {
    parent.guard->recall_path(parent.descriptor(), place.second, Mode::write);
  }
  return parent;
}

FileSystem::Found DiskFileSystem::find(Ino directory, const std::string& name) {
  check_entry_name(name);
  const auto parent = recall(directory, Mode::read);
  const auto found = basic_status_at(parent.descriptor(), name);
  if (!found) return {};
  const auto type = found->status.st_mode & S_IFMT;
  return {.ino = inodes_.learn({directory, name}, found->identity, type), .type = type};
}

Ino DiskFileSystem::find_directory(Ino directory, const std::string& path) {
  const auto start = recall(directory, Mode::read);
  if (start.must_recall()) start.guard->recall_path(start.descriptor(), path, Mode::read);
  const auto opened = open_beneath(*start.opened, path, O_PATH | O_DIRECTORY);
  const auto identity = opened ? identity_at(opened.get()) : std::nullopt;
  return identity ? inodes_.learn({directory, path}, *identity, S_IFDIR) : 0;
}

std::function<struct stat()> DiskFileSystem::settler_of(const struct stat& status) {
  auto& open_files = access_.parts().open_files;
  // A server cannot wait for a session's recall. It settles what it describes by itself.
  if (access_.is_for_cache() || !S_ISREG(status.st_mode) || !open_files.own_file(key_of(status))) {
    return nullptr;
  }
  return [status, settle = open_files.settler_of(status)] {
    const auto attributes = settle();
    auto settled = status;
    settled.st_size = static_cast<off_t>(attributes.size);
    settled.st_mtim.tv_sec = attributes.modified.count();
    settled.st_mtim.tv_nsec = attributes.modified_fraction.count();
    return settled;
  };
}

FileSystem::Seen DiskFileSystem::status(Ino ino) {
  auto guard = access_.recall(inodes_.key_of(ino), Mode::read);
  const auto status = inodes_.status_of(ino);
  const auto settle = settler_of(status);
  guard = nullptr;
  return {settle ? settle() : status};
}

std::vector<FileSystem::Entry> DiskFileSystem::list(Ino directory) {
  const auto above = directory == root_ino ? root_ino : place_of(directory).first;
  std::vector<Entry> entries{{".", inodes_.identity_of(directory).number, S_IFDIR},
                             {"..", inodes_.identity_of(above).number, S_IFDIR}};
  for (auto& [name, ino, status] : list_with_status(directory)) {
    entries.push_back({std::move(name), status.st_ino, status.st_mode & S_IFMT});
  }
  return entries;
}

std::vector<FileSystem::EntryWithStatus> DiskFileSystem::list_with_status(Ino directory) {
  const std::string action = "cannot read it";
  std::vector<EntryWithStatus> entries;
  std::map<std::size_t, std::function<struct stat()>> settlers;
  {
    const auto place = recall(directory, Mode::read);
    const auto opened = access_.reopen(*place.opened, O_RDONLY | O_DIRECTORY);
    if (place.must_recall()) {
      const auto device = inodes_.identity_of(directory).device;
      place.guard->recall(needs_to_list(device, names_in(opened, action)));
    }
    const ExclusiveLock listing(names_mutex);
    for (auto& [name, number] : names_in(opened, action)) {
      const auto found = basic_status_at(opened.get(), name);
      if (!found) continue;
      if (auto settle = settler_of(found->status)) settlers[entries.size()] = std::move(settle);
      const auto ino = inodes_.learn({directory, name}, found->identity, found->status.st_mode);
      entries.push_back({std::move(name), ino, found->status});
    }
  }
  for (const auto& [index, settle] : settlers) entries[index].status = settle();
  return entries;
}

std::string DiskFileSystem::read_link(Ino ino) {
  std::string target(PATH_MAX, '\0');
  const auto size = ::readlinkat(inodes_.open(ino)->get(), "", target.data(), target.size());
  // With an empty name, this is how the kernel says that the inode is no symlink.
  if (size < 0 && errno == ENOENT) refuse(EINVAL);
  target.resize(static_cast<std::size_t>(checked(size)));
  return target;
}

void DiskFileSystem::check_access(Ino ino, int wanted) {
  const auto file = recall(ino, Mode::read);
  checked(::faccessat(AT_FDCWD, file.opened->proc_path().c_str(), wanted, AT_EACCESS));
}

std::pair<Ino, std::string> DiskFileSystem::place_of(Ino ino) {
  if (ino == root_ino) return {root_ino, ""};
  const auto [start, path] = inodes_.place_of(ino);
  const auto slash = path.rfind('/');
  if (slash == std::string::npos) return {start, path};
  const auto directory = find_directory(start, path.substr(0, slash));
  if (directory == 0) refuse(ESTALE);
  return {directory, path.substr(slash + 1)};
}

struct statvfs DiskFileSystem::space() {
  struct statvfs space{};
  checked(::fstatvfs(root().get(), &space));
  return space;
}

Ino DiskFileSystem::make(Ino directory, const std::string& name, std::uint32_t mode,
                         const std::string& target) {
  return make_numbered({directory, name}, mode, target, 0);
}

Ino DiskFileSystem::make_numbered(const EntryName& place, std::uint32_t mode,
                                  const std::string& target, Ino chosen) {
  const auto permissions = mode & ~std::uint32_t{S_IFMT};
  if (S_ISREG(mode)) return create_numbered(place, O_RDONLY, permissions, chosen)->ino();
  const auto parent = recall_entry(place);
  const char* name = place.second.c_str();
  const SharedLock changing(names_mutex);
  if (S_ISDIR(mode)) {
    checked(::mkdirat(parent.descriptor(), name, permissions));
  } else if (S_ISLNK(mode)) {
    checked(::symlinkat(target.c_str(), parent.descriptor(), name));
  } else {
    checked(::mknodat(parent.descriptor(), name, mode, 0));
  }
  const auto made = basic_status_at(parent.descriptor(), name);
  if (!made || (made->status.st_mode & S_IFMT) != (mode & S_IFMT)) return 0;
  return inodes_.learn(place, made->identity, mode, chosen);
}

std::unique_ptr<DiskHandle> DiskFileSystem::create_numbered(const EntryName& place, int access_mode,
                                                            std::uint32_t permissions, Ino chosen) {
  const auto parent = recall_entry(place);
  const int flags = system_open_flags(access_mode | O_CREAT | O_EXCL);
  auto file = access_.open([&] {
    const SharedLock changing(names_mutex);
    return Descriptor(::openat(parent.descriptor(), place.second.c_str(), flags, permissions));
  });
  // The inode may have been that of an incomplete file.
  access_.parts().incomplete_files->note_repair(checked(file.get()), everything);
  const auto identity = identity_at(file.get());
  if (!identity) refuse(EIO);
  const auto ino = inodes_.learn(place, *identity, S_IFREG, chosen);
  return handle_of(ino, key_of(*identity), std::move(file), access_mode);
}

std::unique_ptr<FileHandle> DiskFileSystem::create(Ino directory, const std::string& name,
                                                   int flags, std::uint32_t permissions) {
  try {
    return create_numbered({directory, name}, flags & O_ACCMODE, permissions, 0);
  } catch (const Error& error) {
    if (error.os_error() != EEXIST || (flags & O_EXCL) != 0) throw;
  }
  // Only the path walker can follow a symlink that has appeared since it looked.
  const auto found = find(directory, name);
  if (found.ino == 0 || S_ISLNK(found.type)) refuse(ESTALE);
  return open(found.ino, flags);
}

std::unique_ptr<FileHandle> DiskFileSystem::open(Ino ino, int flags) {
  const auto key = inodes_.key_of(ino);
  const int access_mode = flags & O_ACCMODE;
  auto guard = access_.recall(key, Mode::read);
  auto handle = handle_of(ino, key, inodes_.open_file(ino, access_mode), access_mode);
  guard = nullptr;
  if ((flags & O_TRUNC) != 0) change(ino, {.size = 0}, access_mode != O_RDONLY);
  return handle;
}

std::unique_ptr<DiskHandle> DiskFileSystem::handle_of(Ino ino, const InodeKey& key,
                                                      Descriptor opened, int access_mode) {
  auto shared = std::make_shared<const Descriptor>(std::move(opened));
  inodes_.note_open(ino, shared, access_mode);
  return std::make_unique<DiskHandle>(access_, ino, key, std::move(shared), access_mode);
}

void DiskFileSystem::link(Ino ino, Ino directory, const std::string& name) {
  const auto parent = recall_entry({directory, name});
  if (parent.must_recall()) parent.guard->recall({{inodes_.key_of(ino), Mode::write}});
  const auto file = inodes_.open(ino);
  const SharedLock changing(names_mutex);
  checked(::linkat(AT_FDCWD, file->proc_path().c_str(), parent.descriptor(), name.c_str(),
                   AT_SYMLINK_FOLLOW));
}

void DiskFileSystem::remove(Ino directory, const std::string& name, bool is_directory) {
  const auto parent = recall_entry({directory, name});
  access_.parts().open_files.keep_if_remembered(*parent.opened, name);
  const SharedLock changing(names_mutex);
  checked(::unlinkat(parent.descriptor(), name.c_str(), is_directory ? AT_REMOVEDIR : 0));
}

/// Brings home what other nodes have written to the file at `place`, if it is open, so that it
/// takes no other file's place before its bytes are stored.
void DiskFileSystem::collect_writes(const EntryName& place) {
  const auto identity = identity_at(inodes_.open(place.first)->get(), place.second);
  const auto home = identity ? access_.home_disk_of(key_of(*identity)) : nullptr;
  if (!home) return;
  const auto known_errors = home->disk().writeback_errors().count;
  if (access_.is_for_cache()) {
    value_or_throw(home->settle_for_cache());
  } else {
    value_or_throw(home->command(Action::settle));
  }
  const auto errors = home->disk().writeback_errors();
  if (errors.count > known_errors && errors.latest) throw Error(*errors.latest);
}

void DiskFileSystem::rename(Ino directory, const std::string& name, Ino new_directory,
                            const std::string& new_name, unsigned flags) {
  check_entry_name(name);
  check_entry_name(new_name);
  collect_writes({directory, name});
  const auto from = recall_entry({directory, name});
  const auto to = new_directory == directory ? from.opened : inodes_.open(new_directory);
  if (from.must_recall()) from.guard->recall_path(to->get(), new_name, Mode::write);

  const auto moved = basic_status_at(from.descriptor(), name);
  const auto replaced = basic_status_at(to->get(), new_name);
  const auto& parts = access_.parts();
  if (moved && replaced && moved->identity != replaced->identity && flags != RENAME_NOREPLACE) {
    if (const auto gap = parts.incomplete_files->gap_in(from.descriptor(), name)) throw Error(*gap);
  }
  parts.open_files.keep_if_remembered(*from.opened, name);
  if (replaced) parts.open_files.keep_if_remembered(*to, new_name);
  {
    const SharedLock changing(names_mutex);
    rename_entry(from.descriptor(), name.c_str(), to->get(), new_name.c_str(), flags);
  }
  if (moved) note_move(*moved, {new_directory, new_name}, *to);
  if (replaced && flags == RENAME_EXCHANGE) note_move(*replaced, {directory, name}, *from.opened);
}

void DiskFileSystem::note_move(const BasicStatus& moved, const EntryName& place,
                               const Descriptor& directory) {
  inodes_.learn(place, moved.identity, moved.status.st_mode);
  if (!S_ISDIR(moved.status.st_mode) || !access_.parts().delegations.has_caches()) return;
  access_.parts().watcher->report_move(
      {moved.identity, absolute_path_of(directory) / place.second, &access_});
}

void DiskFileSystem::change(Ino ino, const Change& change, bool is_writer) {
  change_as(std::nullopt, ino, change, is_writer);
}

void DiskFileSystem::change_as(const std::optional<Author>& author, Ino ino, const Change& change,
                               bool is_writer) {
  const auto key = inodes_.key_of(ino);
  if (change.size) {
    auto writer = is_writer ? inodes_.open_writer(ino) : nullptr;
    if (!writer) {
      const auto guard = access_.recall(key, Mode::read);
      writer = std::make_shared<const Descriptor>(inodes_.open_file(ino, O_WRONLY));
    }
    DiskHandle(access_, ino, key, std::move(writer), O_WRONLY).resize_as(author, *change.size);
  }
  const bool sets_times = change.accessed || change.modified;
  if (!change.owner && !change.group && !change.mode && !sets_times) return;

  const auto file = recall(ino, Mode::write);
  const auto path = file.opened->proc_path();
  if (change.owner || change.group) {
    checked(::fchownat(file.descriptor(), "", change.owner.value_or(-1), change.group.value_or(-1),
                       AT_EMPTY_PATH));
  }
  if (change.mode) {
    struct stat status{};
    checked(::fstat(file.descriptor(), &status));
    if (S_ISLNK(status.st_mode)) refuse(EOPNOTSUPP);
    checked(::chmod(path.c_str(), *change.mode));
  }
  if (!sets_times) return;
  const auto home = access_.home_disk_of(key);
  if (!home) return set_times(*file.opened, change.accessed, change.modified);
  // A write that is still on its way would undo the change.
  value_or_throw(home->settle_for_cache());
  // inotify reports a new time as a write, which sessions must not take for another program's.
  const auto own = home->disk().own_change(Watcher::OwnChange::write);
  set_times(*file.opened, change.accessed, change.modified);
}

std::string DiskFileSystem::get_xattr(Ino ino, const std::string& name) {
  const auto file = recall(ino, Mode::read);
  std::string value(XATTR_SIZE_MAX, '\0');
  value.resize(static_cast<std::size_t>(checked(
      ::getxattr(file.opened->proc_path().c_str(), name.c_str(), value.data(), value.size()))));
  return value;
}

std::string DiskFileSystem::list_xattrs(Ino ino) {
  const auto file = recall(ino, Mode::read);
  std::string names(XATTR_LIST_MAX, '\0');
  names.resize(static_cast<std::size_t>(
      checked(::listxattr(file.opened->proc_path().c_str(), names.data(), names.size()))));
  return names;
}

void DiskFileSystem::set_xattr(Ino ino, const std::string& name,
                               const std::optional<std::string>& value, int flags) {
  const auto file = recall(ino, Mode::write);
  const auto path = file.opened->proc_path();
  checked(value ? ::setxattr(path.c_str(), name.c_str(), value->data(), value->size(), flags)
                : ::removexattr(path.c_str(), name.c_str()));
}

void DiskFileSystem::sync_directory(Ino directory) {
  const auto opened = access_.reopen(*recall(directory, Mode::read).opened, O_RDONLY | O_DIRECTORY);
  checked(::fsync(opened.get()));
}

void DiskFileSystem::sync_tree(Ino ino) {
  const auto top = access_.reopen(*recall(ino, Mode::read).opened, system_open_flags(O_RDONLY));
  const auto path = absolute_path_of(top);
  auto& open_files = access_.parts().open_files;
  const auto settled = access_.is_for_cache() ? open_files.settle_below_for_cache(path)
                                              : open_files.settle_below(path);
  // Files that are already closed, and the names of all, are only in the kernel's hands.
  checked(::syncfs(top.get()));
  value_or_throw(settled);
}

}  // namespace ferry::detail
