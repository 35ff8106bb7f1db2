#include "persistence/state/memory_store.hpp"

namespace ferry::detail {

Result<std::optional<std::string>> MemoryStore::get(const std::string& key) const {
  const MutexLock lock(mutex_);
  const auto found = entries_.find(key);
  return found != entries_.end() ? std::optional(found->second) : std::nullopt;
}

Result<std::vector<Store::Entry>> MemoryStore::scan(const std::string& prefix) const {
  const MutexLock lock(mutex_);
  std::vector<Entry> found;
  for (auto each = entries_.lower_bound(prefix);
       each != entries_.end() && each->first.starts_with(prefix); ++each) {
    found.emplace_back(*each);
  }
  return found;
}

Result<std::vector<std::string>> MemoryStore::keys(const std::string& prefix) const {
  return scan(prefix).map([](const std::vector<Entry>& entries) {
    std::vector<std::string> found;
    found.reserve(entries.size());
    for (const auto& entry : entries) found.push_back(entry.first);
    return found;
  });
}

void MemoryStore::apply(const std::vector<Change>& changes, Entries& entries) {
  for (const auto& [key, value, until] : changes) {
    if (value) {
      entries[key] = *value;
    } else if (until.empty()) {
      entries.erase(key);
    } else if (key < until) {
      entries.erase(entries.lower_bound(key), entries.lower_bound(until));
    }
  }
}

MemoryStore::Entries MemoryStore::entries() const {
  const MutexLock lock(mutex_);
  return entries_;
}

void MemoryStore::replace_entries(Entries entries) {
  const MutexLock lock(mutex_);
  entries_ = std::move(entries);
}

Result<> MemoryStore::write(const std::vector<Change>& changes, Survives /*survives*/) {
  const MutexLock lock(mutex_);
  apply(changes, entries_);
  return {};
}

}  // namespace ferry::detail
