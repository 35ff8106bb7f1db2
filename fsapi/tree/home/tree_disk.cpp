#include "fsapi/tree/home/tree_disk.hpp"

#include <linux/magic.h>
#include <sys/file.h>
#include <sys/vfs.h>

#include "fsapi/home/disk_paths.hpp"

namespace ferry::detail {
namespace {

constexpr std::uint32_t zfs_magic = 0x2fc12fc1;

/// Those on which a cache can tell beforehand what a change will do.
bool is_plain_file_system(const Descriptor& opened) {
  constexpr std::array<std::uint32_t, 7> plain{
      EXT4_SUPER_MAGIC, BTRFS_SUPER_MAGIC, XFS_SUPER_MAGIC,      F2FS_SUPER_MAGIC,
      TMPFS_MAGIC,      zfs_magic,         OVERLAYFS_SUPER_MAGIC};
  struct statfs system{};
  return ::fstatfs(opened.get(), &system) == 0 && (system.f_flags & ST_RDONLY) == 0 &&
         std::ranges::count(plain, static_cast<std::uint32_t>(system.f_type)) > 0;
}

}  // namespace

TreeDisk::TreeDisk(FileService& files, Descriptor root, Settings settings,
                   std::function<void()> wake)
    : files_(files),
      gate_(files.gate()),
      settings_(std::move(settings)),
      known_(std::move(root), files.watcher(), std::move(wake), [this](Ino ino) {
        replaced_.push_back({ino});
        forget(ino);
      }) {}

Delegations::Needs TreeDisk::needs_of(const TreeCall& call) {
  Delegations::Needs needs;
  if (call.verb < Verb::find || call.is_deferred) return needs;
  if (call.is_change() && settings_.access == Access::read_only) refuse(EROFS);
  const auto mode = call.is_change() ? Mode::write : Mode::read;
  const auto add = [&](Ino ino) {
    if (known_.has(ino)) needs[key_of(known_.at(ino).identity)] = mode;
  };
  const auto add_entry = [&](Ino directory, const std::string& name) {
    check_entry_name(name);
    if (const auto entry = entry_at(known_.open(directory), name)) {
      needs[key_of(entry->identity)] = mode;
    }
  };
  if (call.verb == Verb::list || call.verb == Verb::find) {
    const auto directory = open_beneath(known_.open(call.ino), ".", O_RDONLY);
    const auto enough = limits::listed_ahead_entries;
    if (directory && (call.verb == Verb::list ||
                      names_in(directory, "cannot list it", enough).size() <= enough)) {
      needs = needs_to_list(directory);
    }
  }
  add(call.ino);
  for (const auto& piece : call.pieces) add(piece.ino);
  if (call.verb == Verb::link || call.verb == Verb::rename) add(call.other);
  if (call.verb == Verb::find || call.verb == Verb::remove || call.verb == Verb::rename) {
    add_entry(call.ino, call.name);
  }
  if (call.verb == Verb::rename) add_entry(call.other, call.bytes);
  return needs;
}

void TreeDisk::perform(const TreeCall& call, Turn turn, News& news) {
  notice_changes();
  touched_.clear();
  try {
    dispatch(call, turn, news);
  } catch (const Error& error) {
    news.error = error;
  }
  if (touched_.empty()) return;
  // What a failed change has done in part is like anyone else's.
  recall(known_.take_changes(news.error ? std::set<Spot>() : touched_));
  if (news.error || call.is_deferred || !call.is_change()) return;
  for (const auto& [ino, name] : touched_) {
    try {
      if (name.empty() && known_.has(ino)) lend(turn, ino, news);
    } catch (const Error&) {
      recall({ino});  // Its last name in this tree has gone.
    }
  }
}

void TreeDisk::dispatch(const TreeCall& call, Turn turn, News& news) {
  switch (call.verb) {
    case Verb::hello:
      // An adopted name could lead into what is hidden.
      if (!settings_.hidden) known_.adopt(call.adopted, call.number);
      return;
    case Verb::renew:
    case Verb::resume:
      return;
    case Verb::release:
      return release(call.released);
    case Verb::forget:
      for (const auto ino : call.inos) forget(ino);
      return;
    case Verb::hold:
      return hold(call.ino, call.flag);
    case Verb::close:
      return close(call.ino);
    case Verb::space: {
      struct statvfs space{};
      checked(::fstatvfs(known_.root().get(), &space));
      news.numbers = {space.f_frsize, space.f_blocks, space.f_bfree,  space.f_bavail,
                      space.f_files,  space.f_ffree,  space.f_namemax};
      return;
    }
    case Verb::lock:
    case Verb::test_lock:
      return lock(call, news);
    case Verb::leave:
      return settle(call.inos, news);
    case Verb::find:
      return find(call, turn, news);
    case Verb::list:
      return list_ahead(list(call.ino, turn, news), news);
    case Verb::status:
      return lend(turn, call.ino, news);
    case Verb::read:
      for (const auto& piece : call.pieces) read(piece, turn, news);
      return;
    case Verb::seek:
    case Verb::sync:
      return seek_or_sync(call, news);
    case Verb::get_xattr:
    case Verb::list_xattrs:
      return read_xattrs(call, news);
    default:
      if (settings_.access == Access::read_only) refuse(EROFS);
      return change_disk(call, news);
  }
}

void TreeDisk::notice_changes() { recall(known_.take_changes()); }

void TreeDisk::recall(const std::set<Ino>& inos) {
  for (const auto ino : inos) {
    if (!known_.has(ino)) continue;
    const auto key = key_of(known_.at(ino).identity);
    gate_.with([&](Delegations& table) { table.recall(settings_.holder, key); });
  }
}

std::vector<Yield> TreeDisk::take_recalls(Time lease_ends) {
  auto yields = std::exchange(replaced_, {});
  const auto recalls = gate_.with([&](Delegations& table) {
    table.renew(settings_.holder, lease_ends);
    return table.take_recalls(settings_.holder);
  });
  for (const auto& [key, keep] : recalls) yields.push_back({known_.ino_of(key), keep});
  return yields;
}

void TreeDisk::release(const std::vector<Yield>& yields) {
  gate_.make_way([&](Delegations& table) {
    for (const auto& [ino, keep] : yields) {
      if (!known_.has(ino)) continue;
      // Whoever wanted it may rename what is in it.
      known_.at(ino).has_new_names |= keep == Right::none && !known_.at(ino).names.empty();
      table.release(settings_.holder, key_of(known_.at(ino).identity), keep);
    }
  });
}

void TreeDisk::forget(Ino ino) {
  if (!known_.has(ino) || ino == root_ino) return;
  const auto key = key_of(known_.at(ino).identity);
  gate_.make_way([&](Delegations& table) { table.drop(settings_.holder, key); });
  known_.forget(ino);
}

std::uint64_t TreeDisk::free_bytes() const {
  struct statvfs space{};
  if (::fstatvfs(known_.root().get(), &space) != 0) return 0;
  const bool lacks_inodes = space.f_files > 0 && space.f_favail < limits::unanswered_calls;
  return lacks_inodes ? 0 : std::uint64_t{space.f_bavail} * space.f_frsize;
}

bool TreeDisk::can_defer_on(const Status& status, const Descriptor& near) {
  if (settings_.access == Access::read_only) return false;
  if (status.owner != ::geteuid() && ::geteuid() != 0) return false;
  const auto device = status.identity.device;
  if (struct stat other{}; !plain_devices_.contains(device)) {
    if (::fstat(near.get(), &other) != 0 || other.st_dev != device) return false;
    plain_devices_[device] = is_plain_file_system(near);
  }
  return plain_devices_.at(device);
}

Lent TreeDisk::lend(Turn turn, Ino ino, Status status, const Descriptor& directory,
                    const std::string& name) {
  const auto key = key_of(status.identity);
  const auto& inode = known_.at(ino);
  const auto is_watched_above = [&] {
    if (ino == root_ino || !known_.has(inode.parent)) return false;
    const auto& parent = known_.at(inode.parent);
    const auto entry = parent.names.find(inode.name);
    return parent.watch && entry != parent.names.end() && entry->second == ino;
  };
  if (!inode.watch && (!is_watched_above() || (status.links > 1 && !S_ISDIR(status.mode)))) {
    const Descriptor opened(
        name.empty() ? ::fcntl(directory.get(), F_DUPFD_CLOEXEC, 0)
                     : ::openat(directory.get(), name.c_str(), O_PATH | O_NOFOLLOW | O_CLOEXEC));
    if (opened) known_.watch(ino, opened);
    const auto again = opened ? status_at(opened) : std::nullopt;
    if (!again || again->identity != status.identity) return {ino, Right::none, std::move(status)};
    status = *again;
  }
  auto most = can_defer_on(status, directory) ? Right::exclusive : Right::shared;
  if (const auto file = S_ISREG(status.mode) ? files_.own_file(key) : nullptr) {
    most = file->disk->disk().has_writer() ? Right::none : Right::shared;
  }
  return {ino, gate_.with([&](Delegations& table) { return table.grant(turn, key, most); }),
          std::move(status)};
}

void TreeDisk::lend(Turn turn, Ino ino, News& news) {
  const auto opened = known_.open(ino);
  if (const auto file = files_.own_file(key_of(known_.at(ino).identity))) {
    value_or_throw(file->disk->command(Action::settle));
  }
  auto status = status_at(opened);
  // A directory's times and links follow its names, which its parent's watch does not see.
  if (status && S_ISDIR(status->mode) && !known_.at(ino).watch) {
    known_.watch(ino, opened);
    status = status_at(opened);
  }
  if (!status) refuse(ESTALE);
  news.lent.push_back(lend(turn, ino, *status, opened, {}));
}

Descriptor TreeDisk::open_file(Ino ino, int access_mode) {
  if (access_mode != O_RDONLY && settings_.access == Access::read_only) refuse(EROFS);
  const auto& inode = known_.at(ino);
  if (const auto& held = access_mode == O_RDONLY ? inode.reader : inode.writer;
      held && access_mode != O_RDWR) {
    return Descriptor(checked(::fcntl(held.get(), F_DUPFD_CLOEXEC, 0)));
  }
  const auto place = known_.open(ino);
  struct stat status{};
  checked(::fstat(place.get(), &status));
  if (!S_ISREG(status.st_mode)) refuse(S_ISDIR(status.st_mode) ? EISDIR : EINVAL);
  return Descriptor(checked(::open(place.proc_path().c_str(), system_open_flags(access_mode))));
}

void TreeDisk::hold(Ino ino, bool to_write) {
  auto opened = open_file(ino, to_write ? O_WRONLY : O_RDONLY);
  (to_write ? known_.at(ino).writer : known_.at(ino).reader) = std::move(opened);
}

void TreeDisk::close(Ino ino) {
  touched_.emplace(ino, "");
  std::erase_if(lock_owners_, [&](const auto& entry) { return std::get<0>(entry.first) == ino; });
  auto& inode = known_.at(ino);
  const auto reader = std::move(inode.reader);
  const auto writer = std::move(inode.writer);
  if (reader || writer) forget_if_gone(ino, reader ? reader : writer);
}

// Real locks, so that the home's own programs see them too. Each owner has its own descriptor.
void TreeDisk::lock(const TreeCall& call, News& news) {
  if (!call.lock) refuse(EINVAL);
  touched_.emplace(call.ino, "");
  const auto& [kind, owner, is_flock, range] = *call.lock;
  const std::tuple key{call.ino, is_flock, owner};
  if (call.flag) return void(lock_owners_.erase(key));
  for (const int access_mode : {O_RDWR, O_RDONLY, O_WRONLY}) {
    if (lock_owners_.contains(key)) break;
    try {
      const auto held = open_file(call.ino, access_mode);
      lock_owners_.emplace(
          key, checked(::open(held.proc_path().c_str(), system_open_flags(access_mode))));
    } catch (const Error&) {
      if (access_mode == O_WRONLY) throw;
    }
  }
  const int descriptor = lock_owners_.at(key).get();
  auto asked = to_flock(*call.lock);
  if (call.verb == Verb::test_lock) {
    checked(::fcntl(descriptor, F_OFD_GETLK, &asked));
    news.lock = lock_of(asked, 0);
    return;
  }
  const int operation = kind == FileLock::Kind::shared ? LOCK_SH : LOCK_EX;
  checked(is_flock ? ::flock(descriptor, operation | LOCK_NB)
                   : ::fcntl(descriptor, F_OFD_SETLK, &asked));
  // The last holder may have been a program here, which wrote before it let go.
  touched_.clear();
  notice_changes();
}

}  // namespace ferry::detail
