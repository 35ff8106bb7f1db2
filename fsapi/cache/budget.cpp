#include "fsapi/cache/budget.hpp"

#include <algorithm>

namespace ferry::detail {

Budget::Handle Budget::add(Owner& owner, std::uint64_t block) {
  return probation_.entries.insert(probation_.entries.end(), {&owner, block});
}

void Budget::resize(Handle entry, std::size_t bytes) {
  queue_of(entry).bytes += bytes - entry->bytes;
  if (share_ != 0) {
    const auto& home = entry->owner->home;
    const auto used = used_by_[home] += bytes - entry->bytes;
    if (used > share_) {
      over_share_.insert(home);
    } else {
      over_share_.erase(home);
    }
    if (used == 0) used_by_.erase(home);
  }
  entry->bytes = bytes;
}

std::size_t Budget::excess(const Owner& owner) const {
  const auto own = over_share_.contains(owner.home) ? used_by_.at(owner.home) - share_ : 0;
  return std::max(own, used() - std::min(used(), capacity_));
}

void Budget::touch(Handle entry, bool read_before) {
  auto& from = queue_of(entry);
  entry->is_protected |= read_before;
  auto& to = queue_of(entry);
  from.bytes -= entry->bytes;
  to.bytes += entry->bytes;
  to.entries.splice(to.entries.end(), from.entries, entry);
}

void Budget::remove(Handle entry) {
  resize(entry, 0);
  queue_of(entry).entries.erase(entry);
}

void Budget::enforce() {
  for (const auto& home : std::set(over_share_)) {
    while (over_share_.contains(home) &&
           (evict_one(probation_, &home) || evict_one(protected_, &home))) {
    }
  }
  const auto room = capacity_ - std::min(2 * sent_bytes_, capacity_ / 4);
  while (used() > room) {
    const bool from_probation = probation_.bytes > capacity_ / 4;
    if (!evict_one(from_probation ? probation_ : protected_) &&
        !evict_one(from_probation ? protected_ : probation_)) {
      return;
    }
  }
}

bool Budget::evict_one(Queue& queue, const NodeId* home) {
  // A success destroys the entry, and the search ends without touching it again.
  for (const auto& entry : queue.entries) {
    if ((home == nullptr || entry.owner->home == *home) && entry.owner->try_evict(entry.block))
      return true;
  }
  return false;
}

}  // namespace ferry::detail
