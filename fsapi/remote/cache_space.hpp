#pragma once

#include <mutex>
#include <set>

#include "fsapi/remote/catalog.hpp"

namespace ferry::detail {

class Hoard;

/// The disk space that the caches of all a node's remote volumes share, and their one lock.
class CacheSpace {
 public:
  /// `remedy` tells users how to get more.
  CacheSpace(std::uint64_t limit, const char* remedy) : limit_(limit), remedy_(remedy) {}

  std::mutex mutex;

  // The rest needs the lock.
  [[nodiscard]] std::uint64_t limit() const { return limit_; }
  [[nodiscard]] std::uint64_t used() const { return used_; }
  /// What nothing can evict: unsent or pinned.
  [[nodiscard]] std::uint64_t fixed() const;
  void set_limit(std::uint64_t limit) { limit_ = limit; }
  void charge(Hoard& hoard, Item& item, std::uint64_t bytes);
  void forget(const Hoard& hoard);

  /// Evicts until `bytes` more fit, and returns whether they do.
  bool make_room(std::uint64_t bytes);
  [[nodiscard]] Error full(const std::string& what) const;

 private:
  std::uint64_t limit_;
  const char* remedy_;
  std::uint64_t used_ = 0;
  std::map<Item*, Hoard*> occupants_;
};

}  // namespace ferry::detail
