#pragma once

#include <filesystem>

#include "actors/hosting/background.hpp"
#include "fsapi/cache/block_cache.hpp"
#include "fsapi/cache/cache_memory.hpp"
#include "persistence/base/held_path.hpp"

namespace ferry::detail {

/// Changes that were accepted from a program and then could not be stored. CacheMemory::mutex
/// guards it.
struct Loss {
  struct File {
    std::string name;                   ///< Its URL or full path, as far as that is known.
    std::shared_ptr<BlockCache> bytes;  ///< Null once the bytes are on this node's disk.
    std::string fate;                   ///< Tells the user where the bytes are.
  };

  /// The cause, with the fate of the first few files. The Rescuer logs that of each.
  [[nodiscard]] Error describe() const;

  Error cause;
  std::vector<File> files;
  /// Runs once after the first try to rescue the files, without the lock.
  std::function<void(const Error&)> announce;
  bool is_settled = true;    ///< No rescue is due or under way, so describe() is up to date.
  bool is_reported = false;  ///< A writer or `ferry sync` has been given the error.
};

/// Writes the bytes that their home could not store to files on this node. It does so in the
/// background and without CacheMemory::mutex, which the network thread needs. What the disk has no
/// room for stays in memory, and is tried again every second.
class Rescuer {
 public:
  Rescuer(std::shared_ptr<CacheMemory> memory, std::filesystem::path directory)
      : memory_(std::move(memory)), directory_(std::move(directory)) {}
  Rescuer(const Rescuer&) = delete;
  Rescuer& operator=(const Rescuer&) = delete;
  /// Makes a last try for what is still in memory. The caller must not hold CacheMemory::mutex.
  ~Rescuer();

  // The caller of these holds CacheMemory::mutex. Each caller reaches that mutex by a pointer of
  // its own, so the thread-safety analysis cannot check this.

  /// Starts a loss whose files are still being collected. Call rescue() once they are all there.
  std::shared_ptr<Loss> begin(const Error& cause);
  void rescue(const std::shared_ptr<Loss>& loss);
  /// Describes the loss once it is settled. It lets go of `lock` while it waits.
  Error outcome_of(MutexLock& lock, const Loss& loss);
  /// The same, for when the node may be about to end: what is still only in memory goes to the
  /// system's temporary directory if it must.
  Error final_outcome_of(MutexLock& lock, const std::shared_ptr<Loss>& loss);
  /// Whether any bytes wait to be written.
  [[nodiscard]] bool is_behind() const;

  // These take CacheMemory::mutex themselves.

  /// Rescues one piece of a file, and returns the final outcome.
  Error rescue_now(const Error& cause, const std::string& name, const Extent& extent);
  /// Rescues the file at `source` as `name`, unless that has been done. Returns where the copy is.
  std::string rescue_copy(const std::string& name, const std::filesystem::path& source);
  /// Throws the latest loss once, and any loss for as long as its bytes are only in memory.
  void report_loss();

 private:
  struct Job {
    std::shared_ptr<Loss> loss;
    Time due;
    bool may_use_temporary = false;  ///< The system's temporary directory is the last resort.
  };

  /// Tries the jobs that are due, and returns when the next one is.
  Time run_due_jobs();
  void attempt(MutexLock& lock, Job& job) FERRY_REQUIRES(memory_->mutex);
  void save(Loss::File& file, bool may_use_temporary);
  /// Makes a file for `name` in `directory`, and has `fill` write it. Returns the file's path.
  std::string make_file(const HeldPath& directory, const std::string& name,
                        const std::function<void(const Descriptor&)>& fill);
  /// Returns the new file's path. It holds the lock for one piece at a time.
  std::string write_out(const HeldPath& directory, const Loss::File& file, const RangeSet& ranges);

  std::shared_ptr<CacheMemory> memory_;
  HeldPath directory_;
  CondVar settled_;
  std::list<Job> jobs_ FERRY_GUARDED_BY(memory_->mutex);
  std::shared_ptr<Loss> unreported_ FERRY_GUARDED_BY(memory_->mutex);
  RecurringJob worker_{[this] { return run_due_jobs(); }};
};

}  // namespace ferry::detail
