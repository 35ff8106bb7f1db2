#pragma once

#include <filesystem>
#include <mutex>
#include <set>

#include "ferry/locker_options.hpp"
#include "fsapi/backends/locker/messages.hpp"
#include "persistence/base/descriptor.hpp"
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
    /// With the store's lock.
    void check_directory() const;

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

  [[nodiscard]] Offer offer(const Secret& id) const;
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
  // With the lock. Each `directory` is from open_directory().
  Descriptor open_directory();
  void load(const Descriptor& directory);
  void set_standing(Entry& entry, Standing standing);
  Entries::iterator erase(const Descriptor& directory, Entries::iterator entry);
  /// Erases the chunk that is worth least. Returns its size, or nothing if none may go.
  std::optional<std::uint64_t> reclaim_one(const Descriptor& directory);
  /// Returns whether `bytes` more are then within the limit, and leave the disk some free space.
  bool make_room(const Descriptor& directory, std::uint64_t bytes);

  std::filesystem::path directory_;
  Reclaim policy_;
  KnownMounts mounts_;
  mutable std::mutex mutex_;
  std::string identity_;           ///< Of the directory that `entries_` describes, or empty.
  std::uint64_t loads_ = 0;        ///< Rises whenever that is another one.
  bool has_found_chunks_ = false;  ///< It has loaded since the last look_at_directory().
  Entries entries_;
  std::uint64_t limit_ = UINT64_MAX;
  std::uint64_t used_ = 0;
  std::uint64_t fixed_ = 0;
  std::uint64_t events_ = 0;
  std::set<Secret> changes_;
};

}  // namespace ferry::detail::locker
