#include "fsapi/backends/store/cache_space.hpp"

#include <fmt/core.h>

#include <cerrno>

namespace ferry::detail {
namespace {

constexpr std::chrono::hours bonus{24};
constexpr std::chrono::seconds measurement_lifetime{1};

bool is_fixed(const Item& item) {
  return item.is_dirty || item.writers > 0 || item.is_under_pin() || !item.has_name() ||
         item.is_unsent();
}

/// What is worth least is evicted first. A file that was opened again counts as a day younger, and
/// so does a mere head, which spares a round trip for little space. What is open goes last.
std::pair<bool, std::chrono::nanoseconds> worth_of(const Item& item) {
  const bool is_head = !item.is_whole() && item.charged <= limits::mib;
  return {!item.is_idle(), item.used + (item.uses > 1 || is_head ? bonus : 0 * bonus)};
}

/// A disk that does not tell its size counts as endless.
DiskSpace disk_of(const std::filesystem::path& directory) {
  return disk_space(directory).value_or(DiskSpace{limits::file_bytes, limits::file_bytes});
}

}  // namespace

CacheSpace::Usage CacheSpace::usage() {
  const MutexLock lock(mutex);
  return {used_, limit_};
}

void CacheSpace::change_limit(std::uint64_t limit) {
  const MutexLock lock(mutex);
  if (std::exchange(limit_, limit) != limit) make_room(0);
}

std::uint64_t CacheSpace::fixed() const {
  std::uint64_t bytes = 0;
  for (const auto& [item, owner] : occupants_) bytes += is_fixed(*item) ? item->charged : 0;
  return bytes;
}

void CacheSpace::charge(Owner& owner, Item& item, std::uint64_t bytes) {
  if (item.charged == 0 && bytes > 0) occupants_[&item] = &owner;
  if (bytes == 0) occupants_.erase(&item);
  used_ += bytes - std::exchange(item.charged, bytes);
}

void CacheSpace::forget(const Owner& owner) {
  std::erase_if(occupants_, [&](const auto& entry) { return entry.second == &owner; });
}

bool CacheSpace::make_room(std::uint64_t bytes) {
  if (bytes > limit_) return false;
  // A little more than is needed, so that the next call need not sort again.
  if (used_ + bytes > limit_) evict(used_ + bytes - (limit_ - limit_ / 16));
  return used_ + bytes <= limit_;
}

bool CacheSpace::make_disk_room(std::uint64_t bytes) {
  auto disk = measure_disk();
  const auto spare = std::min(limits::kept_free_bytes, disk.capacity_bytes / 8);
  if (disk.free_bytes < bytes + spare) {
    evict(bytes + spare + spare / 4 - disk.free_bytes);
    disk = measure_disk();
  }
  return disk.free_bytes >= bytes + limits::log_room_bytes;
}

bool CacheSpace::could_fit_on_disk(std::uint64_t bytes) const {
  return disk_of(directory_).free_bytes + (used_ - fixed()) >= bytes + limits::log_room_bytes;
}

std::uint64_t CacheSpace::read_ahead_limit(const Item& item) {
  if (Clock::now() > measured_at_ + measurement_lifetime) measure_disk();
  return std::min(limit_, std::max<std::uint64_t>(free_disk_bytes_ + item.charged, limits::mib)) /
         4;
}

DiskSpace CacheSpace::measure_disk() {
  const auto disk = disk_of(directory_);
  free_disk_bytes_ = disk.free_bytes;
  measured_at_ = Clock::now();
  return disk;
}

void CacheSpace::evict(std::uint64_t bytes) {
  std::vector<std::pair<Item*, Owner*>> candidates;
  for (const auto& each : occupants_) {
    if (!is_fixed(*each.first)) candidates.emplace_back(each);
  }
  std::ranges::sort(candidates, {}, [](const auto& each) { return worth_of(*each.first); });
  std::map<Owner*, std::vector<Item*>> victims;
  std::uint64_t freed = 0;
  for (const auto& [item, owner] : candidates) {
    if (freed >= bytes) break;
    freed += item->charged;
    victims[owner].push_back(item);
  }
  for (const auto& [owner, items] : victims) owner->evict(items);
}

Error CacheSpace::disk_full() const {
  return {Errc::io,
          fmt::format("the disk of {} is full (make room on it, or unpin or sync something)",
                      directory_.string()),
          ENOSPC};
}

Error CacheSpace::full(const std::string& what) const {
  return {Errc::limit,
          fmt::format("the cache of {} MiB has no room for {} beside what is unsent or pinned "
                      "({})",
                      limit_ / limits::mib, what, remedy_),
          ENOSPC};
}

}  // namespace ferry::detail
