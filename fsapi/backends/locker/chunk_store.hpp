#pragma once

#include <filesystem>
#include <set>

#include "ferry/locker_options.hpp"
#include "fsapi/backends/locker/messages.hpp"
#include "persistence/base/descriptor.hpp"
#include "persistence/base/mutex.hpp"
#include "persistence/base/result.hpp"
#include "persistence/state/known_mounts.hpp"

namespace ferry::detail::locker {

/// A device's chunks, one file each. Their directory may be on a disk that is full, or that comes
/// and goes, so it is open only during a call. Any thread may call it. Failures throw.
class ChunkStore {
 public:
  /// A chunk that is being written. It is removed unless it is committed.
  class Draft {
   public:
    /// One that is pinned gets its room whatever the limit, or else fails with ENOSPC.
    Draft(ChunkStore& store, const Version& version, ChunkIndex index, bool is_pinned);
    Draft(const Draft&) = delete;
    Draft& operator=(const Draft&) = delete;
    ~Draft();

    /// In any order. Returns false if there is no room.
    bool write(std::uint64_t stripe, std::string_view frame);
    [[nodiscard]] bool is_complete() const { return missing_ == 0; }
    /// Returns once it survives a power cut.
    void commit();

   private:
    void check_directory() const FERRY_REQUIRES(store_.mutex_);

    ChunkStore& store_;
    Descriptor directory_;
    std::uint64_t loads_ = 0;  ///< The store's, when this was begun.
    std::pair<Secret, ChunkIndex> key_;
    Striping striping_;
    bool is_pinned_;
    std::vector<bool> is_written_;
    std::uint64_t missing_;
    std::uint64_t bytes_ = 0;
    std::string name_;
    Descriptor file_;
  };

  /// Nothing that it finds in `directory` is reclaimed before settle() has allowed it.
  ChunkStore(std::filesystem::path directory, Reclaim policy, KnownMounts mounts = KnownMounts());

  /// Fails while the directory's disk is away. If another directory has taken its place, the chunks
  /// of that one count from now on. Returns the versions of all chunks that have been found on the
  /// disk since the last call.
  Result<std::vector<Secret>> look_at_directory();

  /// Reclaims what is over it, and what the disk has no room for.
  void set_limit(std::uint64_t bytes);
  /// Pins these of a version's chunks and no others. The rest go first if it `is_dead`. Returns the
  /// sound ones that it has.
  ChunkIndices settle(const Secret& id, const ChunkIndices& pinned, bool is_dead);
  /// Removes the chunks of a version that were pinned and are no more.
  void drop_released(const Secret& id);
  void note_use(const Secret& id);
  /// The versions that have gained or lost chunks since the last call.
  std::set<Secret> take_changes();

  [[nodiscard]] Inventory inventory(const Secret& id) const;
  [[nodiscard]] std::vector<Secret> ids() const;
  [[nodiscard]] std::uint64_t used() const;
  [[nodiscard]] std::uint64_t pinned() const;
  /// What chunks that are not pinned can take.
  [[nodiscard]] std::uint64_t spare_limit() const;

  /// Sealed frames. Where the file is damaged they are, too.
  [[nodiscard]] std::string read(const Version& version, ChunkIndex index, std::uint64_t first,
                                 std::uint64_t stripes);
  /// Reads all of it, and returns false if it has been found damaged or gone. A damaged one stays
  /// for its other frames until it is replaced.
  bool verify(const Version& version, ChunkIndex index);

 private:
  using Key = std::pair<Secret, ChunkIndex>;
  enum class Standing : std::uint8_t { dead, spare, unsettled, pinned };
  struct Entry {
    std::uint64_t bytes = 0;
    std::uint64_t arrived = 0;  ///< These two are counts of events.
    std::uint64_t used = 0;
    std::uint64_t uses = 0;
    Standing standing = Standing::unsettled;
    bool was_pinned = false;
    bool is_damaged = false;

    [[nodiscard]] bool is_fixed() const { return standing >= Standing::unsettled; }
  };
  using Entries = std::map<Key, Entry>;

  static std::string name_of(const Key& key, bool is_damaged = false);
  // Each `directory` is from open_directory().
  Descriptor open_directory() FERRY_REQUIRES(mutex_);
  Result<Descriptor> try_open_directory() FERRY_REQUIRES(mutex_);
  void load(const Descriptor& directory) FERRY_REQUIRES(mutex_);
  void set_standing(Entry& entry, Standing standing) FERRY_REQUIRES(mutex_);
  Entries::iterator erase(const Descriptor& directory, Entries::iterator entry)
      FERRY_REQUIRES(mutex_);
  /// Erases the chunk that is worth least. Returns its size, or nothing if none may go.
  std::optional<std::uint64_t> reclaim_one(const Descriptor& directory) FERRY_REQUIRES(mutex_);
  /// Returns whether `bytes` more are then within the limit, and leave the disk some free space.
  bool make_room(const Descriptor& directory, std::uint64_t bytes) FERRY_REQUIRES(mutex_);

  std::filesystem::path directory_;
  Reclaim policy_;
  KnownMounts mounts_;
  mutable Mutex mutex_;
  /// Of the directory that `entries_` describes, or empty.
  std::string identity_ FERRY_GUARDED_BY(mutex_);
  /// Rises whenever another directory is loaded.
  std::uint64_t loads_ FERRY_GUARDED_BY(mutex_) = 0;
  /// A directory has been loaded since the last look_at_directory().
  bool has_found_chunks_ FERRY_GUARDED_BY(mutex_) = false;
  Entries entries_ FERRY_GUARDED_BY(mutex_);
  std::uint64_t limit_ FERRY_GUARDED_BY(mutex_) = UINT64_MAX;
  std::uint64_t used_ FERRY_GUARDED_BY(mutex_) = 0;
  std::uint64_t fixed_ FERRY_GUARDED_BY(mutex_) = 0;
  std::uint64_t events_ FERRY_GUARDED_BY(mutex_) = 0;
  std::set<Secret> changes_ FERRY_GUARDED_BY(mutex_);
};

}  // namespace ferry::detail::locker
