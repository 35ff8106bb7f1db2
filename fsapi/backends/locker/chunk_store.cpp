#include "fsapi/backends/locker/chunk_store.hpp"

#include <fcntl.h>
#include <fmt/core.h>
#include <sys/stat.h>

#include <cerrno>
#include <ranges>

#include "actors/identity/keys.hpp"
#include "fsapi/vfs/limits.hpp"
#include "persistence/base/directory_identity.hpp"
#include "persistence/base/disk_space.hpp"
#include "persistence/base/file_io.hpp"

namespace ferry::detail::locker {
namespace {

namespace fs = std::filesystem;

constexpr std::string_view damaged_suffix = ".damaged";
constexpr std::string_view draft_suffix = ".draft";

template <class Entries>
auto chunks_of(Entries& entries, const Secret& id) {
  return std::ranges::subrange(entries.lower_bound({id, 0}), entries.upper_bound({id, UINT8_MAX}));
}

/// How much must go for the disk to take `bytes` more and keep as much free as the caches do.
std::uint64_t bytes_to_evict(const Descriptor& directory, std::uint64_t bytes) {
  const auto space = disk_space(directory.proc_path());
  if (!space) return 0;
  const auto wanted = bytes + std::min(limits::kept_free_bytes, space->capacity_bytes / 8);
  return wanted - std::min(wanted, space->free_bytes);
}

bool rename_in(const Descriptor& directory, const std::string& from, const std::string& to) {
  return ::renameat(directory.get(), from.c_str(), directory.get(), to.c_str()) == 0;
}

}  // namespace

ChunkStore::Draft::Draft(ChunkStore& store, const Version& version, ChunkIndex index,
                         bool is_pinned)
    : store_(store),
      key_(version.id, index),
      striping_(version.striping()),
      is_pinned_(is_pinned),
      is_written_(striping_.stripes()),
      missing_(striping_.stripes()),
      name_(text_of(random_secret()) += draft_suffix) {
  const MutexLock lock(store_.mutex_);
  directory_ = store_.open_directory();
  loads_ = store_.loads_;
  const auto failure = [&](int cause) {
    return Error::from_errno(is_disk_full(cause) ? ENOSPC : cause,
                             "cannot write in " + store_.directory_.string());
  };
  // Before any of it is fetched, and before other chunks are reclaimed for it in vain.
  const auto space = disk_space(directory_.proc_path());
  if (space && space->free_bytes + (store_.used_ - store_.fixed_) < striping_.chunk_bytes()) {
    throw failure(ENOSPC);
  }
  while (!file_) {
    file_ = Descriptor(
        ::openat(directory_.get(), name_.c_str(), O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600));
    const int cause = errno;
    if (!file_ && !(is_disk_full(cause) && store_.reclaim_one(directory_))) throw failure(cause);
  }
}

void ChunkStore::Draft::check_directory() const {
  if (loads_ == store_.loads_) return;
  throw Error(Errc::io, store_.directory_.string() + " was replaced meanwhile", ENODEV);
}

ChunkStore::Draft::~Draft() {
  ::unlinkat(directory_.get(), name_.c_str(), 0);
  const MutexLock lock(store_.mutex_);
  store_.used_ -= bytes_;
}

bool ChunkStore::Draft::write(std::uint64_t stripe, std::string_view frame) {
  if (is_written_.at(stripe)) return true;
  {
    const auto bytes = frame.size() + (stripe == 0 ? chunk_mark.size() : 0);
    const MutexLock lock(store_.mutex_);
    check_directory();
    if (!store_.make_room(directory_, bytes) && !is_pinned_) return false;
    store_.used_ += bytes;
    bytes_ += bytes;
  }
  for (;;) {
    const auto written = as_result([&] {
      if (stripe == 0) write_fully(file_, 0, chunk_mark);
      write_fully(file_, striping_.frame_start(stripe), frame);
    });
    if (written) break;
    if (!is_disk_full(written.error().os_error())) throw Error(written.error());
    // A quota does not show in the disk's free space.
    if (!is_pinned_) return false;
    const MutexLock lock(store_.mutex_);
    check_directory();
    if (!store_.reclaim_one(directory_)) {
      throw Error::from_errno(ENOSPC, "cannot write in " + store_.directory_.string());
    }
  }
  is_written_[stripe] = true;
  --missing_;
  return true;
}

void ChunkStore::Draft::commit() {
  const auto failure = [&] {
    return Error::from_errno(errno, "cannot write in " + store_.directory_.string());
  };
  if (::fdatasync(file_.get()) != 0) throw failure();
  {
    const MutexLock lock(store_.mutex_);
    check_directory();
    if (!rename_in(directory_, name_, name_of(key_))) throw failure();
    auto& entry =
        store_.entries_.try_emplace(key_, Entry{.standing = Standing::spare}).first->second;
    if (std::exchange(entry.is_damaged, false))
      ::unlinkat(directory_.get(), name_of(key_, true).c_str(), 0);
    const auto standing = is_pinned_ ? Standing::pinned : entry.standing;
    store_.set_standing(entry, Standing::spare);
    store_.used_ -= std::exchange(entry.bytes, std::exchange(bytes_, 0));
    store_.set_standing(entry, standing);
    entry.arrived = entry.used = ++store_.events_;
    entry.uses = 1;
  }
  sync_directory(directory_.proc_path());
  const MutexLock lock(store_.mutex_);
  store_.changes_.insert(key_.first);
}

ChunkStore::ChunkStore(fs::path directory, Reclaim policy, KnownMounts mounts)
    : directory_(std::move(directory)), policy_(policy), mounts_(std::move(mounts)) {
  const MutexLock lock(mutex_);
  std::ignore = try_open_directory();
}

Result<std::vector<Secret>> ChunkStore::look_at_directory() {
  MutexLock lock(mutex_);
  if (auto opened = try_open_directory(); !opened) {
    return tl::unexpected(opened.error());
  }
  if (!std::exchange(has_found_chunks_, false)) return {};
  lock.unlock();
  return ids();
}

Descriptor ChunkStore::open_directory() {
  const auto open = [&] {
    return Descriptor(::open(directory_.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC));
  };
  auto directory = open();
  if (directory && !identity_.empty() && is_same_directory(identity_, identity_of(directory))) {
    return directory;
  }
  mounts_.check_and_remember(directory_);
  if (!directory) {
    if (::mkdir(directory_.c_str(), 0700) == 0)
      sync_directory(directory_.parent_path());
    else if (errno != EEXIST)
      throw Error::from_errno(errno, "cannot make " + directory_.string());
    directory = open();
    // Not as ENOENT, which would say that a file of the locker is missing.
    if (!directory)
      throw Error(Errc::io, Error::from_errno(errno, "cannot open " + directory_.string()).what(),
                  ENODEV);
  }
  load(directory);
  return directory;
}

Result<Descriptor> ChunkStore::try_open_directory() {
  return as_result([&] {
    mutex_.assume_held();
    return open_directory();
  });
}

void ChunkStore::load(const Descriptor& directory) try {
  auto identity = identity_of(directory);
  const fs::path path = directory.proc_path();
  Entries found;
  std::multimap<fs::file_time_type, Entry*> by_age;
  for (const auto& file : fs::directory_iterator(path)) {
    const auto name = file.path().filename().string();
    const auto dot = name.find('.');
    const Key key{id_of(name.substr(0, dot)), std::strtoul(&name[dot + 1], nullptr, 10)};
    const bool is_damaged = name == name_of(key, true);
    if (name == text_of(key.first).append(draft_suffix) ||
        (is_damaged && fs::exists(path / name_of(key)))) {
      ::unlink(file.path().c_str());
    } else if (name == name_of(key, is_damaged)) {
      auto& entry = found[key] = {.bytes = file.file_size(), .is_damaged = is_damaged};
      by_age.emplace(file.last_write_time(), &entry);
    }
  }
  for (const auto& [key, entry] : entries_) {
    used_ -= entry.bytes;
    changes_.insert(key.first);
  }
  fixed_ = 0;
  for (const auto& [time, entry] : by_age) {
    entry->arrived = entry->used = ++events_;
    fixed_ += entry->bytes;
  }
  used_ += fixed_;
  entries_ = std::move(found);
  identity_ = std::move(identity);
  ++loads_;
  has_found_chunks_ = true;
} catch (const fs::filesystem_error& error) {
  throw Error::from_errno(error.code().value(), "cannot list " + directory_.string());
}

std::string ChunkStore::name_of(const Key& key, bool is_damaged) {
  return fmt::format("{}.{}{}", text_of(key.first), key.second, is_damaged ? damaged_suffix : "");
}

void ChunkStore::set_standing(Entry& entry, Standing standing) {
  fixed_ -= entry.is_fixed() ? entry.bytes : 0;
  entry.standing = standing;
  entry.was_pinned |= standing == Standing::pinned;
  fixed_ += entry.is_fixed() ? entry.bytes : 0;
}

ChunkStore::Entries::iterator ChunkStore::erase(const Descriptor& directory,
                                                Entries::iterator entry) {
  ::unlinkat(directory.get(), name_of(entry->first, entry->second.is_damaged).c_str(), 0);
  set_standing(entry->second, Standing::dead);
  used_ -= entry->second.bytes;
  changes_.insert(entry->first.first);
  return entries_.erase(entry);
}

std::optional<std::uint64_t> ChunkStore::reclaim_one(const Descriptor& directory) {
  const auto worth = [&, events = events_](const Entries::value_type& each) {
    const auto& entry = each.second;
    if (entry.standing != Standing::spare)
      return std::tuple(entry.standing, entry.used, entry.used);
    // Ids are random already.
    const auto chance = (each.first.first.low ^ events) * 0x9e3779b97f4a7c15U;
    return std::tuple(entry.standing,
                      policy_ == Reclaim::lru            ? entry.used
                      : policy_ == Reclaim::fifo         ? entry.arrived
                      : policy_ == Reclaim::access_count ? entry.uses
                                                         : std::uint64_t{chance},
                      entry.used);
  };
  if (used_ == fixed_ || entries_.empty()) return std::nullopt;
  const auto least = std::ranges::min_element(entries_, {}, worth);
  if (least->second.is_fixed()) return std::nullopt;
  const auto bytes = least->second.bytes;
  erase(directory, least);
  return bytes;
}

bool ChunkStore::make_room(const Descriptor& directory, std::uint64_t bytes) {
  // Counted here, since some file systems are slow to show the room of what has been removed.
  auto lacking = bytes_to_evict(directory, bytes);
  while (used_ + bytes > limit_ || lacking > 0) {
    const auto freed = reclaim_one(directory);
    if (!freed) return false;
    lacking -= std::min(lacking, *freed);
  }
  return true;
}

void ChunkStore::set_limit(std::uint64_t bytes) {
  const MutexLock lock(mutex_);
  limit_ = bytes;
  if (const auto directory = try_open_directory()) make_room(*directory, 0);
}

ChunkIndices ChunkStore::settle(const Secret& id, const ChunkIndices& pinned, bool is_dead) {
  const MutexLock lock(mutex_);
  ChunkIndices held;
  for (auto& [key, entry] : chunks_of(entries_, id)) {
    const auto standing = has(pinned, key.second)       ? Standing::pinned
                          : is_dead || entry.is_damaged ? Standing::dead
                                                        : Standing::spare;
    // The dead go in the order of their death.
    if (standing == Standing::dead && entry.standing != standing) entry.used = ++events_;
    set_standing(entry, standing);
    if (!entry.is_damaged) held.push_back(key.second);
  }
  return held;
}

void ChunkStore::drop_released(const Secret& id) {
  const MutexLock lock(mutex_);
  const auto is_released = [](const Entries::value_type& each) {
    return each.second.was_pinned && !each.second.is_fixed();
  };
  if (std::ranges::none_of(chunks_of(entries_, id), is_released)) return;
  const auto directory = try_open_directory();
  for (auto each = entries_.lower_bound({id, 0});
       directory && each != entries_.end() && each->first.first == id;) {
    each = is_released(*each) ? erase(*directory, each) : std::next(each);
  }
}

void ChunkStore::note_use(const Secret& id) {
  const MutexLock lock(mutex_);
  for (auto& [key, entry] : chunks_of(entries_, id)) {
    entry.used = ++events_;
    ++entry.uses;
  }
}

std::set<Secret> ChunkStore::take_changes() {
  const MutexLock lock(mutex_);
  return std::exchange(changes_, {});
}

Inventory ChunkStore::inventory(const Secret& id) const {
  const MutexLock lock(mutex_);
  Inventory inventory;
  for (const auto& [key, entry] : chunks_of(entries_, id)) {
    (entry.is_damaged ? inventory.damaged : inventory.sound).push_back(key.second);
  }
  return inventory;
}

std::vector<Secret> ChunkStore::ids() const {
  const MutexLock lock(mutex_);
  std::vector<Secret> ids;
  for (const auto& [key, entry] : entries_) {
    if (ids.empty() || ids.back() != key.first) ids.push_back(key.first);
  }
  return ids;
}

std::uint64_t ChunkStore::used() const {
  const MutexLock lock(mutex_);
  return used_;
}

std::uint64_t ChunkStore::pinned() const {
  const MutexLock lock(mutex_);
  return fixed_;
}

std::uint64_t ChunkStore::spare_limit() const {
  const MutexLock lock(mutex_);
  return limit_ - std::min(limit_, fixed_);
}

std::string ChunkStore::read(const Version& version, ChunkIndex index, std::uint64_t first,
                             std::uint64_t stripes) {
  MutexLock lock(mutex_);
  const auto directory = open_directory();
  const auto found = entries_.find({version.id, index});
  if (found == entries_.end()) throw Error(Errc::not_found, "it no longer has that chunk", ENOENT);
  const auto name = name_of(found->first, found->second.is_damaged);
  const Descriptor file(::openat(directory.get(), name.c_str(), O_RDONLY | O_CLOEXEC));
  if (!file && errno != ENOENT)
    throw Error::from_errno(errno, "cannot read " + (directory_ / name).string());
  lock.unlock();
  const auto start = version.striping().frame_start(first);
  std::string frames(version.striping().frame_start(first + stripes) - start, '\0');
  // What is missing or unreadable stays zeros, which no key opens.
  for (std::size_t at = 0; at < frames.size();) {
    const auto count =
        ::pread(file.get(), &frames[at], frames.size() - at, static_cast<off_t>(start + at));
    if (count > 0) at += count;
    if (count == 0 || (count < 0 && errno != EINTR)) break;
  }
  return frames;
}

bool ChunkStore::verify(const Version& version, ChunkIndex index) {
  const Key key{version.id, index};
  MutexLock lock(mutex_);
  auto found = entries_.find(key);
  if (found == entries_.end()) return true;
  if (found->second.is_damaged) return false;
  // NOLINTNEXTLINE(clang-analyzer-deadcode.DeadStores): it is read after the catch
  const auto arrived = found->second.arrived;
  lock.unlock();
  try {
    const ChunkCodec codec(version.key, version.striping());
    for (std::uint64_t stripe = 0; stripe < version.striping().stripes(); ++stripe) {
      throw_if_cancelled();
      std::ignore = codec.open(index, stripe, read(version, index, stripe, 1));
    }
    return true;
  } catch (const Error& error) {
    if (error.code() == Errc::not_found) return true;
    if (error.code() != Errc::corrupt) throw;
  }
  lock.lock();
  const auto directory = open_directory();
  found = entries_.find(key);
  if (found == entries_.end() || found->second.arrived != arrived) return true;
  if (!std::exchange(found->second.is_damaged, true) &&
      !rename_in(directory, name_of(key), name_of(key, true)) && errno == ENOENT) {
    erase(directory, found);
  }
  changes_.insert(version.id);
  return false;
}

}  // namespace ferry::detail::locker
