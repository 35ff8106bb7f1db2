#pragma once

#include <map>
#include <span>

#include "fsapi/vfs/extent.hpp"

namespace ferry::detail {

/// What a detached task has done to one file since its home's checkpoint. The home makes the
/// changes only if the file is still as the task has assumed. This is a stored format.
struct FileChanges {
  struct Assumption {
    Range range;
    std::uint64_t hash = 0;
    static Assumption of(std::uint64_t offset, std::string_view bytes);
    bool operator==(const Assumption&) const = default;
    FERRY_FIELDS(range, hash)
  };

  std::vector<Assumption> assumed_bytes;
  std::optional<std::uint64_t> assumed_size;
  std::optional<std::uint64_t> shortest;  ///< The least size that the file was truncated to.
  std::uint64_t end = 0;                  ///< Its size, if it was truncated.
  std::vector<Extent> writes;             ///< They follow the truncation.
  FERRY_FIELDS(assumed_bytes, assumed_size, shortest, end, writes)
};

/// The rest of a FileCopy. This is a stored format.
struct CleanBytes {
  std::vector<Extent> extents;
  std::optional<std::uint64_t> size;       ///< Without the task's changes.
  std::optional<std::uint64_t> last_size;  ///< With them, as the home last reported it.
  FERRY_FIELDS(extents, size, last_size)
};

/// A detached task's copy of parts of one file. While the home is in reach, the copy is told what
/// the task reads and writes. Afterwards it answers in the home's place, and notes what each answer
/// assumes. An empty optional means that only the home can answer.
class FileCopy {
 public:
  static constexpr std::uint64_t block_bytes = 16384;

  FileCopy() = default;
  FileCopy(const CleanBytes& clean, FileChanges changes);

  void note_read(std::uint64_t offset, std::span<const std::byte> bytes);
  void note_size(std::uint64_t size);
  /// Returns false if another writer's bytes lie between this append and the task's earlier writes.
  bool note_append(std::uint64_t offset, std::span<const std::byte> data);

  std::optional<std::size_t> read(std::uint64_t offset, std::span<std::byte> buffer);
  std::optional<std::uint64_t> size();
  void write(std::uint64_t offset, std::span<const std::byte> data);
  void truncate(std::uint64_t size);
  /// The changes are now part of the file.
  void commit();

  [[nodiscard]] bool is_dirty() const;
  [[nodiscard]] std::uint64_t memory() const { return blocks_.size() * block_bytes; }
  [[nodiscard]] CleanBytes clean_bytes() const;
  [[nodiscard]] FileChanges changes() const;

 private:
  [[nodiscard]] bool is_changed() const { return !dirty_.empty() || changes_.shortest; }
  [[nodiscard]] std::optional<std::uint64_t> known_size() const;
  void assume(Range range);
  void put(std::uint64_t offset, std::span<const std::byte> bytes);
  void get(std::uint64_t offset, std::span<std::byte> buffer) const;
  [[nodiscard]] std::vector<Extent> extents_of(const RangeSet& ranges) const;

  std::map<std::uint64_t, std::vector<std::byte>> blocks_;  ///< By their first byte.
  RangeSet known_;
  RangeSet dirty_;    ///< Within `known_`.
  RangeSet assumed_;  ///< The ranges of `changes_.assumed_bytes`.
  std::optional<std::uint64_t> clean_size_;
  std::optional<std::uint64_t> last_size_;  ///< As in CleanBytes.
  FileChanges changes_;                     ///< Its writes are in `dirty_` instead.
};

}  // namespace ferry::detail
