// A TreeCache's names and statuses.
#include <climits>
#include <cstdio>

#include "fsapi/delegations/client/tree_cache.hpp"

namespace ferry::detail {
namespace {

/// What every plain file system takes.
constexpr std::size_t safe_target_bytes = 1000;
constexpr std::uint32_t safe_links = 1000;

/// No disk numbers its inodes so high.
constexpr std::uint64_t own_numbers = std::uint64_t{1} << 62U;

/// The home's user is shown as the one here, and the other way round.
std::uint32_t swapped(std::uint32_t id, std::uint32_t one, std::uint32_t other) {
  return id == one ? other : id == other ? one : id;
}

void check_length(const std::string& name) {
  if (name.size() > NAME_MAX) refuse(ENAMETOOLONG);
}

}  // namespace

TreeCache::Inode& TreeCache::at(Ino ino) {
  const auto found = inodes_.find(ino);
  if (found == inodes_.end()) refuse(ESTALE);
  return found->second;
}

TreeCache::Inode& TreeCache::current(Visit& visit, Ino ino) {
  auto& inode = at(ino);
  if (inode.right == Right::none) visit.ask({Verb::status, ino});
  inode.used_at = Clock::now();
  return inode;
}

Time TreeCache::until(const Inode& inode) const {
  return inode.right != Right::none ? lease_ends_ : Time();
}

bool TreeCache::may(const Inode& inode, int wanted) const {
  const auto& status = inode.status;
  auto allowed = status.owner == greeting_.user ? status.mode >> 6U : status.access;
  if (greeting_.user == 0) {
    allowed = R_OK | W_OK | (S_ISDIR(status.mode) || (status.mode & 0111U) != 0 ? X_OK : 0);
  }
  return S_ISLNK(status.mode) || (wanted & ~allowed & 7U) == 0;
}

bool TreeCache::can_defer(const Inode& inode) const {
  return inode.right == Right::exclusive && inode.changes_at_home == 0 && !failing_ &&
         !rescuer_->is_behind() && free_bytes_ >= limits::spare_bytes &&
         Clock::now() >= cautious_until_;
}

std::optional<Ino> TreeCache::known_entry(const Inode& directory, const std::string& name) {
  if (const auto found = directory.names.find(name); found != directory.names.end()) {
    return found->second;
  }
  return directory.is_complete ? std::optional<Ino>(0) : std::nullopt;
}

std::optional<Ino> TreeCache::editable_entry(Ino directory, const std::string& name) {
  check_length(name);
  const auto& parent = at(directory);
  if (parent.status.links == 0) refuse(ENOENT);
  const auto entry = known_entry(parent, name);
  if (!entry || !can_defer(parent) || !may(parent, W_OK | X_OK)) return std::nullopt;
  const auto is_editable = [&](const Inode& inode) {
    return can_defer(inode) && inode.status.identity.device == parent.status.identity.device;
  };
  return *entry == 0 || is_editable(at(*entry)) ? entry : std::nullopt;
}

void TreeCache::set_entry(Ino directory, const std::string& name, Ino ino) {
  auto& parent = at(directory);
  if (ino != 0) std::tie(inodes_[ino].parent, inodes_[ino].name) = std::pair(directory, name);
  if (parent.right == Right::none) return;
  if (ino == 0 && (parent.is_complete || parent.names.size() > limits::directory_entries)) {
    parent.names.erase(name);
  } else {
    parent.names[name] = ino;
  }
}

// On the home's clock, and never ahead of it, so that make sees one order of times on both nodes.
Moment TreeCache::touch(Ino ino, bool is_modified) {
  last_moment_ =
      std::max(last_moment_ + Duration(1), Clock::now().time_since_epoch() + clock_offset_);
  const auto seconds = std::chrono::floor<std::chrono::seconds>(last_moment_);
  const Moment now{seconds.count(), static_cast<std::uint32_t>((last_moment_ - seconds).count())};
  auto& inode = at(ino);
  inode.is_changed = true;
  inode.status.changed = now;
  if (is_modified) inode.status.modified = now;
  return now;
}

FileSystem::Found TreeCache::find(Ino directory, const std::string& name) {
  Visit visit(*this);
  const auto ino = find(visit, directory, name);
  const auto& parent = at(directory);
  return {ino, known_entry(parent, name) == ino ? until(parent) : Time()};
}

Ino TreeCache::find(Visit& visit, Ino directory, const std::string& name) {
  const auto& parent = at(directory);
  if (!S_ISDIR(parent.status.mode)) refuse(ENOTDIR);
  if (parent.right != Right::none && !may(parent, X_OK)) refuse(EACCES);
  check_length(name);
  if (parent.status.links == 0) return 0;
  auto entry = known_entry(parent, name);
  if (!entry) {
    const auto news = visit.ask({Verb::find, directory, name});
    const auto& names = news.listings.at(0).names;
    entry = names.contains(name) ? names.at(name) : 0;
  }
  if (*entry != 0) at(*entry).used_at = Clock::now();
  return *entry;
}

FileSystem::Seen TreeCache::status(Ino ino) {
  Visit visit(*this);
  const auto& inode = current(visit, ino);
  const auto& known = inode.status;
  Seen seen{.until = until(inode)};
  auto& status = seen.status;
  status.st_ino = inode.number;
  status.st_mode = known.mode;
  status.st_nlink = known.links;
  status.st_uid = swapped(known.owner, greeting_.user, user_);
  status.st_gid = swapped(known.group, greeting_.group, group_);
  status.st_size = static_cast<off_t>(known.size);
  status.st_blocks = static_cast<blkcnt_t>(known.blocks);
  status.st_blksize = limits::block_bytes;
  status.st_atim = known.accessed.to_timespec();
  status.st_mtim = known.modified.to_timespec();
  status.st_ctim = known.changed.to_timespec();
  return seen;
}

std::vector<FileSystem::Entry> TreeCache::list(Ino directory) {
  Visit visit(*this);
  auto& inode = at(directory);
  if (!S_ISDIR(inode.status.mode)) refuse(ENOTDIR);
  if (inode.status.links == 0) return {};
  const auto news = inode.is_complete ? News() : visit.ask({Verb::list, directory});
  ++inode.misses;
  const auto& above = inodes_.contains(inode.parent) ? at(inode.parent) : inode;
  std::vector<Entry> entries{{".", inode.number, S_IFDIR}, {"..", above.number, S_IFDIR}};
  for (const auto& [name, ino] : news.listings.empty() ? inode.names : news.listings[0].names) {
    entries.push_back({name, at(ino).number, at(ino).status.mode & S_IFMT});
  }
  return entries;
}

std::string TreeCache::read_link(Ino ino) {
  const Visit visit(*this);
  if (!S_ISLNK(at(ino).status.mode)) refuse(EINVAL);
  return at(ino).status.target;
}

void TreeCache::check_access(Ino ino, int wanted) {
  Visit visit(*this);
  if ((wanted & W_OK) != 0 && !greeting_.is_writable) refuse(EROFS);
  if (!may(current(visit, ino), wanted)) refuse(EACCES);
}

std::pair<Ino, std::string> TreeCache::place_of(Ino ino) {
  const Visit visit(*this);
  return {at(ino).parent, at(ino).name};
}

struct statvfs TreeCache::space() {
  const auto numbers = Visit(*this).ask({Verb::space}).numbers;
  struct statvfs space{};
  space.f_bsize = space.f_frsize = numbers.at(0);
  space.f_blocks = numbers.at(1);
  space.f_bfree = numbers.at(2);
  space.f_bavail = numbers.at(3);
  space.f_files = numbers.at(4);
  space.f_ffree = space.f_favail = numbers.at(5);
  space.f_namemax = numbers.at(6);
  return space;
}

Ino TreeCache::make(Ino directory, const std::string& name, std::uint32_t mode,
                    const std::string& target) {
  Visit visit(*this, Visit::Purpose::change);
  return make(visit, {.ino = directory, .name = name, .bytes = target, .mode = mode});
}

Ino TreeCache::make(Visit& visit, TreeCall call) {
  call.verb = Verb::make;
  const auto ino = call.other = last_own_ino_ += 2;
  const auto type = call.mode & S_IFMT;
  const auto effect = [this, directory = call.ino, name = call.name, ino, type,
                       is_held = call.flag](const News&) {
    set_entry(directory, name, ino);
    auto& inode = at(ino);
    inode.used_at = Clock::now();
    inode.is_complete = type == S_IFDIR && inode.right != Right::none;
    inode.holds_reader = inode.holds_writer = is_held;
  };
  const bool is_plain =
      type == S_IFREG || type == S_IFDIR ||
      (type == S_IFLNK && !call.bytes.empty() && call.bytes.size() < safe_target_bytes);
  const bool needs_hold = call.flag && !owner_can_reopen(call.mode);
  if (editable_entry(call.ino, call.name) != 0 || !is_plain ||
      (needs_hold && !can_count_on_hold())) {
    visit.ask(std::move(call), effect);
    return ino;
  }
  auto& parent = at(call.ino).status;
  const auto now = touch(call.ino, true);
  const auto inherited = parent.mode & S_ISGID;
  auto& inode = inodes_[ino];
  inode.status = {.identity = {parent.identity.device},
                  .mode = type | allowed_permissions(type, call.mode),
                  .links = 1,
                  .owner = greeting_.user,
                  .group = inherited != 0 ? parent.group : greeting_.group,
                  .size = call.bytes.size(),
                  .accessed = now,
                  .modified = now,
                  .changed = now,
                  .target = call.bytes};
  if (type == S_IFDIR) {
    inode.status.mode |= inherited;
    // Some file systems count no directory's links, and say so with a 1.
    inode.status.links = std::min(parent.links, 2U);
    if (parent.links > 1) ++parent.links;
  }
  inode.right = Right::exclusive;
  inode.number = own_numbers | ino;
  inode.is_changed = true;
  call.at = now;
  effect({});
  const auto directory = call.ino;
  defer(std::move(call), ino, {directory});
  return ino;
}

void TreeCache::link(Ino ino, Ino directory, const std::string& name) {
  Visit visit(*this, Visit::Purpose::change);
  write_back_all();
  TreeCall call{Verb::link, directory, name, ino};
  auto& inode = at(ino);
  auto& status = inode.status;
  check_can_move(visit, ino);
  if (editable_entry(directory, name) != 0 || !can_defer(inode) || S_ISDIR(status.mode) ||
      status.links == 0 || status.links > safe_links ||
      status.identity.device != at(directory).status.identity.device) {
    visit.ask(std::move(call), [=, this](const News&) { set_entry(directory, name, ino); });
    return;
  }
  ++status.links;
  touch(ino, false);
  touch(directory, true);
  set_entry(directory, name, ino);
  defer(std::move(call), ino, {directory});
}

/// Unless the news says how it is now.
void TreeCache::note_unlink(Ino ino, const News& news) {
  if (!inodes_.contains(ino) || std::ranges::count(news.lent, ino, &Lent::ino) > 0) return;
  auto& inode = at(ino);
  auto& links = inode.status.links;
  links = S_ISDIR(inode.status.mode) || news.ticket != 0 ? 0 : links - 1;
  if (links == 0 && inode.handles == 0) inode.bytes = nullptr;
}

void TreeCache::remove(Ino directory, const std::string& name, bool is_directory) {
  Visit visit(*this, Visit::Purpose::change);
  if (const auto found = has_unreported_loss() ? find(visit, directory, name) : 0) {
    current(visit, found);
    check_can_remove(visit, directory, found);
  }
  TreeCall call{.verb = Verb::remove, .ino = directory, .name = name, .flag = is_directory};
  const auto ino = call.number = editable_entry(directory, name).value_or(0);
  if (ino != 0) call.was_source = {was_source(ino)};
  // The new version of this file may still be open, and must reach the home first.
  for (const auto other : std::set(dirty_)) {
    if (other != ino) write_back(other);
  }
  if (ino == 0 || S_ISDIR(at(ino).status.mode) != is_directory ||
      (at(ino).handles > 0 && !can_count_on_hold()) ||
      (is_directory && (!at(ino).is_complete || !at(ino).names.empty()))) {
    hold_all();
    visit.ask(std::move(call), [=, this](const News& news) {
      set_entry(directory, name, 0);
      note_unlink(news.numbers.at(0), news);
    });
    return;
  }
  if (at(ino).handles > 0) hold(ino);
  if (auto& links = at(directory).status.links; is_directory && links > 2) --links;
  touch(ino, false);
  touch(directory, true);
  set_entry(directory, name, 0);
  note_unlink(ino, {});
  defer(std::move(call), ino, {directory});
}

void TreeCache::rename(Ino directory, const std::string& name, Ino new_directory,
                       const std::string& new_name, unsigned flags) {
  Visit visit(*this, Visit::Purpose::change);
  if (const auto found = losses_.empty() ? 0 : find(visit, directory, name)) {
    check_can_move(visit, found);
  }
  if (const auto found = has_unreported_loss() ? find(visit, new_directory, new_name) : 0) {
    current(visit, found);
    check_can_overwrite(visit, new_directory, found);
  }
  // So that the home never has the new name without the bytes.
  write_back_all();
  TreeCall call{Verb::rename, directory, name, new_directory, new_name, flags};
  const auto effect = [=, this](const News& news) {
    const auto moved = news.numbers.at(0);
    const auto replaced = news.numbers.at(1);
    if (moved == replaced) return;
    const bool exchanges = (flags & RENAME_EXCHANGE) != 0;
    set_entry(directory, name, exchanges ? replaced : 0);
    set_entry(new_directory, new_name, moved);
    if (!exchanges) note_unlink(replaced, news);
    if (!exchanges && replaced != 0) return;
    for (const auto aside : {moved, replaced}) {
      if (inodes_.contains(aside)) at(aside).moved_at = Clock::now();
    }
  };
  const auto moved = call.number = editable_entry(directory, name).value_or(0);
  const auto replaced = editable_entry(new_directory, new_name);
  if (replaced) call.was_source = {was_read(*replaced)};
  const auto is_directory = [&](Ino ino) { return S_ISDIR(at(ino).status.mode); };
  // An overlay, whose files have no birth time here, may refuse to rename an older directory.
  const auto can_rename_directory = [&] {
    return directory == new_directory &&
           (is_numbered_by_cache(moved) || at(moved).status.identity.born != Moment());
  };
  const bool is_sure =
      moved != 0 && replaced && moved != *replaced && (flags & ~RENAME_NOREPLACE) == 0 &&
      at(directory).status.identity.device == at(new_directory).status.identity.device &&
      (*replaced == 0 ? !is_directory(moved) || can_rename_directory()
                      : flags == 0 && !is_directory(moved) && !is_directory(*replaced) &&
                            (at(*replaced).handles == 0 || can_count_on_hold()));
  if (!is_sure) {
    hold_all();
    visit.ask(std::move(call), effect);
    return;
  }
  if (*replaced != 0 && at(*replaced).handles > 0) hold(*replaced);
  touch(moved, false);
  touch(directory, true);
  touch(new_directory, true);
  effect({.numbers = {moved, *replaced}});
  defer(std::move(call), moved, {directory, new_directory, *replaced});
}

void TreeCache::change(Ino ino, const Change& change, bool is_writer) {
  Visit visit(*this, Visit::Purpose::change);
  if (change.size && !is_writer) {
    if (S_ISDIR(at(ino).status.mode)) refuse(EISDIR);
    if (!may(current(visit, ino), W_OK)) refuse(EACCES);
  }
  this->change(visit, ino, change);
}

void TreeCache::change(Visit& visit, Ino ino, Change change) {
  auto& inode = at(ino);
  auto& status = inode.status;
  if (change.owner) change.owner = swapped(*change.owner, greeting_.user, user_);
  if (change.group) change.group = swapped(*change.group, greeting_.group, group_);
  if (change.size && has_unreported_loss() && *change.size < current(visit, ino).status.size)
    check_can_overwrite(visit, inode.parent, ino);
  if (change.size == 0) inode.lacks_bytes = false;
  write_back(ino);
  TreeCall call{.verb = Verb::change, .ino = ino};
  if (change.size) call.was_source = {was_read(ino)};
  const bool needs_hold = change.mode && !owner_can_reopen(*change.mode) && inode.handles > 0;
  if (!can_defer(inode) || (needs_hold && !can_count_on_hold()) ||
      change.owner.value_or(status.owner) != status.owner ||
      change.group.value_or(status.group) != status.group || (status.mode & S_ISUID) != 0 ||
      (change.mode && S_ISLNK(status.mode)) || (status.links == 0 && inode.handles == 0) ||
      (change.size && (!S_ISREG(status.mode) || *change.size > limits::safe_file_bytes))) {
    call.change = change;
    visit.ask(std::move(call), [=, this](const News&) {
      if (change.size) cut(at(ino), *change.size);
    });
    return;
  }
  const auto now = touch(ino, change.size.has_value());
  if (change.size) {
    cut(inode, *change.size);
    inode.blank.add({status.size, *change.size});
    status.size = *change.size;
    status.blocks = std::min(status.blocks, blocks_for(status.size));
    change.modified = change.modified.value_or(now);
  }
  if (change.mode)
    status.mode = (status.mode & S_IFMT) | allowed_permissions(status.mode, *change.mode);
  if (change.accessed)
    change.accessed = status.accessed = change.accessed->is_now() ? now : *change.accessed;
  if (change.modified)
    change.modified = status.modified = change.modified->is_now() ? now : *change.modified;
  change.owner = change.group = std::nullopt;
  call.change = change;
  defer(std::move(call), ino);
}

std::string TreeCache::get_xattr(Ino ino, const std::string& name) {
  if (!is_user_xattr(name)) refuse(name.starts_with("security.capab") ? ENODATA : EOPNOTSUPP);
  Visit visit(*this);
  if (!current(visit, ino).status.has_xattrs) refuse(ENODATA);
  return visit.ask({Verb::get_xattr, ino, name}).bytes;
}

std::string TreeCache::list_xattrs(Ino ino) {
  Visit visit(*this);
  return current(visit, ino).status.has_xattrs ? visit.ask({Verb::list_xattrs, ino}).bytes : "";
}

void TreeCache::set_xattr(Ino ino, const std::string& name, const std::optional<std::string>& value,
                          int flags) {
  if (!is_user_xattr(name)) refuse(EOPNOTSUPP);
  Visit visit(*this, Visit::Purpose::change);
  write_back(ino);
  visit.ask({value ? Verb::set_xattr : Verb::remove_xattr, ino, name, 0, value.value_or(""),
             static_cast<std::uint32_t>(flags)});
}

void TreeCache::sync_directory(Ino directory) {
  Visit visit(*this);
  if (at(directory).status.links > 0) visit.ask({Verb::sync, directory});
  if (losses_.empty() || std::exchange(is_loss_reported_, true)) return;
  const auto loss = losses_.back();
  loss->is_reported = true;
  throw rescuer_->outcome_of(visit.lock(), *loss);
}

}  // namespace ferry::detail
