#pragma once

#include <map>

#include "fsapi/vfs/file_system.hpp"

namespace ferry::detail {

/// A name in a directory, or with no name the inode itself.
using EntryName = std::pair<Ino, std::string>;

/// What one change touches, as far as other changes can depend on it.
struct WriteSet {
  /// What the change does to the only copy of a file's bytes.
  enum class DataLoss : std::uint8_t { none, overwrites, removes };

  std::vector<EntryName> names;  ///< The names that the change makes, removes or renames.
  std::vector<Ino> inodes;       ///< The inodes that it changes, or whose entries it changes.
  Ino product = 0;               ///< The inode that is missing or wrong if it fails.
  Ino linked = 0;                ///< The inode that it gives another name.
  Ino victim = 0;                ///< The file whose bytes are lost.
  Ino moved = 0;                 ///< The inode that it renames.
  /// The directory that its result or its victim is in, and then all those above.
  std::vector<Ino> directories;
  bool is_removal = false;
  DataLoss loss = DataLoss::none;
  bool was_source = false;  ///< Said of the victim: see delegations::Remove.
};

/// The deferred changes of one cache that have failed, until the cache has heard of them all. This
/// class tells which later changes depend on them, and does no I/O.
///
/// A change depends on a failed one if:
/// - it uses the same name or the same file, or is inside a directory that was not made;
/// - it destroys a file that should have got another link;
/// - it renames a directory that lacks something because of the failure;
/// - it may destroy the old version of what failed. That is a removal in the same directory or of a
///   file that was a source, and the overwriting of a file for which both hold.
class FailedChanges {
 public:
  [[nodiscard]] bool empty() const { return names_.empty() && inodes_.empty(); }
  void clear() { *this = {}; }

  /// A change that was refused because of another must be added too.
  void add(const WriteSet& change, const Error& cause);
  /// The failure that `change` depends on, if any.
  [[nodiscard]] std::optional<Error> blocker_of(const WriteSet& change) const;

 private:
  std::map<EntryName, Error> names_;
  std::map<Ino, Error> inodes_;
  std::map<Ino, Error> unlinked_;   ///< Files that lack a link.
  std::map<Ino, Error> parents_;    ///< Directories in which something is missing or wrong.
  std::map<Ino, Error> ancestors_;  ///< The same, and all directories above them.
};

}  // namespace ferry::detail
