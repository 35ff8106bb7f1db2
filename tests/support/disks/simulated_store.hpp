#pragma once

#include <map>

#include "persistence/state/store.hpp"

namespace ferry::test {

/// A store that knows which of its commits a power cut may take.
class SimulatedStore final : public detail::Store {
 public:
  template <class T>
  using Result = detail::Result<T>;

  [[nodiscard]] Result<std::optional<std::string>> get(const std::string& key) const override {
    const auto found = entries_.find(key);
    return found != entries_.end() ? std::optional(found->second) : std::nullopt;
  }

  [[nodiscard]] Result<std::vector<Entry>> scan(const std::string& prefix) const override {
    return std::vector<Entry>(entries_.lower_bound(prefix), entries_.lower_bound(prefix + '\x7f'));
  }

  [[nodiscard]] Result<std::vector<std::string>> keys(const std::string& prefix) const override {
    return scan(prefix).map([](const std::vector<Entry>& entries) {
      std::vector<std::string> found;
      found.reserve(entries.size());
      for (const auto& entry : entries) found.push_back(entry.first);
      return found;
    });
  }

  [[nodiscard]] std::size_t unsynced() const { return unsynced_.size(); }
  [[nodiscard]] std::size_t syncs() const { return syncs_; }

  /// Keeps the first `kept` of the commits since the last sync.
  void cut_power(std::size_t kept) {
    unsynced_.resize(kept);
    sync();
    entries_ = synced_;
  }

  bool is_full = false;

 private:
  using Entries = std::map<std::string, std::string>;

  Result<void> write(const std::vector<Change>& changes, Survives survives) override {
    if (is_full) return detail::fail(Errc::io, "the disk is full");
    apply(changes, entries_);
    unsynced_.push_back(changes);
    if (survives == Survives::kill) return {};
    sync();
    ++syncs_;
    return {};
  }

  void sync() {
    for (const auto& changes : std::exchange(unsynced_, {})) apply(changes, synced_);
  }

  static void apply(const std::vector<Change>& changes, Entries& entries) {
    for (const auto& [key, value, until] : changes) {
      if (value) {
        entries[key] = *value;
      } else {
        entries.erase(entries.lower_bound(key),
                      until.empty() ? entries.upper_bound(key) : entries.lower_bound(until));
      }
    }
  }

  Entries entries_;
  Entries synced_;
  std::vector<std::vector<Change>> unsynced_;
  std::size_t syncs_ = 0;
};

}  // namespace ferry::test
