#pragma once

#include <filesystem>
#include <mutex>
#include <set>

#include "ferry/locker_options.hpp"
#include "fsapi/locker/messages.hpp"
#include "persistence/descriptor.hpp"

namespace ferry::detail::locker {

/// A device's chunks, one file each. Any thread may call it. Failures throw.
class ChunkStore {
 public:
  /// A chunk that is being written. It is removed unless it is committed.
  class Draft {
   public:
    /// One that is pinned gets its room whatever the limit.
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
    ChunkStore& store_;
    std::pair<Secret, ChunkIndex> key_;
    Striping striping_;
    bool is_pinned_;
    std::vector<bool> is_written_;
    std::uint64_t missing_;
    std::uint64_t bytes_ = 0;
    std::filesystem::path path_;
    Descriptor file_;
  };

  /// Nothing that it finds in `directory` is reclaimed before settle() has allowed it.
  ChunkStore(std::filesystem::path directory, Reclaim policy);

  /// Reclaims what is over it.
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
                                 std::uint64_t stripes) const;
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

  [[nodiscard]] std::filesystem::path path_of(const Key& key, bool is_damaged = false) const;
  // With the lock.
  void set_standing(Entry& entry, Standing standing);
  Entries::iterator erase(Entries::iterator entry);
  bool make_room(std::uint64_t bytes);

  std::filesystem::path directory_;
  Reclaim policy_;
  mutable std::mutex mutex_;
  Entries entries_;
  std::uint64_t limit_ = UINT64_MAX;
  std::uint64_t used_ = 0;
  std::uint64_t fixed_ = 0;
  std::uint64_t events_ = 0;
  std::set<Secret> changes_;
};

}  // namespace ferry::detail::locker
