#pragma once

#include <deque>

#include "fsapi/delegations/client/connection.hpp"
#include "fsapi/delegations/client/inode_table.hpp"

namespace ferry::detail::delegations {

/// How many of one file's losses a handle has reported.
class ErrorCursor {
 public:
  explicit ErrorCursor(std::shared_ptr<FileErrors> errors)
      : errors_(std::move(errors)), seen_(errors_->reported) {}

  /// Is refused, once, if the file has had a loss since the last call.
  Step<> report();

 private:
  std::shared_ptr<FileErrors> errors_;
  std::uint64_t seen_;
};

/// What a cache does when a deferred change fails.
///
/// The home goes on with the changes that were on their way, except those that depend on the failed
/// one. The cache starts no operation until all of them have been answered, and collects the
/// failures in one Loss. It then has the unstored bytes rescued, drops all that it has cached, and
/// tells the home to resume. For a while it defers nothing, and refuses the changes that would make
/// the loss worse.
class WritebackFailures {
 public:
  WritebackFailures(const ClientContext& context, InodeTable& inodes)
      : context_(context), inodes_(inodes) {}

  /// Adds a change to the loss that is being collected, or starts a loss.
  void add(const DeferredChange& change, const Error& cause);
  /// For a change whose fate is unknown, but is no loss. Only the handles that are open report it.
  void abandon(const DeferredChange& change, const Error& cause);
  void note_lost_locks(CachedInode& inode, const Error& cause);
  [[nodiscard]] bool is_collecting() const { return collecting_.has_value(); }
  /// Hands the collected loss to the rescuer.
  void finish_collecting();

  [[nodiscard]] bool allows_deferring() const;
  /// The latest losses, in order.
  [[nodiscard]] const std::deque<std::shared_ptr<Loss>>& losses() const { return losses_; }
  /// Whether there is a recent loss that no program has been told of.
  [[nodiscard]] bool has_unreported_loss() const;
  /// For the sync of a directory: is refused once after each loss.
  Step<> report_to_sync();

  /// Whether a new file may be a copy of `ino`, which has lately been open to read.
  [[nodiscard]] bool was_read(Ino ino) const;
  /// The same, or `ino` has lately been moved aside, as for a new version to take its place.
  [[nodiscard]] bool was_source(Ino ino) const;

  // These return the loss that a change would make worse, or null.
  [[nodiscard]] std::shared_ptr<Loss> obstacle_to_moving(Ino ino) const;
  /// Call these two only if has_unreported_loss() has held during the operation.
  [[nodiscard]] std::shared_ptr<Loss> obstacle_to_removing(Ino directory, Ino ino) const;
  [[nodiscard]] std::shared_ptr<Loss> obstacle_to_overwriting(Ino directory, Ino ino) const;

 private:
  struct Collecting {
    std::shared_ptr<Loss> loss;
    std::map<std::shared_ptr<BlockCache>, Ino> unstored;
    std::vector<std::string> undone;  ///< The failed changes other than writes, for the user.
  };

  const ClientContext& context_;
  InodeTable& inodes_;
  std::optional<Collecting> collecting_;
  std::deque<std::shared_ptr<Loss>> losses_;
  bool is_reported_to_sync_ = false;
  Time cautious_until_;
  std::set<Ino> failed_directories_;  ///< Those that lack something because of a recent loss.
};

}  // namespace ferry::detail::delegations
