#include "fsapi/session/descriptor_budget.hpp"

#include <set>

#include "fsapi/disk/descriptor_limit.hpp"

namespace ferry::detail {
namespace {

/// The newest files are left alone, as their sessions may not have begun yet.
constexpr std::size_t recent_files = 16;

bool is_unshared(const HomeFile& file) { return !file.disk->is_shared(); }

}  // namespace

void DescriptorBudget::add(const std::shared_ptr<HomeFile>& file) {
  const MutexLock lock(mutex_);
  open_.push_back(file);
  if (is_among_last_descriptors(file->disk->disk().any_descriptor())) park_oldest(0, is_unshared);
  if (open_.size() < sweep_at_) return;
  open_.remove_if([](const auto& each) { return each.expired(); });

  if (const auto limit = descriptor_limit(); open_.size() > limit / 4) {
    std::set<const HomeFile*> lent;
    for (const auto& remote_ref : ref_table_.lent()) {
      if (const auto* grant = Granted::as<FileGrant>(remote_ref)) lent.insert(grant->file.get());
    }
    park_oldest(limit / 4, [&](const HomeFile& each) {
      return !lent.contains(&each) && each.disk->disk().is_remembered();
    });
    // A peer that holds a grant may have the file open, or only in the journal of one of its tasks.
    park_oldest(limit / 2, is_unshared);
  }
  sweep_at_ = open_.size() + std::max(recent_files, open_.size() / 16);
}

void DescriptorBudget::park_oldest(std::size_t most_open,
                                   const std::function<bool(const HomeFile&)>& may_park) {
  auto next = open_.begin();
  for (auto left = open_.size(); left > recent_files && open_.size() > most_open; --left) {
    const auto file = next->lock();
    const bool is_closed =
        !file || (!file->disk->has_sessions() && may_park(*file) && file->disk->disk().park(kept_));
    next = is_closed ? open_.erase(next) : std::next(next);
  }
}

}  // namespace ferry::detail
