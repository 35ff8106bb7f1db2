#include "fsapi/cache/budget.hpp"

#include <algorithm>

namespace ferry::detail {

Budget::Handle Budget::add(Owner& owner, std::uint64_t block) {
  return probation_.entries.insert(probation_.entries.end(), {&owner, block});
}

void Budget::resize(Handle entry, std::size_t bytes) {
  queue_of(entry).bytes += bytes - entry->bytes;
  entry->bytes = bytes;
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
  while (used() > capacity_) {
    const bool from_probation = probation_.bytes > capacity_ / 4;
    if (!evict_one(from_probation ? probation_ : protected_) &&
        !evict_one(from_probation ? protected_ : probation_)) {
      return;
    }
  }
}

bool Budget::evict_one(Queue& queue) {
  // A success destroys the entry, and the search ends without touching it again.
  for (const auto& entry : queue.entries) {
    if (entry.owner->try_evict(entry.block)) return true;
  }
  return false;
}

}  // namespace ferry::detail
