#include "fsapi/delegations/client/change_sender.hpp"

namespace ferry::detail::delegations {

bool ChangeSender::can_defer(const CachedInode& inode) const {
  return inode.right == Right::exclusive && inode.changes_at_home == 0 &&
         connection_.free_bytes() >= limits::spare_bytes && failures_.allows_deferring();
}

Moment ChangeSender::mark_changed(CachedInode& inode) {
  inode.is_changed = true;
  return inode.status.changed = connection_.next_moment();
}

Moment ChangeSender::mark_modified(CachedInode& inode) {
  return inode.status.modified = mark_changed(inode);
}

void ChangeSender::defer(Operation operation, DeferredChange change,
                         std::initializer_list<Ino> others) {
  auto& subject = inodes_.at(change.subject);
  change.directory = subject.parent;
  const auto& request = connection_.send_deferred(std::move(operation), std::move(change));
  subject.last_deferred = request.awaited->ticket;
  for (const auto ino : others) {
    if (ino != 0) inodes_.at(ino).last_deferred = request.awaited->ticket;
  }
}

std::shared_ptr<const Awaited> ChangeSender::leave_to_home(Operation operation,
                                                           std::initializer_list<Ino> changed,
                                                           PendingRequest::Effect effect) {
  auto& request = connection_.send(std::move(operation), std::move(effect));
  for (const auto ino : changed) {
    auto* inode = inodes_.find(ino);
    if (inode == nullptr) continue;
    ++inode->changes_at_home;
    request.changed_at_home.push_back(ino);
  }
  return request.awaited;
}

}  // namespace ferry::detail::delegations
