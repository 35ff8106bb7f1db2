#include "fsapi/backends/disk/tree_disk.hpp"

#include <linux/magic.h>
#include <sys/file.h>
#include <sys/vfs.h>

#include "fsapi/disk/disk_paths.hpp"
#include "persistence/base/finally.hpp"

namespace ferry::detail {
namespace {

/// Those on which a cache can tell beforehand what a change will do.
bool is_plain(const struct statfs& system) {
  constexpr std::array<std::uint32_t, 7> plain{
      EXT4_SUPER_MAGIC, BTRFS_SUPER_MAGIC, XFS_SUPER_MAGIC,      F2FS_SUPER_MAGIC,
      TMPFS_MAGIC,      zfs_magic,         OVERLAYFS_SUPER_MAGIC};
  return std::ranges::count(plain, static_cast<std::uint32_t>(system.f_type)) > 0;
}

/// The free bytes, or 0 if the changes on their way could use up the free inodes.
std::uint64_t room_on(const struct statfs& system) {
  const bool lacks_inodes = system.f_files > 0 && system.f_ffree < 2 * limits::unanswered_calls;
  return lacks_inodes
             ? 0
             : std::uint64_t{system.f_bavail} * static_cast<std::uint64_t>(system.f_frsize);
}

std::uint64_t room_near(const Descriptor& opened) {
  struct statfs system{};
  return ::fstatfs(opened.get(), &system) == 0 ? room_on(system) : 0;
}

}  // namespace

TreeDisk::TreeDisk(FileService& files, Descriptor root, Settings settings,
                   std::function<void()> wake)
    : files_(files),
      gate_(files.gate()),
      settings_(std::move(settings)),
      known_(std::move(root), reserve_, files.watcher(), std::move(wake),
             [this](Ino ino) {
               replaced_.push_back({ino});
               forget(ino);
             }),
      poller_(known_, settings_.hidden) {}

DelegationTable::Needs TreeDisk::needs_of(const TreeCall& call) {
  DelegationTable::Needs needs;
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
    const auto directory = open_directory(known_.open(call.ino));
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
  const Finally refilled([&] { reserve_.refill(); });
  notice_changes();
  if (call.is_change() && poller_.before_own_change(call.ino)) recall({call.ino});
  touched_.clear();
  reserve_.set_patient(call.is_deferred);
  try {
    dispatch(call, turn, news);
  } catch (const Error& error) {
    news.error = error;
  }
  reserve_.set_patient(false);
  if (touched_.empty()) return;
  // What a failed change has done in part is like anyone else's.
  recall(known_.take_changes(news.error ? std::set<Spot>() : touched_));
  if (news.error || !call.is_change()) return;
  for (const auto& [ino, name] : touched_) {
    try {
      if (!call.is_deferred && name.empty() && known_.has(ino)) lend(turn, ino, news);
    } catch (const Error&) {
      recall({ino});  // Its last name in this tree has gone.
    }
  }
  poller_.after_own_change(call.ino);
  if (call.verb == Verb::make) poller_.after_own_change(call.other);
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

void TreeDisk::notice_changes() {
  recall(known_.take_changes());
  recall(poller_.take_changes());
}

void TreeDisk::recall(const std::set<Ino>& inos) {
  for (const auto ino : inos) {
    poller_.remove(ino);
    if (!known_.has(ino)) continue;
    const auto key = key_of(known_.at(ino).identity);
    gate_.with([&](DelegationTable& table) { table.recall(settings_.holder, key); });
  }
}

std::vector<Yield> TreeDisk::take_recalls(Time lease_ends) {
  auto yields = std::exchange(replaced_, {});
  const auto recalls = gate_.with([&](DelegationTable& table) {
    table.renew(settings_.holder, lease_ends);
    return table.take_recalls(settings_.holder);
  });
  for (const auto& [key, keep] : recalls) yields.push_back({known_.ino_of(key), keep});
  return yields;
}

void TreeDisk::release(const std::vector<Yield>& yields) {
  gate_.make_way([&](DelegationTable& table) {
    for (const auto& [ino, keep] : yields) {
      if (!known_.has(ino)) continue;
      if (keep == Right::none) poller_.remove(ino);
      // Whoever wanted it may rename what is in it.
      known_.at(ino).has_new_names |= keep == Right::none && !known_.at(ino).names.empty();
      table.release(settings_.holder, key_of(known_.at(ino).identity), keep);
    }
  });
}

void TreeDisk::forget(Ino ino) {
  if (!known_.has(ino) || ino == root_ino) return;
  const auto key = key_of(known_.at(ino).identity);
  gate_.make_way([&](DelegationTable& table) { table.drop(settings_.holder, key); });
  poller_.remove(ino);
  known_.forget(ino);
}

std::uint64_t TreeDisk::free_bytes() const {
  const bool knows_too_many = known_.size() + 2 * limits::unanswered_calls > limits::known_inodes;
  return reserve_.is_short() || knows_too_many ? 0 : room_near(known_.root());
}

bool TreeDisk::can_defer_on(const Status& status, const Descriptor& near) {
  if (settings_.access == Access::read_only || status.is_immutable) return false;
  if (status.owner != ::geteuid() && ::geteuid() != 0) return false;
  const auto device = status.identity.device;
  struct statfs system{};
  if (unusual_devices_.contains(device) || ::fstatfs(near.get(), &system) != 0) return false;
  const bool is_root_device = device == known_.at(root_ino).identity.device;
  // `near` may be the directory that another file system is mounted in.
  if (const auto other = is_root_device ? status.identity : identity_at(near.get());
      !other || other->device != device) {
    return false;
  }
  if (!is_plain(system)) unusual_devices_.insert(device);
  // The cache hears of the room on the root's file system with each answer, and of no other.
  return is_plain(system) && (system.f_flags & ST_RDONLY) == 0 &&
         (is_root_device || room_on(system) >= limits::spare_bytes);
}

void TreeDisk::watch_room(const TreeCall& call, const Descriptor& changed) {
  if (!call.is_deferred) return;
  if (known_.at(call.ino).identity.device == known_.at(root_ino).identity.device) return;
  if (room_near(changed) >= limits::spare_bytes) return;
  gate_.with([&](DelegationTable& table) {
    table.recall(settings_.holder, DelegationTable::every_inode);
  });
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
    const auto opened = name.empty() ? duplicate(directory) : open_entry(directory, name);
    if (opened) known_.watch(ino, opened);
    const auto again = opened ? status_at(opened) : std::nullopt;
    if (!again || again->identity != status.identity) return {ino, Right::none, std::move(status)};
    status = *again;
  }
  auto most = can_defer_on(status, directory) ? Right::exclusive : Right::shared;
  if (const auto file = S_ISREG(status.mode) ? files_.own_file(key) : nullptr) {
    most = file->disk->disk().has_writer() ? Right::none : Right::shared;
  }
  const auto right =
      gate_.with([&](DelegationTable& table) { return table.grant(turn, key, most); });
  if (right != Right::none && known_.needs_polling(ino)) poller_.add(ino, status);
  return {ino, right, std::move(status)};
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

Descriptor TreeDisk::duplicate(const Descriptor& opened) {
  auto copy = reserve_.open([&] { return Descriptor(::fcntl(opened.get(), F_DUPFD_CLOEXEC, 0)); });
  checked(copy.get());
  return copy;
}

Descriptor TreeDisk::open_file(Ino ino, int access_mode) {
  if (access_mode != O_RDONLY && settings_.access == Access::read_only) refuse(EROFS);
  const auto& inode = known_.at(ino);
  if (const auto& held = access_mode == O_RDONLY ? inode.reader : inode.writer;
      held && access_mode != O_RDWR) {
    return duplicate(held);
  }
  const auto place = known_.open(ino);
  struct stat status{};
  checked(::fstat(place.get(), &status));
  if (!S_ISREG(status.st_mode)) refuse(S_ISDIR(status.st_mode) ? EISDIR : EINVAL);
  auto opened = reserve_.open([&] {
    return Descriptor(::open(place.proc_path().c_str(), system_open_flags(access_mode)));
  });
  checked(opened.get());
  return opened;
}

// Without a descriptor to spare, the file is opened by its name for each call.
void TreeDisk::hold(Ino ino, bool to_write) {
  auto opened = open_file(ino, to_write ? O_WRONLY : O_RDONLY);
  auto& inode = known_.at(ino);
  (to_write ? inode.has_writers : inode.has_readers) = true;
  if (reserve_.can_keep(opened)) {
    (to_write ? inode.writer : inode.reader) = std::move(opened);
  } else {
    touched_.emplace(ino, "");  // inotify reports the close.
  }
}

/// Before a change after which the file could not be opened by its name. The cache defers only a
/// few of those, so they may use the descriptors that are otherwise left free.
void TreeDisk::hold_for_good(Ino ino, bool is_deferred) {
  if (!known_.has(ino)) return;
  auto& inode = known_.at(ino);
  for (const bool to_write : {false, true}) {
    auto& held = to_write ? inode.writer : inode.reader;
    if (held || !(to_write ? inode.has_writers : inode.has_readers)) continue;
    auto opened = open_file(ino, to_write ? O_WRONLY : O_RDONLY);
    if (!is_deferred && !reserve_.can_keep(opened)) refuse(ENFILE);
    held = std::move(opened);
  }
}

void TreeDisk::close(Ino ino) {
  touched_.emplace(ino, "");
  std::erase_if(lock_owners_, [&](const auto& entry) { return std::get<0>(entry.first) == ino; });
  auto& inode = known_.at(ino);
  inode.has_readers = inode.has_writers = false;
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
      Descriptor own(checked(::open(held.proc_path().c_str(), system_open_flags(access_mode))));
      if (!reserve_.can_keep(own)) refuse(ENOLCK);
      lock_owners_.emplace(key, std::move(own));
    } catch (const Error& error) {
      if (access_mode == O_WRONLY || error.os_error() == ENOLCK) throw;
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
