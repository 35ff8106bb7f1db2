// The calls that change a tree's disk.
#include <linux/falloc.h>
#include <sys/uio.h>
#include <sys/xattr.h>

#include <cstdio>

#include "fsapi/backends/disk/tree_disk.hpp"

namespace ferry::detail {
namespace {

void set_times(const std::string& path, std::optional<Moment> accessed,
               std::optional<Moment> modified) {
  constexpr Moment omitted{0, UTIME_OMIT};
  const std::array times{accessed.value_or(omitted).to_timespec(),
                         modified.value_or(omitted).to_timespec()};
  checked(::utimensat(AT_FDCWD, path.c_str(), times.data(), 0));
}

}  // namespace

void TreeDisk::change_disk(const TreeCall& call, News& news) {
  touched_.emplace(call.ino, "");
  if (call.verb == Verb::make) return make(call, news);
  if (call.verb == Verb::link) return link(call);
  if (call.verb == Verb::remove) return remove(call, news);
  if (call.verb == Verb::rename) return rename(call, news);
  if (call.verb == Verb::write) return write(call, news);
  if (call.verb == Verb::change) return change(call);
  if (call.verb == Verb::allocate) return allocate(call);
  if (call.verb != Verb::set_xattr && call.verb != Verb::remove_xattr) {
    throw Error(Errc::version_mismatch, "its home cannot do that (upgrade its Ferry)", ENOSYS);
  }
  if (!is_user_xattr(call.name)) refuse(EOPNOTSUPP);
  const auto opened = known_.open(call.ino);
  checked(call.verb == Verb::remove_xattr
              ? ::removexattr(opened.proc_path().c_str(), call.name.c_str())
              : ::setxattr(opened.proc_path().c_str(), call.name.c_str(), call.bytes.data(),
                           call.bytes.size(), static_cast<int>(call.mode)));
}

Descriptor TreeDisk::open_entry(const Descriptor& directory, const std::string& name) {
  return reserve_.open([&] {
    return Descriptor(::openat(directory.get(), name.c_str(), O_PATH | O_NOFOLLOW | O_CLOEXEC));
  });
}

/// Returns what is at `spot`, or 0.
Ino TreeDisk::touch(const Spot& spot, const Descriptor& directory) {
  check_entry_name(spot.second);
  const auto status = status_at(directory, spot.second);
  if (status && key_of(status->identity) == settings_.hidden) refuse(EACCES);
  const auto ino = status ? known_.learn(spot, status->identity) : 0;
  touched_.insert({spot, {spot.first, ""}, {ino, ""}});
  if (status && S_ISREG(status->mode)) files_.keep_if_remembered(directory, spot.second);
  return ino;
}

void TreeDisk::forget_if_gone(Ino ino, const Descriptor& opened) {
  struct stat status{};
  if (ino == 0 || ::fstat(opened.get(), &status) != 0 || status.st_nlink > 0) return;
  if (!known_.at(ino).reader && !known_.at(ino).writer) forget(ino);
}

void TreeDisk::make(const TreeCall& call, News& news) {
  check_entry_name(call.name);
  if (call.other == 0 || !is_numbered_by_cache(call.other) || known_.has(call.other))
    refuse(EINVAL);
  const auto directory = known_.open(call.ino);
  const char* name = call.name.c_str();
  const auto type = call.mode & S_IFMT;
  const auto permissions = allowed_permissions(type, call.mode);
  touched_.insert({{call.ino, call.name}, {call.other, ""}});
  const bool must_hold = type == S_IFREG && call.flag && !owner_can_reopen(permissions);
  if (must_hold && !call.is_deferred && !reserve_.can_keep(directory)) refuse(ENFILE);
  Descriptor file;
  if (type == S_IFREG) {
    file = reserve_.open([&] {
      return Descriptor(
          ::openat(directory.get(), name, O_RDWR | O_CREAT | O_EXCL | O_CLOEXEC, permissions));
    });
    // The inode may have been that of an incomplete file.
    files_.incomplete_files()->note_repair(checked(file.get()), everything);
  } else if (type == S_IFDIR) {
    checked(::mkdirat(directory.get(), name, permissions));
  } else if (type == S_IFLNK) {
    checked(::symlinkat(call.bytes.c_str(), directory.get(), name));
  } else {
    if (type != S_IFIFO && type != S_IFSOCK) refuse(EPERM);
    checked(::mknodat(directory.get(), name, type | permissions, 0));
  }
  const auto entry = file ? Descriptor() : open_entry(directory, call.name);
  const auto& made = file ? file : entry;
  auto status = status_at(made);
  if (!status || (status->mode & S_IFMT) != type) refuse(ESTALE);
  // The caller's umask has been applied, and this process's must not be.
  if ((permissions & ~status->mode) != 0) {
    ::chmod(made.proc_path().c_str(), permissions | (status->mode & S_ISGID));
  }
  if (call.is_deferred) set_times(made.proc_path(), call.at, call.at);
  const auto key = key_of(status->identity);
  known_.learn({call.ino, call.name}, status->identity, call.other);
  if (type == S_IFDIR) known_.watch(call.other, made);
  if (file && call.flag) {
    auto& inode = known_.at(call.other);
    inode.has_readers = inode.has_writers = true;
    if (must_hold || reserve_.can_keep(file)) {
      inode.reader = duplicate(file);
      inode.writer = std::move(file);
    }
  }
  if (call.is_deferred || can_defer_on(*status, directory)) {
    gate_.with([&](DelegationTable& table) { table.grant_new(settings_.holder, key); });
    if (known_.needs_polling(call.other)) poller_.add(call.other, *status);
  }
  watch_room(call, directory);
  if (call.is_deferred) news.lent.push_back({call.other, Right::none, std::move(*status)});
}

void TreeDisk::link(const TreeCall& call) {
  check_entry_name(call.name);
  const auto file = known_.open(call.other);
  touched_.insert({{call.ino, call.name}, {call.other, ""}});
  checked(::linkat(AT_FDCWD, file.proc_path().c_str(), known_.open(call.ino).get(),
                   call.name.c_str(), AT_SYMLINK_FOLLOW));
  known_.at(call.ino).names[call.name] = call.other;
  known_.watch(call.other, file);
}

void TreeDisk::remove(const TreeCall& call, News& news) {
  const auto directory = known_.open(call.ino);
  const auto ino = touch({call.ino, call.name}, directory);
  // The cache chose to remove what it knew of, and not what has taken its place since.
  if (call.is_deferred && ino == 0) return;
  if (call.is_deferred && ino != call.number) refuse(ESTALE);
  hold_for_good(ino, call.is_deferred);
  const auto removed = open_entry(directory, call.name);
  checked(::unlinkat(directory.get(), call.name.c_str(), call.flag ? AT_REMOVEDIR : 0));
  known_.at(call.ino).names.erase(call.name);
  news.numbers = {ino};
  forget_if_gone(ino, removed);
}

void TreeDisk::rename(const TreeCall& call, News& news) {
  if ((call.mode & ~(RENAME_NOREPLACE | RENAME_EXCHANGE)) != 0) refuse(EINVAL);
  const auto from = known_.open(call.ino);
  const auto to = known_.open(call.other);
  const Spot old_spot{call.ino, call.name};
  const Spot new_spot{call.other, call.bytes};
  const auto moved = touch(old_spot, from);
  const auto replaced = touch(new_spot, to);
  if (call.is_deferred && moved != call.number) refuse(ESTALE);
  if (replaced != 0 && replaced != moved) {
    if (const auto gap = files_.incomplete_files()->gap_in(from.get(), call.name))
      throw Error(*gap);
    if ((call.mode & RENAME_EXCHANGE) == 0) hold_for_good(replaced, call.is_deferred);
  }
  const auto removed = open_entry(to, call.bytes);
  checked(::renameat2(from.get(), call.name.c_str(), to.get(), call.bytes.c_str(), call.mode));
  news.numbers = {moved, replaced};
  if (moved == replaced) return;
  known_.at(call.ino).names.erase(call.name);
  known_.learn(new_spot, known_.at(moved).identity);
  if ((call.mode & RENAME_EXCHANGE) == 0) return forget_if_gone(replaced, removed);
  known_.learn(old_spot, known_.at(replaced).identity);
}

std::shared_ptr<HomeFile> TreeDisk::shared_file(Ino ino, const Descriptor& opened,
                                                int access_mode) {
  auto file = files_.own_file(key_of(known_.at(ino).identity));
  if (file) file->disk->disk().offer(duplicate(opened), access_mode);
  return file;
}

void TreeDisk::write(const TreeCall& call, News& news) {
  const auto opened = open_file(call.ino, O_WRONLY);
  const auto file = shared_file(call.ino, opened, O_WRONLY);
  for (const auto& [offset, bytes] : call.extents) {
    if (offset > limits::file_bytes) refuse(EFBIG);
    auto data = std::as_bytes(std::span(bytes));
    if (file) {
      if (data.size() > limits::atomic_bytes) refuse(EINVAL);
      Operation operation{.kind = call.flag ? Operation::Kind::append : Operation::Kind::write,
                          .offset = offset,
                          .data = data};
      file->disk->perform(operation);
      news.numbers = {value_or_throw(*operation.result)};
      continue;
    }
    // The kernel appends, so that a program here that does so too overwrites nothing.
    auto at = static_cast<off_t>(offset);
    while (!data.empty()) {
      const iovec piece{const_cast<std::byte*>(data.data()), data.size()};
      ssize_t count = 0;
      reserve_.retry([&] {
        count =
            ::pwritev2(opened.get(), &piece, 1, call.flag ? -1 : at, call.flag ? RWF_APPEND : 0);
        return count >= 0;
      });
      data = data.subspan(static_cast<std::size_t>(checked(count)));
      at = call.flag ? ::lseek(opened.get(), 0, SEEK_CUR) : at + count;
    }
    const auto end = static_cast<std::uint64_t>(at);
    news.numbers = {end - bytes.size()};
    files_.incomplete_files()->note_repair(opened.get(), {end - bytes.size(), end});
  }
  watch_room(call, opened);
  if (call.is_deferred) set_times(opened.proc_path(), {}, call.at);
}

void TreeDisk::change(const TreeCall& call) {
  const auto ino = call.ino;
  const auto change = call.change.value_or(Change());
  if (change.mode && !owner_can_reopen(*change.mode)) hold_for_good(ino, call.is_deferred);
  const auto place = known_.open(ino);
  const auto path = place.proc_path();
  struct stat status{};
  checked(::fstat(place.get(), &status));
  if (change.size) {
    const auto opened = open_file(ino, O_WRONLY);
    if (*change.size > limits::file_bytes) refuse(EFBIG);
    if (const auto file = shared_file(ino, opened, O_WRONLY)) {
      value_or_throw(file->disk->command(Action::truncate, *change.size));
    } else {
      checked(::ftruncate(opened.get(), static_cast<off_t>(*change.size)));
      files_.incomplete_files()->note_repair(opened.get(), {*change.size, endless});
    }
  }
  if (change.owner || change.group) {
    checked(::fchownat(place.get(), "", change.owner.value_or(-1), change.group.value_or(-1),
                       AT_EMPTY_PATH));
  }
  if (change.mode) {
    if (S_ISLNK(status.st_mode)) refuse(EOPNOTSUPP);
    checked(::chmod(path.c_str(), allowed_permissions(status.st_mode, *change.mode)));
  }
  if (!change.accessed && !change.modified) return;
  // Or a write that is still on its way would undo it.
  if (const auto file = files_.own_file(key_of(status))) {
    value_or_throw(file->disk->command(Action::settle));
  }
  set_times(path, change.accessed, change.modified);
}

void TreeDisk::allocate(const TreeCall& call) {
  constexpr std::uint32_t known_modes =
      FALLOC_FL_KEEP_SIZE | FALLOC_FL_PUNCH_HOLE | FALLOC_FL_ZERO_RANGE;
  if (call.pieces.size() != 1) refuse(EINVAL);
  // Sessions have no such operation to keep in step with.
  const bool is_shared = files_.own_file(key_of(known_.at(call.ino).identity)) != nullptr;
  if (is_shared || (call.mode & ~known_modes) != 0) refuse(EOPNOTSUPP);
  const auto range = call.pieces.front().range;
  checked(::fallocate(open_file(call.ino, O_WRONLY).get(), static_cast<int>(call.mode),
                      static_cast<off_t>(range.begin), static_cast<off_t>(range.size())));
}

}  // namespace ferry::detail
