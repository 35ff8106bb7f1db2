#include "fsapi/locker/device/chunk_store.hpp"

#include <fcntl.h>
#include <fmt/core.h>
#include <sys/stat.h>

#include <cerrno>
#include <ranges>

#include "actors/identity/keys.hpp"
#include "persistence/system/file_io.hpp"

namespace ferry::detail::locker {
namespace {

namespace fs = std::filesystem;

constexpr std::string_view damaged_suffix = ".damaged";
constexpr std::string_view draft_suffix = ".draft";

template <class Entries>
auto chunks_of(Entries& entries, const Secret& id) {
  return std::ranges::subrange(entries.lower_bound({id, 0}), entries.upper_bound({id, UINT8_MAX}));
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
      path_(store.directory_ / (text_of(random_secret()) += draft_suffix)),
      file_(::open(path_.c_str(), O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600)) {
  if (!file_) throw Error::from_errno(errno, "cannot write in " + store.directory_.string());
}

ChunkStore::Draft::~Draft() {
  ::unlink(path_.c_str());
  const std::lock_guard lock(store_.mutex_);
  store_.used_ -= bytes_;
}

bool ChunkStore::Draft::write(std::uint64_t stripe, std::string_view frame) {
  if (is_written_.at(stripe)) return true;
  {
    const auto bytes = frame.size() + (stripe == 0 ? chunk_mark.size() : 0);
    const std::lock_guard lock(store_.mutex_);
    if (!store_.make_room(bytes) && !is_pinned_) return false;
    store_.used_ += bytes;
    bytes_ += bytes;
  }
  if (stripe == 0) write_fully(file_, 0, chunk_mark);
  write_fully(file_, striping_.frame_start(stripe), frame);
  is_written_[stripe] = true;
  --missing_;
  return true;
}

void ChunkStore::Draft::commit() {
  const auto failure = [&] { return Error::from_errno(errno, "cannot write " + path_.string()); };
  if (::fdatasync(file_.get()) != 0) throw failure();
  {
    const std::lock_guard lock(store_.mutex_);
    if (::rename(path_.c_str(), store_.path_of(key_).c_str()) != 0) throw failure();
    auto& entry =
        store_.entries_.try_emplace(key_, Entry{.standing = Standing::spare}).first->second;
    if (std::exchange(entry.is_damaged, false)) ::unlink(store_.path_of(key_, true).c_str());
    const auto standing = is_pinned_ ? Standing::pinned : entry.standing;
    store_.set_standing(entry, Standing::spare);
    store_.used_ -= std::exchange(entry.bytes, std::exchange(bytes_, 0));
    store_.set_standing(entry, standing);
    entry.arrived = entry.used = ++store_.events_;
    entry.uses = 1;
  }
  sync_directory(store_.directory_);
  const std::lock_guard lock(store_.mutex_);
  store_.changes_.insert(key_.first);
}

ChunkStore::ChunkStore(fs::path directory, Reclaim policy)
    : directory_(std::move(directory)), policy_(policy) {
  if (::mkdir(directory_.c_str(), 0700) == 0) {
    sync_directory(directory_.parent_path());
  } else if (errno != EEXIST) {
    throw Error::from_errno(errno, "cannot make " + directory_.string());
  }
  std::multimap<fs::file_time_type, Entry*> by_age;
  for (const auto& file : fs::directory_iterator(directory_)) {
    const auto name = file.path().filename().string();
    const auto dot = name.find('.');
    const Key key{id_of(name.substr(0, dot)), std::strtoul(&name[dot + 1], nullptr, 10)};
    const bool is_damaged = name.ends_with(damaged_suffix);
    if (name.ends_with(draft_suffix) || (is_damaged && fs::exists(path_of(key)))) {
      ::unlink(file.path().c_str());
    } else if (file.path() == path_of(key, is_damaged)) {
      auto& entry = entries_[key] = {.bytes = file.file_size(), .is_damaged = is_damaged};
      fixed_ = used_ += entry.bytes;
      by_age.emplace(file.last_write_time(), &entry);
    }
  }
  for (const auto& [time, entry] : by_age) entry->arrived = entry->used = ++events_;
}

fs::path ChunkStore::path_of(const Key& key, bool is_damaged) const {
  return directory_ /
         fmt::format("{}.{}{}", text_of(key.first), key.second, is_damaged ? damaged_suffix : "");
}

void ChunkStore::set_standing(Entry& entry, Standing standing) {
  fixed_ -= entry.is_fixed() ? entry.bytes : 0;
  entry.standing = standing;
  entry.was_pinned |= standing == Standing::pinned;
  fixed_ += entry.is_fixed() ? entry.bytes : 0;
}

ChunkStore::Entries::iterator ChunkStore::erase(Entries::iterator entry) {
  ::unlink(path_of(entry->first, entry->second.is_damaged).c_str());
  set_standing(entry->second, Standing::dead);
  used_ -= entry->second.bytes;
  changes_.insert(entry->first.first);
  return entries_.erase(entry);
}

bool ChunkStore::make_room(std::uint64_t bytes) {
  const auto worth = [&](const Entries::value_type& each) {
    const auto& entry = each.second;
    if (entry.standing != Standing::spare)
      return std::tuple(entry.standing, entry.used, entry.used);
    // Ids are random already.
    const auto chance = (each.first.first.low ^ events_) * 0x9e3779b97f4a7c15U;
    return std::tuple(entry.standing,
                      policy_ == Reclaim::lru            ? entry.used
                      : policy_ == Reclaim::fifo         ? entry.arrived
                      : policy_ == Reclaim::access_count ? entry.uses
                                                         : std::uint64_t{chance},
                      entry.used);
  };
  while (used_ + bytes > limit_ && used_ > fixed_ && !entries_.empty()) {
    const auto least = std::ranges::min_element(entries_, {}, worth);
    if (least->second.is_fixed()) break;
    erase(least);
  }
  return used_ + bytes <= limit_;
}

void ChunkStore::set_limit(std::uint64_t bytes) {
  const std::lock_guard lock(mutex_);
  limit_ = bytes;
  make_room(0);
}

ChunkIndices ChunkStore::settle(const Secret& id, const ChunkIndices& pinned, bool is_dead) {
  const std::lock_guard lock(mutex_);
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
  const std::lock_guard lock(mutex_);
  for (auto each = entries_.lower_bound({id, 0});
       each != entries_.end() && each->first.first == id;) {
    each = each->second.was_pinned && !each->second.is_fixed() ? erase(each) : std::next(each);
  }
}

void ChunkStore::note_use(const Secret& id) {
  const std::lock_guard lock(mutex_);
  for (auto& [key, entry] : chunks_of(entries_, id)) {
    entry.used = ++events_;
    ++entry.uses;
  }
}

std::set<Secret> ChunkStore::take_changes() {
  const std::lock_guard lock(mutex_);
  return std::exchange(changes_, {});
}

Offer ChunkStore::offer(const Secret& id) const {
  const std::lock_guard lock(mutex_);
  Offer offer;
  for (const auto& [key, entry] : chunks_of(entries_, id)) {
    (entry.is_damaged ? offer.damaged : offer.sound).push_back(key.second);
  }
  return offer;
}

std::vector<Secret> ChunkStore::ids() const {
  const std::lock_guard lock(mutex_);
  std::vector<Secret> ids;
  for (const auto& [key, entry] : entries_) {
    if (ids.empty() || ids.back() != key.first) ids.push_back(key.first);
  }
  return ids;
}

std::uint64_t ChunkStore::used() const {
  const std::lock_guard lock(mutex_);
  return used_;
}

std::uint64_t ChunkStore::pinned() const {
  const std::lock_guard lock(mutex_);
  return fixed_;
}

std::uint64_t ChunkStore::spare_limit() const {
  const std::lock_guard lock(mutex_);
  return limit_ - std::min(limit_, fixed_);
}

std::string ChunkStore::read(const Version& version, ChunkIndex index, std::uint64_t first,
                             std::uint64_t stripes) const {
  std::unique_lock lock(mutex_);
  const auto found = entries_.find({version.id, index});
  if (found == entries_.end()) throw Error(Errc::not_found, "it no longer has that chunk", ENOENT);
  const auto path = path_of(found->first, found->second.is_damaged);
  const Descriptor file(::open(path.c_str(), O_RDONLY | O_CLOEXEC));
  if (!file && errno != ENOENT) throw Error::from_errno(errno, "cannot read " + path.string());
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
  std::unique_lock lock(mutex_);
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
  found = entries_.find(key);
  if (found == entries_.end() || found->second.arrived != arrived) return true;
  if (!std::exchange(found->second.is_damaged, true) &&
      ::rename(path_of(key).c_str(), path_of(key, true).c_str()) != 0 && errno == ENOENT) {
    erase(found);
  }
  changes_.insert(version.id);
  return false;
}

}  // namespace ferry::detail::locker
