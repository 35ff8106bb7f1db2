#pragma once

#include <atomic>
#include <cstdint>
#include <filesystem>
#include "persistence/base/mutex.hpp"

namespace ferry::detail {

/// Room that is set aside on a disk, so that its owner can still write a little when other programs
/// have filled the disk. It is a directory of files with no meaning, called pieces, which hold
/// inodes as well as blocks. It shrinks in small steps, each when a write needs it, so that little
/// is left for others to take. Any thread may call it.
class DiskReserve {
 public:
  static constexpr int all_pieces = 16;
  /// A refill leaves this many inodes free, for files such as the node's control socket.
  static constexpr std::uint64_t spare_inodes = 2;

  /// Takes over the pieces that an earlier process left in `directory`, and makes none.
  explicit DiskReserve(std::filesystem::path directory);

  /// Grows back as far as the disk has room, but for `inodes_left`.
  void refill(std::uint64_t inodes_left = spare_inodes);

  // These free a few blocks, or a whole piece with its inode, unless only `kept` pieces are left.
  // They return whether they did.
  bool release_blocks(int kept);
  bool release_piece(int kept);

  /// How many bytes could be written if all pieces but `kept` were released.
  [[nodiscard]] std::uint64_t room(int kept) const;

  [[nodiscard]] bool is_whole() const { return held_bytes_ == all_pieces * piece_bytes_; }

 private:
  [[nodiscard]] std::filesystem::path path_of(std::uint64_t piece) const;
  [[nodiscard]] bool allocate(std::uint64_t piece, std::uint64_t bytes) const;
  bool release(int kept, std::uint64_t step_bytes);

  const std::filesystem::path directory_;
  const std::uint64_t piece_bytes_;
  mutable Mutex mutex_;  ///< Also held to change `held_bytes_`.
  /// All pieces but the last have their full size.
  std::atomic<std::uint64_t> held_bytes_ = 0;
  /// The last refill was refused although the disk has free blocks, as happens under a quota.
  bool is_over_quota_ FERRY_GUARDED_BY(mutex_) = false;
};

}  // namespace ferry::detail
