#pragma once

#include <map>

#include "persistence/base/mutex.hpp"
#include "persistence/state/store.hpp"

namespace ferry::detail {

/// A Store that ends with its process.
class MemoryStore : public Store {
 public:
  using Entries = std::map<std::string, std::string>;

  [[nodiscard]] Result<std::optional<std::string>> get(const std::string& key) const override;
  [[nodiscard]] Result<std::vector<Entry>> scan(const std::string& prefix) const override;
  [[nodiscard]] Result<std::vector<std::string>> keys(const std::string& prefix) const override;

 protected:
  static void apply(const std::vector<Change>& changes, Entries& entries);
  [[nodiscard]] Entries entries() const;
  void replace_entries(Entries entries);

  Result<> write(const std::vector<Change>& changes, Survives survives) override;

 private:
  mutable Mutex mutex_;
  Entries entries_ FERRY_GUARDED_BY(mutex_);
};

}  // namespace ferry::detail
