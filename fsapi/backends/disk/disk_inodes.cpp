#include "fsapi/backends/disk/disk_inodes.hpp"

#include <climits>
#include <unordered_set>

#include "fsapi/disk/disk_paths.hpp"
#include "fsapi/vfs/limits.hpp"
#include "fsapi/vfs/open_flags.hpp"

namespace ferry::detail {
namespace {

/// Up to this many inodes are kept however long they have been idle.
constexpr std::size_t kept_idle_inodes = 1024;

bool means_moved(int os_error) {
  return os_error == ENOENT || os_error == ENOTDIR || os_error == ELOOP || os_error == EXDEV;
}

}  // namespace

DiskInodes::DiskInodes(const DiskAccess& access, Descriptor root, Hooks hooks)
    : access_(access),
      root_(std::make_shared<const Descriptor>(std::move(root))),
      hooks_(std::move(hooks)) {
  const auto found = basic_status_at(root_->get());
  if (!found) refuse(ENOENT);
  inodes_[root_ino] = {.identity = found->identity, .type = S_IFDIR};
  by_key_[detail::key_of(found->identity)] = root_ino;
}

DiskInodes::Inode& DiskInodes::at(Ino ino) {
  const auto found = inodes_.find(ino);
  if (found == inodes_.end()) refuse(ESTALE);
  return found->second;
}

bool DiskInodes::has(Ino ino) const {
  const MutexLock lock(mutex_);
  return inodes_.contains(ino);
}

std::size_t DiskInodes::size() const {
  const MutexLock lock(mutex_);
  return inodes_.size();
}

Ino DiskInodes::ino_of(const InodeKey& key) const {
  const MutexLock lock(mutex_);
  const auto found = by_key_.find(key);
  return found != by_key_.end() ? found->second : 0;
}

std::vector<Ino> DiskInodes::ancestry_of(Ino directory) const {
  const MutexLock lock(mutex_);
  return ancestry_locked(directory);
}

std::vector<Ino> DiskInodes::ancestry_locked(Ino directory) const {
  std::vector<Ino> ancestry;
  // After moves that nobody has told of, the parents that were last seen may form a circle.
  for (auto above = inodes_.find(directory);
       above != inodes_.end() && ancestry.size() < inodes_.size();
       above = inodes_.find(above->second.place.first)) {
    ancestry.push_back(above->first);
  }
  return ancestry;
}

Identity DiskInodes::identity_of(Ino ino) {
  const MutexLock lock(mutex_);
  auto& inode = at(ino);
  inode.used_at = Clock::now();
  return inode.identity;
}

EntryName DiskInodes::place_of(Ino ino) {
  const MutexLock lock(mutex_);
  return at(ino).place;
}

void DiskInodes::set_place(Ino ino, const EntryName& place) {
  const MutexLock lock(mutex_);
  if (ino != root_ino) at(ino).place = place;
}

// A bind mount can show a directory inside itself. The directory then keeps its outer place.
void DiskInodes::set_place_locked(Ino ino, const EntryName& place) {
  auto& inode = at(ino);
  if (ino == root_ino || inode.place == place) return;
  if (S_ISDIR(inode.type) && std::ranges::count(ancestry_locked(place.first), ino) > 0) return;
  inode.place = place;
}

std::optional<std::string> DiskInodes::path_of(Ino ino) {
  const MutexLock lock(mutex_);
  auto ancestry = ancestry_locked(ino);
  if (ancestry.empty()) refuse(ESTALE);
  if (ancestry.back() != root_ino) return std::nullopt;
  std::string path;
  for (ancestry.pop_back(); !ancestry.empty(); ancestry.pop_back()) {
    if (!path.empty()) path += '/';
    path += at(ancestry.back()).place.second;
  }
  return path;
}

Ino DiskInodes::replaced_by(const Identity& identity, Ino chosen) const {
  const auto found = by_key_.find(detail::key_of(identity));
  if (found == by_key_.end() || found->second == root_ino) return 0;
  return chosen != 0 || inodes_.at(found->second).identity != identity ? found->second : 0;
}

Ino DiskInodes::learn(const EntryName& place, const Identity& identity, std::uint32_t type,
                      Ino chosen) {
  MutexLock lock(mutex_);
  if (const auto replaced = replaced_by(identity, chosen); replaced != 0) {
    if (hooks_.on_replaced) {
      const Unlocked unlocked(lock);
      hooks_.on_replaced(replaced);
    }
    forget_locked(replaced);
  }
  const auto key = detail::key_of(identity);
  auto known = by_key_.find(key);
  if (known == by_key_.end()) {
    if (inodes_.size() >= limits::known_inodes) refuse(ENFILE);
    const auto number = chosen != 0 ? chosen : std::exchange(next_ino_, next_ino_ + 2);
    known = by_key_.emplace(key, number).first;
    inodes_[number] = {identity, place};
  }
  const auto ino = known->second;
  const auto now = Clock::now();
  auto& inode = at(ino);
  inode.type = type & S_IFMT;
  inode.used_at = now;
  set_place_locked(ino, place);
  if (!access_.is_for_cache()) forget_idle(now);
  return ino;
}

void DiskInodes::adopt(const std::vector<delegations::KnownInode>& inodes, Ino least_free) {
  const MutexLock lock(mutex_);
  next_ino_ = std::max(next_ino_, least_free | 1U);
  for (const auto& [ino, parent, name, identity] : inodes) {
    check_entry_name(name);
    if (inodes_.size() >= limits::known_inodes) refuse(ENFILE);
    if (ino == 0 || inodes_.contains(ino)) continue;
    if (!by_key_.emplace(detail::key_of(identity), ino).second) continue;
    inodes_[ino] = {identity, {parent, name}};
    if (!delegations::is_numbered_by_cache(ino)) next_ino_ = std::max(next_ino_, ino + 2);
  }
}

void DiskInodes::forget(Ino ino) {
  const MutexLock lock(mutex_);
  forget_locked(ino);
}

void DiskInodes::forget_locked(Ino ino) {
  const auto found = inodes_.find(ino);
  if (ino == root_ino || found == inodes_.end()) return;
  by_key_.erase(detail::key_of(found->second.identity));
  inodes_.erase(found);
}

void DiskInodes::forget_idle(Time now) {
  if (inodes_.size() <= kept_idle_inodes || now < forgets_at_) return;
  forgets_at_ = now + limits::idle_inode_time;
  std::unordered_set<Ino> kept{root_ino};
  for (const auto& [ino, inode] : inodes_) {
    const bool is_open = std::ranges::any_of(
        inode.opened, [](const Opened& each) { return !each.descriptor.expired(); });
    if (!is_open && inode.used_at + limits::idle_inode_time < now) continue;
    auto above = inodes_.find(ino);
    while (above != inodes_.end() && kept.insert(above->first).second) {
      above = inodes_.find(above->second.place.first);
    }
  }
  std::erase_if(inodes_, [&](const auto& entry) { return !kept.contains(entry.first); });
  std::erase_if(by_key_, [&](const auto& entry) { return !kept.contains(entry.second); });
}

void DiskInodes::note_open(Ino ino, const SharedDescriptor& opened, int access_mode) {
  const MutexLock lock(mutex_);
  const auto found = inodes_.find(ino);
  if (found == inodes_.end()) return;
  auto& all = found->second.opened;
  std::erase_if(all, [](const Opened& each) { return each.descriptor.expired(); });
  all.push_back({opened, access_mode});
}

SharedDescriptor DiskInodes::open_writer(Ino ino) {
  const MutexLock lock(mutex_);
  for (const auto& [descriptor, access_mode] : at(ino).opened) {
    if (auto opened = access_mode != O_RDONLY ? descriptor.lock() : nullptr) return opened;
  }
  return nullptr;
}

SharedDescriptor DiskInodes::open_descriptor(Ino ino) {
  if (ino == root_ino) return root_;
  const MutexLock lock(mutex_);
  for (const auto& each : at(ino).opened) {
    if (auto opened = each.descriptor.lock()) return opened;
  }
  return nullptr;
}

Descriptor DiskInodes::open_by_name(Ino ino, int flags) {
  const auto path = path_of(ino);
  if (!path) return {};
  Descriptor opened;
  // The kernel takes only so long a path at a time.
  for (std::string_view rest = path->empty() ? std::string_view(".") : *path; !rest.empty();) {
    const bool is_last = rest.size() < PATH_MAX;
    const std::string part(is_last ? rest : rest.substr(0, rest.rfind('/', PATH_MAX - 1)));
    rest.remove_prefix(std::min(rest.size(), part.size() + 1));
    auto next = access_.open([&] {
      return open_beneath(opened ? opened : *root_, part, (is_last ? flags : O_PATH) | O_NOFOLLOW);
    });
    if (!next && errno == ENOSYS) throw Error(Errc::io, "that needs Linux 5.6 or later", ENOSYS);
    if (!next && !means_moved(errno)) refuse(errno);
    if (!next) return {};
    opened = std::move(next);
  }
  return identity_at(opened.get()) == identity_of(ino) ? std::move(opened) : Descriptor();
}

SharedDescriptor DiskInodes::open_in_place(Ino ino) {
  if (auto opened = open_descriptor(ino)) return opened;
  auto opened = open_by_name(ino);
  return opened ? std::make_shared<const Descriptor>(std::move(opened)) : nullptr;
}

SharedDescriptor DiskInodes::open(Ino ino) {
  if (auto opened = open_in_place(ino)) return opened;
  auto found = hooks_.search ? hooks_.search(ino) : Descriptor();
  if (!found) refuse(ESTALE);
  return std::make_shared<const Descriptor>(std::move(found));
}

Descriptor DiskInodes::open_file(Ino ino, int access_mode) {
  const int flags = system_open_flags(access_mode);
  MutexLock lock(mutex_);
  const bool was_regular = S_ISREG(at(ino).type);
  lock.unlock();
  // A failure here may be that of another file which has taken the name, so the longer way decides.
  auto opened = was_regular ? as_result([&] { return open_by_name(ino, flags); }) : Descriptor();
  if (opened && *opened) return std::move(*opened);

  const auto place = open(ino);
  struct stat status{};
  checked(::fstat(place->get(), &status));
  if (S_ISDIR(status.st_mode)) refuse(EISDIR);
  if (!S_ISREG(status.st_mode)) {
    throw Error(Errc::invalid_argument, "it is not a regular file", EINVAL);
  }
  return access_.reopen(*place, flags);
}

struct stat DiskInodes::status_of(Ino ino) {
  // This call could follow a symlink out of the root, so its answer counts only if it is about the
  // inode that was found inside. A cache may claim any identity, and so cannot use it.
  if (const auto path = access_.is_for_cache() ? std::nullopt : path_of(ino)) {
    const auto found = as_result([&] { return basic_status_at(root_->get(), *path); });
    if (found && *found && (*found)->identity == identity_of(ino)) return (*found)->status;
  }
  struct stat status{};
  checked(::fstat(open(ino)->get(), &status));
  return status;
}

}  // namespace ferry::detail
