#pragma once

#include "fsapi/delegations/client/writeback_failures.hpp"

namespace ferry::detail::delegations {

/// The two ways in which a change goes to the home.
///
/// A change that is sure to succeed, on inodes that the cache has exclusively, is made in the cache
/// and deferred: it is sent at once, but nobody waits for it. Any other change is left to the home,
/// whose kernel decides the result.
class ChangeSender {
 public:
  ChangeSender(Connection& connection, InodeTable& inodes, const WritebackFailures& failures)
      : connection_(connection), inodes_(inodes), failures_(failures) {}

  [[nodiscard]] bool can_defer(const CachedInode& inode) const;

  // For a change that the cache makes. They set the inode's times to now, and return that.
  Moment mark_changed(CachedInode& inode);
  Moment mark_modified(CachedInode& inode);

  /// `others` are the inodes that change with `change.subject`. 0 may be among them.
  void defer(Operation operation, DeferredChange change, std::initializer_list<Ino> others = {});

  /// Nothing is deferred on `changed` until the home has answered.
  std::shared_ptr<const Awaited> leave_to_home(Operation operation,
                                               std::initializer_list<Ino> changed,
                                               PendingRequest::Effect effect = nullptr);

 private:
  Connection& connection_;
  InodeTable& inodes_;
  const WritebackFailures& failures_;
};

}  // namespace ferry::detail::delegations
