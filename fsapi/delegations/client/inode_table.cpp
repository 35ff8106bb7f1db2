#include "fsapi/delegations/client/inode_table.hpp"

#include "fsapi/vfs/permissions.hpp"
#include "persistence/base/paths.hpp"

namespace ferry::detail::delegations {

std::optional<Ino> CachedInode::known_entry(const std::string& entry_name) const {
  if (const auto found = names.find(entry_name); found != names.end()) return found->second;
  return is_complete ? std::optional<Ino>(0) : std::nullopt;
}

std::optional<ContentVersion> CachedInode::version() const {
  if (!is_delegated() || is_changed || changes_at_home > 0) return std::nullopt;
  return ContentVersion::of(status);
}

RangeSet CachedInode::lacking(Range range) const {
  if (bytes && bytes->has(range)) return {};
  return RangeSet(range) - (bytes ? bytes->cached(range) : RangeSet()) - fetching - zeros;
}

void CachedInode::drop_bytes_from(std::uint64_t offset) {
  ++truncations;
  zeros.remove({offset, endless});
  if (bytes) bytes->fill({.stale = RangeSet(Range{offset, endless})});
}

const std::shared_ptr<FileErrors>& errors_of(CachedInode& inode) {
  if (!inode.errors) inode.errors = std::make_shared<FileErrors>();
  return inode.errors;
}

bool may_access(const Greeting& home, const CachedInode& inode, int wanted) {
  const auto& status = inode.status;
  const Accessor user{.is_root = home.user == 0,
                      .is_owner = status.owner == home.user,
                      .other_access = status.access};
  return permits(status.mode, user, wanted);
}

CachedInode& InodeTable::at(Ino ino) {
  auto* inode = find(ino);
  if (inode == nullptr) refuse(ESTALE);
  return *inode;
}

CachedInode* InodeTable::find(Ino ino) {
  const auto found = inodes_.find(ino);
  return found != inodes_.end() ? &found->second : nullptr;
}

CachedInode& InodeTable::identify(Ino ino, const Identity& identity) {
  if (!is_numbered_by_cache(ino)) greatest_home_ino_ = std::max(greatest_home_ino_, ino);
  auto& inode = obtain(ino);
  inode.status.identity = identity;
  if (inode.number == 0) inode.number = number_at_home(identity);
  return inode;
}

std::uint64_t InodeTable::number_at_home(const Identity& identity) {
  // The home's own number, so that git's index stays valid. Other devices must not collide.
  const auto other_device = identity.device ^ obtain(root_ino).status.identity.device;
  return identity.number ^ (other_device << 40U);
}

std::string InodeTable::path_of(Ino ino) {
  std::string path;
  is_at_or_below(ino, [&](Ino, const CachedInode& inode) {
    path = join_path(inode.name, path);
    return false;
  });
  return path;
}

void InodeTable::relocate(const Relocation& relocation) {
  auto& inode = obtain(relocation.ino);
  if (inode.number == 0) inode.status.mode = relocation.type | S_IRUSR | S_IWUSR;
  inode.number = relocation.number;
  inode.status.links = relocation.parent != 0 ? std::max(inode.status.links, 1U) : 0;
  if (relocation.parent != 0) set_entry(relocation.parent, relocation.name, relocation.ino);
  inode.was_ever_changed |= relocation.is_changed;
  if (relocation.is_changed) forget_identity(relocation.ino);
}

void InodeTable::follow_copies(const std::map<std::string, std::string>& copies) {
  if (copies.empty()) return;
  std::vector<std::pair<CachedInode*, std::string>> renamed;
  for (auto& [ino, inode] : inodes_) {
    const auto copy =
        inode.status.identity == Identity() ? copies.find(path_of(ino)) : copies.end();
    if (copy != copies.end()) renamed.emplace_back(&inode, leaf_of(copy->second));
  }
  for (const auto& [inode, name] : renamed) inode->name = name;
}

void InodeTable::set_entry(Ino directory, const std::string& name, Ino ino) {
  auto& parent = obtain(directory);
  if (ino != 0) {
    auto& child = obtain(ino);
    child.parent = directory;
    child.name = name;
    child.named_at = ++last_naming_;
  }
  if (!parent.is_delegated()) return;
  if (ino == 0 && (parent.is_complete || parent.names.size() > limits::directory_entries)) {
    parent.names.erase(name);
  } else {
    parent.names[name] = ino;
  }
}

bool InodeTable::is_at_or_below(Ino ino,
                                const std::function<bool(Ino, const CachedInode&)>& matches) {
  // Stale parents may form a circle.
  for (auto steps = inodes_.size(); steps > 0; --steps) {
    const auto* inode = find(ino);
    if (inode == nullptr) break;
    if (matches(ino, *inode)) return true;
    ino = inode->parent;
  }
  return false;
}

Hello InodeTable::hello(const Address& cache) const {
  Hello hello{.cache = cache, .least_free = greatest_home_ino_ + 2};
  for (const auto& [ino, inode] : inodes_) {
    if (ino != root_ino && !inode.name.empty() && inode.status.links > 0) {
      hello.known.push_back({ino, inode.parent, inode.name, inode.status.identity});
    }
  }
  return hello;
}

std::vector<Ino> InodeTable::forget_unused(Time time) {
  std::set<Ino> kept{root_ino};
  for (const auto& [ino, inode] : inodes_) {
    const bool is_used = inode.handles > 0 || inode.used_at > time || inode.is_dirty ||
                         (inode.lacks_bytes && inode.status.links > 0) ||
                         context_.port.is_in_use(ino);
    for (auto above = ino; is_used && inodes_.contains(above) && kept.insert(above).second;) {
      above = inodes_.at(above).parent;
    }
  }
  std::vector<Ino> forgotten;
  for (auto& [ino, inode] : inodes_) {
    // A directory keeps its delegation, so that what an observer has said of its names is still
    // taken back.
    const auto is_forgotten = [&](const auto& entry) { return !kept.contains(entry.second); };
    if (std::erase_if(inode.names, is_forgotten) > 0) inode.is_complete = false;
    if (!kept.contains(ino)) forgotten.push_back(ino);
  }
  for (const auto ino : forgotten) inodes_.erase(ino);
  forget_at_ = std::max(context_.options.most_inodes, inodes_.size() + inodes_.size() / 4);
  return forgotten;
}

}  // namespace ferry::detail::delegations
