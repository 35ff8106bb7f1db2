#include "fsapi/backends/peer/offline/offline_view.hpp"

#include <fcntl.h>
#include <fmt/format.h>

#include "fsapi/vfs/part_names.hpp"
#include "persistence/base/finally.hpp"
#include "persistence/base/paths.hpp"

namespace ferry::detail {

std::unique_ptr<FileHandle> open_again(FileSystem& files, Ino ino, int access_mode) try {
  return files.open(ino, access_mode);
} catch (const Error& error) {
  if (error.os_error() != EACCES) throw;
  const auto permissions = files.status(ino).status.st_mode & 07777U;
  files.change(ino, {.mode = permissions | S_IRUSR | S_IWUSR}, false);
  auto opened = as_result([&] { return files.open(ino, access_mode); });
  files.change(ino, {.mode = permissions}, false);
  return value_or_throw(std::move(opened));
}

OfflineView::OfflineView(std::shared_ptr<FileSystem> files, PeerFileSystem& peer,
                         const CacheHandover* last)
    : files_(std::move(files)), peer_(peer) {
  MutexLock lock(mutex_);
  inodes_[root_ino] = {.parent = root_ino, .number = root_ino, .type = S_IFDIR, .inner = root_ino};
  by_inner_[root_ino] = root_ino;
  if (last == nullptr) return;
  const auto& snapshot = last->snapshot();
  for (std::size_t index = 0; index < snapshot.entries.size(); ++index) {
    const auto& [ino, parent, number, bytes] = snapshot.inodes[index];
    const auto& entry = snapshot.entries[index];
    if (ino == root_ino) inodes_[ino].number = number;
    // The offline cache has no hard links, so a file's further names are other files there.
    if (ino == 0 || inodes_.contains(ino)) continue;
    inodes_[ino] = {parent, leaf_of(entry.path), number, entry.mode & S_IFMT};
    unused_[{parent, leaf_of(entry.path)}] = ino;
  }
  lock.unlock();
  for (const auto& orphan : snapshot.orphans)
    std::ignore = as_result([&] { adopt_orphan(*last, orphan); });
}

/// An orphan that cannot be made here is stale from now on.
void OfflineView::adopt_orphan(const CacheHandover& last,
                               const delegations::Snapshot::Orphan& orphan) {
  const auto extents = last.bytes_of(orphan);
  if (!extents) return;
  // A file with the name of a part file is never sent.
  const auto name = part_name(orphan.ino);
  auto file = files_->create(root_ino, name, O_RDWR | O_TRUNC, 0600);
  files_->remove(root_ino, name, false);
  for (const auto& [offset, bytes] : *extents) file->write(offset, std::as_bytes(std::span(bytes)));
  files_->change(file->ino(), {.size = orphan.size}, true);
  const MutexLock lock(mutex_);
  inodes_[orphan.ino] = {.number = orphan.ino, .type = S_IFREG, .inner = file->ino()};
  orphans_[orphan.ino] = std::move(file);
}

OfflineView::Inode& OfflineView::at(Ino ino) {
  const auto found = inodes_.find(ino);
  if (found == inodes_.end()) refuse(ESTALE);
  return found->second;
}

Ino OfflineView::inner(Ino ino) {
  MutexLock lock(mutex_);
  const auto inode = at(ino);
  if (inode.inner != 0) return inode.inner;
  lock.unlock();
  const auto found = files_->find(inner(inode.parent), inode.name);
  if (outer(found.ino, inode.parent, inode.name, found.type) != ino) refuse(ESTALE);
  return found.ino;
}

Ino OfflineView::outer(Ino inner, Ino directory, const std::string& name, std::uint32_t type) {
  if (inner == 0) return 0;
  const MutexLock lock(mutex_);
  auto& ino = by_inner_[inner];
  if (ino == 0) {
    const auto known = unused_.extract({directory, name});
    if (known && at(known.mapped()).type == type) {
      ino = known.mapped();
    } else {
      const auto [made, number] = peer_.reserve_ino();
      inodes_[ino = made] = {.number = number, .type = type, .is_changed = true};
    }
  }
  auto& inode = at(ino);
  inode.inner = inner;
  inode.parent = directory;
  inode.name = name;
  return ino;
}

std::uint64_t OfflineView::number_of(Ino ino) {
  const MutexLock lock(mutex_);
  return at(ino).number;
}

struct stat OfflineView::renumbered(Ino ino, struct stat status) {
  status.st_ino = number_of(ino);
  return status;
}

std::pair<Ino, std::string> OfflineView::place_of(Ino ino) {
  const MutexLock lock(mutex_);
  return {at(ino).parent, at(ino).name};
}

void OfflineView::note_changed(Ino ino) {
  const MutexLock lock(mutex_);
  at(ino).is_changed = true;
}

void OfflineView::note_renamed(Ino ino, Ino directory, const std::string& name) {
  const MutexLock lock(mutex_);
  auto& inode = at(ino);
  inode.parent = directory;
  inode.name = name;
  inode.is_changed = true;
}

void OfflineView::note_removed(Ino ino) { note_renamed(ino, 0, {}); }

bool OfflineView::is_orphan(Ino ino) {
  const MutexLock lock(mutex_);
  return inodes_.contains(ino) && at(ino).parent == 0;
}

std::unique_ptr<FileHandle> OfflineView::reopen(Ino ino, int access_mode) {
  auto file = open_again(*files_, inner(ino), access_mode);
  MutexLock lock(mutex_);
  const auto stand_in = orphans_.extract(ino);
  lock.unlock();
  return file;
}

std::vector<delegations::Relocation> OfflineView::relocations() {
  MutexLock lock(mutex_);
  const auto inodes = inodes_;
  lock.unlock();
  std::vector<delegations::Relocation> used;
  for (const auto& [ino, inode] : inodes) {
    if (inode.inner != 0 && ino != root_ino)
      used.push_back({ino, inode.parent, inode.name, inode.type, inode.number, inode.is_changed});
  }
  return used;
}

}  // namespace ferry::detail
