#include "fsapi/backends/disk/known_inodes.hpp"

#include <sys/inotify.h>

#include <climits>

#include "fsapi/disk/disk_paths.hpp"
#include "fsapi/vfs/limits.hpp"

namespace ferry::detail {
namespace {

constexpr std::uint32_t name_events = IN_CREATE | IN_DELETE | IN_MOVED_FROM | IN_MOVED_TO;
constexpr std::uint32_t inode_events = IN_MODIFY | IN_CLOSE_WRITE | IN_ATTRIB;
constexpr std::size_t most_events = 64 * limits::kib;

}  // namespace

void check_entry_name(const std::string& name) {
  if (name.empty() || name == "." || name == ".." ||
      name.find_first_of(std::string_view("/\0", 2)) != std::string::npos) {
    refuse(EINVAL);
  }
}

KnownInodes::KnownInodes(Descriptor root, DescriptorReserve& reserve,
                         std::shared_ptr<Watcher> watcher, std::function<void()> wake,
                         std::function<void(Ino)> on_replaced)
    : root_(std::move(root)),
      reserve_(reserve),
      watcher_(std::move(watcher)),
      wake_(std::move(wake)),
      on_replaced_(std::move(on_replaced)) {
  const auto status = status_at(root_);
  if (!status) refuse(ENOENT);
  inodes_[root_ino].identity = status->identity;
  by_key_[key_of(status->identity)] = root_ino;
}

KnownInodes::Inode& KnownInodes::at(Ino ino) {
  const auto found = inodes_.find(ino);
  if (found == inodes_.end()) refuse(ESTALE);
  return found->second;
}

Ino KnownInodes::ino_of(const InodeKey& key) const {
  const auto found = by_key_.find(key);
  return found != by_key_.end() ? found->second : 0;
}

Ino KnownInodes::learn(const Spot& spot, const Identity& identity, Ino chosen) {
  auto ino = ino_of(key_of(identity));
  if (ino != 0 && ino != root_ino && (chosen != 0 || at(ino).identity != identity)) {
    on_replaced_(ino);
    forget(std::exchange(ino, 0));
  }
  if (ino == 0) {
    if (inodes_.size() >= limits::known_inodes) refuse(ENFILE);
    ino = by_key_[key_of(identity)] =
        chosen != 0 ? chosen : std::exchange(next_ino_, next_ino_ + 2);
  }
  at(spot.first).names[spot.second] = ino;
  auto& inode = inodes_[ino];
  inode.identity = identity;
  std::tie(inode.parent, inode.name) = spot;
  return ino;
}

void KnownInodes::adopt(const std::vector<Adopted>& inodes, Ino least_free) {
  next_ino_ = std::max(next_ino_, least_free | 1U);
  for (const auto& [ino, parent, name, identity] : inodes) {
    check_entry_name(name);
    if (ino == 0 || has(ino) || !by_key_.emplace(key_of(identity), ino).second) continue;
    inodes_[ino] = {identity, parent, name};
  }
}

void KnownInodes::forget(Ino ino) {
  if (ino == root_ino || !has(ino)) return;
  const auto& inode = at(ino);
  if (has(inode.parent)) {
    auto& names = at(inode.parent).names;
    if (const auto entry = names.find(inode.name); entry != names.end() && entry->second == ino) {
      names.erase(entry);
    }
  }
  by_key_.erase(key_of(inode.identity));
  inodes_.erase(ino);
}

std::vector<Ino> KnownInodes::ancestry_of(Ino directory) {
  std::vector<Ino> ancestry;
  // After moves that nobody has told of, the parents that were last seen may form a circle.
  for (auto above = directory; has(above) && ancestry.size() < inodes_.size();
       above = at(above).parent) {
    ancestry.push_back(above);
    if (above == root_ino) break;
  }
  return ancestry;
}

Descriptor KnownInodes::open_by_name(Ino ino) {
  auto ancestry = ancestry_of(ino);
  if (ancestry.empty() || ancestry.back() != root_ino) return {};
  ancestry.pop_back();
  // The kernel takes only so long a path at a time.
  Descriptor opened;
  do {
    std::string path = ".";
    for (; !ancestry.empty() && path.size() + 1 + NAME_MAX < PATH_MAX; ancestry.pop_back()) {
      path += "/" + at(ancestry.back()).name;
    }
    auto next = reserve_.open([&] {
      return open_beneath(opened ? opened : root_, path, O_PATH | O_NOFOLLOW, 0, Symlinks::refuse);
    });
    if (!next && errno != ENOENT && errno != ENOTDIR && errno != ELOOP) refuse(errno);
    if (!next) return {};
    opened = std::move(next);
  } while (!ancestry.empty());
  return identity_at(opened.get()) == at(ino).identity ? std::move(opened) : Descriptor();
}

Descriptor KnownInodes::open_in_place(Ino ino) {
  const auto& inode = at(ino);
  const auto& held = inode.reader ? inode.reader : inode.writer;
  if (!held) return open_by_name(ino);
  auto opened = reserve_.open(
      [&] { return Descriptor(::open(held.proc_path().c_str(), O_PATH | O_CLOEXEC)); });
  if (!opened) refuse(errno);
  return opened;
}

Descriptor KnownInodes::open(Ino ino) {
  auto& inode = at(ino);
  if (auto opened = open_in_place(ino)) return opened;
  look_for_moved();
  if (auto opened = open_by_name(ino)) return opened;
  // It may have another link.
  for (const auto& [directory, other] : inodes_) {
    for (const auto& [name, child] : other.names) {
      if (child != ino) continue;
      std::tie(inode.parent, inode.name) = std::pair(directory, name);
      if (auto opened = open_by_name(ino)) return opened;
    }
  }
  refuse(ESTALE);
}

void KnownInodes::look_for_moved() {
  // A directory that has moved itself can be read only after it has been found.
  for (bool has_read_any = true; std::exchange(has_read_any, false);) {
    for (auto& [ino, inode] : inodes_) {
      const auto place = inode.has_new_names ? open_by_name(ino) : Descriptor();
      if (!place) continue;
      const auto directory = reserve_.open([&] { return open_beneath(place, ".", O_RDONLY); });
      if (!directory) continue;
      inode.has_new_names = false;
      has_read_any = true;
      // A directory that is too large to list must not fail the search for what may be elsewhere.
      const auto names = as_result([&] { return names_in(directory, "cannot list it"); });
      if (!names) continue;
      for (const auto& [name, number] : *names) {
        const auto child = ino_of({inode.identity.device, number});
        if (child == 0) continue;
        inode.names[name] = child;
        std::tie(at(child).parent, at(child).name) = std::pair(ino, name);
      }
    }
  }
}

void KnownInodes::watch(Ino ino, const Descriptor& opened) {
  auto& watch = at(ino).watch;
  if (watch) return;
  const auto note = [this, ino](std::string_view name, std::uint32_t kind) {
    const std::lock_guard lock(mutex_);
    if (events_.empty()) wake_();
    has_overflowed_ |= events_.size() >= most_events;
    if (!has_overflowed_) events_.push_back({{ino, std::string(name)}, kind});
  };
  watch = std::make_unique<Watcher::Watch>(watcher_, opened.proc_path(),
                                           name_events | inode_events | IN_EXCL_UNLINK, note);
}

bool KnownInodes::needs_polling(Ino ino) {
  const auto& inode = at(ino);
  const auto& watch = inode.watch || !has(inode.parent) ? inode.watch : at(inode.parent).watch;
  return !watch || watch->needs_polling();
}

std::set<Ino> KnownInodes::take_changes(const std::set<Spot>& own) {
  watcher_->read_events();
  std::unique_lock lock(mutex_);
  auto events = std::exchange(events_, {});
  if (std::exchange(has_overflowed_, false)) {
    for (const auto& [ino, inode] : inodes_) events.push_back({{ino, ""}, 0});
  }
  lock.unlock();

  std::set<Ino> changed;
  for (const auto& [spot, kind] : events) {
    if (!has(spot.first) || (kind != 0 && own.contains(spot))) continue;
    auto& inode = at(spot.first);
    const auto entry = inode.names.find(spot.second);
    const bool is_of_a_name = kind == 0 || (kind & name_events) != 0;
    if (entry != inode.names.end()) {
      if (is_of_a_name || !own.contains({entry->second, ""})) changed.insert(entry->second);
      if (is_of_a_name) inode.names.erase(entry);
    }
    if (is_of_a_name || spot.second.empty()) changed.insert(spot.first);
    inode.has_new_names |= is_of_a_name;
    if (kind != 0) continue;
    for (const auto& [name, child] : inode.names) changed.insert(child);
  }
  return changed;
}

}  // namespace ferry::detail
