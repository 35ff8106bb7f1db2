#pragma once

#include <array>
#include <atomic>

#include "persistence/base/descriptor.hpp"
#include "persistence/base/mutex.hpp"
#include "persistence/state/memory_store.hpp"

namespace ferry::detail {

/// A small Store that several processes use at once, which RocksDB does not allow.
///
/// All of it is in one file, and again in a copy. A commit overwrites first one and then the other,
/// so a crash leaves at least one whole, and neither needs a new block or inode unless it grows.
/// Reads see the store as it was at this object's last Lock or commit.
class SharedStore final : public MemoryStore {
 public:
  /// Keeps other threads and processes from changing the store, and reads what they have changed.
  /// A commit needs one. Failures throw.
  class Lock {
   public:
    explicit Lock(SharedStore& store);
    Lock(const Lock&) = delete;
    Lock& operator=(const Lock&) = delete;
    ~Lock();

   private:
    SharedStore& store_;
    MutexLock among_threads_;
  };

  /// Creates the files if they are missing. Failures throw.
  explicit SharedStore(std::filesystem::path path);

  /// Rises with each commit of any process. It is 0 until the first.
  [[nodiscard]] std::uint64_t revision() const { return revision_; }

 private:
  void read_changes();
  Result<> write(const std::vector<Change>& changes, Survives survives) override;

  std::filesystem::path path_;
  std::array<Descriptor, 2> files_;
  Mutex lock_mutex_;  ///< flock() does not tell the threads of a process apart.
  std::atomic<std::uint64_t> revision_ = 0;
  std::size_t write_first_ = 0;  ///< The file that is damaged or behind, if one is.
};

}  // namespace ferry::detail
