#include "fsapi/vfs/wal_indexes.hpp"

#include <sys/mman.h>

#include "actors/identity/keys.hpp"

namespace ferry::detail {
namespace {

using Kind = FileLock::Kind;

// From SQLite's description of the WAL-index format. A connection must lock one of the first
// range's bytes exclusively to write or to rebuild the index. While another has the second range
// exclusively, it tries for 10 s and then gives up.
constexpr Range wal_locks{120, 128};
constexpr Range in_use_lock{128, 129};

/// A claim also locks one byte in this range. Its offset is a token, by which another file system
/// of the same node finds the index.
constexpr Range tokens{std::uint64_t{1} << 32U, std::uint64_t{1} << 62U};
constexpr std::uint64_t claim_owner = ~std::uint64_t{0};

FileLock claim_lock(Kind kind, Range range) { return {kind, claim_owner, false, range}; }

/// Whether `lock` is the one with which SQLite begins. A file that never gets it is no index.
bool opens_index(const FileLock& lock) {
  return lock.kind != Kind::none && lock.range == in_use_lock;
}

}  // namespace

struct WalIndexes::Index {
  std::uint64_t token = tokens.begin + random_secret().low % tokens.size();
  Mutex mutex;
  FileLocks locks FERRY_GUARDED_BY(mutex);  ///< The realm of each is its Claim.
  Descriptor memory FERRY_GUARDED_BY(mutex);
};

/// One file system's part in an index.
struct WalIndexes::Claim {
  Claim(std::shared_ptr<FileSystem> of, Ino ino)
      : file_system(std::move(of)), file(file_system->open(ino, O_RDWR)) {}
  Claim(const Claim&) = delete;
  Claim& operator=(const Claim&) = delete;
  ~Claim() {
    std::ignore = as_result([&] { file->flush(claim_owner); });
    if (!index) return;
    const MutexLock lock(index->mutex);
    index->locks.end_all(this);
  }

  std::shared_ptr<FileSystem> file_system;
  std::unique_ptr<FileHandle> file;  ///< It holds the real locks.
  std::shared_ptr<Index> index;
};

std::unique_ptr<FileHandle> WalIndexes::wrap(std::unique_ptr<FileHandle> file,
                                             const std::shared_ptr<FileSystem>& file_system,
                                             Mapping mapping) {
  return std::make_unique<WalIndexHandle>(shared_from_this(), std::move(file), file_system,
                                          mapping);
}

std::shared_ptr<WalIndexes::Claim> WalIndexes::claim(const std::shared_ptr<FileSystem>& file_system,
                                                     Ino ino, Mapping mapping) {
  const MutexLock lock(mutex_);
  const auto has_expired = [](const auto& entry) { return entry.second.expired(); };
  std::erase_if(claims_, has_expired);
  std::erase_if(shared_, has_expired);
  auto& known = claims_[{file_system.get(), ino}];
  if (auto claim = known.lock()) return claim;

  auto claim = std::make_shared<Claim>(file_system, ino);
  auto& file = *claim->file;
  if (file.try_lock(claim_lock(Kind::exclusive, wal_locks.joined(in_use_lock)))) {
    claim->index = std::make_shared<Index>();
    if (mapping == Mapping::kernel) {
      known = claim;
      return claim;
    }
    // The real file must not look like an index to a connection that gets past these locks.
    file_system->change(ino, {.size = 0}, true);
    shared_[claim->index->token] = claim->index;
  } else if (mapping == Mapping::node) {
    const auto found =
        shared_.find(file.test_lock(claim_lock(Kind::exclusive, tokens)).range.begin);
    if (found != shared_.end()) claim->index = found->second.lock();
  }
  if (!claim->index) return nullptr;
  const auto token = claim->index->token;
  if (!file.try_lock(claim_lock(Kind::shared, wal_locks)) ||
      !file.try_lock(claim_lock(Kind::shared, {token, token + 1}))) {
    return nullptr;
  }
  known = claim;
  return claim;
}

WalIndexHandle::WalIndexHandle(std::shared_ptr<WalIndexes> indexes,
                               std::unique_ptr<FileHandle> file,
                               std::shared_ptr<FileSystem> file_system, WalIndexes::Mapping mapping)
    : indexes_(std::move(indexes)),
      file_system_(std::move(file_system)),
      file_(std::move(file)),
      mapping_(mapping) {}

WalIndexHandle::~WalIndexHandle() = default;

std::shared_ptr<WalIndexes::Claim> WalIndexHandle::claim(bool may_claim) {
  const MutexLock lock(mutex_);
  if (!claim_ && may_claim) claim_ = indexes_->claim(file_system_, ino(), mapping_);
  return claim_;
}

Descriptor WalIndexHandle::memory(std::uint64_t size) {
  // A program that maps it without a lock is no SQLite, and would expect its bytes in the file.
  const auto held = claim(false);
  if (!held) refuse(ENODEV);
  auto& index = *held->index;
  const MutexLock lock(index.mutex);
  if (!index.memory) index.memory = Descriptor(checked(::memfd_create("wal-index", MFD_CLOEXEC)));
  if (checked(::lseek(index.memory.get(), 0, SEEK_END)) < static_cast<off_t>(size))
    checked(::ftruncate(index.memory.get(), static_cast<off_t>(size)));
  return Descriptor(checked(::fcntl(index.memory.get(), F_DUPFD_CLOEXEC, 0)));
}

bool WalIndexHandle::try_lock(const FileLock& lock) {
  if (lock.is_flock) return file_->try_lock(lock);
  const auto held = claim(opens_index(lock));
  if (!held) return !opens_index(lock) && file_->try_lock(lock);
  const MutexLock guard(held->index->mutex);
  return held->index->locks.take(held.get(), lock);
}

FileLock WalIndexHandle::test_lock(const FileLock& lock) {
  const auto held = claim(opens_index(lock));
  if (!held)
    return opens_index(lock) ? claim_lock(Kind::exclusive, in_use_lock) : file_->test_lock(lock);
  const MutexLock guard(held->index->mutex);
  return held->index->locks.test(held.get(), lock);
}

void WalIndexHandle::flush(std::uint64_t lock_owner) {
  if (const auto held = claim(false)) {
    const MutexLock guard(held->index->mutex);
    held->index->locks.take(held.get(), {.owner = lock_owner});
  }
  file_->flush(lock_owner);
}

std::size_t WalIndexHandle::read(std::uint64_t offset, std::span<std::byte> buffer) {
  return file_->read(offset, buffer);
}

std::uint64_t WalIndexHandle::write(std::optional<std::uint64_t> offset,
                                    std::span<const std::byte> data) {
  return file_->write(offset, data);
}

std::uint64_t WalIndexHandle::seek(std::uint64_t offset, bool to_hole) {
  return file_->seek(offset, to_hole);
}

FileHandle::SessionFuture WalIndexHandle::open_session(const SessionOptions& options) {
  return file_->open_session(options);
}

}  // namespace ferry::detail
