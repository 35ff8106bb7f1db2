#include "fsapi/disk/incomplete_files.hpp"

#include "fsapi/disk/disk_status.hpp"
#include "fsapi/vfs/limits.hpp"

namespace ferry::detail {

void IncompleteFiles::note_failure(const Identity& file, const std::vector<Extent>& extents,
                                   const Error& cause) {
  const MutexLock lock(mutex_);
  if (gaps_.size() >= limits::incomplete_files && !gaps_.contains(file)) {
    gaps_.erase(std::ranges::min_element(
        gaps_, {}, [](const auto& entry) { return entry.second.forgotten_at; }));
  }
  auto& gap = gaps_.try_emplace(file, Gap{{}, cause}).first->second;
  for (const auto& extent : extents) gap.missing.add(extent.range());
  if (gap.missing.count() > limits::tracked_ranges) gap.missing.add({0, gap.missing.end()});
  gap.forgotten_at = Clock::now() + limits::incomplete_time;
  is_empty_ = false;
}

void IncompleteFiles::note_repair(int descriptor, Range range) {
  const auto file = is_empty_ ? std::nullopt : identity_at(descriptor);
  if (!file) return;
  const MutexLock lock(mutex_);
  if (const auto gap = gaps_.find(*file); gap != gaps_.end()) gap->second.missing.remove(range);
  forget_old();
}

std::optional<Error> IncompleteFiles::gap_in(int directory, const std::string& name) {
  const auto file = is_empty_ ? std::nullopt : identity_at(directory, name);
  if (!file) return std::nullopt;
  const MutexLock lock(mutex_);
  forget_old();
  const auto gap = gaps_.find(*file);
  if (gap == gaps_.end()) return std::nullopt;
  return gap->second.cause.within(name + " lacks a write that its home could not store");
}

void IncompleteFiles::forget_old() {
  std::erase_if(gaps_, [now = Clock::now()](const auto& entry) {
    return entry.second.missing.empty() || now >= entry.second.forgotten_at;
  });
  is_empty_ = gaps_.empty();
}

}  // namespace ferry::detail
