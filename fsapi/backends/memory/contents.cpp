// Bytes and locks.
#include <cerrno>

#include "fsapi/backends/memory/memory_fs.hpp"
#include "fsapi/disk/disk_paths.hpp"
#include "fsapi/vfs/limits.hpp"
#include "persistence/base/file_io.hpp"

namespace ferry::detail {

NodePtr MemoryFs::open(Ino ino, By by) {
  const OperationScope operation(*this, {});
  auto node = node_of(ino);
  if (!S_ISREG(node->mode))
    refuse(S_ISDIR(node->mode) ? EISDIR : S_ISLNK(node->mode) ? ELOOP : ENXIO);
  ++node->opens;
  if (by == By::session) {
    ++node->sessions;
    contested_.insert(node);
  }
  return node;
}

void MemoryFs::close(MemoryNode& node, By by) noexcept {
  const MutexLock lock(mutex_);
  node.sessions -= by == By::session ? 1 : 0;
  if (--node.opens > 0) return;
  node.stored_file = {};
  if (node.has_name()) return;
  node.pages.clear();
  nodes_.erase(node.ino);
}

void MemoryFs::open_stored(MutexLock& lock, MemoryNode& node) {
  if (node.stored_file || node.stored_size == 0) return;
  wait_for_places(lock);
  node.stored_file =
      open_beneath(target_.top(), stored_path(node), O_RDONLY | O_NONBLOCK | O_CLOEXEC);
  if (!node.stored_file) refuse(errno == ENOENT ? EIO : errno);
}

WriteLog::ReadStored MemoryFs::reader_of(const MemoryNode& node) {
  return [&](std::uint64_t offset, std::span<char> buffer) {
    read_fully(node.stored_file, offset, buffer);
  };
}

std::optional<std::size_t> MemoryFs::read(MemoryNode& node, std::uint64_t offset,
                                          std::span<char> buffer, By by) {
  OperationScope operation(*this, {});
  if (by == By::anyone && node.sessions > 0) return std::nullopt;
  open_stored(operation.lock(), node);
  return WriteLog::read(node, offset, buffer, reader_of(node));
}

std::optional<std::uint64_t> MemoryFs::write(const NodePtr& node,
                                             std::optional<std::uint64_t> offset,
                                             std::string_view data, By by) {
  OperationScope operation(*this, {.changes = true, .bytes = data.size()});
  if (by == By::anyone && node->sessions > 0) return std::nullopt;
  const auto at = offset.value_or(node->size);
  if (at > limits::safe_file_bytes - data.size()) refuse(EFBIG);
  // No checkpoint can take these pages away.
  if (!node->has_name() && node->pages.size() * page_bytes > setup_.options.memory_bytes)
    refuse(ENOSPC);
  if (data.empty()) return at;
  open_stored(operation.lock(), *node);
  log_.write(node, at, data, reader_of(*node), Clock::now().time_since_epoch());
  node->changed = node->modified = now();
  ++node->generation;
  finish();
  return at;
}

bool MemoryFs::resize(const NodePtr& node, std::uint64_t size, By by) {
  const OperationScope operation(*this, {.changes = true});
  if (by == By::anyone && node->sessions > 0) return false;
  if (size > limits::safe_file_bytes) refuse(EFBIG);
  log_.resize(node, size, Clock::now().time_since_epoch());
  node->changed = node->modified = now();
  ++node->generation;
  finish();
  return true;
}

std::uint64_t MemoryFs::size_of(const MemoryNode& node) {
  const MutexLock lock(mutex_);
  return node.size;
}

bool MemoryFs::try_lock(const NodePtr& node, FileLocks::Realm realm, const FileLock& lock) {
  const auto suspension = suspend_fast_paths();
  const OperationScope operation(*this, {});
  const bool is_taken = node->locks.take(realm, lock);
  update_contested(node);
  return is_taken;
}

FileLock MemoryFs::test_lock(const MemoryNode& node, FileLocks::Realm realm, const FileLock& lock) {
  const OperationScope operation(*this, {});
  return node.locks.test(realm, lock);
}

void MemoryFs::end_locks(const NodePtr& node, FileLocks::Realm realm, std::uint64_t owner) {
  if (const OperationScope operation(*this, {}); !node->locks.has(realm, owner)) return;
  try_lock(node, realm, {.owner = owner});
}

void MemoryFs::end_all_locks(const NodePtr& node, FileLocks::Realm realm) {
  const auto suspension = suspend_fast_paths();
  const OperationScope operation(*this, {});
  node->locks.end_all(realm);
  update_contested(node);
}

void MemoryFs::update_contested(const NodePtr& node) {
  if (node->locks.empty() && node->sessions == 0) {
    contested_.erase(node);
  } else {
    contested_.insert(node);
  }
}

}  // namespace ferry::detail
